//! Tests of a node's value against constants.

use xweir_query::atomic::{AtomicType, Comparison};
use xweir_query::pattern::{TextForm, TextOperator, ValueTest};

use super::{Named, Place, Sql, Truth};
use crate::database::Parameter;
use crate::database::dialect::Typed;
use crate::database::table::Class;
use crate::relational::layout::{Content, Text};

/// Below this, comparing with an integer gives the same as comparing with the double that it rounds to.
pub const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;

/// The string value of a node.
#[derive(Clone)]
pub enum Subject {
    Column { named: Named, null_is_empty: bool },
    Constant(String),
}

fn operator(comparison: Comparison) -> &'static str {
    if comparison == Comparison::Ne { "<>" } else { comparison.symbol() }
}

/// `left` against one value, or equal to one of several.
pub fn against(left: &str, comparison: Comparison, values: impl IntoIterator<Item = String>) -> Truth {
    match values.into_iter().collect::<Vec<_>>().as_slice() {
        [] => Truth::constant(false),
        [only] => Truth::exact(format!("{left} {} {only}", operator(comparison))),
        several => Truth::exact(format!("{left} IN ({})", several.join(", "))),
    }
}

impl Typed {
    /// In error where the cast fails, and false elsewhere.
    fn error(&self) -> Truth {
        self.fails.clone().map_or(Truth::constant(false), |fails| Truth::exact(fails).and(Truth::ERROR))
    }
}

impl Sql<'_> {
    pub(super) fn subject(&self, place: &Place) -> Option<Subject> {
        let (layout, id) = (&place.layout, place.node);
        let (text, null_is_empty) = match (&layout.nodes[id].content, layout.content(id).as_slice()) {
            (Content::Text(text), _) => (text, false),
            (Content::Attribute(_, text), _) => (text, true),
            (Content::Element { .. }, []) => return Some(Subject::Constant(String::new())),
            (Content::Element { unless_null, .. }, [only])
                if !layout.is_opaque(*only) && layout.nodes[*only].parent == id =>
            {
                let inner = self.subject(&place.at(*only))?;
                let Subject::Column { named, .. } = inner else { return Some(inner) };
                return Some(Subject::Column {
                    null_is_empty: unless_null.is_none() && named.field().column.is_nullable,
                    named,
                });
            }
            _ => return None,
        };
        Some(match text {
            Text::Constant(text) => Subject::Constant(text.clone()),
            Text::Cell(cell) => {
                let named = self.named(place, *cell);
                Subject::Column { null_is_empty: null_is_empty && named.field().column.is_nullable, named }
            }
        })
    }

    /// Whether the node's value passes one of the tests.
    pub(super) fn passes(&self, place: &Place, tests: &[&ValueTest]) -> Truth {
        self.subject(place).map_or(Truth::UNKNOWN, |subject| self.subject_passes(&subject, tests))
    }

    pub(super) fn subject_passes(&self, subject: &Subject, tests: &[&ValueTest]) -> Truth {
        let of = |text: &str| Truth::any(tests.iter().map(|test| Truth::of(test.holds(text))));
        match subject {
            Subject::Constant(text) => of(text),
            Subject::Column { named, null_is_empty: false } => self.column_passes(named, tests),
            Subject::Column { named, .. } => {
                self.column_passes(named, tests).or(named.is_present().negated().and(of("")))
            }
        }
    }

    /// It is false for NULL. Equalities of one kind become one list.
    pub fn column_passes(&self, named: &Named, tests: &[&ValueTest]) -> Truth {
        let mut texts: Vec<(TextForm, TextOperator, Vec<&str>)> = Vec::new();
        let mut numbers: Vec<(Comparison, bool, Vec<f64>)> = Vec::new();
        for &test in tests {
            match test {
                ValueTest::Text { form, operator, value } => {
                    let is_list = *operator == TextOperator::Compare(Comparison::Eq);
                    match texts.iter_mut().find(|list| is_list && (list.0, list.1) == (*form, *operator)) {
                        Some(list) => list.2.push(value),
                        None => texts.push((*form, *operator, vec![value])),
                    }
                }
                &ValueTest::Number { operator, value, strict } => {
                    match numbers
                        .iter_mut()
                        .find(|list| operator == Comparison::Eq && (list.0, list.1) == (operator, strict))
                    {
                        Some(list) => list.2.push(value),
                        None => numbers.push((operator, strict, vec![value])),
                    }
                }
            }
        }
        let texts = texts.iter().map(|(form, operator, values)| self.text_test(named, *form, *operator, values));
        let numbers =
            numbers.iter().map(|(comparison, strict, values)| self.number_test(named, *comparison, *strict, values));
        Truth::any(texts.chain(numbers).map(|truth| truth.unwrap_or_else(|| named.is_present().and(Truth::UNKNOWN))))
    }

    fn text_test(&self, named: &Named, form: TextForm, operator: TextOperator, values: &[&str]) -> Option<Truth> {
        if values.iter().any(|value| value.contains('\0')) {
            return None;
        }
        let comparison = if let TextOperator::Compare(comparison) = operator { Some(comparison) } else { None };
        let is_equality = matches!(comparison, Some(Comparison::Eq | Comparison::Ne));
        if named.field().column.class == Class::Integer && is_equality {
            let equal = self.integer_is_spelled_as(named, values);
            return Some(if comparison == Some(Comparison::Eq) {
                equal
            } else {
                named.is_present().and(equal.negated())
            });
        }
        let (indexable, is_enough) = self
            .indexable_text(named, operator, values)
            .filter(|_| form == TextForm::EXACT)
            .unwrap_or((Truth::constant(true), false));
        // The databases agree with XQuery only about which letters become ASCII.
        let keeps_case =
            !form.lower_case || (values.iter().all(|value| value.is_ascii()) && (is_equality || comparison.is_none()));
        let exact = self.dialect.text(named.field(), form).filter(|_| keeps_case).map(|text| match comparison {
            Some(comparison) => against(&text, comparison, values.iter().map(|value| self.bind_text(value))),
            None => Truth::exact(self.dialect.search(&text, operator, values[0], &|part| self.bind_text(part))),
        });
        Some(if is_enough {
            indexable
        } else {
            indexable.and(exact.unwrap_or_else(|| named.is_present().and(Truth::UNKNOWN)))
        })
    }

    /// No integer is spelled `007` or `+7`.
    fn integer_is_spelled_as(&self, named: &Named, values: &[&str]) -> Truth {
        let numbers =
            values.iter().filter_map(|value| value.parse::<i64>().ok().filter(|number| number.to_string() == *value));
        against(&named.sql, Comparison::Eq, numbers.map(|number| self.bind(Parameter::Integer(number))))
    }

    fn number_test(&self, named: &Named, comparison: Comparison, strict: bool, values: &[f64]) -> Option<Truth> {
        if named.field().column.class == Class::Integer && values.iter().all(|value| value.abs() < EXACT_INTEGERS) {
            let bound = |&value: &f64| match comparison {
                Comparison::Eq | Comparison::Ne => (value.fract() == 0.0).then_some(value),
                Comparison::Lt | Comparison::Ge => Some(value.ceil()),
                Comparison::Le | Comparison::Gt => Some(value.floor()),
            };
            let bounds: Vec<String> =
                values.iter().filter_map(bound).map(|bound| self.bind(Parameter::Integer(bound as i64))).collect();
            return Some(if bounds.is_empty() && comparison == Comparison::Ne {
                named.is_present()
            } else {
                against(&named.sql, comparison, bounds)
            });
        }
        let typed = self
            .dialect
            .typed(named.field(), AtomicType::Double)
            .filter(|_| values.iter().all(|value| value.is_finite()))?;
        let bound = values.iter().map(|&value| self.bind(Parameter::Real(value)));
        let holds = match comparison {
            // NaN differs from every number.
            Comparison::Ne if typed.has_gaps => {
                let fails = typed.fails.clone().map_or(Truth::constant(false), Truth::exact);
                named.is_present().and(against(&typed.sql, Comparison::Eq, bound).or(fails).negated())
            }
            _ => against(&typed.sql, comparison, bound),
        };
        let indexable = self.indexable_number(named, comparison, values).filter(|_| typed.sql != named.sql);
        Some(indexable.unwrap_or(Truth::constant(true)).and(if strict { holds.or(typed.error()) } else { holds }))
    }
}
