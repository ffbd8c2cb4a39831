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

    /// Whether the answer depends on nothing but the query and the documents that it reads.
    pub fn depends_only_on_documents(&self) -> bool {
        let is_exempt = |name: &str| matches!(name, "fn:doc" | "fn:collection" | "fn:error" | "fn:trace");
        let may_read = |expr: &Expr| match expr.op {
            Op::Call(function) => function.volatile || function.passes_on,
            _ => matches!(expr.op, Op::Scan(_) | Op::Global(_) | Op::CallDeclared(_) | Op::Apply),
        };
        let reads = self.has_computed_names() || !self.scans().is_empty();
        let varies = |expr: &Expr| match expr.op {
            Op::Call(function) => function.volatile && !is_exempt(function.name),
            // It could catch that a document is missing, and no version would tell when that comes.
            Op::Try(_) => reads && expr.contains(&may_read),
            _ => false,
        };
        !self.roots().any(|root| root.contains(&varies))
    }

    /// Whether some document's name is known only when the query runs.
    pub fn has_computed_names(&self) -> bool {
        let opens = |expr: &Expr| matches!(expr.op, Op::Call(function) if function.opens_by_name);
        self.roots().any(|root| root.contains(&opens))
    }
}
