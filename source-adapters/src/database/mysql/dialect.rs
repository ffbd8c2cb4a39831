//! The SQL of MySQL and MariaDB. It relies on the settings that each connection pins.
//!
//! The two have no collation in common that neither pads nor folds, so text is compared as its bytes in UTF-8.

use xweir_query::atomic::AtomicType;
use xweir_query::pattern::TextForm;

use crate::database::dialect::{Dialect, Field, Sorter, Typed};
use crate::database::table::{Class, Column};

/// The server sorts by no more than this much of a value.
pub const SORTED_BYTES: usize = 65_535;
/// The most that all the values of one sort key may take together.
pub const SORT_KEY_BYTES: usize = 1 << 20;
/// The server's regular expressions time out on long text, or take minutes.
const LONGEST_NORMALIZED: usize = 4096;
/// What a number, a time or a digest takes at most.
const SHORT_BYTES: usize = 80;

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

/// The numbers in a type such as `decimal(10,2)`.
pub fn sizes(column: &Column) -> Vec<usize> {
    let inside = column.declared.split_once('(').and_then(|(_, rest)| rest.split_once(')'));
    inside.into_iter().flat_map(|(inside, _)| inside.split(',')).filter_map(|size| size.parse().ok()).collect()
}

/// How long a value can be, as bytes or in UTF-8.
fn most_bytes(column: &Column) -> usize {
    let length = || sizes(column).first().copied().unwrap_or(usize::MAX);
    // The other character sets have letters that take fewer bytes than in UTF-8.
    let growth = if column.class == Class::Text && !column.collation.name.starts_with("utf8") { 3 } else { 1 };
    match &*column.base {
        "char" | "varchar" => length().saturating_mul(4),
        "binary" | "varbinary" => length(),
        "enum" | "set" => column.declared.len(),
        "tinytext" | "tinyblob" => 255 * growth,
        "text" | "blob" => 65_535 * growth,
        base if base == "json" || GEOMETRIES.contains(&base) => usize::MAX,
        _ if matches!(column.class, Class::Text | Class::Binary) => usize::MAX,
        _ => SHORT_BYTES,
    }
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

/// A `CAST` would drop a value that is longer than `max_allowed_packet`.
fn as_bytes(text: &str) -> String {
    format!("CONVERT({text} USING binary)")
}

impl Dialect for MysqlDialect {
    fn revision(&self) -> &'static str {
        "2"
    }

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
            _ => as_bytes(&as_text(field)),
        };
        vec![Sorter { sql: bytes, key: self.fetch(field), is_decimal: false }]
    }

    fn can_sort(&self, columns: &[&Column]) -> bool {
        let lengths = || columns.iter().map(|column| most_bytes(column));
        lengths().all(|bytes| bytes <= SORTED_BYTES) && lengths().sum::<usize>() <= SORT_KEY_BYTES
    }

    fn identity(&self, field: Field) -> Vec<String> {
        if most_bytes(field.column) > SHORT_BYTES {
            return vec![format!("UNHEX(SHA2({}, 256))", spelled(field))];
        }
        self.ordering(field).into_iter().map(|sorter| sorter.sql).collect()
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
        let is_too_long = form.normalize_space && most_bytes(field.column) > LONGEST_NORMALIZED;
        if is_too_long || matches!(field.column.class, Class::Single | Class::Double | Class::Binary) {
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
        Some(as_bytes(&text))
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
            Class::Binary => format!("FROM_BASE64({parameter})"),
            _ => parameter.into(),
        }
    }

    /// To look a constant up in an index, the server stores it as a value of the column.
    fn rounds_constants_to(&self, column: &Column) -> Option<usize> {
        match column.class {
            Class::Integer => Some(0),
            Class::Decimal => Some(sizes(column).get(1).copied().unwrap_or(0)),
            Class::Timestamp | Class::ZonedTimestamp => Some(sizes(column).first().copied().unwrap_or(0)),
            _ => None,
        }
    }
}
