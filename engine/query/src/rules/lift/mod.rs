//! Reads an expression about one variable as a condition of a tree pattern. The rules that feed scans share it.

mod subject;

use xweir_xml::{Axis, NodeTest};

use subject::Subject;

use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::pattern::{Condition, Step, TextOperator, ValueTest};
use crate::plan::{Clause, ClauseKind, Expr, Op, SetOperator, Var};

/// The condition that the node in `var` meets exactly when `test` is true.
pub fn condition(test: &Expr, var: Var) -> Option<Condition> {
    lift(test, var).filter(Condition::is_shallow)
}

/// A condition that the node in `var` must meet for `clauses` to make any tuple of it.
pub fn needed_by(clauses: &[Clause], var: Var) -> Option<Condition> {
    tuples(clauses, None, var).filter(Condition::is_shallow)
}

fn lift(test: &Expr, var: Var) -> Option<Condition> {
    let operands = || test.args.iter().map(|operand| lift(operand, var)).collect::<Option<Vec<_>>>();
    match &test.op {
        Op::Literal(_) if test.is_empty_literal() => Some(Condition::FALSE),
        Op::Literal(_) => {
            Some(if test.as_atomic()?.effective_boolean().ok()? { Condition::TRUE } else { Condition::FALSE })
        }
        Op::And => Some(Condition::all(operands()?)),
        Op::Or => Some(Condition::any(operands()?)),
        Op::Not => Some(lift(&test.args[0], var)?.negated()),
        Op::Exists => exists(&test.args[0], var),
        Op::Hint => Some(implied(&test.args[0], var)?.as_hint()),
        Op::GeneralCompare(comparison) | Op::ValueCompare(comparison) => {
            let (comparison, subject, constants) = match (&test.args[0].op, &test.args[1].op) {
                (_, Op::Literal(constants) | Op::Parameter(constants)) => (*comparison, &test.args[0], constants),
                (Op::Literal(constants) | Op::Parameter(constants), _) => {
                    (comparison.flipped(), &test.args[1], constants)
                }
                _ => return None,
            };
            let mut subject = Subject::of(subject, var)?;
            if let Op::ValueCompare(_) = test.op {
                subject = subject.in_value_comparison(constants.atomics())?;
            }
            let tests =
                constants.atomics().map(|constant| subject.compared(comparison, constant)).collect::<Option<_>>()?;
            Some(subject.passing(tests))
        }
        Op::Call(_) => {
            let (name, [text, part]) = test.as_call()? else { return None };
            let operator =
                TextOperator::FUNCTIONS.into_iter().find(|known| name.strip_prefix("fn:") == Some(known.spelling()))?;
            let subject = Subject::of(text, var)?.in_string_function()?;
            Some(subject.passing(vec![subject.text_test(operator, part.as_operand()?.as_str()?)?]))
        }
        Op::Combine(SetOperator::Union) => exists(test, var),
        _ => Some(Condition::along(&path(test, var)?, Condition::TRUE)),
    }
}

/// A condition that holds, or is in error, wherever `test` is true.
fn implied(test: &Expr, var: Var) -> Option<Condition> {
    let operands = || test.args.iter().map(|operand| implied(operand, var));
    lift(test, var).or_else(|| lift(&widened(test)?, var).filter(is_positive)).or_else(|| match &test.op {
        Op::And => Some(Condition::all(operands().flatten())).filter(|some| *some != Condition::TRUE),
        Op::Or => Some(Condition::any(operands().collect::<Option<Vec<_>>>()?)),
        Op::Exists => tuples(test.args[0].clauses(), None, var).filter(|some| *some != Condition::TRUE),
        Op::GeneralCompare(comparison) | Op::ValueCompare(comparison) => {
            exact_number(*comparison, &test.args[0], &test.args[1], var)
                .or_else(|| exact_number(comparison.flipped(), &test.args[1], &test.args[0], var))
        }
        _ => None,
    })
}

/// `test` over more nodes than it looks at: `price[1] > 20` and `max(price) > 20` both need some `price > 20`.
fn widened(test: &Expr) -> Option<Expr> {
    let with_number = test.args.iter().any(|operand| operand.as_operand().is_some_and(Atomic::is_numeric));
    let mut wider = test.clone();
    match (&test.op, test.args.as_slice()) {
        (Op::GeneralCompare(Comparison::Gt), [count, least])
            if count.op == Op::Count && least.as_atomic().and_then(Atomic::as_i64) >= Some(0) =>
        {
            wider = count.args[0].clone().under(Op::Exists);
        }
        (Op::GeneralCompare(_), _) if with_number => {
            let extremes =
                wider.args.iter_mut().filter(|operand| matches!(operand.as_call(), Some(("fn:min" | "fn:max", [_]))));
            extremes.for_each(|extreme| extreme.replace_by_arg(0));
        }
        _ => {}
    }
    wider.walk_mut(&mut |expr| {
        if let Some((_, clauses)) = expr.as_filter().filter(|(binding, _)| !binding.is_plain()) {
            *expr = clauses[0].args[0].clone();
        } else if let Some(("fn:exactly-one" | "fn:zero-or-one" | "fn:one-or-more", _)) = expr.as_call() {
            expr.replace_by_arg(0);
        }
    });
    // Two negations would cancel in the condition, and hide that fewer nodes were better.
    (!test.contains(&|expr| expr.op == Op::Not)).then_some(wider)
}

/// More nodes can only help such a condition to hold.
fn is_positive(condition: &Condition) -> bool {
    match condition {
        Condition::All(operands) | Condition::Any(operands) => operands.iter().all(is_positive),
        Condition::Has(step) => is_positive(&step.condition),
        Condition::Value(_) | Condition::Single(_) => true,
        Condition::Not(_) | Condition::Perhaps(_) => false,
    }
}

/// `xs:integer(path) > 10` and its like, as a test of doubles. Rounding may make unequal decimals equal, and integers
/// too past 2^53, so there the bound is let in.
fn exact_number(comparison: Comparison, cast: &Expr, constant: &Expr, var: Var) -> Option<Condition> {
    let Op::Cast(to) = cast.op else { return None };
    let value =
        constant.as_operand()?.as_f64().filter(|value| !value.is_nan() && to.derives_from(AtomicType::Decimal))?;
    let is_exact = to != AtomicType::Decimal
        && constant.as_operand()?.as_i64().is_some_and(|bound| bound.unsigned_abs() < 1 << 53);
    let operator = match comparison {
        _ if constant.as_operand()?.type_of() == AtomicType::Float => return None,
        _ if is_exact => comparison,
        Comparison::Ne => return None,
        Comparison::Lt => Comparison::Le,
        Comparison::Gt => Comparison::Ge,
        inclusive => inclusive,
    };
    let input = if let Op::Check { .. } = cast.args[0].op { &cast.args[0].args[0] } else { &cast.args[0] };
    Some(Condition::along(&path(input, var)?, Condition::Value(ValueTest::Number { operator, value, strict: true })))
}

fn exists(items: &Expr, var: Var) -> Option<Condition> {
    match &items.op {
        Op::Literal(literal) => Some(if literal.0.count() > 0 { Condition::TRUE } else { Condition::FALSE }),
        Op::Sequence | Op::Combine(SetOperator::Union) => {
            Some(Condition::any(items.args.iter().map(|operand| exists(operand, var)).collect::<Option<Vec<_>>>()?))
        }
        Op::Flwor(clauses) => tuples(clauses, Some(&items.args[0]), var),
        _ => Some(Condition::along(&path(items, var)?, Condition::TRUE)),
    }
}

/// Loops over paths form a tree of variables, and each test belongs to one of them. With a `result`, every clause
/// must fit and the condition is exact. Without one, what does not fit is left out.
fn tuples(clauses: &[Clause], result: Option<&Expr>, var: Var) -> Option<Condition> {
    struct Branch {
        var: Var,
        parent: usize,
        path: Vec<Step>,
        conditions: Vec<Condition>,
    }
    let mut tree = vec![Branch { var, parent: 0, path: Vec::new(), conditions: Vec::new() }];
    let attach = |tree: &mut [Branch], read: &dyn Fn(Var) -> Option<Condition>| {
        tree.iter_mut().rev().find_map(|branch| read(branch.var).map(|condition| branch.conditions.push(condition)))
    };
    for clause in clauses {
        let fits = match (&clause.kind, clause.as_plain_for()) {
            (_, Some((var, input))) => {
                let from =
                    tree.iter().enumerate().find_map(|(parent, branch)| Some((parent, path(input, branch.var)?)));
                from.map(|(parent, path)| tree.push(Branch { var, parent, path, conditions: Vec::new() }))
            }
            (ClauseKind::Where, _) if result.is_some() => attach(&mut tree, &|var| lift(&clause.args[0], var)),
            (ClauseKind::Where, _) => attach(&mut tree, &|var| implied(&clause.args[0], var)),
            _ => None,
        };
        if result.is_some() {
            fits?;
        }
    }
    if let Some(result) = result {
        attach(&mut tree, &|var| exists(result, var))?;
    }
    loop {
        let Branch { parent, path, conditions, .. } = tree.pop()?;
        let condition = Condition::along(&path, Condition::all(conditions));
        match tree.get_mut(parent) {
            Some(parent) => parent.conditions.push(condition),
            None => return Some(condition),
        }
    }
}

/// The steps that lead down from `var` to the nodes of `expr`.
pub fn path(expr: &Expr, var: Var) -> Option<Vec<Step>> {
    match &expr.op {
        Op::Variable(found) => (*found == var).then(Vec::new),
        Op::Step(axis, test) if axis.is_downward() => {
            let mut steps = path(&expr.args[0], var).filter(|steps| steps.len() < Condition::MAX_DEPTH)?;
            steps.push(Step::new(*axis, test.clone()));
            Some(steps)
        }
        _ => {
            let (binding, clauses) = expr.as_filter().filter(|(binding, _)| binding.is_plain())?;
            let mut steps = path(&clauses[0].args[0], var)?;
            let last = steps.pop().unwrap_or(Step::new(Axis::Itself, NodeTest::ANY));
            steps.push(last.with(tuples(&clauses[1..], Some(&expr.args[0]), binding.item)?));
            Some(steps)
        }
    }
}
