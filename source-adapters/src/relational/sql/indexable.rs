//! Tests on bare columns that keep at least the rows of an exact test. They stand beside it, so that an index can serve.
//!
//! In SQLite numbers sort before text, and text before blobs. So `c >= ''` finds all that is no number, and `c >= x''`
//! the blobs.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use xweir_query::atomic::{Atomic, AtomicType, Comparison};
use xweir_query::pattern::TextOperator;
use xweir_xml::chars::parse_double;

use super::value::{EXACT_INTEGERS, against};
use super::{Named, Sql, Truth};
use crate::database::Parameter;
use crate::database::dialect::like_pattern;
use crate::database::row::Spelling;
use crate::database::table::{Affinity, Class, Column};

const EQUALS: TextOperator = TextOperator::Compare(Comparison::Eq);
/// A longer list of ranges is not worth an index.
const MAX_RANGES: usize = 16;

/// Whether SQLite holds the text that the element has, or the number that it spells.
fn is_held_as_spelled(column: &Column) -> bool {
    !matches!(column.spelling, Spelling::Boolean | Spelling::Timestamp)
}

/// Whether every database reads the text as the decimal that it spells.
pub fn is_short_decimal(text: &str) -> bool {
    text.len() <= 28 && text.trim() == text && Atomic::parse(text, AtomicType::Decimal).is_ok()
}

/// SQLite takes an open range for a quarter of the rows, and would rather scan than use an index for it.
fn seldom(column: &str, range: &str) -> Truth {
    Truth::exact(format!("likelihood({column} {range}, 0.0)"))
}

/// The bounds that `comparison` sets, of a value that lies between `low` and `high`.
fn between(column: &str, comparison: Comparison, low: impl Fn() -> String, high: impl Fn() -> String) -> Truth {
    let from = matches!(comparison, Comparison::Eq | Comparison::Gt | Comparison::Ge)
        .then(|| format!("{column} >= {}", low()));
    let to = matches!(comparison, Comparison::Eq | Comparison::Lt | Comparison::Le)
        .then(|| format!("{column} <= {}", high()));
    Truth::all(from.into_iter().chain(to).map(Truth::exact))
}

impl Sql<'_> {
    pub(super) fn cast(&self, text: &str, to: Class) -> String {
        self.dialect.cast(&self.bind_text(text), to)
    }

    /// The test, and whether it is exact by itself.
    pub(super) fn indexable_text(
        &self,
        named: &Named,
        operator: TextOperator,
        values: &[&str],
    ) -> Option<(Truth, bool)> {
        let (sql, column) = (&named.sql, named.field().column);
        let texts = || values.iter().map(|value| self.bind_text(value));
        match (column.class, operator) {
            (Class::Text, _) if column.collation.is_narrow && !values.iter().all(|value| value.is_ascii()) => None,
            (Class::Text, EQUALS) => Some((against(sql, Comparison::Eq, texts()), column.collation.is_exact)),
            (Class::Text, TextOperator::StartsWith) if column.collation.finds_prefixes => Some((
                Truth::exact(format!("{sql} LIKE {} ESCAPE '!'", self.bind_text(&like_pattern(operator, values[0])))),
                false,
            )),
            (Class::Uuid, EQUALS) => {
                let fits = |(at, c): (usize, char)| {
                    if [8, 13, 18, 23].contains(&at) { c == '-' } else { matches!(c, '0'..='9' | 'a'..='f') }
                };
                let valid = values.iter().filter(|value| value.len() == 36 && value.char_indices().all(fits));
                Some((against(sql, Comparison::Eq, valid.map(|value| self.cast(value, Class::Uuid))), true))
            }
            (Class::Binary, EQUALS) => {
                // Decoding is strict, so each of these is the only spelling of its bytes.
                let valid = values.iter().filter(|value| BASE64_STANDARD.decode(value).is_ok());
                Some((against(sql, Comparison::Eq, valid.map(|value| self.cast(value, Class::Binary))), true))
            }
            (Class::Decimal, EQUALS) => {
                values.iter().all(|value| *value == "NaN" || is_short_decimal(value)).then(|| {
                    (against(sql, Comparison::Eq, values.iter().map(|value| self.cast(value, Class::Decimal))), false)
                })
            }
            (Class::Date | Class::Timestamp | Class::ZonedTimestamp, _) if values.len() <= MAX_RANGES => {
                let ranges =
                    values.iter().map(|value| self.days(named, operator, value)).collect::<Option<Vec<_>>>()?;
                Some((Truth::any(ranges), false))
            }
            (Class::Loose(_), EQUALS) if is_held_as_spelled(column) => {
                let number = |value: &&str| {
                    value.parse().map(Parameter::Integer).ok().or_else(|| parse_double(value).map(Parameter::Real))
                };
                let numbers: Vec<Parameter> = values.iter().filter_map(number).collect();
                // A large integer in a decimal column is spelled with places, and would not survive as a double.
                let survives =
                    |number: &Parameter| !matches!(number, Parameter::Real(real) if real.abs() >= EXACT_INTEGERS);
                let listed = texts().chain(numbers.iter().map(|number| self.bind(number.clone())));
                numbers
                    .iter()
                    .all(survives)
                    .then(|| (against(sql, Comparison::Eq, listed).or(seldom(sql, ">= x''")), false))
            }
            (Class::Loose(Affinity::Text), _) if is_held_as_spelled(column) && column.collation.is_exact => {
                let (comparison, past) = match operator {
                    TextOperator::Compare(comparison) => (comparison, values[0].to_string()),
                    TextOperator::StartsWith => {
                        let mut past = values[0].to_string();
                        let next = past.pop().and_then(|last| (last..=char::MAX).nth(1))?;
                        (Comparison::Eq, format!("{past}{next}"))
                    }
                    _ => return None,
                };
                let range = between(sql, comparison, || self.bind_text(values[0]), || self.bind_text(&past));
                Some((range.or(seldom(sql, "< ''")).or(seldom(sql, ">= x''")), false))
            }
            _ => None,
        }
    }

    /// Dates sort as their text does, except before the year 1 and after 9999.
    fn days(&self, named: &Named, operator: TextOperator, value: &str) -> Option<Truth> {
        let comparison = match operator {
            TextOperator::Compare(comparison) => comparison,
            TextOperator::StartsWith => Comparison::Eq,
            _ => return None,
        };
        let year: u32 = value
            .get(..4)
            .filter(|year| year.bytes().all(|byte| byte.is_ascii_digit()))?
            .parse()
            .ok()
            .filter(|year| *year > 1)?;
        let (first, last) =
            match value.get(..10).filter(|day| day.trim() == *day && Atomic::parse(day, AtomicType::Date).is_ok()) {
                Some(day) => (day.to_string(), day.to_string()),
                None => (format!("{:04}-12-31", year - 1), format!("{year:04}-12-31")),
            };
        let (sql, class) = (&named.sql, named.field().column.class);
        let at = |day: &str, time: &str| {
            self.cast(&if class == Class::Date { day.into() } else { format!("{day}T{time}") }, class)
        };
        let (last_moment, _) = self.cut_to_column("23:59:59.999999", named);
        let start = |day: &str| at(day, "00:00:00");
        let end = |day: &str| at(day, last_moment);
        let outside =
            against(sql, Comparison::Lt, [start("0001-01-01")]).or(against(sql, Comparison::Gt, [end("9999-12-31")]));
        Some(between(sql, comparison, || start(&first), || end(&last)).or(outside))
    }

    pub(super) fn indexable_number(&self, named: &Named, comparison: Comparison, values: &[f64]) -> Option<Truth> {
        let (sql, column) = (&named.sql, named.field().column);
        let reals = || values.iter().map(|&value| self.bind(Parameter::Real(value)));
        // Many integers and decimals round to one double.
        let widened = |bind: &dyn Fn(f64) -> String| {
            let range = |&value: &f64| {
                let margin = value.abs() * 1e-12 + 1e-9;
                between(sql, comparison, || bind(value - margin), || bind(value + margin))
            };
            (values.len() <= MAX_RANGES && values.iter().all(|value| value.abs() < 1e20))
                .then(|| Truth::any(values.iter().map(range)))
        };
        match column.class {
            _ if comparison == Comparison::Ne => None,
            Class::Double => Some(against(sql, comparison, reals())),
            Class::Integer => widened(&|bound| self.bind(Parameter::Integer(bound as i64))),
            Class::Decimal => widened(&|bound| self.cast(&format!("{bound:.10}"), Class::Decimal)),
            Class::Loose(Affinity::Numeric | Affinity::None)
                if is_held_as_spelled(column) && values.iter().all(|value| value.abs() < EXACT_INTEGERS) =>
            {
                Some(against(sql, comparison, reals()).or(seldom(sql, ">= ''")))
            }
            _ => None,
        }
    }
}

/// Whether `a = b` holds wherever the two are spelled alike, and if so, whether it holds only there.
pub(super) fn equality_of(a: &Column, b: &Column) -> Option<bool> {
    let is_numeric = |column: &Column| matches!(column.class, Class::Integer | Class::Loose(Affinity::Numeric));
    match (a.class, b.class) {
        (Class::Loose(_), _) | (_, Class::Loose(_)) => {
            let converts_alike =
                is_numeric(a) || is_numeric(b) || [a.class, b.class] == [Class::Loose(Affinity::Text); 2];
            (converts_alike && is_held_as_spelled(a) && is_held_as_spelled(b)).then_some(false)
        }
        (own, other) if own != other => None,
        (Class::Text, _) => (a.collation.name == b.collation.name).then_some(a.collation.is_exact),
        (Class::Integer | Class::Boolean | Class::Date | Class::Timestamp | Class::ZonedTimestamp | Class::Uuid, _) => {
            Some(true)
        }
        (Class::Binary, _) => Some(true),
        (Class::Decimal, _) => Some(false),
        _ => None,
    }
}
