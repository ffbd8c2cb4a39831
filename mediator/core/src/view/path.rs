//! Filling a path view. Documents whose versions have not changed keep their chunks.

use std::sync::Arc;

use xweir_proto::{code, v1};
use xweir_query::pattern::{Condition, Step, ValueTest};
use xweir_query::plan::{Clause, ClauseKind, Expr, Op, Scan};
use xweir_query::{Error, Result};

use super::{Contents, Document};
use crate::run::Incoming;
use crate::source::{origin, residual};
use crate::store::Store;

impl Contents {
    /// These contents brought up to date. It fails rather than take in more than `most_bytes`.
    pub fn refilled(
        &self,
        scan: &Scan,
        read: impl FnOnce(v1::ReadRequest) -> Result<Incoming>,
        store: &Arc<Store>,
        most_bytes: u64,
    ) -> Result<Contents> {
        let held = self
            .documents
            .iter()
            .map(|held| v1::DocumentVersion { name: held.name.clone(), version: held.version.clone() });
        let request = v1::ReadRequest {
            residual: Some(residual(&scan.pattern, [])),
            exceptions: vec![v1::Exception { documents: held.collect(), residual: None }],
            with_versions: true,
            ..Default::default()
        };
        let (mut reading, mut documents, mut bytes) = (read(request)?, Vec::<Document>::new(), 0);
        while let Some(received) = reading.receive()? {
            let v1::DocumentVersion { name, version } = received.document;
            if documents.last().is_none_or(|last| last.name != name) {
                let blank = || Document {
                    origin: origin(&scan.scope, &name),
                    name: name.clone(),
                    version: version.clone(),
                    chunks: Vec::new(),
                    items: 0,
                };
                documents
                    .push(self.position_of(&name, &version).map_or_else(blank, |held| self.documents[held].clone()));
            }
            bytes += received.fragment.as_ref().map_or(0, |fragment| fragment.segment.memory() as u64);
            if bytes > most_bytes {
                return Err(Error::new(
                    code::STORE,
                    format!("it is larger than the {most_bytes} bytes that it may take"),
                ));
            }
            if let (Some(fragment), Some(document)) = (received.fragment, documents.last_mut()) {
                document.add(store, &received.bytes, fragment)?;
            }
        }
        let digest = xweir_proto::digest(documents.iter().map(|document| (document.name.as_str(), &*document.version)));
        let items = documents.iter().map(|document| document.items).sum();
        Ok(Contents { inputs: Some([(scan.scope.clone(), digest)].into()), documents, items, ..Contents::default() })
    }

    /// Which of a path view's documents is this version of this one.
    pub fn position_of(&self, name: &str, version: &[u8]) -> Option<usize> {
        let found = self.documents.binary_search_by(|held| held.name.as_str().cmp(name)).ok()?;
        (self.documents[found].version == version).then_some(found)
    }
}

/// The scan whose nodes are the items of `definition`, in whatever order.
pub(super) fn selection(definition: &Expr) -> Option<&Scan> {
    let input = match definition.clauses() {
        [each, Clause { kind: ClauseKind::OrderBy(_), args: keys }]
            if !keys.iter().any(|key| key.contains(&|inner| matches!(inner.op, Op::Scan(_) | Op::Global(_)))) =>
        {
            each.as_plain_for().filter(|(item, _)| definition.args[0].as_variable() == Some(*item))?.1
        }
        _ => definition,
    };
    if let Op::Scan(scan @ Scan { rise: 0, .. }) = &input.op { Some(scan) } else { None }
}

/// What to store for a view that is defined by `scan`.
///
/// `number(price) > 10`, which is how XQL compares, passes over a price that is no number, where XQuery's `price > 20`
/// raises an error. A view that also keeps those nodes answers both as the source would. Each use tests them again.
pub(super) fn widened(scan: &Scan) -> Scan {
    fn widen(condition: &Condition) -> Condition {
        match condition {
            Condition::All(operands) => Condition::all(operands.iter().map(widen)),
            Condition::Any(operands) => Condition::any(operands.iter().map(widen)),
            Condition::Has(step) => Condition::has(Step { condition: widen(&step.condition), ..(**step).clone() }),
            &Condition::Value(ValueTest::Number { operator, value, strict: false }) => {
                Condition::Value(ValueTest::Number { operator, value, strict: true }).perhaps()
            }
            other => other.clone(),
        }
    }
    // A condition on an ancestor cannot be tested again, so it stays exact.
    let mut stored = scan.clone();
    stored.pattern.target_mut().condition = widen(&scan.pattern.target().condition);
    stored
}
