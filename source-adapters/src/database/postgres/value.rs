//! Values on the wire. Results come in PostgreSQL's binary form, and parameters go as text.

use std::error::Error;
use std::fmt::Write;

use bytes::BytesMut;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use xweir_query::Result;

use super::connection::get;
use crate::database::Parameter;
use crate::database::network::{failure, spell_time};
use crate::database::row::{Row, Value};

const MICROS_A_DAY: i64 = 86_400_000_000;

type WireResult<T> = Result<T, Box<dyn Error + Sync + Send>>;

/// Text takes its type from where it stands, as a literal does. As `text`, it would keep a `char(n)` from its index.
pub fn type_of(parameter: &Parameter) -> Type {
    match parameter {
        Parameter::Integer(_) => Type::INT8,
        Parameter::Real(_) => Type::FLOAT8,
        Parameter::Text(_) => Type::UNKNOWN,
    }
}

impl ToSql for Parameter {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> WireResult<IsNull> {
        match self {
            Parameter::Integer(number) => write!(out, "{number}")?,
            Parameter::Real(number) => write!(out, "{number:e}")?,
            Parameter::Text(text) => out.extend_from_slice(text.as_bytes()),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

struct Raw<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Raw<'a> {
    fn from_sql(_: &Type, bytes: &'a [u8]) -> WireResult<Raw<'a>> {
        Ok(Raw(bytes))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

pub fn decode(from: &tokio_postgres::Row, row: &mut Row, scratch: &mut String) -> Result<()> {
    row.clear();
    for (index, column) in from.columns().iter().enumerate() {
        row.push(match get(from, index)? {
            None => Value::Null,
            Some(Raw(bytes)) => value(column.type_(), bytes, scratch)
                .ok_or_else(|| failure(format!("PostgreSQL sent a {} that xweir cannot read", column.type_())))?,
        });
    }
    Ok(())
}

fn value<'a>(kind: &Type, bytes: &'a [u8], text: &'a mut String) -> Option<Value<'a>> {
    text.clear();
    match *kind {
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME => return Some(Value::Text(bytes)),
        Type::BYTEA => return Some(Value::Blob(bytes)),
        Type::BOOL | Type::INT2 | Type::INT4 | Type::INT8 => return integer(bytes).map(Value::Integer),
        Type::FLOAT8 => return Some(Value::Real(f64::from_be_bytes(bytes.try_into().ok()?))),
        // The double that its shortest spelling stands for.
        Type::FLOAT4 => return f32::from_be_bytes(bytes.try_into().ok()?).to_string().parse().ok().map(Value::Real),
        Type::NUMERIC => numeric(bytes, text)?,
        Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ => moment(kind, integer(bytes)?, text)?,
        Type::UUID => {
            let hex = format!("{:032x}", u128::from_be_bytes(bytes.try_into().ok()?));
            write!(text, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]).ok()?
        }
        _ => return None,
    }
    Some(Value::Text(text.as_bytes()))
}

fn integer(bytes: &[u8]) -> Option<i64> {
    let (&first, rest) = bytes.split_first()?;
    Some(rest.iter().fold(i64::from(first as i8), |number, &byte| number << 8 | i64::from(byte)))
}

/// Four 16-bit fields: the number of digits, the first one's weight, the sign and the scale. Digits are in base 10,000.
fn numeric(bytes: &[u8], text: &mut String) -> Option<()> {
    let ([_, weight, sign, scale], digits) = bytes.as_chunks::<2>().0.split_first_chunk()?;
    let (weight, scale) = (i32::from(i16::from_be_bytes(*weight)), usize::from(u16::from_be_bytes(*scale)));
    match u16::from_be_bytes(*sign) {
        0 => {}
        0x4000 => text.push('-'),
        0xD000 => return text.write_str("INF").ok(),
        0xF000 => return text.write_str("-INF").ok(),
        _ => return text.write_str("NaN").ok(),
    }
    let digit = |power: i32| {
        usize::try_from(weight - power).ok().and_then(|at| digits.get(at)).map_or(0, |digit| u16::from_be_bytes(*digit))
    };
    write!(text, "{}", digit(weight.max(0))).ok()?;
    (0..weight).rev().try_for_each(|power| write!(text, "{:04}", digit(power))).ok()?;
    if scale > 0 {
        text.push('.');
        let end = text.len() + scale;
        (1..=scale.div_ceil(4) as i32).try_for_each(|place| write!(text, "{:04}", digit(-place))).ok()?;
        text.truncate(end);
    }
    Some(())
}

/// `count` is of days or microseconds since 2000. The spelling must agree with the dialect's.
fn moment(kind: &Type, count: i64, text: &mut String) -> Option<()> {
    let is_date = *kind == Type::DATE;
    let infinity = if is_date { i32::MAX.into() } else { i64::MAX };
    if count == infinity || count == -infinity - 1 {
        return text.write_str(if count > 0 { "infinity" } else { "-infinity" }).ok();
    }
    let (year, month, day) = civil(if is_date { count } else { count.div_euclid(MICROS_A_DAY) });
    write!(text, "{:04}-{month:02}-{day:02}", if year > 0 { year } else { 1 - year }).ok()?;
    if !is_date {
        let micros = count.rem_euclid(MICROS_A_DAY) as u64;
        let zone = if *kind == Type::TIMESTAMPTZ { "+00:00" } else { "" };
        text.extend(["T", &spell_time(micros / 1_000_000, (micros % 1_000_000) as u32), zone]);
    }
    text.write_str(if year > 0 { "" } else { " BC" }).ok()
}

/// Counts in cycles of 400 years from 1 March 2000, which puts each leap day at the end of its year.
fn civil(days_since_2000: i64) -> (i64, i64, i64) {
    let (cycle, day) = ((days_since_2000 - 60).div_euclid(146_097), (days_since_2000 - 60).rem_euclid(146_097));
    let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let day = day - (365 * year + year / 4 - year / 100);
    let month = (5 * day + 2) / 153;
    (2000 + 400 * cycle + year + month / 10, (month + 2) % 12 + 1, day - (153 * month + 2) / 5 + 1)
}
