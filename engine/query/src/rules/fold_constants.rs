//! Works out what depends on constants alone.
//!
//! Before: `$b/price > xs:double("25")`
//! After:  `$b/price > 25e0`
//!
//! Bound values are constants too, which is how they reach a pattern. An expression that fails is left as it is,
//! since the query may never get there.

use crate::atomic::Atomic;
use crate::exec::evaluate_constant;
use crate::plan::{Expr, Op, Plan};

/// A longer result stays an expression, or a few lines that double a string would fill memory here.
const MAX_BYTES: usize = 1 << 20;

/// A short range becomes a list of values, which a pattern can hold.
const MAX_RANGE: i64 = 100;

fn range_length(range: &Expr) -> Option<i64> {
    range.args[1].as_atomic()?.as_i64()?.checked_sub(range.args[0].as_atomic()?.as_i64()?)
}

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let is_literal = |arg: &Expr| matches!(arg.op, Op::Literal(_));
    let is_parameter = |arg: &Expr| matches!(arg.op, Op::Parameter(_));
    if matches!(expr.op, Op::And | Op::Or) && !expr.args.iter().all(is_literal) && drop_constant_operand(expr, plan) {
        return true;
    }
    match expr.op {
        Op::If if is_literal(&expr.args[0]) => {
            let truth = evaluate_constant(plan, &expr.args[0]).and_then(|test| test.truth(0));
            return truth.map(|truth| expr.replace_by_arg(if truth { 1 } else { 2 })).is_ok();
        }

        Op::Literal(_) | Op::Parameter(_) | Op::Variable(_) | Op::Global(_) | Op::Fail(_) | Op::Scan(_) => {
            return false;
        }
        Op::Range if range_length(expr).is_none_or(|length| length > MAX_RANGE) => return false,
        Op::Flwor(_) | Op::CallDeclared(_) | Op::Construct(..) | Op::Closure(..) | Op::Try(_) => return false,
        Op::Call(function) if function.volatile || function.makes_nodes => return false,
        _ if !expr.args.iter().all(|arg| is_literal(arg) || is_parameter(arg)) => return false,
        _ => {}
    }
    let Ok(value) = evaluate_constant(plan, expr) else { return false };
    if expr.args.iter().any(is_parameter) {
        let types: Vec<_> = value.row(0).map(|item| item.atomic().map(Atomic::type_of)).collect();
        let [Some(of)] = types[..] else { return false };
        return plan.parameters.add(expr, of).map(|parameter| *expr = parameter).is_some();
    }
    let fits =
        !value.items().has_functions() && value.row(0).map(|item| item.text().len() + 8).sum::<usize>() <= MAX_BYTES;
    if fits {
        *expr = Expr::literals(value.row(0).map(|item| item.atomize().into_owned()), expr.span);
    }
    fits
}

/// `false() or $test` is the truth of `$test`, and `true() or $test` is true.
fn drop_constant_operand(expr: &mut Expr, plan: &Plan) -> bool {
    let truth_of = |operand: &Expr| match operand.op {
        Op::Literal(_) => evaluate_constant(plan, operand).and_then(|value| value.truth(0)).ok(),
        _ => None,
    };
    let Some((at, truth)) = expr.args.iter().enumerate().find_map(|(at, it)| Some((at, truth_of(it)?))) else {
        return false;
    };
    if truth == (expr.op == Op::Or) {
        *expr = Expr::literal(Atomic::Boolean(truth), expr.span);
    } else {
        expr.args.remove(at);
        if expr.args.len() == 1 {
            expr.op = Op::And;
        }
    }
    true
}
