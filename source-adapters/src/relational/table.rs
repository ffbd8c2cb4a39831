//! Tables, columns and values, and how they are spelled in XML.

use std::fmt::Write;

use base64::Engine;
use xweir_proto::v1;
use xweir_xml::{Name, chars};

pub struct Table {
    pub name: String,
    pub element: Name,
    pub columns: Vec<Column>,
    /// The columns of the primary key. Empty if there is none.
    pub key: Vec<usize>,
    /// Whether the key can hold no NULL, and so tells all rows apart.
    pub key_is_unique: bool,
    /// Whether the rows change only by commits. A database view may read the clock.
    pub is_stored: bool,
}

pub struct Column {
    pub name: String,
    pub element: Name,
    /// The type as the database names it.
    pub declared: String,
    pub spelling: Spelling,
}

/// What a column's type adds to the spelling of its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    Plain,
    /// 0 and 1 are `false` and `true`.
    Boolean,
    /// Numbers have this many decimal places, where that loses nothing.
    Decimal(usize),
    /// A `T` stands between date and time.
    Timestamp,
}

#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    Real(f64),
    Text(&'a [u8]),
    Blob(&'a [u8]),
}

impl Table {
    /// The columns that order the rows: the key, and then the others if it leaves ties.
    pub fn order(&self) -> Vec<usize> {
        let others = (0..self.columns.len()).filter(|column| !self.key_is_unique && !self.key.contains(column));
        self.key.iter().copied().chain(others).collect()
    }

    pub fn describe(&self) -> v1::DocumentInfo {
        let info = |column: &Column| v1::ColumnInfo {
            name: column.name.clone(),
            r#type: column.declared.clone(),
            element: column.element.to_string(),
        };
        v1::DocumentInfo {
            name: self.name.clone(),
            bytes: 0,
            columns: self.columns.iter().map(info).collect(),
            key: self.key.iter().map(|&column| self.columns[column].name.clone()).collect(),
        }
    }
}

/// An SQL name as an XML name, by SQL/XML's full escaping: `a b` is `a_x0020_b`.
pub fn element_name(sql: &str) -> Name {
    let mut local = String::new();
    for (at, c) in sql.char_indices() {
        let fits = if at == 0 { chars::is_name_start(c) } else { chars::is_name_char(c) };
        let reserved = sql[at..].starts_with("_x")
            || (at == 0 && sql.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("xml")));
        match fits && !reserved {
            true => local.push(c),
            false => local.push_str(&format!("_x{:04X}_", c as u32)),
        }
    }
    Name::local(if local.is_empty() { "_x0000_" } else { &local })
}

impl Value<'_> {
    /// Appends the value as the text of its element, or says why XML cannot hold it.
    pub fn spell(self, spelling: Spelling, out: &mut String) -> Result<(), String> {
        match (self, spelling) {
            (Value::Null, _) => {}
            (Value::Integer(flag @ (0 | 1)), Spelling::Boolean) => {
                out.push_str(if flag == 1 { "true" } else { "false" })
            }
            (Value::Integer(number), Spelling::Decimal(places @ 1..)) => drop(write!(out, "{number}.{:0<places$}", "")),
            (Value::Integer(number), _) => drop(write!(out, "{number}")),
            (Value::Real(number), _) => out.push_str(&spell_real(number, spelling)),
            (Value::Blob(bytes), _) => base64::prelude::BASE64_STANDARD.encode_string(bytes, out),
            (Value::Text(bytes), _) => {
                let text = std::str::from_utf8(bytes).map_err(|_| "it is not valid UTF-8")?;
                if let Some((_, illegal)) = chars::find_illegal(text) {
                    return Err(format!("it has the character U+{:04X}", illegal as u32));
                }
                match text.split_once(' ').filter(|(date, _)| {
                    spelling == Spelling::Timestamp && date.len() == 10 && date.matches('-').count() == 2
                }) {
                    Some((date, time)) => out.extend([date, "T", time]),
                    None => out.push_str(text),
                }
            }
        }
        Ok(())
    }

    /// Appends bytes that no other value has, and that show where they end.
    pub fn write_exact(self, out: &mut Vec<u8>) {
        let (tag, number, bytes) = match self {
            Value::Null => (0, 0, &[][..]),
            Value::Integer(number) => (1, number as u64, &[][..]),
            Value::Real(number) => (2, number.to_bits(), &[][..]),
            Value::Text(bytes) => (3, bytes.len() as u64, bytes),
            Value::Blob(bytes) => (4, bytes.len() as u64, bytes),
        };
        out.push(tag);
        out.extend_from_slice(&number.to_le_bytes());
        out.extend_from_slice(bytes);
    }
}

/// The shortest spelling that reads back as the same double, with an exponent where PostgreSQL uses one.
fn spell_real(number: f64, spelling: Spelling) -> String {
    if number.is_infinite() {
        return if number > 0.0 { "INF" } else { "-INF" }.into();
    }
    if let Spelling::Decimal(places) = spelling
        && let fixed = format!("{number:.places$}")
        && fixed.parse() == Ok(number)
    {
        return fixed;
    }
    let scientific = format!("{number:e}");
    match scientific.split_once('e').and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
        Some((digits, exponent)) if !(-4..15).contains(&exponent) => format!("{digits}e{exponent:+03}"),
        _ => number.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_escaped_as_sql_xml_does() {
        let escaped = ["a b", "1x", "a:b", "xmlfoo", "_x1", "é"].map(|name| element_name(name).to_string());
        assert_eq!(escaped, ["a_x0020_b", "_x0031_x", "a_x003A_b", "_x0078_mlfoo", "_x005F_x1", "é"]);
    }

    #[test]
    fn values_are_spelled_by_their_column() {
        let cases = [
            (Value::Real(0.1 + 0.2), Spelling::Plain, "0.30000000000000004"),
            (Value::Real(1e20), Spelling::Plain, "1e+20"),
            (Value::Real(2.0), Spelling::Plain, "2"),
            (Value::Real(1.5), Spelling::Decimal(2), "1.50"),
            (Value::Real(1.505), Spelling::Decimal(2), "1.505"),
            (Value::Integer(3), Spelling::Decimal(2), "3.00"),
            (Value::Integer(1), Spelling::Boolean, "true"),
            (Value::Text(b"2024-01-02 03:04:05"), Spelling::Timestamp, "2024-01-02T03:04:05"),
            (Value::Blob(b"\xde\xad\xbe\xef"), Spelling::Plain, "3q2+7w=="),
        ];
        for (value, spelling, expected) in cases {
            let mut text = String::new();
            value.spell(spelling, &mut text).unwrap();
            assert_eq!(text, expected);
        }
        assert_eq!(
            Value::Text(b"a\0").spell(Spelling::Plain, &mut String::new()).unwrap_err(),
            "it has the character U+0000"
        );
    }
}
