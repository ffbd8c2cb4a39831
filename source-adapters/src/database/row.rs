//! Rows as databases give them, and how their values are spelled in XML.

use std::fmt::Write;
use std::ops::Range;

use base64::Engine;

/// What a column's type adds to the spelling of its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    Plain,
    /// 0 and 1 are `false` and `true`.
    Boolean,
    /// Numbers have this many decimal places, where that loses nothing.
    Decimal(usize),
    /// A double that stands for a float. Its exponent begins at a million.
    Single,
    /// A `T` stands between date and time.
    Timestamp,
    /// The text is XML, which becomes the element's content.
    Markup,
    /// The bytes are binary, though they come as text.
    Base64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    Real(f64),
    Text(&'a [u8]),
    Blob(&'a [u8]),
}

/// One row's values. Its buffers serve row after row.
#[derive(Clone, Default)]
pub struct Row {
    /// Text and blobs are empty here, and lie at their range of `bytes`.
    values: Vec<(Value<'static>, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Row {
    pub fn clear(&mut self) {
        self.values.clear();
        self.bytes.clear();
    }

    pub fn push(&mut self, value: Value) {
        let (bare, bytes) = match value {
            Value::Null => (Value::Null, &[][..]),
            Value::Integer(number) => (Value::Integer(number), &[][..]),
            Value::Real(number) => (Value::Real(number), &[][..]),
            Value::Text(bytes) => (Value::Text(&[]), bytes),
            Value::Blob(bytes) => (Value::Blob(&[]), bytes),
        };
        self.values.push((bare, self.bytes.len()..self.bytes.len() + bytes.len()));
        self.bytes.extend_from_slice(bytes);
    }

    pub fn get(&self, index: usize) -> Value<'_> {
        match &self.values[index] {
            (Value::Text(_), range) => Value::Text(&self.bytes[range.clone()]),
            (Value::Blob(_), range) => Value::Blob(&self.bytes[range.clone()]),
            (bare, _) => *bare,
        }
    }

    pub fn values(&self) -> impl ExactSizeIterator<Item = Value<'_>> {
        (0..self.values.len()).map(|index| self.get(index))
    }

    /// Appends bytes from which [`Row::read_exact`] makes the row again.
    pub fn write_exact(&self, out: &mut Vec<u8>) {
        self.values().for_each(|value| value.write_exact(out));
    }

    /// `None` if the bytes are damaged.
    pub fn read_exact(&mut self, mut bytes: &[u8]) -> Option<()> {
        self.clear();
        while let Some(&tag) = bytes.split_off_first() {
            let number = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
            self.push(match tag {
                0 => Value::Null,
                1 => Value::Integer(number as i64),
                2 => Value::Real(f64::from_bits(number)),
                3 => Value::Text(bytes.split_off(..number as usize)?),
                _ => Value::Blob(bytes.split_off(..number as usize)?),
            });
        }
        Some(())
    }

    /// About the memory that it takes.
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(self.values.as_slice())
    }
}

impl Value<'_> {
    /// Appends the value as the text of its element, or says why it is no text.
    pub fn spell(self, spelling: Spelling, out: &mut String) -> Result<(), String> {
        match (self, spelling) {
            (Value::Null, _) => {}
            (Value::Integer(flag @ (0 | 1)), Spelling::Boolean) => {
                out.push_str(if flag == 1 { "true" } else { "false" })
            }
            (Value::Integer(number), Spelling::Decimal(places @ 1..)) => drop(write!(out, "{number}.{:0<places$}", "")),
            (Value::Integer(number), _) => drop(write!(out, "{number}")),
            (Value::Real(number), _) => out.push_str(&spell_real(number, spelling)),
            (Value::Blob(bytes), _) | (Value::Text(bytes), Spelling::Base64) => {
                base64::prelude::BASE64_STANDARD.encode_string(bytes, out)
            }
            (Value::Text(bytes), _) => {
                let text = std::str::from_utf8(bytes).map_err(|_| "it is not valid UTF-8")?;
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
    if number.is_nan() {
        return "NaN".into();
    } else if number.is_infinite() {
        return if number > 0.0 { "INF" } else { "-INF" }.into();
    }
    if let Spelling::Decimal(places) = spelling
        && let fixed = format!("{number:.places$}")
        && fixed.parse() == Ok(number)
    {
        return fixed;
    }
    let (scientific, plain) = (format!("{number:e}"), -4..if spelling == Spelling::Single { 6 } else { 15 });
    match scientific.split_once('e').and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
        Some((digits, exponent)) if !plain.contains(&exponent) => format!("{digits}e{exponent:+03}"),
        _ => number.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            Value::Text(b"a\xFF").spell(Spelling::Plain, &mut String::new()).unwrap_err(),
            "it is not valid UTF-8"
        );
    }
}
