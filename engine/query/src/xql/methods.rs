//! What each method gives.

use xweir_xml::Axis;

use super::build::At;
use super::translate::{Type, Value};
use super::tree::{Method, Property};
use crate::Result;
use crate::xquery::ast::{BinaryOperator, Comparison, Expr, ExprKind, KindTest};

/// `method()`, about the node under test and its place among the others.
pub fn of_focus(method: Method, at: At) -> Value {
    let (position, last) = (at.call("position", []), at.call("last", []));
    match method {
        Method::Property(property) => Value::Properties(at.dot(), property),
        Method::Index => Value::Atomics(at.binary(position, BinaryOperator::Subtract, at.integer(1)), Type::Number),
        Method::End => Value::Atomics(at.compare(position, Comparison::Equal, last), Type::Boolean),
        Method::Count => Value::Atomics(last, Type::Number),
    }
}

/// `subject!method()`
pub fn of_each(subject: Value, method: Method, at: At) -> Result<Value> {
    Ok(match method {
        Method::Count => Value::Atomics(at.call("count", [subject.into_items()]), Type::Number),
        Method::Property(property) => Value::Properties(subject.into_nodes(at.0)?, property),
        Method::Index | Method::End => for_each(subject.into_nodes(at.0)?, of_focus(method, at), at),
    })
}

/// `value`, worked out with each of `nodes` as the focus.
pub fn for_each(nodes: Expr, value: Value, at: At) -> Value {
    let of = value.item_type();
    Value::Atomics(at.map(nodes, value.into_items()), of)
}

/// The property of the context node.
pub fn read(property: Property, at: At) -> Expr {
    let unless_empty = |text| at.filter(text, at.compare(at.dot(), Comparison::NotEqual, at.string("")));
    match property {
        Property::Text => at.of_dot("normalize-space"),
        Property::RawText => at.of_dot("string"),
        Property::NodeName => at.of_dot("name"),
        Property::NodeType => by_kind(at, |number, _| at.integer(number)),
        Property::NodeTypeString => by_kind(at, |_, name| at.string(name)),
        Property::BaseName => unless_empty(at.of_dot("local-name")),
        Property::Prefix => unless_empty(at.call("substring-before", [at.of_dot("name"), at.string(":")])),
        Property::Namespace => unless_empty(at.call("string", [at.of_dot("namespace-uri")])),
    }
}

/// Chooses by the kind of the context node, given the DOM's number and XQL's name for each kind.
fn by_kind(at: At, describe: impl Fn(i64, &str) -> Expr) -> Expr {
    let kinds = [
        (KindTest::Element { name: None, type_name: None, nillable: false }, 1, "element"),
        (KindTest::Attribute { name: None, type_name: None }, 2, "attribute"),
        (KindTest::Text, 3, "text"),
        (KindTest::ProcessingInstruction(None), 7, "processing_instruction"),
        (KindTest::Comment, 8, "comment"),
    ];
    kinds.into_iter().rfold(describe(9, "document"), |otherwise, (kind, number, name)| {
        let [test, then, otherwise] =
            [at.kind_step(Axis::Itself, kind), describe(number, name), otherwise].map(Box::new);
        at.expr(ExprKind::If { test, then, otherwise })
    })
}
