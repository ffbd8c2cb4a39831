//! What the answer of a plan depends on, which decides whether it may be kept.

use super::{Expr, Op, Plan};

impl Plan {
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
