//! Rewrites a grouping of tuples as a grouping of a view's rows.
//!
//! Before: `for $b in /book group by $k := $b/@kind return avg($b/price)`
//! After:  `for $row in totals group by $k := $row?2 return sum($row?3) div sum($row?4)`
//!
//! The rows come in the order of their first tuples, so the groups come in the same order as before.

use super::ColumnOfView;
use super::tuples::Tuples;
use crate::atomic::{Arithmetic, Atomic, AtomicType, Comparison};
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Shape, Var};
use crate::relational::Function;
use crate::rules::aggregated;

/// Gives the place of a column, which has this term. `None` if the view lacks it.
type FindColumn<'a> = &'a mut dyn FnMut(ColumnOfView, &Expr) -> Option<usize>;

pub(super) struct RollUp<'a> {
    view: &'a str,
    tuples: &'a Tuples,
    find: FindColumn<'a>,
}

fn cells(rows: &Expr, place: usize) -> Expr {
    Expr::call("xweir:lookup", [rows.clone(), Expr::literal(Atomic::Integer(place as i64 + 1), rows.span)], rows.span)
}

impl<'a> RollUp<'a> {
    pub fn new(view: &'a str, tuples: &'a Tuples, find: FindColumn<'a>) -> RollUp<'a> {
        RollUp { view, tuples, find }
    }

    /// For a FLWOR that groups the tuples. `None` unless all that it gathers goes into aggregates that the view has.
    pub fn groups(&mut self, flwor: &Expr, plan: &mut Plan) -> Option<Expr> {
        let at = flwor.clauses().iter().position(Clause::is_blocking)?;
        let Clause { kind: ClauseKind::GroupBy { keys, gathered }, args } = &flwor.clauses()[at] else { return None };
        let terms: Vec<Expr> = args.iter().map(|arg| self.tuples.term(arg)).collect::<Option<_>>()?;
        let (key_terms, gathered_terms) = terms.split_at(keys.len());
        let [row, rows] = [".row", ".rows"].map(|name| plan.variables.add(name, Shape::UNKNOWN));
        let span = flwor.span;
        let mut new_args: Vec<Expr> = key_terms
            .iter()
            .map(|term| self.column(None, term, &Expr::variable(row, span), plan))
            .collect::<Option<_>>()?;
        new_args.push(Expr::variable(row, span));

        let mut rest = Expr::flwor(&flwor.clauses()[at + 1..], flwor.args[0].clone(), span);
        let gathered = Vec::from_iter(gathered.iter().copied().zip(gathered_terms));
        self.replace_aggregates(&mut rest, &gathered, &Expr::variable(rows, span), plan)?;
        let first_clauses = [
            Clause::each(row, Expr::new(Op::Totals(self.view.into()), [], span)),
            Clause { kind: ClauseKind::GroupBy { keys: keys.clone(), gathered: vec![rows] }, args: new_args },
        ];
        let clauses = [&first_clauses, rest.clauses()].concat();
        Some(Expr::flwor(clauses, rest.args[0].take(), span).fresh_copy(&mut plan.variables))
    }

    /// For an aggregate of `term` over all the tuples.
    pub fn all(&mut self, aggregate: &Expr, term: &Expr, plan: &Plan) -> Option<Expr> {
        let rows = Expr::new(Op::Totals(self.view.into()), [], aggregate.span);
        self.total(aggregated(aggregate)?.0, term, &rows, plan)
    }

    fn replace_aggregates(
        &mut self,
        expr: &mut Expr,
        gathered: &[(Var, &Expr)],
        rows: &Expr,
        plan: &Plan,
    ) -> Option<()> {
        let asks_for_any = expr.op == Op::Exists;
        let aggregate = if asks_for_any { Some((Function::Count, &expr.args[0])) } else { aggregated(expr) };
        if let Some((function, input)) = aggregate
            && let Some(term) = self.term_of(input, gathered)
        {
            let (total, span) =
                (self.total(function, &term, &Expr { span: expr.span, ..rows.clone() }, plan)?, expr.span);
            *expr = if asks_for_any { is_positive(total) } else { Expr { span, ..total } };
            return Some(());
        } else if gathered.iter().any(|(var, _)| expr.as_variable() == Some(*var)) {
            return None;
        }
        expr.children_mut().try_for_each(|child| self.replace_aggregates(child, gathered, rows, plan))
    }

    /// What each tuple adds to the argument of an aggregate.
    fn term_of(&self, input: &Expr, gathered: &[(Var, &Expr)]) -> Option<Expr> {
        let (var, value) = gathered.iter().find(|(var, _)| input.uses(*var) > 0)?;
        let mut term = input.clone();
        term.substitute(*var, value);
        self.tuples.term(&term).filter(|_| self.tuples.adds_up(input, *var, value))
    }

    fn total(&mut self, function: Function, term: &Expr, rows: &Expr, plan: &Plan) -> Option<Expr> {
        let span = rows.span;
        match function {
            Function::CountDistinct => None,
            Function::Avg => {
                // An array counts as one item, and adds several values.
                let shape = term.shape(&plan.variables);
                (shape.is_nodes() || shape.is_atomic(AtomicType::AnyAtomic)).then_some(())?;
                let (sum, count) =
                    (self.total(Function::Sum, term, rows, plan)?, self.total(Function::Count, term, rows, plan)?);
                let average = Expr::new(Op::Arithmetic(Arithmetic::Divide), [sum, count.clone()], span);
                Some(Expr::new(Op::If, [is_positive(count), average, Expr::empty(span)], span))
            }
            Function::Count | Function::Sum => {
                Some(Expr::call("fn:sum", [self.column(Some(function), term, rows, plan)?], span))
            }
            Function::Min | Function::Max => Some(Expr::call(
                &format!("fn:{}", function.name()),
                [self.column(Some(function), term, rows, plan)?],
                span,
            )),
        }
    }

    fn column(&mut self, function: Option<Function>, term: &Expr, rows: &Expr, plan: &Plan) -> Option<Expr> {
        let counts_tuples =
            function == Some(Function::Count) && term.as_variable().is_some_and(|var| self.tuples.is_item(var));
        let column = if counts_tuples {
            ColumnOfView::TUPLES
        } else {
            ColumnOfView { function, term: self.tuples.key_of_term(term, plan) }
        };
        Some(cells(rows, (self.find)(column, term)?))
    }
}

fn is_positive(count: Expr) -> Expr {
    let span = count.span;
    Expr::new(Op::GeneralCompare(Comparison::Gt), [count, Expr::literal(Atomic::Integer(0), span)], span)
}
