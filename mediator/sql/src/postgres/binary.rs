//! PostgreSQL's binary forms of values.

use bytes::{Buf, BufMut, BytesMut};
use datafusion::arrow::array::Array;

use crate::syntax::Given;
use crate::types::{Scalar, SqlType, UUID};
use crate::values::{MICROS_IN_A_DAY, Value};

/// PostgreSQL counts from the year 2000.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * MICROS_IN_A_DAY;
const NEGATIVE: u16 = 0x4000;

/// The value behind its length.
pub fn put(value: &Value, of: Scalar, out: &mut BytesMut) {
    let start = out.len();
    out.put_i32(-1);
    match value {
        Value::Null => return,
        Value::Boolean(truth) => out.put_u8((*truth).into()),
        Value::Integer(number) => out.put_int(*number, of.entry().size as usize),
        Value::Numeric(..) => put_numeric(&value.to_text(), out),
        Value::Real(number) => out.put_f32(*number),
        Value::Double(number) => out.put_f64(*number),
        Value::Text(text) => out.put_slice(text.as_bytes()),
        Value::Bytes(bytes) => out.put_slice(bytes),
        Value::Date(days) => out.put_i32(days.saturating_sub(EPOCH_DAYS)),
        Value::Time(micros) => out.put_i64(*micros),
        Value::Timestamp { micros, .. } => out.put_i64(micros.saturating_sub(EPOCH_MICROS)),
        Value::Interval(span) => {
            out.put_i64(span.nanoseconds / 1000);
            [span.days, span.months].into_iter().for_each(|count| out.put_i32(count));
        }
        Value::Array(items, _) => {
            let head = [
                i32::from(!items.is_empty()),
                i32::from(items.null_count() > 0),
                of.entry().oid as i32,
                items.len() as i32,
                1,
            ];
            head.into_iter().take(if items.is_empty() { 3 } else { 5 }).for_each(|field| out.put_i32(field));
            Value::items(items, of).for_each(|item| put(&item, of, out));
        }
    }
    let length = (out.len() - start - 4) as i32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

/// Digits to the base 10,000, with the power of the first.
fn put_numeric(text: &str, out: &mut BytesMut) {
    let unsigned = text.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let (before, after) = (whole.len().next_multiple_of(4), fraction.len().next_multiple_of(4));
    let padded = format!("{whole:0>before$}{fraction:0<after$}");
    let groups: Vec<u16> = (0..padded.len()).step_by(4).map(|at| padded[at..at + 4].parse().unwrap_or(0)).collect();
    let first = groups.iter().position(|group| *group != 0).unwrap_or(groups.len());
    let digits = &groups[first..groups.iter().rposition(|group| *group != 0).map_or(first, |last| last + 1)];
    let weight = if digits.is_empty() { 0 } else { (before / 4) as i16 - 1 - first as i16 };
    let head =
        [digits.len() as u16, weight as u16, if text.starts_with('-') { NEGATIVE } else { 0 }, fraction.len() as u16];
    head.iter().chain(digits).for_each(|field| out.put_u16(*field));
}

fn read_numeric(mut bytes: &[u8]) -> Option<String> {
    let (count, weight, sign) =
        (bytes.try_get_u16().ok()?, i32::from(bytes.try_get_i16().ok()?), bytes.try_get_u16().ok()?);
    let scale = usize::from(bytes.try_get_u16().ok()?);
    let digits: Vec<u16> = (0..count).map(|_| bytes.try_get_u16().ok()).collect::<Option<_>>()?;
    let group =
        |power: i32| format!("{:04}", usize::try_from(weight - power).ok().and_then(|at| digits.get(at)).unwrap_or(&0));
    let whole: String = (0..=weight).rev().map(group).collect();
    let fraction: String = (1..=scale.div_ceil(4) as i32).map(|power| group(-power)).collect();
    let minus = [(0, ""), (NEGATIVE, "-")].into_iter().find(|known| known.0 == sign)?.1;
    Some(format!(
        "{minus}{:0>1}{}{}",
        whole.trim_start_matches('0'),
        if scale > 0 { "." } else { "" },
        &fraction[..scale]
    ))
}

/// A parameter of the type with this id. `None` if the bytes are no such value.
pub fn read(mut bytes: &[u8], oid: u32) -> Option<Given> {
    if !SqlType::of_oid(oid)?.is_array {
        return read_scalar(bytes, oid).map(Given::Text);
    }
    let (dimensions, _, item_oid) = (bytes.try_get_i32().ok()?, bytes.try_get_i32().ok()?, bytes.try_get_u32().ok()?);
    let count = match dimensions {
        0 => 0,
        1 => bytes.try_get_u64().ok()? >> 32,
        _ => return None,
    };
    let mut item = || {
        let Ok(length) = usize::try_from(bytes.try_get_i32().ok()?) else { return Some(None) };
        read_scalar(bytes.split_off(..length)?, item_oid).map(Some)
    };
    (0..count).map(|_| item()).collect::<Option<_>>().map(Given::Items)
}

fn read_scalar(bytes: &[u8], oid: u32) -> Option<String> {
    let of = SqlType::of_oid(oid)?.scalar;
    let whole = || {
        Some(bytes)
            .filter(|_| bytes.len() as i16 == of.entry().size && bytes.len() <= 8)
            .map(|mut rest| rest.get_int(rest.len()))
    };
    let value = match of {
        Scalar::Text if oid == UUID => {
            let hex = format!("{:032x}", u128::from_be_bytes(bytes.try_into().ok()?));
            return Some([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"));
        }
        Scalar::Text | Scalar::Xml => Value::Text(str::from_utf8(bytes).ok()?),
        Scalar::Bytes => Value::Bytes(bytes),
        Scalar::Boolean => Value::Boolean(whole()? != 0),
        Scalar::SmallInt | Scalar::Integer | Scalar::BigInt => Value::Integer(whole()?),
        Scalar::Oid => Value::Integer((whole()? as u32).into()),
        Scalar::Numeric(..) => return read_numeric(bytes),
        Scalar::Real => Value::Real(f32::from_bits(whole()? as u32)),
        Scalar::Double => Value::Double(f64::from_bits(whole()? as u64)),
        Scalar::Date => Value::Date((whole()? as i32).checked_add(EPOCH_DAYS)?),
        Scalar::Time => Value::Time(whole()?),
        Scalar::Timestamp | Scalar::TimestampTz => {
            Value::Timestamp { micros: whole()?.checked_add(EPOCH_MICROS)?, is_zoned: of == Scalar::TimestampTz }
        }
        Scalar::Interval => {
            let mut rest = Some(bytes).filter(|bytes| bytes.len() == 16)?;
            let (nanoseconds, days, months) = (rest.get_i64().checked_mul(1000)?, rest.get_i32(), rest.get_i32());
            return Some(format!("{months} months {days} days {nanoseconds} nanoseconds"));
        }
    };
    Some(value.to_text())
}
