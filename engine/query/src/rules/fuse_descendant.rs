//! Makes one step of `//name`.
//!
//! Before: `$doc/descendant-or-self::node()/child::book`
//! After:  `$doc/descendant::book`
//!
//! The children of a node and of its descendants are its descendants. `//book[1]` stays right, since its position
//! counts among siblings, whatever step found them. An attribute is no descendant, so `//@id` does not match.

use xweir_xml::{Axis, NodeTest};

use crate::plan::{Expr, Op, Plan};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    match &mut expr.op {
        Op::Step(axis @ (Axis::Child | Axis::Descendant), _)
            if expr.args[0].op == Op::Step(Axis::DescendantOrSelf, NodeTest::ANY) =>
        {
            *axis = Axis::Descendant;
            expr.args[0].replace_by_arg(0);
            true
        }
        _ => false,
    }
}
