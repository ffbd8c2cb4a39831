//! Patterns as XPath, for `explain` and for errors.

use std::fmt;

use xweir_xml::{Axis, Kind, NodeTest};

use super::{Condition, Pattern, Step, TextOperator, ValueTest};
use crate::atomic::Atomic;

/// A step with no condition, abbreviated where XPath allows.
pub fn step_text(axis: Axis, test: &NodeTest) -> String {
    let name = match (test.uri(), test.local()) {
        (None, None) => "*".to_string(),
        (None, Some(local)) => format!("*:{local}"),
        (Some(""), Some(local)) => local.to_string(),
        (Some(uri), local) => format!("Q{{{uri}}}{}", local.unwrap_or("*")),
    };
    let test = match test.kind() {
        Some(kind) if kind == if axis == Axis::Attribute { Kind::Attribute } else { Kind::Element } => name,
        Some(kind @ (Kind::Element | Kind::Attribute)) if test.local().is_some() => {
            format!("{}({name})", kind.keyword())
        }
        kind => format!("{}({})", kind.map_or("node", Kind::keyword), test.local().unwrap_or_default()),
    };
    match axis {
        Axis::Child => test,
        Axis::Attribute => format!("@{test}"),
        Axis::Parent if test == "node()" => "..".into(),
        _ => format!("{}::{test}", axis.keyword()),
    }
}

fn predicates(condition: &Condition) -> String {
    condition.conjuncts().iter().map(|conjunct| format!("[{conjunct}]")).collect()
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", step_text(self.axis, &self.test), predicates(&self.condition))
    }
}

/// What follows `doc(..)` or `collection(..)`.
impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&predicates(&self.steps[0].condition))?;
        self.steps[1..].iter().try_for_each(|step| match step.axis {
            // `//attribute()` would be a step on the attribute axis.
            Axis::Descendant if step.test.kind() != Some(Kind::Attribute) => {
                write!(f, "//{}", Step { axis: Axis::Child, ..step.clone() })
            }
            _ => write!(f, "/{step}"),
        })
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let join = |operands: &[Condition], word: &str| {
            let bracket = |operand: &Condition| match operand {
                Condition::All(_) | Condition::Any(_) => format!("({operand})"),
                _ => operand.to_string(),
            };
            operands.iter().map(bracket).collect::<Vec<_>>().join(word)
        };
        match self {
            Condition::All(none) if none.is_empty() => f.write_str("true()"),
            Condition::Any(none) if none.is_empty() => f.write_str("false()"),
            Condition::All(operands) => f.write_str(&join(operands, " and ")),
            Condition::Any(operands) => f.write_str(&join(operands, " or ")),
            Condition::Not(inner) => write!(f, "not({inner})"),
            Condition::Perhaps(inner) => write!(f, "try {{ {inner} }} catch * {{ true() }}"),
            Condition::Single(path) => {
                let path: Vec<String> = path.iter().map(Step::to_string).collect();
                write!(f, "count(zero-or-one({})) <= 1", path.join("/"))
            }
            Condition::Value(test) => f.write_str(&test.applied_to(".")),
            Condition::Has(step) => {
                let text = step_text(step.axis, &step.test);
                match &step.condition {
                    Condition::Has(_) => write!(f, "{text}/{}", step.condition),
                    Condition::Value(test) if test.applied_to(".").starts_with('.') => {
                        f.write_str(&test.applied_to(&text))
                    }
                    _ => write!(f, "{step}"),
                }
            }
        }
    }
}

impl ValueTest {
    fn applied_to(&self, operand: &str) -> String {
        match self {
            ValueTest::Number { operator, value, strict } => {
                let number = match value.is_finite() {
                    true => Atomic::Double(*value).to_string(),
                    false => format!("xs:double(\"{}\")", Atomic::Double(*value)),
                };
                let operand = if *strict { operand.into() } else { format!("number({operand})") };
                format!("{operand} {} {number}", operator.symbol())
            }
            ValueTest::Text { form, operator, value } => {
                let operand = if form.normalize_space { format!("normalize-space({operand})") } else { operand.into() };
                let operand = if form.lower_case { format!("lower-case({operand})") } else { operand };
                let value = crate::string_literal(value);
                match operator {
                    TextOperator::Compare(comparison) => format!("{operand} {} {value}", comparison.symbol()),
                    function => format!("{}({operand}, {value})", function.spelling()),
                }
            }
        }
    }
}
