//! The SQL of MySQL and MariaDB. It relies on the settings that each connection pins.
//!
//! The two have no collation in common that neither pads nor folds, so text is compared as its bytes in UTF-8.

use xweir_query::atomic::AtomicType;
use xweir_query::pattern::TextForm;

use crate::database::dialect::{Dialect, Field, Sorter, Typed};
use crate::database::table::{Class, Column};

/// The server sorts by no more than this much of a value.
pub const SORTED_BYTES: usize = 65_535;

const GEOMETRIES: [&str; 9] = [
    "geomcollection",
    "geometry",
    "geometrycollection",
    "linestring",
    "multilinestring",
    "multipoint",
    "multipolygon",
    "point",
    "polygon",
];

pub struct MysqlDialect;

/// `base` is the type's bare name. `YEAR` and `BIT` are no integers to the server: `y = 24` finds the year 2024.
pub fn class_of(base: &str, declared: &str) -> Class {
    match base {
        "bigint" if declared.contains("unsigned") => Class::Decimal,
        "tinyint" | "smallint" | "mediumint" | "int" | "bigint" => Class::Integer,
        "decimal" => Class::Decimal,
        "float" => Class::Single,
        "double" => Class::Double,
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => Class::Text,
        "date" => Class::Date,
        "datetime" => Class::Timestamp,
        "timestamp" => Class::ZonedTimestamp,
        "uuid" => Class::Uuid,
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" | "vector" => Class::Binary,
        _ => Class::Other,
    }
}

fn is_exact_number(column: &Column) -> bool {
    matches!(column.class, Class::Integer | Class::Decimal) || matches!(&*column.base, "year" | "bit")
}

/// In hexadecimal, which no quoting rule touches.
fn literal(text: &str) -> String {
    format!("_utf8mb4 x'{}'", text.bytes().map(|byte| format!("{byte:02X}")).collect::<String>())
}

/// An expression whose conversion to text is the value's spelling.
fn spelled(Field { sql, column }: Field) -> String {
    let time = || match column.declared.contains('(') && !column.declared.contains("(0)") {
        true => format!("TRIM(TRAILING '.' FROM TRIM(TRAILING '0' FROM CAST({sql} AS CHAR)))"),
        false => format!("CAST({sql} AS CHAR)"),
    };
    match (column.class, &*column.base) {
        // Adding drops the zeros of ZEROFILL, and makes a number of bits.
        _ if is_exact_number(column) => format!("({sql} + 0)"),
        (Class::Timestamp, _) => format!("REPLACE({}, ' ', 'T')", time()),
        (Class::ZonedTimestamp, _) => format!("CONCAT(REPLACE({}, ' ', 'T'), '+00:00')", time()),
        (_, "time") => time(),
        (_, base) if GEOMETRIES.contains(&base) => format!("ST_AsText({sql})"),
        _ => sql.into(),
    }
}

fn as_text(field: Field) -> String {
    format!("CONVERT({} USING utf8mb4)", spelled(field))
}

impl Dialect for MysqlDialect {
    fn quote(&self, name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    fn fetch(&self, field: Field) -> String {
        match field.column.class {
            Class::Integer | Class::Timestamp => field.sql.into(),
            Class::Uuid | Class::Other => as_text(field),
            _ => spelled(field),
        }
    }

    fn ordering(&self, field: Field) -> Vec<Sorter> {
        let Field { sql, column } = field;
        let bytes = match column.class {
            Class::Integer => return vec![Sorter::plain(sql.into())],
            // The second term parts 0 from -0.
            Class::Single | Class::Double => {
                return vec![Sorter::plain(sql.into()), Sorter::plain(format!("(ATAN2({sql}, -1) < 0)"))];
            }
            Class::Date | Class::Timestamp | Class::ZonedTimestamp => {
                return vec![Sorter { sql: sql.into(), key: format!("CAST({sql} AS CHAR)"), is_decimal: false }];
            }
            _ if is_exact_number(column) || column.base == "time" => {
                return vec![Sorter { sql: sql.into(), key: format!("CAST({sql} + 0 AS CHAR)"), is_decimal: true }];
            }
            Class::Binary => sql.into(),
            Class::Text if column.collation.is_exact && column.base == "varchar" => sql.into(),
            _ => format!("CAST({} AS BINARY)", as_text(field)),
        };
        let base = &*column.base;
        if !(base.ends_with("text") || base.ends_with("blob") || base == "json" || GEOMETRIES.contains(&base)) {
            return vec![Sorter::plain(bytes)];
        }
        // Values that agree for as far as the server looks still need an order, and one that their keys show.
        let digest = format!("IF(LENGTH({bytes}) > {SORTED_BYTES}, UNHEX(SHA2({bytes}, 256)), x'')");
        vec![Sorter::plain(format!("LEFT({bytes}, {SORTED_BYTES})")), Sorter::plain(digest)]
    }

    /// NULL is the least value here.
    fn sort(&self, sql: &str, is_descending: bool, nulls_first: bool) -> String {
        match (is_descending, nulls_first) {
            (false, true) => sql.into(),
            (false, false) => format!("ISNULL({sql}), {sql}"),
            (true, true) => format!("ISNULL({sql}) DESC, {sql} DESC"),
            (true, false) => format!("{sql} DESC"),
        }
    }

    fn text(&self, field: Field, form: TextForm) -> Option<String> {
        if matches!(field.column.class, Class::Single | Class::Double | Class::Binary) {
            return None;
        }
        let mut text = as_text(field);
        if form != TextForm::default() {
            text += " COLLATE utf8mb4_bin";
        }
        if form.normalize_space {
            text = format!("TRIM(REGEXP_REPLACE({text}, {}, ' '))", literal("[ \t\n\r]+"));
        }
        if form.lower_case {
            // The two characters beyond ASCII that become ASCII, on which the server has its own opinion.
            let replace = |text, (from, to)| format!("REPLACE({text}, {}, {})", literal(from), literal(to));
            text = format!("LOWER({})", [("\u{212A}", "k"), ("\u{130}", "i\u{307}")].into_iter().fold(text, replace));
        }
        Some(format!("CAST({text} AS BINARY)"))
    }

    /// A `FLOAT` has none: the server spells it with six digits, so it cannot reach the double of our spelling.
    fn typed(&self, Field { sql, column }: Field, to: AtomicType) -> Option<Typed> {
        match (column.class, to) {
            (Class::Integer, AtomicType::Integer | AtomicType::Decimal)
            | (Class::Decimal, AtomicType::Decimal)
            | (Class::Date, AtomicType::Date)
            | (Class::Timestamp | Class::ZonedTimestamp, AtomicType::DateTime) => Typed::whole(sql),
            // A DOUBLE(M, D) would be compared with a tolerance, and its sums rounded.
            (Class::Double, AtomicType::Double) if !column.declared.contains('(') => Typed::whole(sql),
            (Class::Double, AtomicType::Double) => Typed::whole(format!("({sql} + 0e0)")),
            (_, AtomicType::Double) if is_exact_number(column) => Typed::whole(format!("({sql} + 0 + 0e0)")),
            (_, AtomicType::Decimal) if is_exact_number(column) => Typed::whole(format!("({sql} + 0)")),
            (_, AtomicType::Integer) if column.base == "year" => Typed::whole(format!("({sql} + 0)")),
            _ => None,
        }
    }

    fn result(&self, sql: &str) -> String {
        format!("CAST({sql} AS CHAR)")
    }

    fn cast(&self, parameter: &str, to: Class) -> String {
        match to {
            Class::Decimal => format!("CAST({parameter} AS DECIMAL(65, 30))"),
            Class::Boolean => format!("({parameter} IN ('true', '1'))"),
            Class::Date => format!("CAST({parameter} AS DATE)"),
            Class::Timestamp | Class::ZonedTimestamp => format!("CAST({parameter} AS DATETIME(6))"),
            _ => parameter.into(),
        }
    }
}
