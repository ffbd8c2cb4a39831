//! Drops the variables that nothing uses.
//!
//! Before: `for $b at $i in $books let $t := $b/title return $b`
//! After:  `for $b in $books return $b`
//!
//! A `let`, a position and a value gathered over a group change neither the number of tuples nor their order.

use foldhash::HashSet;

use crate::plan::{Clause, ClauseKind, Expr, Op, Plan};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    if expr.clauses().is_empty() {
        return false;
    }
    let mut used = HashSet::default();
    expr.walk(&mut |inner| used.extend(inner.as_variable()));
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    let bound = |clauses: &[Clause]| clauses.iter().map(|clause| clause.bound().len()).sum::<usize>();
    let before = bound(clauses);
    clauses.retain_mut(|clause| {
        match &mut clause.kind {
            // `let $_ := trace(..)` is written for its message.
            ClauseKind::Let(_) if clause.args[0].contains(&|it| matches!(it.as_call(), Some(("fn:trace", _)))) => {}
            ClauseKind::Let(var) | ClauseKind::Count(var) => return used.contains(var),
            ClauseKind::For(binding) => {
                binding.position.take_if(|var| !used.contains(var));
                binding.size.take_if(|var| !used.contains(var));
                binding.among_siblings &= binding.position.or(binding.size).is_some();
            }
            ClauseKind::GroupBy { keys, gathered } => {
                let mut kept = keys.iter().map(|_| true).chain(gathered.iter().map(|var| used.contains(var)));
                clause.args.retain(|_| kept.next() == Some(true));
                gathered.retain(|var| used.contains(var));
            }
            _ => {}
        }
        true
    });
    bound(clauses) < before
}
