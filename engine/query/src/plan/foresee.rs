//! What a plan will ask of its sources, in the order in which it will.

use super::{ClauseKind, Expr, Op, Plan, Scan, Scope};
use crate::relational::{Select, Start};

pub enum Foreseen<'a> {
    Scan(&'a Scan),
    /// With the scans that would supply its keys.
    Narrowed(&'a Scan, Vec<&'a Scan>),
    Select(&'a Select),
    /// A scan behind a branch or a view.
    Perhaps,
}

impl Plan {
    /// Declared functions and variables are left out.
    pub fn foreseen(&self) -> Vec<(&Scope, Foreseen<'_>)> {
        let mut found = Vec::new();
        foresee(&self.body, &mut found);
        found
    }
}

fn foresee<'a>(expr: &'a Expr, found: &mut Vec<(&'a Scope, Foreseen<'a>)>) {
    let certain = match &expr.op {
        Op::Scan(scan) => return found.push((&scan.scope, Foreseen::Scan(scan))),
        Op::Narrowed(_) => {
            found.extend(
                expr.args[0]
                    .scans()
                    .into_iter()
                    .map(|scan| (&scan.scope, Foreseen::Narrowed(scan, expr.args[1].scans()))),
            );
            return foresee(&expr.args[1], found);
        }
        Op::Stored { .. } => 0,
        Op::If | Op::And | Op::Or => 1,
        _ => usize::MAX,
    };
    if let Some(ClauseKind::Pushed(pushed)) = expr.clauses().first().map(|first| &first.kind)
        && let Some(Start::Document(scope)) = pushed.select.ranges.first().map(|range| &range.start)
    {
        found.push((scope, Foreseen::Select(&pushed.select)));
    }
    expr.children().take(certain).for_each(|child| foresee(child, found));
    found.extend(expr.children().skip(certain).flat_map(Expr::scans).map(|scan| (&scan.scope, Foreseen::Perhaps)));
}
