//! Offers a database the first loops of a FLWOR, with their tests, grouping and order.
//!
//! Before: `for $a in doc("db/a")/a/row, $b in doc("db/b")/b/row where $a/k = $b/k order by $b/n return ..`
//! After:  `pushed($a, $b), for $a in .., $b in .. where $a/k = $b/k order by $b/n return ..`
//!
//! The clauses stay. They run if the offer is declined, and so does each test that the database cannot decide exactly.
//! Loops that no test ties together are not offered, since their product would travel. Nor are loops that join with
//! another source, whose keys may spare more.

use std::sync::Arc;

use super::push_aggregate::aggregated;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Pushed, Shape, SortKey, Var};
use crate::relational::{Aggregate, Function, Grouping, Lifter, Reading, Select, SortBy, Term, Test};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let Some((offer, supplied)) = offer(expr, plan) else { return false };
    let select = &offer.select;
    let is_one_scan = select.scans().len() == 1 && select.tests.iter().all(|test| *test == Test::Unknown);
    if is_one_scan && select.grouping.is_none() && select.order.is_empty() {
        return false;
    }
    *expr = supplied;
    install(expr, offer);
    true
}

pub fn install(flwor: &mut Expr, pushed: Pushed) {
    if let Op::Flwor(clauses) = &mut flwor.op {
        clauses.insert(0, Clause { kind: ClauseKind::Pushed(pushed), args: Vec::new() });
    }
}

/// What a database could do of `flwor`, and the FLWOR with its aggregates marked as supplied.
pub fn offer(flwor: &Expr, plan: &mut Plan) -> Option<(Pushed, Expr)> {
    let clauses = flwor.clauses();
    let (_, input) = clauses.first()?.as_plain_for()?;
    if !input.may_scan_a_table() || !flwor.free_variables().is_empty() {
        return None;
    }
    let variables = plan.variables.clone();
    let mut lifter = Lifter::new(&variables);
    let blocking = clauses.iter().position(Clause::is_blocking).unwrap_or(clauses.len());
    let (mut select, has_all_loops) = loops_and_tests(&clauses[..blocking], &mut lifter)?;
    let mut binds: Vec<Var> = select.ranges.iter().map(|range| range.var).collect();
    let mut flwor = flwor.clone();
    if has_all_loops {
        let is_exact = !select.tests.contains(&Test::Unknown);
        if is_exact && let Some((grouping, outputs, supplied)) = grouped(&flwor, blocking, &lifter, plan) {
            (select.grouping, binds, flwor) = (Some(grouping), outputs, supplied);
        }
        let outputs = select.grouping.is_some().then_some(&binds[..]);
        let later = &flwor.clauses()[blocking + usize::from(outputs.is_some())..];
        select.order = order(later, outputs, &mut lifter).unwrap_or_default();
    }
    // A tuple's nodes come without their parents and siblings.
    let sends_nodes_well = || select.is_tied_by(select.tests.iter()) && !plan.roots().any(Expr::looks_around);
    (select.grouping.is_some() || sends_nodes_well())
        .then(|| (Pushed { filters: select.tests.len(), select: Arc::new(select), binds }, flwor))
}

/// The first loops and all tests of `clauses`, and whether no loop is left out. `None` if they join with something else.
fn loops_and_tests(clauses: &[Clause], lifter: &mut Lifter) -> Option<(Select, bool)> {
    let (mut select, mut has_all_loops) = (Select::default(), true);
    for clause in clauses {
        match &clause.kind {
            ClauseKind::Let(var) => lifter.bind(*var, &clause.args[0]),
            ClauseKind::Where => select.tests.push(lifter.test(&clause.args[0])),
            _ if has_all_loops => match clause.as_plain_for().and_then(|(var, input)| lifter.range(var, input)) {
                Some(range) => select.ranges.push(range),
                None => has_all_loops = false,
            },
            _ => {}
        }
    }
    let joins_elsewhere = clauses.iter().filter_map(Clause::as_where).zip(&select.tests).any(|(written, lifted)| {
        *lifted == Test::Unknown
            && written.contains(&Expr::is_equality)
            && !(has_all_loops && written.scans().is_empty())
    });
    (!joins_elsewhere).then_some((select, has_all_loops))
}

/// The `order by` that `clauses` begin with, after any `let`s. After a grouping, its keys must be among the `outputs`.
fn order(clauses: &[Clause], outputs: Option<&[Var]>, lifter: &mut Lifter) -> Option<Vec<(SortBy, SortKey)>> {
    for clause in clauses {
        match &clause.kind {
            ClauseKind::Let(var) => lifter.bind(*var, &clause.args[0]),
            ClauseKind::OrderBy(ways) => {
                let by = |key: &Expr| {
                    let Some(outputs) = outputs else { return lifter.term(key).map(SortBy::Term) };
                    let (Op::Variable(var) | Op::Supplied(var)) = lifter.resolved(key).op else { return None };
                    outputs.iter().position(|output| *output == var).map(SortBy::Output)
                };
                return clause.args.iter().zip(ways).map(|(key, way)| Some((by(key)?, *way))).collect();
            }
            _ => break,
        }
    }
    None
}

/// Succeeds if clause `at` groups by terms, and what it gathers is only ever aggregated.
fn grouped(flwor: &Expr, at: usize, lifter: &Lifter, plan: &mut Plan) -> Option<(Grouping, Vec<Var>, Expr)> {
    let Clause { kind: ClauseKind::GroupBy { keys, gathered }, args } = flwor.clauses().get(at)? else { return None };
    let (key_args, gathered_args) = args.split_at(keys.len());
    let keys_by = key_args.iter().map(|key| lifter.term(key)).collect::<Option<_>>()?;
    let (mut grouping, mut binds) = (Grouping { keys: keys_by, aggregates: Vec::new() }, keys.clone());
    let (mut supplied, mut uses) = (flwor.clone(), 0);
    let over_group = |function: Function, input: &Expr| {
        let free = input.free_variables();
        let (var, value) = gathered.iter().zip(gathered_args).find(|(var, _)| free.len() == 1 && free.contains(var))?;
        aggregate_of(function, input, *var, value, lifter.clone())
    };
    let mut mark = |expr: &mut Expr| {
        let Some(aggregate) = aggregated(expr).and_then(|(function, input)| over_group(function, input)) else {
            return;
        };
        let known = grouping.aggregates.iter().position(|known| *known == aggregate).unwrap_or_else(|| {
            grouping.aggregates.push(aggregate);
            binds.push(plan.variables.add(".aggregate", Shape::UNKNOWN));
            grouping.aggregates.len() - 1
        });
        (*expr, uses) = (expr.take().under(Op::Supplied(binds[keys.len() + known])), uses + 1);
    };
    let Op::Flwor(clauses) = &mut supplied.op else { return None };
    // A second grouping would carry only what it names.
    if clauses[at + 1..].iter().any(|clause| matches!(clause.kind, ClauseKind::GroupBy { .. })) {
        return None;
    }
    clauses[at + 1..]
        .iter_mut()
        .flat_map(|clause| &mut clause.args)
        .chain(&mut supplied.args)
        .for_each(|arg| arg.walk_mut(&mut mark));
    binds.extend(gathered);
    (uses == gathered.iter().map(|&var| flwor.uses(var)).sum::<usize>()).then_some((grouping, binds, supplied))
}

/// `input` uses the variable `gathered`, which collects `value` from each tuple.
fn aggregate_of(
    function: Function,
    input: &Expr,
    gathered: Var,
    value: &Expr,
    mut lifter: Lifter,
) -> Option<Aggregate> {
    lifter.bind(gathered, value);
    let (term, is_of_nodes) = match input.clauses() {
        _ if input.uses(gathered) != 1 => return None,
        [] if input.as_variable().is_some() => (lifter.term(input)?, false),
        [] => (
            lifter.term(input).filter(|term| term.reading == Reading::UNTYPED && matches!(input.op, Op::Step(..)))?,
            true,
        ),
        [each] => {
            let (item, items) = each.as_plain_for()?;
            let found: Term = lifter.term(items).filter(|term| term.reading == Reading::UNTYPED)?;
            lifter.bind(item, items);
            // `string` and `number` would make a value of a node that the loop never meets.
            let fits = |term: &Term| found.path.is_empty() || matches!(term.reading, Reading::Cast(_));
            (
                lifter.term(&input.args[0]).filter(|term| fits(term) && input.args[0].uses(item) == 1)?,
                items.as_variable().is_none(),
            )
        }
        _ => return None,
    };
    Some(Aggregate { function, term, is_of_nodes })
}
