//! General comparisons of terms, with each other and with constants of any type.

use xweir_query::atomic::{Atomic, AtomicType, Comparison, Duration};
use xweir_query::pattern::{TextForm, TextOperator, ValueTest};
use xweir_query::relational::{Operand, Reading, Term};

use super::indexable::equality_of;
use super::term::is_text;
use super::value::{Subject, against};
use super::{Bindings, Named, Sql, Truth, Valued};
use crate::database::Parameter;
use crate::database::table::Class;

/// SQLite holds decimals as doubles, which tell this many digits apart.
const MAX_DECIMAL_DIGITS: usize = 15;

impl Sql<'_> {
    pub(super) fn compare(
        &self,
        left: &Term,
        comparison: Comparison,
        right: &Operand,
        bindings: &Bindings,
    ) -> Option<Truth> {
        match right {
            Operand::Constant(constant) => self.compare_with_constant(left, comparison, constant, bindings),
            Operand::Term(right) if is_text(left.reading.type_of()) && is_text(right.reading.type_of()) => {
                self.compare_texts(left, comparison, right, bindings)
            }
            Operand::Term(right) => self.compare_typed(left, comparison, right, bindings),
        }
    }

    fn compare_with_constant(
        &self,
        term: &Term,
        operator: Comparison,
        constant: &Atomic,
        bindings: &Bindings,
    ) -> Option<Truth> {
        let (own, other) = (term.reading.type_of(), constant.type_of());
        let passes = |test: ValueTest| Some(self.subject_passes(&self.subject_of(term, bindings)?, &[&test]));
        if is_text(own) && is_text(other) {
            return passes(ValueTest::Text {
                form: TextForm::EXACT,
                operator: TextOperator::Compare(operator),
                value: constant.text().into(),
            });
        } else if matches!(own, AtomicType::Untyped | AtomicType::Double) && constant.is_numeric() {
            let (value, strict) = (constant.as_f64().filter(|value| !value.is_nan())?, term.reading != Reading::Number);
            return match operator {
                // What is no number, or is not there, is NaN, and so differs.
                Comparison::Ne if !strict => {
                    passes(ValueTest::Number { operator: Comparison::Eq, value, strict }).map(Truth::negated)
                }
                _ => passes(ValueTest::Number { operator, value, strict }),
            };
        }
        let valued = self.valued(term, other, bindings)?;
        let against_text = |text: &str, class| self.against_spelled(&valued, operator, text, class);
        let holds = match (valued.of, constant) {
            (AtomicType::Integer | AtomicType::Decimal, Atomic::Integer(number)) => {
                against(&valued.sql, operator, [self.bind(Parameter::Integer(*number))])
            }
            (AtomicType::Integer | AtomicType::Decimal, Atomic::Decimal(_))
                if constant.text().len() <= MAX_DECIMAL_DIGITS =>
            {
                against_text(&constant.text(), Class::Decimal)
            }
            (AtomicType::Boolean, Atomic::Boolean(_)) => against_text(&constant.text(), Class::Boolean),
            (AtomicType::Date | AtomicType::DateTime, Atomic::Calendar(time)) if other == valued.of => {
                let is_date = other == AtomicType::Date;
                let in_utc = time.adjust_timezone(Some(Duration::from_minutes(0))).ok()?.adjust_timezone(None).ok()?;
                let fits = (1..=9999).contains(&in_utc.year())
                    && in_utc.nanosecond() % 1000 == 0
                    && !(is_date && time.timezone_minutes().unwrap_or(0) != 0);
                let is_zoned = valued.named.field().column.class == Class::ZonedTimestamp;
                let class = if is_date {
                    Class::Date
                } else if is_zoned {
                    Class::ZonedTimestamp
                } else {
                    Class::Timestamp
                };
                fits.then(|| against_text(&Atomic::Calendar(in_utc).text(), class))?
            }
            _ => return None,
        };
        Some(holds.or(valued.error()))
    }

    /// Compares with a constant in its canonical spelling. One with more places than the column lies between two of the
    /// column's values, and the nearer to zero stands in for it.
    fn against_spelled(&self, valued: &Valued, operator: Comparison, constant: &str, class: Class) -> Truth {
        let (cut, has_lost_digits) = self.cut_to_column(constant, &valued.named);
        let is_negative = constant.starts_with('-');
        let operator = match operator {
            _ if !has_lost_digits => operator,
            Comparison::Eq => return Truth::constant(false),
            Comparison::Ne => return valued.named.is_present(),
            Comparison::Lt | Comparison::Le if is_negative => Comparison::Lt,
            Comparison::Lt | Comparison::Le => Comparison::Le,
            Comparison::Gt | Comparison::Ge if is_negative => Comparison::Ge,
            Comparison::Gt | Comparison::Ge => Comparison::Gt,
        };
        against(&valued.sql, operator, [self.cast(cut, class)])
    }

    /// A decimal or a time without the places that the database would round away, and whether it had any.
    pub(super) fn cut_to_column<'t>(&self, constant: &'t str, named: &Named) -> (&'t str, bool) {
        let places = self.dialect.rounds_constants_to(named.field().column);
        match (places, constant.split_once('.')) {
            (Some(places), Some((whole, fraction))) if fraction.len() > places => {
                (constant[..whole.len() + 1 + places].trim_end_matches('.'), true)
            }
            _ => (constant, false),
        }
    }

    fn compare_texts(&self, left: &Term, comparison: Comparison, right: &Term, bindings: &Bindings) -> Option<Truth> {
        let column_of = |term| match self.subject_of(term, bindings)? {
            Subject::Column { named, null_is_empty } => Some((named, null_is_empty)),
            Subject::Constant(_) => None,
        };
        let ((a, a_fills), (b, b_fills)) = (column_of(left)?, column_of(right)?);
        // A NULL that reads as empty equals no integer.
        let never_empty = |named: &Named, fills: bool| named.field().column.class == Class::Integer && !fills;
        let nulls_differ = (!a_fills && !b_fills) || never_empty(&a, a_fills) || never_empty(&b, b_fills);
        let native =
            equality_of(a.field().column, b.field().column).filter(|_| comparison == Comparison::Eq && nulls_differ);
        let indexable = native.map_or(Truth::constant(true), |_| against(&a.sql, comparison, [b.sql.clone()]));
        if native == Some(true) {
            return Some(indexable);
        }
        self.note_join(comparison, native.is_some());
        let text = |term| self.valued(term, AtomicType::String, bindings).map(|valued| valued.sql);
        Some(indexable.and(text(left).zip(text(right)).map_or(Truth::UNKNOWN, |(a, b)| against(&a, comparison, [b]))))
    }

    fn compare_typed(&self, left: &Term, comparison: Comparison, right: &Term, bindings: &Bindings) -> Option<Truth> {
        let meeting = |other: &Term| other.reading.type_of().comparison_type();
        let (a, b) = (self.valued(left, meeting(right), bindings)?, self.valued(right, meeting(left), bindings)?);
        let is_decimal = |of| matches!(of, AtomicType::Integer | AtomicType::Decimal);
        let has_nan = a.of == AtomicType::Double && (a.has_gaps || b.has_gaps);
        if !(a.of == b.of || (is_decimal(a.of) && is_decimal(b.of))) || (has_nan && comparison == Comparison::Ne) {
            return None;
        }
        self.note_join(comparison, a.sql == a.named.sql && b.sql == b.named.sql);
        let error = a.error().and(b.has_item.clone()).or(b.error().and(a.has_item.clone()));
        Some(against(&a.sql, comparison, [b.sql]).or(error))
    }

    fn note_join(&self, comparison: Comparison, is_on_columns: bool) {
        let is_slow = comparison == Comparison::Eq && !is_on_columns && !self.dialect.joins_on_expressions();
        self.has_slow_join.update(|had| had || is_slow);
    }
}
