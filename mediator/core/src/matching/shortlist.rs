//! Picks the few views that are worth comparing with a scan, at a few nanoseconds for each of the others.
//!
//! It only ranks, and proves nothing. A view that it passes over wrongly costs a read from the source.

use std::hash::{BuildHasher, Hash};

use xweir_proto::is_hidden;
use xweir_query::atomic::{Comparison, Text};
use xweir_query::pattern::{Condition, Pattern, Step, TextOperator, ValueTest};
use xweir_query::plan::{Scan, Scope};

use super::values::past_prefix;

/// How many views a scan is compared with, and one more for each constant that it lists, up to the most.
const FEWEST: usize = 10;
pub const MOST: usize = 32;

pub struct Shortlist<T> {
    views: Vec<(Signature, T)>,
}

impl<T> Default for Shortlist<T> {
    fn default() -> Shortlist<T> {
        Shortlist { views: Vec::new() }
    }
}

struct Signature {
    scope: Scope,
    /// A bit for each name on the path.
    names: u64,
    /// A bit for each name in a condition or on the path.
    all_names: u64,
    constants: Vec<Constant>,
}

/// The values that one test lets through.
struct Constant {
    /// The hash of the tested name.
    subject: u64,
    /// `None` is no bound.
    low: Option<Bound>,
    high: Option<Bound>,
    is_point: bool,
}

#[derive(Clone)]
enum Bound {
    Number(f64),
    Text(Text),
}

impl Bound {
    fn is_at_most(&self, other: &Bound) -> bool {
        match (self, other) {
            (Bound::Number(a), Bound::Number(b)) => a <= b,
            (Bound::Text(a), Bound::Text(b)) => a <= b,
            _ => false,
        }
    }
}

impl Constant {
    fn includes(&self, other: &Constant) -> bool {
        self.subject == other.subject
            && self.low.as_ref().is_none_or(|low| other.low.as_ref().is_some_and(|inner| low.is_at_most(inner)))
            && self.high.as_ref().is_none_or(|high| other.high.as_ref().is_some_and(|inner| inner.is_at_most(high)))
    }
}

fn hash(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

fn bit(step: &Step) -> u64 {
    step.test.local().map_or(0, |local| 1 << (hash(local) % 64))
}

impl Signature {
    fn new(scope: &Scope, pattern: &Pattern) -> Signature {
        let names = pattern.steps.iter().fold(0, |names, step| names | bit(step));
        let mut signature = Signature { scope: scope.clone(), names, all_names: names, constants: Vec::new() };
        pattern.steps.iter().for_each(|step| signature.add(&step.condition, hash(step.test.local())));
        signature
    }

    fn add(&mut self, condition: &Condition, subject: u64) {
        let (operator, bound) = match condition {
            Condition::All(operands) | Condition::Any(operands) => {
                return operands.iter().for_each(|operand| self.add(operand, subject));
            }
            Condition::Perhaps(inner) => return self.add(inner, subject),
            Condition::Has(step) => {
                self.all_names |= bit(step);
                return self.add(&step.condition, step.test.local().map_or(subject, |local| hash(Some(local))));
            }
            Condition::Value(ValueTest::Number { operator, value, .. }) => (*operator, Bound::Number(*value)),
            Condition::Value(ValueTest::Text { operator: TextOperator::Compare(operator), value, .. }) => {
                (*operator, Bound::Text(value.clone()))
            }
            Condition::Value(ValueTest::Text { operator: TextOperator::StartsWith, value, .. }) => {
                let (low, high) = (Some(Bound::Text(value.clone())), Some(Bound::Text(past_prefix(value).into())));
                return self.constants.push(Constant { subject, low, high, is_point: false });
            }
            _ => return,
        };
        let side =
            |open: [Comparison; 2]| (operator != Comparison::Ne && !open.contains(&operator)).then(|| bound.clone());
        let (low, high) = (side([Comparison::Lt, Comparison::Le]), side([Comparison::Gt, Comparison::Ge]));
        self.constants.push(Constant { subject, low, high, is_point: operator == Comparison::Eq });
    }

    /// 0 for the views likeliest to contain `query`, up to 3; `None` for one over other documents.
    fn rank(&self, query: &Signature) -> Option<usize> {
        let holds = |own: &Constant| query.constants.iter().any(|asked| own.includes(asked));
        let is_point = |own: &&Constant| own.is_point;
        if !(contains(&self.scope.uri, &query.scope.uri) || contains(&query.scope.uri, &self.scope.uri)) {
            return None;
        } else if self.names & !query.names != 0 {
            return Some(3);
        }
        // Points are mostly the values of a list, of which one will do. Ranges mostly all have to hold.
        let mut points = self.constants.iter().filter(is_point).peekable();
        let fits = (points.peek().is_none() || points.any(holds))
            && self.constants.iter().filter(|own| !is_point(own)).all(holds);
        Some(if fits { usize::from(self.all_names & !query.all_names != 0) } else { 2 })
    }
}

/// Whether the URI `inner` is `outer` or a part of its collection, which leaves out what lies behind a hidden name.
pub fn contains(outer: &str, inner: &str) -> bool {
    let Some(rest) = inner.strip_prefix(outer) else { return false };
    rest.is_empty() || (rest.starts_with('/') && !rest.split('/').any(is_hidden))
}

/// Whether the file or folder at `path` in a source, which is empty for all of it, has the document of this name.
pub fn belongs_to(path: &str, name: &str) -> bool {
    if path.is_empty() { !name.split('/').any(is_hidden) } else { contains(path, name) }
}

impl<T> Shortlist<T> {
    pub fn add(&mut self, view: &Scan, value: T) {
        self.views.push((Signature::new(&view.scope, &view.pattern), value));
    }

    /// The best first, and among equals in the order in which they were added.
    pub fn candidates(&self, scan: &Scan) -> Vec<&T> {
        let query = Signature::new(&scan.scope, &scan.pattern);
        let limit = MOST.min(FEWEST + query.constants.len());
        let mut ranks: [Vec<&T>; 4] = Default::default();
        for (signature, view) in &self.views {
            if let Some(rank) = signature.rank(&query).filter(|&rank| ranks[rank].len() < limit) {
                ranks[rank].push(view);
            }
        }
        ranks.into_iter().flatten().take(limit).collect()
    }
}
