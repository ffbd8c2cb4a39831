//! Computed views that need not be worked out whole when a part of their data changes.

use std::sync::Arc;

use xweir_query::aggregation::AggregateView;
use xweir_query::atomic::Atomic;
use xweir_query::plan::{ClauseKind, Expr, ItemKind, Op, Scan, Scope};
use xweir_query::{Plan, rules};
use xweir_xml::{Kind, Name};

use super::Entries;

pub enum Split {
    Whole,
    /// It makes elements of one database's tables. So it is stored as the whole document of a virtual view would be,
    /// and the scan is of that document.
    ByKey {
        source: String,
        scan: Arc<Scan>,
    },
    /// Each item comes from one document of the scope. The plan gives [`marker`] and a node of that document before
    /// the items of each round of its loop.
    ByDocument {
        scope: Scope,
        plan: Box<Plan>,
    },
    /// It groups the nodes of one scan. Beside its items it keeps its totals, and the rows of each document or range.
    Aggregate(Box<AggregateView>),
}

pub fn marker() -> Atomic {
    Atomic::QName(Arc::new(Name::new("", "next", "urn:xweir:split")))
}

impl Split {
    pub fn name(&self) -> &'static str {
        match self {
            // Contents with no totals, as an earlier release stored them, have the same items.
            Split::Whole | Split::Aggregate(_) => "whole",
            Split::ByKey { .. } => "by key",
            Split::ByDocument { .. } => "by document",
        }
    }

    /// `plan` is in normal form.
    pub fn of(name: &str, plan: &Plan, only_source: Option<String>, catalog: &Entries) -> Split {
        let (body, scans) = (&plan.body, plan.scans());
        let first = body.clauses().first().and_then(|first| first.as_plain_for());
        let makes_elements = |expr: &Expr| matches!(expr.op, Op::Construct(Kind::Element, _));
        let is_grouped = body
            .clauses()
            .iter()
            .any(|clause| matches!(clause.kind, ClauseKind::GroupBy { .. } | ClauseKind::Count(_)));
        let has_loop = |expr: &Expr| {
            let gives_nodes = matches!(expr.shape(&plan.variables).kind, ItemKind::Node(..));
            gives_nodes && !expr.scans().is_empty()
        };
        let is_of_rows = match first {
            Some((_, input)) => matches!(input.op, Op::Scan(_)) && makes_elements(&body.args[0]) && !is_grouped,
            None => makes_elements(body) && body.args.iter().any(has_loop),
        };
        let database = only_source.filter(|name| catalog.sources.get(name).is_some_and(|source| source.is_database()));
        match (database, first) {
            _ if plan.has_computed_names() => Split::Whole,
            (Some(source), _) if is_of_rows && !plan.roots().any(Expr::looks_around) => {
                Split::ByKey { source, scan: Arc::new(Scan::documents(Scope::new(name, false))) }
            }
            (_, Some((item, Expr { op: Op::Scan(Scan { scope, .. }), span, .. })))
                if scope.is_collection
                    && catalog.sources.contains_key(scope.split().0)
                    && scans.iter().filter(|scan| scan.scope == *scope).count() == 1
                    && !body.clauses().iter().any(|clause| clause.is_blocking()) =>
            {
                let mut marked = plan.clone();
                let items = [Expr::literal(marker(), *span), Expr::variable(item, *span), marked.body.args[0].take()];
                marked.body.args[0] = Expr::new(Op::Sequence, items, *span);
                rules::choose_operators(&mut marked);
                Split::ByDocument { scope: scope.clone(), plan: Box::new(marked) }
            }
            _ => AggregateView::of(name, plan).map_or(Split::Whole, |view| Split::Aggregate(Box::new(view))),
        }
    }
}
