//! Column types and their values: how each database is told one, and how XML spells it.
//!
//! Queries take their constants from the same few values, so that tests often hold.

use fastrand::Rng;
use xweir_test_databases::Kind;

use crate::property::Dice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    /// A small integer. Any two such columns can be joined.
    Key,
    /// Text that holds such integers, in more than one spelling.
    Digits,
    Big,
    Decimal,
    /// A decimal with more places.
    FineDecimal,
    Double,
    Float,
    Boolean,
    Date,
    Timestamp,
    /// A timestamp with fractions of a second in every database.
    FineTimestamp,
    Zoned,
    /// Short text, for keys and groups.
    Code,
    Text,
}

#[rustfmt::skip]
const TEXTS: [&str; 37] = [
    "", " ", "a", "A", "a ", " a", "á", "B", "b", "ab", "abc", "ABC", "a b", "a  b", "a\t\nb ", "a%c", "a_c", "a!c",
    "%", "a\\c", "\\", "it's", "\"a\" & <b>", "a*[c]?", "7", "É", "é", "€", "ß", "İ\u{212A}", "\u{FF5E}", "a😀",
    "b😀", "b𠮷", "b\t", "b\u{FFFD}", "😀",
];

/// Each instant in UTC and two hours east of it.
const INSTANTS: [(&str, &str); 4] = [
    ("2024-01-02T03:04:05+00:00", "2024-01-02 05:04:05"),
    ("2024-01-02T04:00:00+00:00", "2024-01-02 06:00:00"),
    ("2024-01-01T23:30:00+00:00", "2024-01-02 01:30:00"),
    ("1999-12-31T22:00:00+00:00", "2000-01-01 00:00:00"),
];

/// Values sort as rows do: numbers by value, then text by code point, then blobs.
#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub struct Value {
    rank: Rank,
    pub xml: String,
    pub sql: String,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Rank {
    Number(f64),
    Text,
    Blob,
}

impl Value {
    fn number(xml: &str, sql: &str) -> Value {
        Value { rank: Rank::Number(xml.parse().unwrap()), xml: xml.into(), sql: sql.into() }
    }

    fn text(xml: &str, stored: &str) -> Value {
        Value { rank: Rank::Text, xml: xml.into(), sql: format!("'{}'", stored.replace('\'', "''")) }
    }
}

impl Type {
    /// Values as XML spells them.
    pub fn samples(self, kind: Kind) -> Vec<&'static str> {
        let mut samples = match self {
            Type::Key => vec!["1", "2", "3", "4", "5", "7", "10", "12", "-1"],
            Type::Digits => vec!["1", "2", "3", "7", "07", "10", " 2", "2 ", "3.0", "+1"],
            Type::Big => vec!["7", "-1", "0", "9007199254740992", "9007199254740993", "-9007199254740993"],
            Type::Decimal => vec!["1.50", "7.00", "10.00", "0.10", "0.20", "0.00", "-0.25", "99999999.99"],
            Type::FineDecimal => {
                vec!["1.5000", "1.5040", "7.0000", "6.9999", "0.1000", "-0.2500", "-0.2540", "10.0000"]
            }
            Type::Double => vec!["0.1", "0.3", "0.30000000000000004", "7", "0", "-1.5", "1e+20", "1e-05"],
            // SQLite has only doubles.
            Type::Float if kind == Kind::Sqlite => vec!["0.1", "2.5", "7", "-1.5", "1234567"],
            Type::Float => vec!["0.1", "2.5", "7", "-1.5", "1.234567e+06"],
            Type::Boolean if kind == Kind::Mysql => vec!["1", "0"],
            Type::Boolean => vec!["true", "false"],
            Type::Date => vec!["2024-01-02", "2024-02-29", "2024-10-01", "1999-12-31"],
            Type::Timestamp => vec!["2024-01-02T03:04:05", "2024-01-02T00:00:00", "1999-12-31T23:59:59"],
            Type::FineTimestamp => {
                vec!["2024-01-02T03:04:05", "2024-01-02T03:04:05.3", "2024-01-02T03:04:05.6", "1999-12-31T23:59:58.7"]
            }
            Type::Zoned => INSTANTS.map(|(utc, _)| utc).into(),
            Type::Code => vec!["a", "A", "a ", "á", "B", "b", "", "7", "a%", "😀", "b😀", "b\t"],
            Type::Text => TEXTS.into(),
        };
        match (self, kind) {
            (Type::Double | Type::Float, Kind::Postgres) => samples.extend(["NaN", "INF", "-INF", "-0"]),
            (Type::Timestamp, Kind::Postgres | Kind::Sqlite) => samples.push("2024-01-02T03:04:05.6"),
            _ => {}
        }
        samples
    }

    pub fn is_text(self) -> bool {
        matches!(self, Type::Digits | Type::Code | Type::Text)
    }

    pub fn is_words(self) -> bool {
        matches!(self, Type::Code | Type::Text)
    }

    pub fn is_exact(self) -> bool {
        matches!(self, Type::Key | Type::Big | Type::Decimal | Type::FineDecimal)
    }

    pub fn is_number(self) -> bool {
        self.is_exact() || matches!(self, Type::Digits | Type::Double | Type::Float)
    }

    pub fn is_time(self) -> bool {
        matches!(self, Type::Timestamp | Type::FineTimestamp | Type::Zoned)
    }

    /// The types of XQuery that every value can be cast to.
    pub fn casts(self) -> &'static [&'static str] {
        match self {
            Type::Key | Type::Big => &["xs:integer", "xs:integer", "xs:decimal", "xs:double"],
            Type::Digits | Type::Decimal | Type::FineDecimal => &["xs:decimal", "xs:double"],
            Type::Double | Type::Float => &["xs:double"],
            Type::Boolean => &["xs:boolean"],
            Type::Date => &["xs:date"],
            Type::Timestamp | Type::FineTimestamp | Type::Zoned => &["xs:dateTime"],
            Type::Code | Type::Text => &["xs:string"],
        }
    }

    pub fn sql(self, kind: Kind) -> &'static str {
        match (self, kind) {
            (Type::Key, _) => "integer",
            (Type::Big, _) => "bigint",
            (Type::Decimal, _) => "numeric(10,2)",
            (Type::FineDecimal, _) => "numeric(12,4)",
            (Type::Double, _) => "double precision",
            (Type::Float, Kind::Mysql) => "float",
            (Type::Float, _) => "real",
            (Type::Boolean, _) => "boolean",
            (Type::Date, _) => "date",
            (Type::Timestamp, Kind::Mysql) => "datetime",
            (Type::FineTimestamp, Kind::Mysql) => "datetime(3)",
            (Type::Zoned, Kind::Postgres) => "timestamptz",
            (Type::Zoned, Kind::Mysql) => "timestamp null",
            (Type::Timestamp | Type::FineTimestamp | Type::Zoned, _) => "timestamp",
            (Type::Digits | Type::Code, _) => "varchar(20)",
            (Type::Text, _) => "text",
        }
    }

    pub fn value(self, kind: Kind, rng: &mut Rng) -> Value {
        let xml = rng.pick(&self.samples(kind));
        match self {
            Type::Double | Type::Float if kind == Kind::Postgres => {
                Value::number(xml, &format!("'{}'", xml.replace("INF", "Infinity")))
            }
            Type::Key | Type::Big | Type::Decimal | Type::FineDecimal | Type::Double | Type::Float => {
                Value::number(xml, xml)
            }
            Type::Boolean => Value { sql: xml.into(), ..Value::text(xml, "") },
            Type::Timestamp | Type::FineTimestamp => Value::text(xml, &xml.replace('T', " ")),
            Type::Zoned => {
                let (utc, east) = rng.pick(&INSTANTS);
                match kind {
                    Kind::Postgres => Value::text(utc, &format!("{east}+02")),
                    // The session that inserts it is two hours east.
                    Kind::Mysql => Value::text(utc, east),
                    Kind::Sqlite if rng.bool() => Value::text(utc, utc),
                    Kind::Sqlite => Value::text(&format!("{}+02:00", east.replace(' ', "T")), &format!("{east}+02:00")),
                }
            }
            Type::Date | Type::Digits | Type::Code | Type::Text => Value::text(xml, xml),
        }
    }

    /// A value that the column can hold though it is none of its type in XML, if there is such a thing.
    pub fn stray_value(self, kind: Kind, rng: &mut Rng) -> Option<Value> {
        let special = match (self, kind) {
            (_, Kind::Sqlite) => return Some(self.value_of_another_type(rng)),
            (Type::Date | Type::Timestamp | Type::Zoned, Kind::Postgres) => rng.pick(&["infinity", "-infinity"]),
            (Type::Date, Kind::Mysql) => rng.pick(&["0000-00-00", "2024-02-00"]),
            (Type::Timestamp, Kind::Mysql) => rng.pick(&["0000-00-00T00:00:00", "2024-01-00T10:00:00"]),
            _ => return None,
        };
        Some(Value::text(special, special))
    }

    fn value_of_another_type(self, rng: &mut Rng) -> Value {
        match rng.u32(..4) {
            0 | 1 if !self.is_text() => rng.pick(&[Value::text("abc", "abc"), Value::text("", "")]),
            // It has more places than any column.
            2 if !self.is_text() => Value::number("2.03125", "2.03125"),
            _ => Value { rank: Rank::Blob, xml: "Nw==".into(), sql: "x'37'".into() },
        }
    }
}
