//! Telling whether two expressions are the same plan, whatever their spelling.

use foldhash::HashMap;

use super::{Expr, Op, Plan, Var};
use crate::Span;

impl Plan {
    /// Equal for two expressions, in any two plans, only if they compute the same. It leaves out the names of
    /// variables and places in the text, and takes in the variables and functions of the prolog that `expr` uses.
    pub fn key_of(&self, expr: &Expr) -> String {
        let (mut key, mut numbers) = (String::new(), HashMap::default());
        let mut waiting = vec![(None, &[][..], expr)];
        let mut done = 0;
        while let Some(&(_, parameters, body)) = waiting.get(done) {
            let mut number = |var: Var| {
                let next = Var(numbers.len() as u32);
                *numbers.entry(var).or_insert(next)
            };
            let parameters: Vec<Var> = parameters.iter().copied().map(&mut number).collect();
            let mut body = body.clone();
            body.rename(&mut number);
            body.walk_mut(&mut |inner| {
                inner.span = Span::default();
                let used = match inner.op {
                    Op::Global(index) => Some(Op::Global(index)),
                    Op::CallDeclared(index) | Op::Closure(index, _) => Some(Op::CallDeclared(index)),
                    _ => None,
                };
                let definitions = if let Op::Global(_) = inner.op { &self.globals } else { &self.functions };
                match &mut inner.op {
                    Op::Stored { .. } => inner.replace_by_arg(0),
                    Op::Check { role, .. } => *role = Default::default(),
                    Op::Global(index) | Op::CallDeclared(index) | Op::Closure(index, _) => {
                        let definition = &definitions[*index];
                        *index = waiting.iter().position(|known| known.0 == used).unwrap_or_else(|| {
                            waiting.push((used, &definition.parameters, &definition.body));
                            waiting.len() - 1
                        });
                    }
                    _ => {}
                }
            });
            key.push_str(&format!("{parameters:?}{body:?}"));
            done += 1;
        }
        key
    }
}
