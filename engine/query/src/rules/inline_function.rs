//! Puts a declared function's body in the place of its call.
//!
//! Before: `local:dear(20)`, where `local:dear($least)` is `$books[price > $least]`
//! After:  `let $least := 20 return $books[price > $least]`
//!
//! The arguments and the result carry their conversions with them. A body that calls a declared function waits until
//! that call is inlined, so a recursive one never is.

use foldhash::HashMap;

use crate::error::Call;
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
    let call = Call { function: function.name.as_str().into(), site: expr.span, in_module: None };
    let mut inlined = Expr::flwor(parameters, function.body.clone(), expr.span).fresh_copy(&mut plan.variables);
    note_call(&mut inlined.args[0], call, &mut plan.inlined_calls);
    inlined.children_mut().zip(&mut expr.args).for_each(|(value, arg)| *value = arg.take());
    inlined.clauses().iter().for_each(|clause| plan.variables.learn(clause));
    *expr = inlined;
    true
}

/// Makes each span of the body refer to the call, so that an error can still tell which calls have led to it.
fn note_call(body: &mut Expr, call: Call, calls: &mut Vec<Call>) {
    /// The number that a call inside the body has in this copy of it.
    fn copied(number: u32, copies: &mut HashMap<u32, u32>, calls: &mut Vec<Call>) -> u32 {
        copies.get(&number).copied().unwrap_or_else(|| {
            let mut inner = calls[number as usize - 1].clone();
            inner.site.inlined_call = copied(inner.site.inlined_call, copies, calls);
            calls.push(inner);
            *copies.entry(number).or_insert(calls.len() as u32)
        })
    }
    calls.push(call);
    let mut copies = HashMap::from_iter([(0, calls.len() as u32)]);
    body.walk_mut(&mut |expr| expr.span.inlined_call = copied(expr.span.inlined_call, &mut copies, calls));
}
