//! Tree patterns to and from their messages.

use xweir_query::atomic::Comparison;
use xweir_query::pattern::{Condition, Parts, Pattern, Step, TextForm, TextOperator, ValueTest};
use xweir_query::{Error, ErrorKind, Result};
use xweir_xml::{Axis, Kind, NodeTest};

use crate::v1;
use crate::v1::condition::Condition as Wire;

pub(crate) const COMPARISONS: [Comparison; 6] =
    [Comparison::Eq, Comparison::Ne, Comparison::Lt, Comparison::Le, Comparison::Gt, Comparison::Ge];

pub(crate) fn wrong(what: &str) -> Error {
    Error::new(ErrorKind::Contract, format!("a request has a wrong {what}"))
}

impl From<&Pattern> for v1::Pattern {
    fn from(pattern: &Pattern) -> v1::Pattern {
        write_steps(&pattern.steps)
    }
}

pub(crate) fn write_steps(steps: &[Step]) -> v1::Pattern {
    v1::Pattern { steps: steps.iter().map(write_step).collect() }
}

fn write_step(step: &Step) -> v1::Step {
    v1::Step {
        axis: step.axis.keyword().into(),
        kind: step.test.kind().map(|kind| kind.keyword().into()),
        namespace: step.test.uri().map(Into::into),
        local_name: step.test.local().map(Into::into),
        condition: (step.condition != Condition::TRUE).then(|| Box::new(write_condition(&step.condition))),
    }
}

pub(crate) fn write_condition(condition: &Condition) -> v1::Condition {
    let list = |operands: &[Condition]| v1::Conditions { operands: operands.iter().map(write_condition).collect() };
    let wire = match condition {
        Condition::All(operands) => Wire::All(list(operands)),
        Condition::Any(operands) => Wire::Any(list(operands)),
        Condition::Not(inner) => Wire::Not(Box::new(write_condition(inner))),
        Condition::Perhaps(inner) => Wire::Perhaps(Box::new(write_condition(inner))),
        Condition::Has(step) => Wire::Has(Box::new(write_step(step))),
        Condition::Single(path) => Wire::Single(write_steps(path)),
        Condition::Value(ValueTest::Number { operator, value, strict }) => {
            Wire::Number(v1::NumberTest { operator: operator.symbol().into(), value: *value, strict: *strict })
        }
        Condition::Value(ValueTest::Text { form, operator, value }) => Wire::Text(v1::TextTest {
            operator: operator.spelling().into(),
            value: value.to_string(),
            normalize_space: form.normalize_space,
            lower_case: form.lower_case,
        }),
    };
    v1::Condition { condition: Some(wire) }
}

impl TryFrom<&v1::Pattern> for Pattern {
    type Error = Error;

    fn try_from(wire: &v1::Pattern) -> Result<Pattern> {
        let steps = read_downward_steps(wire)?;
        let begins_at_document = steps.first().is_some_and(|first| first.axis == Axis::Itself);
        if begins_at_document { Ok(Pattern { steps }) } else { Err(wrong("first step")) }
    }
}

pub(crate) fn read_downward_steps(wire: &v1::Pattern) -> Result<Vec<Step>> {
    let steps: Vec<Step> = wire.steps.iter().map(read_step).collect::<Result<_>>()?;
    if steps.iter().all(|step| step.axis.is_downward()) { Ok(steps) } else { Err(wrong("axis")) }
}

fn read_step(wire: &v1::Step) -> Result<Step> {
    let is_vertical =
        |axis: &Axis| axis.is_downward() || matches!(axis, Axis::Parent | Axis::Ancestor | Axis::AncestorOrSelf);
    let axis = Axis::ALL
        .into_iter()
        .filter(is_vertical)
        .find(|axis| axis.keyword() == wire.axis)
        .ok_or_else(|| wrong("axis"))?;
    let kind = |word: &String| Kind::ALL.into_iter().find(|kind| kind.keyword() == word).ok_or_else(|| wrong("kind"));
    let test =
        NodeTest::new(wire.kind.as_ref().map(kind).transpose()?, wire.namespace.as_deref(), wire.local_name.as_deref());
    Ok(Step { axis, test, condition: wire.condition.as_deref().map_or(Ok(Condition::TRUE), read_condition)? })
}

pub(crate) fn read_condition(wire: &v1::Condition) -> Result<Condition> {
    let list = |list: &v1::Conditions| list.operands.iter().map(read_condition).collect::<Result<Vec<_>>>();
    Ok(match wire.condition.as_ref().ok_or_else(|| wrong("condition"))? {
        Wire::All(operands) => Condition::All(list(operands)?),
        Wire::Any(operands) => Condition::Any(list(operands)?),
        Wire::Not(inner) => Condition::Not(Box::new(read_condition(inner)?)),
        Wire::Perhaps(inner) => Condition::Perhaps(Box::new(read_condition(inner)?)),
        Wire::Has(step) => Condition::Has(Box::new(read_step(step)?)),
        Wire::Single(path) => Condition::Single(read_downward_steps(path)?),
        Wire::Number(test) => {
            let operator =
                COMPARISONS.into_iter().find(|known| known.symbol() == test.operator && !test.value.is_nan());
            let operator = operator.ok_or_else(|| wrong("number test"))?;
            Condition::Value(ValueTest::Number { operator, value: test.value, strict: test.strict })
        }
        Wire::Text(test) => {
            let mut operators = COMPARISONS.map(TextOperator::Compare).into_iter().chain(TextOperator::FUNCTIONS);
            Condition::Value(ValueTest::Text {
                form: TextForm { normalize_space: test.normalize_space, lower_case: test.lower_case },
                operator: operators
                    .find(|known| known.spelling() == test.operator)
                    .ok_or_else(|| wrong("text test"))?,
                value: test.value.as_str().into(),
            })
        }
    })
}

pub fn write_parts(parts: &Parts) -> Option<v1::Parts> {
    let Parts::Only(steps) = parts else { return None };
    let part = |(axis, test, below): &(Axis, NodeTest, Parts)| v1::Part {
        step: Some(write_step(&Step::new(*axis, test.clone()))),
        below: write_parts(below),
    };
    Some(v1::Parts { parts: steps.iter().map(part).collect() })
}

pub fn read_parts(wire: Option<&v1::Parts>) -> Result<Parts> {
    let part = |part: &v1::Part| {
        let Step { axis, test, .. } = read_step(part.step.as_ref().ok_or_else(|| wrong("part"))?)?;
        Ok((axis, test, read_parts(part.below.as_ref())?))
    };
    wire.map_or(Ok(Parts::Whole), |wire| wire.parts.iter().map(part).collect::<Result<_>>().map(Parts::Only))
}
