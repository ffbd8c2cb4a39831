//! Puts a declared function's body in the place of its call.
//!
//! Before: `local:dear(20)`, where `local:dear($least)` is `$books[price > $least]`
//! After:  `let $least := 20 return $books[price > $least]`
//!
//! The arguments and the result carry their conversions with them. A body that calls a declared function waits until
//! that call is inlined, so a recursive one never is.

use crate::plan::{Clause, Expr, Op, Plan};

const MAX_SIZE: usize = 300;

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let Op::CallDeclared(index) = expr.op else { return false };
    let function = &plan.functions[index];
    if function.body.size() > MAX_SIZE || function.body.contains(&|inner| matches!(inner.op, Op::CallDeclared(_))) {
        return false;
    }
    let parameters: Vec<Clause> =
        function.parameters.iter().map(|&var| Clause::bind(var, Expr::empty(expr.span))).collect();
    let mut inlined = Expr::flwor(parameters, function.body.clone(), expr.span).fresh_copy(&mut plan.variables);
    inlined.children_mut().zip(&mut expr.args).for_each(|(value, arg)| *value = arg.take());
    inlined.clauses().iter().for_each(|clause| plan.variables.learn(clause));
    *expr = inlined;
    true
}
