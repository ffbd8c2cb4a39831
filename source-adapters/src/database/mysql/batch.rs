//! Rows as bytes, in which form they pass between threads and wait in files.
//!
//! A row is its values, each a tag and what the tag calls for, and then an end tag.

use std::io::Write;

use mysql_async::Value as Wire;
use mysql_async::consts::ColumnType;

use crate::database::network::spell_time;
use crate::database::row::{Row, Value};

const END: u8 = 0;
const NULL: u8 = 1;
/// With eight bytes.
const INTEGER: u8 = 2;
const REAL: u8 = 3;
/// With eight bytes of length, and the text.
const TEXT: u8 = 4;

pub fn encode(row: &mysql_async::Row, out: &mut Vec<u8>) {
    let number = |out: &mut Vec<u8>, tag: u8, bits: u64| {
        out.push(tag);
        out.extend_from_slice(&bits.to_le_bytes());
    };
    let text = |out: &mut Vec<u8>, bytes: &[u8]| {
        number(out, TEXT, bytes.len() as u64);
        out.extend_from_slice(bytes);
    };
    for (index, column) in row.columns_ref().iter().enumerate() {
        match *row.as_ref(index).unwrap_or(&Wire::NULL) {
            Wire::NULL => out.push(NULL),
            // Binary values too: the dialect compares text as binary strings, so the two look alike here.
            Wire::Bytes(ref bytes) => text(out, bytes),
            Wire::Int(value) => number(out, INTEGER, value as u64),
            Wire::UInt(value) if i64::try_from(value).is_ok() => number(out, INTEGER, value),
            Wire::UInt(value) => text(out, value.to_string().as_bytes()),
            // The double that its shortest spelling stands for.
            Wire::Float(value) => number(out, REAL, value.to_string().parse().unwrap_or(f64::from(value)).to_bits()),
            Wire::Double(value) => number(out, REAL, value.to_bits()),
            Wire::Date(year, month, day, hours, minutes, seconds, micros) => {
                let mut spelled = Vec::with_capacity(32);
                write!(spelled, "{year:04}-{month:02}-{day:02}").ok();
                if !matches!(column.column_type(), ColumnType::MYSQL_TYPE_DATE | ColumnType::MYSQL_TYPE_NEWDATE) {
                    write!(spelled, "T{}", time(0, hours, minutes, seconds, micros)).ok();
                }
                text(out, &spelled)
            }
            Wire::Time(is_negative, days, hours, minutes, seconds, micros) => {
                let sign = if is_negative { "-" } else { "" };
                text(out, format!("{sign}{}", time(days, hours, minutes, seconds, micros)).as_bytes())
            }
        }
    }
    out.push(END);
}

fn time(days: u32, hours: u8, minutes: u8, seconds: u8, micros: u32) -> String {
    spell_time(((u64::from(days) * 24 + u64::from(hours)) * 60 + u64::from(minutes)) * 60 + u64::from(seconds), micros)
}

/// Reads the first row, and returns the bytes after it. `None` if they are damaged.
pub fn decode<'a>(mut bytes: &'a [u8], row: &mut Row) -> Option<&'a [u8]> {
    row.clear();
    loop {
        match *bytes.split_off_first()? {
            END => return Some(bytes),
            NULL => row.push(Value::Null),
            tag => {
                let bits = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
                row.push(match tag {
                    INTEGER => Value::Integer(bits as i64),
                    REAL => Value::Real(f64::from_bits(bits)),
                    _ => Value::Text(bytes.split_off(..bits as usize)?),
                });
            }
        }
    }
}
