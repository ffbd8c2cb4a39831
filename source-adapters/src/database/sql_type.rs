//! The type that a column has in xweir's own SQL. It must take the column's values as XML spells them.

use super::row::Spelling;
use super::table::{Affinity, Class, Column};

impl Column {
    /// By its name in PostgreSQL.
    pub fn sql_type(&self) -> String {
        let declared = self.declared.to_ascii_lowercase();
        if let Some(element) = self.base.strip_suffix("[]") {
            return format!("{}[]", by_class(super::postgres::class_of(element), element, element));
        }
        match (self.class, self.spelling) {
            (Class::Loose(_), Spelling::Boolean) => "boolean".into(),
            (Class::Loose(_), Spelling::Timestamp) => "timestamp".into(),
            (class, _) => by_class(class, &self.base, &declared),
        }
    }
}

fn by_class(class: Class, base: &str, declared: &str) -> String {
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    match (class, base) {
        (Class::Integer, "tinyint") | (Class::Other, "year") => "smallint",
        (Class::Integer, "int2" | "smallint") if !has(&["unsigned"]) => "smallint",
        (Class::Integer, "smallint" | "mediumint") => "integer",
        (Class::Integer, "int4" | "int") if !has(&["unsigned"]) => "integer",
        (Class::Integer, _) => "bigint",
        (Class::Decimal, "bigint") => "numeric(20,0)",
        (Class::Decimal, _) => return numeric(if base.starts_with("numeric") { base } else { declared }),
        (Class::Single, _) => "real",
        (Class::Double, _) => "double precision",
        (Class::Boolean, _) => "boolean",
        (Class::Date, _) => "date",
        (Class::Timestamp, _) => "timestamp",
        (Class::ZonedTimestamp, _) => "timestamptz",
        (Class::Binary, _) => "bytea",
        (Class::Other, "xml") => "xml",
        // MySQL's `time` is a span, of up to 838 hours.
        (Class::Other, "time") if has(&["without time zone"]) => "time",
        (Class::Loose(Affinity::Numeric), _) if has(&["int"]) && !has(&["point", "interval"]) => "bigint",
        (Class::Loose(Affinity::Numeric), _) if has(&["real", "floa", "doub"]) => "double precision",
        (Class::Loose(Affinity::Numeric), _) if has(&["numeric", "decimal"]) => return numeric(declared),
        (Class::Loose(Affinity::Numeric), _) if declared == "date" => "date",
        (Class::Loose(Affinity::None), _) if has(&["blob"]) => "bytea",
        _ => "text",
    }
    .into()
}

/// With the declared digits, if SQL has so many.
fn numeric(declared: &str) -> String {
    let digits = || {
        let inside = declared.split_once('(')?.1.split_once(')')?.0;
        let (precision, scale) = inside.split_once(',').unwrap_or((inside, "0"));
        let (precision, scale): (u8, u8) = (precision.trim().parse().ok()?, scale.trim().parse().ok()?);
        (scale <= precision && (1..=38).contains(&precision)).then(|| format!("numeric({precision},{scale})"))
    };
    digits().unwrap_or("numeric".into())
}
