//! PostgreSQL's SQL. It relies on the settings that each snapshot pins.

use xweir_query::atomic::AtomicType;
use xweir_query::pattern::TextForm;

use crate::database::dialect::{Dialect, Field, Sorter, Typed};
use crate::database::row::Spelling;
use crate::database::table::{Class, Column};

/// The name of a collation that sorts by bytes.
pub const CODE_POINT: &str = "C";

pub struct PostgresDialect {
    pub is_utf8: bool,
}

/// `base` is a type's name in `pg_type`, but `numeric` has its precision and an array ends in `[]`.
pub fn class_of(base: &str) -> Class {
    match base {
        "int2" | "int4" | "int8" => Class::Integer,
        "float4" => Class::Single,
        "float8" => Class::Double,
        "bool" => Class::Boolean,
        "text" | "varchar" | "bpchar" | "citext" => Class::Text,
        "date" => Class::Date,
        "timestamp" => Class::Timestamp,
        "timestamptz" => Class::ZonedTimestamp,
        "uuid" => Class::Uuid,
        "bytea" => Class::Binary,
        _ if base.starts_with("numeric") && !base.ends_with("[]") => Class::Decimal,
        _ => Class::Other,
    }
}

/// The value's spelling as `text`, in whatever collation. For arrays and `xml` it is markup.
fn spelled(value: &str, base: &str) -> String {
    if let Some(element) = base.strip_suffix("[]") {
        let escape = |text, (from, to)| format!("replace({text}, {from}, '{to}')");
        let escapes = [("'&'", "&amp;"), ("'<'", "&lt;"), ("'>'", "&gt;"), ("chr(13)", "&#13;")];
        let text = format!("({} COLLATE \"C\")", spelled("u.e", element));
        let content = if element == "xml" { text } else { escapes.into_iter().fold(text, escape) };
        let elements = format!("SELECT '<element>' || {content} || '</element>' FROM (SELECT unnest({value}) AS e) u");
        return format!("CASE WHEN {value} IS NOT NULL THEN array_to_string(ARRAY({elements}), '') END");
    }
    let text = format!("{value}::text");
    let timestamp = || format!("replace(replace({text}, ' ', 'T'), 'TBC', ' BC')");
    match (class_of(base), base) {
        (Class::Decimal | Class::Single | Class::Double, _) => format!("replace({text}, 'Infinity', 'INF')"),
        (Class::Timestamp, _) => timestamp(),
        (Class::ZonedTimestamp, _) => format!("replace({}, '+00', '+00:00')", timestamp()),
        (Class::Binary, _) => format!("replace(encode({value}, 'base64'), chr(10), '')"),
        (_, "timetz") => format!("(({value} AT TIME ZONE 'UTC')::text || ':00')"),
        // XSD has one sign for the whole duration. It has no spelling for parts that differ in sign.
        (_, "interval") => {
            format!("CASE WHEN {text} ~ '^P(T?-[0-9.]+[A-Z])+$' THEN '-' || replace({text}, '-', '') ELSE {text} END")
        }
        (_, "xml") => format!("regexp_replace({text}, '^<[?]xml[[:space:]][^>]*>', '')"),
        // A cast would trim a `char(n)` and lengthen an `inet`, and `IS NULL` looks inside a composite.
        (Class::Other, _) | (_, "bpchar") => format!("CASE WHEN num_nulls({value}) = 0 THEN concat({value}) END"),
        _ => text,
    }
}

/// A `numeric` as the nearest double. The cast fails where that is infinite, or zero for a number that is not.
fn numeric_as_double(value: &str, base: &str) -> String {
    let digits = base.strip_prefix("numeric(").and_then(|rest| rest.strip_suffix(')')?.split_once(','));
    if digits.is_some_and(|(precision, scale)| precision.len() <= 2 && scale.len() <= 2) {
        return format!("NULLIF({value}, 'NaN')::float8");
    }
    format!(
        "CASE WHEN {value} = 'NaN' THEN NULL \
         WHEN abs({value}) >= 2::numeric ^ 1024 - 2::numeric ^ 970 THEN sign({value})::float8 * 'Infinity' \
         WHEN abs({value}) * 2::numeric ^ 1075 <= 1 THEN 0 ELSE {value}::float8 END"
    )
}

impl Dialect for PostgresDialect {
    fn revision(&self) -> &'static str {
        "2"
    }

    fn placeholder(&self, number: usize) -> String {
        format!("${number}")
    }

    fn fetch(&self, Field { sql, column }: Field) -> String {
        if column.class == Class::Other || column.base == "citext" { spelled(sql, &column.base) } else { sql.into() }
    }

    fn ordering(&self, field: Field) -> Vec<Sorter> {
        let Field { sql, column } = field;
        let decimal = |sql: &str, key: &str| Sorter { sql: sql.into(), key: format!("{key}::text"), is_decimal: true };
        let epoch = || format!("extract(epoch FROM {sql})");
        let by_text = || match spelled(sql, &column.base) {
            text if !self.is_utf8 => {
                Sorter { sql: format!("convert_to({text}, 'UTF8')"), key: self.fetch(field), is_decimal: false }
            }
            _ if column.collation.name == CODE_POINT => Sorter::plain(sql.into()),
            text => Sorter { sql: format!("({text} COLLATE \"C\")"), key: self.fetch(field), is_decimal: false },
        };
        match column.class {
            Class::Integer | Class::Boolean | Class::Uuid | Class::Binary => vec![Sorter::plain(sql.into())],
            // Where the column has no scale, 1.0 and 1.00 tie.
            Class::Decimal if column.base == "numeric" => {
                vec![decimal(sql, sql), Sorter::plain(format!("scale({sql})"))]
            }
            Class::Decimal => vec![decimal(sql, sql)],
            // So do 0 and -0.
            Class::Single | Class::Double => {
                vec![Sorter::plain(sql.into()), Sorter::plain(format!("(atan2({sql}, -1) < 0)"))]
            }
            Class::Date | Class::Timestamp | Class::ZonedTimestamp => vec![decimal(sql, &epoch())],
            _ if column.base == "interval" => vec![decimal(&epoch(), &epoch()), by_text()],
            _ => vec![by_text()],
        }
    }

    /// A statement has room for 1,664 expressions, and a column takes up to three.
    fn can_sort(&self, columns: &[&Column]) -> bool {
        columns.len() <= 500
    }

    fn text(&self, Field { sql, column }: Field, form: TextForm) -> Option<String> {
        let is_inexact = matches!(column.class, Class::Single | Class::Double | Class::Binary);
        if !self.is_utf8 || is_inexact || column.spelling == Spelling::Markup {
            return None;
        }
        let mut text = format!("({} COLLATE \"C\")", spelled(sql, &column.base));
        if form.normalize_space {
            text = format!(r"btrim(regexp_replace({text}, E'[ \t\n\r]+', ' ', 'g'), ' ')");
        }
        if form.lower_case {
            // In this collation `lower` knows only ASCII, which the Kelvin sign and the dotted I also become.
            text = format!("replace(replace(lower({text}), chr(8490), 'k'), chr(304), 'i' || chr(775))");
        }
        Some(text)
    }

    fn typed(&self, Field { sql, column }: Field, to: AtomicType) -> Option<Typed> {
        let with_gaps = |sql: String| Some(Typed { sql, has_gaps: true, fails: None });
        match (column.class, to) {
            (Class::Integer, AtomicType::Integer | AtomicType::Decimal)
            | (Class::Boolean, AtomicType::Boolean)
            | (Class::Date, AtomicType::Date)
            | (Class::Timestamp | Class::ZonedTimestamp, AtomicType::DateTime) => Typed::whole(sql),
            (Class::Integer, AtomicType::Double) => Typed::whole(format!("{sql}::float8")),
            (Class::Decimal, AtomicType::Decimal) => {
                let fails = format!("({sql} IN ('NaN', 'Infinity', '-Infinity'))");
                Some(Typed { sql: format!("CASE WHEN NOT {fails} THEN {sql} END"), has_gaps: true, fails: Some(fails) })
            }
            (Class::Decimal, AtomicType::Double) => with_gaps(numeric_as_double(sql, &column.base)),
            // Through its spelling: a float's 0.1 is not a double's.
            (Class::Single, AtomicType::Double) => with_gaps(format!("NULLIF({sql}::text::float8, 'NaN')")),
            (Class::Double, AtomicType::Double) => with_gaps(format!("NULLIF({sql}, 'NaN')")),
            _ => None,
        }
    }

    fn cast(&self, parameter: &str, to: Class) -> String {
        let name = match to {
            Class::Decimal => "numeric",
            Class::Boolean => "boolean",
            Class::Date => "date",
            Class::Timestamp => "timestamp",
            Class::ZonedTimestamp => "timestamptz",
            Class::Uuid => "uuid",
            Class::Binary => return format!("decode({parameter}, 'base64')"),
            _ => "text",
        };
        format!("CAST({parameter} AS {name})")
    }

    fn joins_on_expressions(&self) -> bool {
        true
    }

    fn ordered_sum(&self, sql: &str, rank: &str) -> Option<String> {
        Some(format!("SUM({sql} ORDER BY {rank})"))
    }
}
