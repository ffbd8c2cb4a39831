//! SQLite's SQL. Any column can hold any kind of value there, so what must be exact goes through [`super::functions`].

use xweir_query::atomic::AtomicType;
use xweir_query::pattern::{TextForm, TextOperator};

use super::collations::CODE_POINT;
use super::functions::spelling_code;
use crate::database::dialect::{Dialect, Field, Sorter, Typed};
use crate::database::table::{Affinity, Class, Column};

pub struct SqliteDialect {
    pub is_utf8: bool,
}

impl SqliteDialect {
    fn by_code_point(&self, sql: &str) -> String {
        format!("{sql} COLLATE {}", if self.is_utf8 { "BINARY" } else { CODE_POINT })
    }
}

/// The column, and how it is spelled unless that is plainly.
fn arguments(field: Field) -> String {
    spelling_code(field.column.spelling).map_or(field.sql.into(), |code| format!("{}, {code}", field.sql))
}

impl Dialect for SqliteDialect {
    fn column(&self, alias: &str, column: &Column) -> String {
        let collation = if column.collation.is_missing { " COLLATE BINARY" } else { "" };
        format!("{alias}.{}{collation}", self.quote(&column.name))
    }

    fn fetch(&self, field: Field) -> String {
        field.sql.into()
    }

    fn ordering(&self, field: Field) -> Vec<Sorter> {
        let sql = if field.column.class == Class::Integer { field.sql.into() } else { self.by_code_point(field.sql) };
        vec![Sorter { sql, key: field.sql.into(), is_decimal: false }]
    }

    fn text(&self, field: Field, form: TextForm) -> Option<String> {
        let mut text = format!("xs_string({})", arguments(field));
        for (is_wanted, function) in [(form.normalize_space, "normalize_space"), (form.lower_case, "lower_case")] {
            text = if is_wanted { format!("fn_{function}({text})") } else { text };
        }
        Some(if self.is_utf8 { text } else { self.by_code_point(&text) })
    }

    fn search(&self, text: &str, operator: TextOperator, part: &str, bind: &dyn Fn(&str) -> String) -> String {
        match operator {
            TextOperator::StartsWith => format!("instr({text}, {}) = 1", bind(part)),
            TextOperator::EndsWith if !part.is_empty() => {
                format!("substr({text}, -{}) = {}", part.chars().count(), bind(part))
            }
            _ => format!("instr({text}, {}) > 0", bind(part)),
        }
    }

    fn typed(&self, field: Field, to: AtomicType) -> Option<Typed> {
        match (field.column.class, to) {
            (Class::Integer, AtomicType::Integer | AtomicType::Decimal) => return Typed::whole(field.sql),
            // Only a column that turns text into numbers is sure to hold no more digits than a double.
            (Class::Loose(Affinity::Text | Affinity::None), AtomicType::Decimal) => return None,
            _ => {}
        }
        let (name, arguments) = (to.local_name(), arguments(field));
        let fails = (field.column.class != Class::Integer || to != AtomicType::Double)
            .then(|| format!("not_xs_{name}({arguments})"));
        Some(Typed { sql: format!("xs_{name}({arguments})"), has_gaps: fails.is_some(), fails })
    }

    fn cast(&self, parameter: &str, to: Class) -> String {
        let name = match to {
            Class::Decimal => "decimal",
            Class::Boolean => "boolean",
            Class::Date => "date",
            _ => "dateTime",
        };
        format!("xs_{name}({parameter})")
    }

    fn ordered_sum(&self, sql: &str, rank: &str) -> Option<String> {
        Some(format!("sum_of_doubles({sql} ORDER BY {rank})"))
    }

    fn decimal_sum(&self, sql: &str) -> (String, bool) {
        (format!("sum_of_decimals({sql})"), false)
    }

    fn result(&self, sql: &str) -> String {
        sql.into()
    }
}
