//! What a view stores, as its definition decides.

use std::sync::Arc;

use xweir_query::pattern::{Condition, Step, ValueTest};
use xweir_query::plan::{Clause, ClauseKind, Expr, Op, Scan};
use xweir_query::{Plan, rules};

use super::{Entries, Located, Split, ViewDefinition};

pub enum ViewKind {
    /// Subtrees of one source or virtual view, which answer any scan that they overlap. The scan is what is stored.
    Path(Arc<Scan>),
    /// The items of any query. They answer wherever a plan with this key occurs.
    Computed { key: Arc<str>, split: Split },
    /// Nothing is stored. If all its documents are single ones of one source, that source is named.
    Virtual { only_source: Option<String> },
    /// Worked out at each use, for this reason.
    Unstored(&'static str),
}

impl ViewKind {
    /// Takes the definition's plain plan, and leaves it rewritten.
    pub(super) fn of(definition: &ViewDefinition, plan: &mut Plan, catalog: &Entries) -> ViewKind {
        rules::bring_to_normal_form(plan, None);
        let key = plan.key_of(&plan.body).into();
        // An adapter is given the definition's text alone.
        let only_source = only_source(plan).filter(|_| definition.modules.is_empty());
        let split = Split::of(&definition.name, plan, only_source.clone(), catalog);
        rules::choose_operators(plan);
        let can_lag =
            |scan: &Scan| matches!(catalog.locate(&scan.scope), Ok(Located::Source(..) | Located::Virtual(_)));
        let is_untracked =
            |name: &str| catalog.views.get(name).is_some_and(|view| !view.is_stored() && !view.is_versioned);
        match selection(&plan.body) {
            _ if definition.is_virtual => ViewKind::Virtual { only_source },
            _ if !plan.depends_only_on_documents() => {
                ViewKind::Unstored("it depends on the clock or on what is missing")
            }
            Some(scan) if can_lag(scan) && !plan.has_computed_names() => ViewKind::Path(Arc::new(widened(scan))),
            _ if names_in(plan).any(is_untracked) => ViewKind::Unstored("it uses a view that is not stored"),
            _ => ViewKind::Computed { key, split },
        }
    }

    /// As listings spell it.
    pub fn label(&self) -> &'static str {
        match self {
            ViewKind::Path(_) => "path",
            ViewKind::Computed { .. } => "computed",
            ViewKind::Virtual { .. } => "virtual",
            ViewKind::Unstored(_) => "unstored",
        }
    }
}

pub(super) fn names_in(plan: &Plan) -> impl Iterator<Item = &str> {
    plan.scans().into_iter().map(|scan| scan.scope.split().0)
}

fn only_source(plan: &Plan) -> Option<String> {
    let first = names_in(plan).next()?;
    plan.scans().iter().all(|scan| !scan.scope.is_collection && scan.scope.split().0 == first).then(|| first.into())
}

/// The scan whose nodes are the items of `definition`, in whatever order.
fn selection(definition: &Expr) -> Option<&Scan> {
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
fn widened(scan: &Scan) -> Scan {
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
    // The further nodes could fail a test that the definition never puts them to.
    if !scan.pattern.steps.iter().any(|step| step.condition.can_fail()) {
        stored.pattern.target_mut().condition = widen(&scan.pattern.target().condition);
    }
    stored
}
