//! Tests on values in SQLite, where any column can hold any kind of value.
//!
//! Numbers sort before text, and text before blobs. So `c >= ''` finds all that is no number, `c >= x''` finds the
//! blobs, and both can use an index. A unary plus keeps SQLite from converting the other operand.

use xweir_query::atomic::Comparison;
use xweir_query::pattern::{TextForm, TextOperator, ValueTest};
use xweir_xml::chars::parse_double;

use crate::relational::filter::{Bound, Dialect, Parameter, Sql};
use crate::relational::table::{Column, Spelling};

/// Our collation for databases in UTF-16, whose bytes do not sort by code point.
pub const CODE_POINT: &str = "xweir_code_point";
/// Below this, comparing with an integer gives the same as comparing with the double that it rounds to.
const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;

pub struct SqliteDialect {
    pub is_utf8: bool,
}

pub fn spelling(declared: &str) -> Spelling {
    let declared = declared.to_ascii_uppercase();
    let places =
        || declared.split_once(',')?.1.trim_end_matches(')').trim().parse().ok().filter(|places| *places <= 30);
    match declared.split(['(', ' ']).next() {
        Some("BOOL" | "BOOLEAN") => Spelling::Boolean,
        Some("DATETIME" | "TIMESTAMP") => Spelling::Timestamp,
        Some("DECIMAL" | "NUMERIC") => places().map_or(Spelling::Plain, Spelling::Decimal),
        _ => Spelling::Plain,
    }
}

impl SqliteDialect {
    fn collation(&self) -> &str {
        if self.is_utf8 { "BINARY" } else { CODE_POINT }
    }

    fn text_test(&self, column: &str, operator: TextOperator, value: &str, bound: Bound) -> Option<Sql> {
        let text = Parameter::Text(value.into());
        let exact = match (operator, bound) {
            (TextOperator::Compare(Comparison::Eq), Bound::AtLeast) => {
                let number =
                    value.parse().map(Parameter::Integer).ok().or_else(|| parse_double(value).map(Parameter::Real));
                // A large integer in a decimal column is spelled with places, and would not survive as a double.
                if matches!(number, Some(Parameter::Real(real)) if real.abs() >= EXACT_INTEGERS) {
                    return None;
                }
                let list = if number.is_some() { "IN (?, ?)" } else { "= ?" };
                return Some(Sql::new(
                    format!("({column} {list} OR {column} >= x'')"),
                    [text].into_iter().chain(number).collect::<Vec<_>>(),
                ));
            }
            (TextOperator::Compare(comparison), _) => {
                format!("+{column} {} ? COLLATE {}", comparison.symbol(), self.collation())
            }
            (TextOperator::StartsWith, _) => format!("instr({column}, ?) = 1"),
            (TextOperator::Contains, _) | (TextOperator::EndsWith, Bound::AtLeast) => format!("instr({column}, ?) > 0"),
            (TextOperator::EndsWith, Bound::AtMost) => return None,
        };
        let sql = match bound {
            Bound::AtLeast => format!("(typeof({column}) NOT IN ('text', 'null') OR {exact})"),
            Bound::AtMost => format!("(typeof({column}) = 'text' AND {exact})"),
        };
        Some(Sql::new(sql, [text]))
    }
}

impl Dialect for SqliteDialect {
    fn ordering(&self, column: &Column) -> String {
        format!("{} COLLATE {}", self.quote(&column.name), self.collation())
    }

    fn value_test(&self, column: &Column, test: &ValueTest, bound: Bound) -> Option<Sql> {
        let name = self.quote(&column.name);
        match test {
            _ if matches!(column.spelling, Spelling::Boolean | Spelling::Timestamp) => None,
            ValueTest::Number { operator, value, .. } if value.abs() < EXACT_INTEGERS => {
                let sql = match bound {
                    Bound::AtLeast => format!("({name} {} ? OR {name} >= '')", operator.symbol()),
                    Bound::AtMost => format!("({name} {} ? AND {name} < '')", operator.symbol()),
                };
                Some(Sql::new(sql, [Parameter::Real(*value)]))
            }
            ValueTest::Text { form: TextForm::EXACT, operator, value } => {
                self.text_test(&name, *operator, value, bound)
            }
            _ => None,
        }
    }
}
