//! Comparisons. One with a constant becomes a predicate on the nodes compared, in a form that tree patterns hold.
//!
//! | XQL            | XQuery                                      |
//! |----------------|---------------------------------------------|
//! | `a = " x "`    | `a[normalize-space(.) = "x"]`               |
//! | `a $ieq$ "X"`  | `a[lower-case(normalize-space(.)) = "x"]`   |
//! | `a > 10`       | `a[number(.) > 10]`                         |
//! | `a != 10`      | `a[number(.) < 10 or number(.) > 10]`       |
//! | `$all$ a > 10` | `not(a[not(number(.) > 10)])`               |

use xweir_xml::chars;

use super::build::At;
use super::methods;
use super::translate::{Focus, Type, Value, value};
use super::tree::{Compare, Property};
use crate::atomic::{Atomic, AtomicType};
use crate::xquery::ast::{Argument, Comparison, Expr, ExprKind, SingleType};
use crate::{Error, Result};

/// The variable for the values on the right, which belong to the focus outside the predicate.
const OTHERS: &str = "others";

/// The form that both sides are brought to.
#[derive(Clone, Copy)]
struct Form {
    of: Type,
    ignores_case: bool,
    at: At,
}

/// Gives the nodes on the left that match, where there are such, and otherwise a Boolean.
pub fn translate(compare: &Compare, focus: Focus, at: At) -> Result<Value> {
    let (mut left, mut right) = (value(&compare.left)?, value(&compare.right)?);
    let mut comparison = compare.operator.comparison;
    if is_constant(&left) && !is_constant(&right) {
        (left, right, comparison) = (right, left, flipped(comparison));
    }
    let types = [left.item_type(), right.item_type()];
    let of = [Type::Boolean, Type::Date, Type::Number].into_iter().find(|of| types.contains(of)).unwrap_or(Type::Text);
    if of == Type::Boolean {
        let [left, right] = [left, right].map(|side| at.call("boolean", [side.into_test(at)]));
        return Ok(Value::Atomics(at.compare(left, comparison, right), Type::Boolean));
    }
    let form = Form { of, ignores_case: compare.operator.ignores_case && of == Type::Text, at };
    let keeps_space = matches!(left, Value::Properties(_, Property::RawText));
    let others = form.of_all(right, keeps_space)?;
    let (items, property) = match left {
        Value::Nodes(nodes) => (nodes, Some(Property::Text)),
        Value::Properties(nodes, property) => (nodes, Some(property)),
        values if compare.for_all => (form.of_all(values, false)?, None),
        values => return Ok(Value::Atomics(form.test(form.of_all(values, false)?, comparison, others), Type::Boolean)),
    };
    let subject = || property.map_or_else(|| at.dot(), |property| form.of_property(property));
    let (test, bound) = match &others.kind {
        ExprKind::Number(kind, digits) if comparison == Comparison::NotEqual => {
            let side = |side| at.compare(subject(), side, at.expr(ExprKind::Number(*kind, digits.clone())));
            (at.expr(ExprKind::Or(vec![side(Comparison::Less), side(Comparison::Greater)])), None)
        }
        ExprKind::Number(..) | ExprKind::String(_) => (at.compare(subject(), comparison, others), None),
        _ => (form.test(subject(), comparison, at.variable(OTHERS)), Some(others)),
    };
    let with_others = |result| match bound {
        Some(others) => at.bind(OTHERS, others, result),
        None => result,
    };
    Ok(if focus == Focus::OneNode && matches!(items.kind, ExprKind::ContextItem) {
        Value::Atomics(with_others(test), Type::Boolean)
    } else if compare.for_all {
        let failing = at.filter(items, at.not(test));
        let none_fail = if property.is_some() { at.not(failing) } else { at.call("empty", [failing]) };
        Value::Atomics(with_others(none_fail), Type::Boolean)
    } else {
        Value::Nodes(with_others(at.filter(items, test)))
    })
}

/// `date(value)`
pub fn dates(value: Value, at: At) -> Result<Expr> {
    Form { of: Type::Date, ignores_case: false, at }.of_all(value, false)
}

fn is_constant(value: &Value) -> bool {
    matches!(value, Value::Atomics(Expr { kind: ExprKind::String(_) | ExprKind::Number(..), .. }, _))
}

fn flipped(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Less => Comparison::Greater,
        Comparison::LessOrEqual => Comparison::GreaterOrEqual,
        Comparison::Greater => Comparison::Less,
        Comparison::GreaterOrEqual => Comparison::LessOrEqual,
        Comparison::Equal | Comparison::NotEqual => comparison,
    }
}

impl Form {
    fn test(self, left: Expr, comparison: Comparison, right: Expr) -> Expr {
        let at = self.at;
        // NaN differs from every number, but must match none. It alone is not equal to itself.
        let without_nan = |numbers| at.filter(numbers, at.compare(at.dot(), Comparison::Equal, at.dot()));
        match (self.of, comparison) {
            (Type::Number, Comparison::NotEqual) => at.compare(without_nan(left), comparison, without_nan(right)),
            _ => at.compare(left, comparison, right),
        }
    }

    fn of_all(self, value: Value, keeps_space: bool) -> Result<Expr> {
        let at = self.at;
        Ok(match value {
            Value::Nodes(nodes) => at.map(nodes, self.of_property(Property::Text)),
            Value::Properties(nodes, property) => at.map(nodes, self.of_property(property)),
            Value::Atomics(Expr { kind: ExprKind::String(text), span }, _) => {
                self.of_literal(if keeps_space { text } else { chars::collapse(&text) }, At(span))?
            }
            Value::Atomics(items, of) => self.converted(items, of),
        })
    }

    fn of_literal(self, text: String, at: At) -> Result<Expr> {
        if self.of == Type::Date && Atomic::parse(&text, AtomicType::Date).is_err() {
            return Err(Error::new("FORG0001", "this is not a date: write one as 1998-09-30").at(at.0));
        }
        Ok(match self.of {
            Type::Text => at.string(if self.ignores_case { text.to_lowercase() } else { text }),
            _ => self.converted(at.string(text), Type::Text),
        })
    }

    /// The property of the context node.
    fn of_property(self, property: Property) -> Expr {
        let read = methods::read(property, self.at);
        match property {
            Property::Text | Property::RawText if self.of == Type::Number => self.at.of_dot("number"),
            Property::Text | Property::RawText if self.ignores_case => self.at.call("lower-case", [read]),
            Property::NodeType => self.converted(read, Type::Number),
            _ => self.converted(read, Type::Text),
        }
    }

    fn converted(self, items: Expr, from: Type) -> Expr {
        let at = self.at;
        match self.of {
            Type::Text if self.ignores_case => at.map(items, at.of_dot("lower-case")),
            Type::Number if from != Type::Number => at.map(items, at.of_dot("number")),
            Type::Date if from != Type::Date => {
                let date = || at.name(Some("xs"), "date");
                let target = Box::new(SingleType { name: date(), optional: false });
                let valid = at.filter(items, at.expr(ExprKind::Castable(Box::new(at.dot()), target)));
                at.map(valid, at.expr(ExprKind::Call { name: date(), arguments: vec![Argument::Value(at.dot())] }))
            }
            _ => items,
        }
    }
}
