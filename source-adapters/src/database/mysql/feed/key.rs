//! A key's values, from their bytes in the binlog to their spelling in XML.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::rows::{Cell, decimal_bytes};
use crate::database::mysql::dialect::sizes;
use crate::database::table::{Class, Column};

/// A row's values in [`Table::feed_columns`](crate::database::table::Table::feed_columns).
pub type Key = Vec<String>;

/// How a column's values are logged.
#[derive(Clone, Copy)]
pub enum Form {
    Integer {
        is_signed: bool,
    },
    Decimal {
        whole_digits: usize,
        places: usize,
    },
    Text {
        is_utf8: bool,
        is_padded: bool,
    },
    /// The zeros that fill a `BINARY` value up to its width are left out.
    Bytes {
        width: usize,
    },
}

pub fn can_tell(column: &Column) -> bool {
    Form::of(column).is_some()
}

impl Form {
    pub fn of(column: &Column) -> Option<Form> {
        let is_padded = column.base == "char";
        let character_set = column.collation.name.split('_').next()?;
        Some(match (column.class, &*column.base, sizes(column).as_slice()) {
            (Class::Integer, ..) | (_, "bigint", _) => {
                Form::Integer { is_signed: !column.declared.contains("unsigned") }
            }
            (_, "decimal", &[digits, places]) => Form::Decimal { whole_digits: digits.checked_sub(places)?, places },
            (Class::Text, ..) => match character_set {
                "utf8" | "utf8mb3" | "utf8mb4" => Form::Text { is_utf8: true, is_padded },
                "ascii" | "latin1" | "latin2" => Form::Text { is_utf8: false, is_padded },
                _ => return None,
            },
            (_, "binary", &[width]) => Form::Bytes { width },
            (Class::Binary, ..) => Form::Bytes { width: 0 },
            // Among these is MariaDB's UUID, the order of whose bytes depends on the version that made the table.
            _ => return None,
        })
    }

    pub fn spell(self, cell: Cell) -> Option<String> {
        match (self, cell) {
            (Form::Integer { is_signed }, Cell::Integer(bytes)) => {
                let mut wide = [if is_signed && *bytes.last()? >= 0x80 { 0xFF } else { 0 }; 16];
                wide.get_mut(..bytes.len())?.copy_from_slice(bytes);
                Some(i128::from_le_bytes(wide).to_string())
            }
            (Form::Decimal { whole_digits, places }, Cell::Other(bytes)) => spell_decimal(bytes, whole_digits, places),
            (Form::Text { is_utf8, is_padded }, Cell::Text(bytes)) if is_utf8 || bytes.is_ascii() => {
                let text = std::str::from_utf8(bytes).ok()?;
                Some(if is_padded { text.trim_end_matches(' ') } else { text }.into())
            }
            (Form::Bytes { width }, Cell::Text(bytes)) => {
                let mut filled = bytes.to_vec();
                filled.resize(width.max(bytes.len()), 0);
                Some(BASE64_STANDARD.encode(filled))
            }
            _ => None,
        }
    }
}

/// The digits lie in big-endian groups of nine, with a shorter group at each end. The first bit is set unless the number
/// is negative, and a negative number has all its other bits inverted.
fn spell_decimal(bytes: &[u8], whole_digits: usize, places: usize) -> Option<String> {
    let is_negative = bytes.first()? & 0x80 == 0;
    let mut magnitude: Vec<u8> = bytes.iter().map(|byte| if is_negative { !byte } else { *byte }).collect();
    magnitude[0] ^= 0x80;
    let full_groups = std::iter::repeat_n(9, whole_digits / 9 + places / 9);
    let groups = [whole_digits % 9].into_iter().chain(full_groups).chain([places % 9]);
    let mut unread = magnitude.as_slice();
    let mut digits = String::new();
    for width in groups.filter(|width| *width > 0) {
        let group = unread.split_off(..decimal_bytes(width))?.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte));
        digits += &format!("{group:0width$}");
    }
    if !unread.is_empty() || digits.len() != whole_digits + places {
        return None;
    }
    let (whole, fraction) = digits.split_at(whole_digits);
    let sign = if is_negative { "-" } else { "" };
    let point = if places > 0 { "." } else { "" };
    Some(format!("{sign}{:0>1}{point}{fraction}", whole.trim_start_matches('0')))
}
