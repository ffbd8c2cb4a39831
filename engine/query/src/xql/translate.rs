//! From XQL's tree to XQuery's. The type of every term is known here, and decides how it compares.

use super::build::At;
use super::tree::{Kind, Property, Term};
use super::{compare, methods, steps};
use crate::xquery::ast::{BinaryOperator, Expr, ExprKind};
use crate::{Error, Result, Span};

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Text,
    Number,
    Date,
    Boolean,
}

pub enum Value {
    Nodes(Expr),
    /// A property of each node. It is kept apart from them so that a comparison can become their predicate.
    Properties(Expr, Property),
    Atomics(Expr, Type),
}

/// What `.` stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Focus {
    OneNode,
    /// Outside all filters, `.` is every document of the context.
    AnyNodes,
}

impl Value {
    pub fn into_items(self) -> Expr {
        match self {
            Value::Nodes(items) | Value::Atomics(items, _) => items,
            Value::Properties(nodes, property) => {
                let at = At(nodes.span);
                at.map(nodes, methods::read(property, at))
            }
        }
    }

    pub fn into_nodes(self, span: Span) -> Result<Expr> {
        match self {
            Value::Nodes(nodes) => Ok(nodes),
            _ => Err(Error::new("XPTY0004", "nodes are needed here, but this gives a value").at(span)),
        }
    }

    /// A test that holds if there is a node, or a value other than false, zero and the empty string. It is never a
    /// number, which XQuery would take for a position.
    pub fn into_test(self, at: At) -> Expr {
        match self {
            Value::Nodes(nodes) => nodes,
            Value::Properties(nodes, property) => at.filter(nodes, at.call("boolean", [methods::read(property, at)])),
            Value::Atomics(dates, Type::Date) => at.call("exists", [dates]),
            Value::Atomics(test, Type::Boolean) if is_single(&test) => test,
            Value::Atomics(items, _) => at.call("exists", [at.filter(items, at.of_dot("boolean"))]),
        }
    }

    pub fn item_type(&self) -> Type {
        match self {
            Value::Properties(_, Property::NodeType) => Type::Number,
            Value::Nodes(_) | Value::Properties(..) => Type::Text,
            Value::Atomics(_, of) => *of,
        }
    }
}

/// Several Booleans come only from mapping over nodes.
fn is_single(booleans: &Expr) -> bool {
    !matches!(booleans.kind, ExprKind::Binary(BinaryOperator::SimpleMap, ..))
}

pub fn value(term: &Term) -> Result<Value> {
    let at = At(term.span);
    let combined = |operator, operands: &[Term]| -> Result<Value> {
        Ok(Value::Nodes(at.balanced(operator, operands.iter().map(nodes).collect::<Result<_>>()?)))
    };
    Ok(match &term.kind {
        Kind::String(text) => Value::Atomics(at.string(*text), Type::Text),
        Kind::Number(digits) => Value::Atomics(at.number(digits), Type::Number),
        Kind::Boolean(truth) => Value::Atomics(at.call(&truth.to_string(), []), Type::Boolean),
        Kind::Date(text) => Value::Atomics(compare::dates(value(text)?, at)?, Type::Date),
        Kind::Context => Value::Nodes(at.dot()),
        Kind::Parent => Value::Nodes(steps::parent(at)),
        Kind::Select(selector) => Value::Nodes(steps::select(*selector, &[], at)?),
        Kind::Ancestor(pattern) => Value::Nodes(steps::ancestor(pattern, at)?),
        Kind::Group(inner) => value(inner)?,
        Kind::Filtered(base, filters) => Value::Nodes(steps::filtered(base, filters, at)?),
        Kind::Path { rooted, steps } => steps::path(*rooted, steps, at)?,
        Kind::Method(None, method) => methods::of_focus(*method, at),
        Kind::Method(Some(subject), method) => methods::of_each(value(subject)?, *method, at)?,
        Kind::Compare(comparison) => compare::translate(comparison, Focus::AnyNodes, at)?,
        Kind::Intersect(operands) => combined(BinaryOperator::Intersect, operands)?,
        Kind::Union(operands) => combined(BinaryOperator::Union, operands)?,
        Kind::Not(_) | Kind::And(_) | Kind::Or(_) => Value::Atomics(test(term, Focus::AnyNodes)?, Type::Boolean),
    })
}

pub fn nodes(term: &Term) -> Result<Expr> {
    value(term)?.into_nodes(term.span)
}

/// `term` where only its truth matters.
pub fn test(term: &Term, focus: Focus) -> Result<Expr> {
    let at = At(term.span);
    let tests = |operands: &[Term]| operands.iter().map(|operand| test(operand, focus)).collect::<Result<_>>();
    Ok(match &term.kind {
        Kind::Group(inner) => test(inner, focus)?,
        Kind::Not(operand) => at.not(test(operand, focus)?),
        Kind::And(operands) => at.expr(ExprKind::And(tests(operands)?)),
        Kind::Or(operands) | Kind::Union(operands) => at.expr(ExprKind::Or(tests(operands)?)),
        Kind::Compare(comparison) => compare::translate(comparison, focus, at)?.into_test(at),
        _ => value(term)?.into_test(at),
    })
}
