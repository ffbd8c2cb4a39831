//! The side of a comparison that is not constant.

use xweir_xml::Axis;

use super::path;
use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::pattern::{Condition, Step, TextForm, TextOperator, ValueTest};
use crate::plan::{Expr, Op, Var};

/// The nodes whose values a test looks at, and how it reads them.
pub struct Subject {
    path: Vec<Step>,
    reading: Reading,
    /// Several nodes are an error.
    single: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Reading {
    Untyped,
    /// No node reads as the empty string if `absent_is_empty`, and otherwise fails every test.
    Text {
        form: TextForm,
        absent_is_empty: bool,
    },
    Number {
        strict: bool,
    },
}

impl Subject {
    pub fn of(expr: &Expr, var: Var) -> Option<Subject> {
        if let Some(path) = path(expr, var) {
            return Some(Subject { path, reading: Reading::Untyped, single: false });
        }
        if let [each] = expr.clauses() {
            // `price/number()` reads each node on its own.
            let (item, input) = each.as_plain_for()?;
            let reading = match Subject::of(&expr.args[0], item).filter(|each| each.path.is_empty())?.reading {
                Reading::Text { form, .. } => Reading::Text { form, absent_is_empty: false },
                other => other,
            };
            return Some(Subject { path: path(input, var)?, reading, single: false });
        }
        let [argument] = expr.args.as_slice() else { return None };
        if expr.op == Op::PathResult {
            return Subject::of(argument, var).filter(|_| argument.clauses().len() == 1);
        }
        let inner = Subject::of(argument, var)?;
        let read_as = |reading| {
            (inner.reading == Reading::Untyped).then(|| Subject { path: inner.path.clone(), reading, single: true })
        };
        match (&expr.op, expr.as_call().map(|(name, _)| name)) {
            (_, Some("fn:data")) => Some(inner),
            (_, Some("fn:string")) => inner.in_string_function(),
            (_, Some("fn:normalize-space")) => inner.reformed(TextForm { normalize_space: true, lower_case: false }),
            (_, Some("fn:lower-case")) => inner.reformed(TextForm { normalize_space: false, lower_case: true }),
            (_, Some("fn:number")) => read_as(Reading::Number { strict: false }),
            (Op::Cast(AtomicType::Double), _) => read_as(Reading::Number { strict: true }),
            (Op::Cast(AtomicType::String), _) => {
                read_as(Reading::Text { form: TextForm::EXACT, absent_is_empty: false })
            }
            _ => None,
        }
    }

    fn text_form(&self) -> Option<TextForm> {
        match self.reading {
            Reading::Untyped => Some(TextForm::EXACT),
            Reading::Text { form, .. } => Some(form),
            Reading::Number { .. } => None,
        }
    }

    /// As an `xs:string?` argument of a function.
    pub fn in_string_function(&self) -> Option<Subject> {
        let form = self.text_form()?;
        Some(Subject { path: self.path.clone(), reading: Reading::Text { form, absent_is_empty: true }, single: true })
    }

    fn reformed(&self, more: TextForm) -> Option<Subject> {
        let mut subject = self.in_string_function()?;
        if let Reading::Text { form, .. } = &mut subject.reading {
            (form.normalize_space, form.lower_case) =
                (form.normalize_space | more.normalize_space, form.lower_case | more.lower_case);
        }
        Some(subject)
    }

    /// `eq` takes one value on each side, and reads an untyped one as a string.
    pub fn in_value_comparison<'a>(mut self, mut constants: impl Iterator<Item = &'a Atomic>) -> Option<Subject> {
        let constant = constants.next().filter(|_| constants.next().is_none())?;
        if self.reading == Reading::Untyped {
            self.reading = Reading::Text { form: TextForm::EXACT, absent_is_empty: false };
        }
        let fits = constant.is_numeric() == matches!(self.reading, Reading::Number { .. });
        fits.then_some(Subject { single: true, ..self })
    }

    pub fn text_test(&self, operator: TextOperator, value: &str) -> Option<ValueTest> {
        let form = self.text_form()?;
        Some(ValueTest::Text { form, operator, value: value.into() })
    }

    pub fn compared(&self, operator: Comparison, constant: &Atomic) -> Option<ValueTest> {
        let strict = match (self.reading, constant) {
            (Reading::Untyped | Reading::Text { .. }, Atomic::String(text) | Atomic::Untyped(text)) => {
                return self.text_test(TextOperator::Compare(operator), text);
            }
            // NaN differs from everything, so `number(..) != 1` holds for what is no number at all.
            (Reading::Number { strict: false }, _) if operator == Comparison::Ne => return None,
            (Reading::Number { strict }, _) => strict,
            (Reading::Untyped, _) => true,
            (Reading::Text { .. }, _) => return None,
        };
        let value =
            if let Atomic::Untyped(text) = constant { xweir_xml::chars::parse_double(text) } else { constant.as_f64() };
        Some(ValueTest::Number { operator, value: value.filter(|value| !value.is_nan())?, strict })
    }

    /// Some node passes one of `tests`.
    pub fn passing(&self, tests: Vec<ValueTest>) -> Condition {
        let absent_passes = matches!(self.reading, Reading::Text { absent_is_empty: true, .. })
            && tests.iter().any(|test| test.holds("") == Some(true));
        let found = Condition::along(&self.path, Condition::any(tests.into_iter().map(Condition::Value)));
        let absent = absent_passes.then(|| Condition::along(&self.path, Condition::TRUE).negated());
        let is_one_node = |step: &Step| {
            step.axis == Axis::Itself
                || (step.axis == Axis::Attribute && step.test.uri().and(step.test.local()).is_some())
        };
        let single = (self.single && !self.path.iter().all(is_one_node)).then(|| Condition::Single(self.path.clone()));
        Condition::all(std::iter::once(Condition::any(std::iter::once(found).chain(absent))).chain(single))
    }
}
