//! The values of an answer, and how they are written as text and as JSON.

use std::fmt::Write;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray, StringArray};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{self as arrow, DataType, Field, IntervalMonthDayNano};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::temporal_conversions::date32_to_datetime;
use datafusion::arrow::util::display::array_value_to_string;

use crate::error::shown;
use crate::types::{Column, Scalar, SqlType};

pub const MICROS_IN_A_DAY: i64 = 86_400_000_000;

pub enum Value<'a> {
    Null,
    Boolean(bool),
    Integer(i64),
    /// Digits, and how many of them follow the point.
    Numeric(i128, u8),
    Real(f32),
    Double(f64),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// In days since 1970.
    Date(i32),
    /// Times count microseconds.
    Time(i64),
    Timestamp {
        micros: i64,
        is_zoned: bool,
    },
    Interval(IntervalMonthDayNano),
    Array(ArrayRef, Scalar),
}

/// The array in the one Arrow form that `of` has, which [`Value::at`] needs.
pub fn conform(array: &ArrayRef, of: SqlType) -> Result<ArrayRef, ArrowError> {
    match array.data_type() {
        same if *same == of.to_arrow() => Ok(array.clone()),
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) if of.is_array => {
            let (_, offsets, items, nulls) =
                cast(array, &DataType::List(item.clone()))?.as_list::<i32>().clone().into_parts();
            let field = Arc::new(Field::new_list_field(of.scalar.to_arrow(), true));
            Ok(Arc::new(ListArray::try_new(field, offsets, conform(&items, of.scalar.into())?, nulls)?))
        }
        DataType::Duration(_) if of.scalar == Scalar::Interval => {
            let in_days = |micros: i64| {
                IntervalMonthDayNano::new(0, (micros / MICROS_IN_A_DAY) as i32, micros % MICROS_IN_A_DAY * 1000)
            };
            let micros = cast(array, &DataType::Duration(arrow::TimeUnit::Microsecond))?;
            let micros = micros.as_primitive::<arrow::DurationMicrosecondType>();
            Ok(Arc::new(micros.unary::<_, arrow::IntervalMonthDayNanoType>(in_days)))
        }
        DataType::Utf8 if of.scalar == Scalar::Interval => of.scalar.read(array.as_string()).map_err(|row| {
            ArrowError::CastError(format!("{} is no interval", shown(array.as_string::<i32>().value(row))))
        }),
        nested if nested.is_nested() => {
            let text = |row| array.is_valid(row).then(|| array_value_to_string(array, row)).transpose();
            Ok(Arc::new((0..array.len()).map(text).collect::<Result<StringArray, _>>()?))
        }
        _ => cast_with_options(array, &of.to_arrow(), &CastOptions { safe: false, ..CastOptions::default() }),
    }
}

impl<'a> Value<'a> {
    pub fn at(array: &'a dyn Array, row: usize, of: SqlType) -> Value<'a> {
        fn get<T: arrow::ArrowPrimitiveType>(array: &dyn Array, row: usize) -> T::Native {
            array.as_primitive::<T>().value(row)
        }
        match of.scalar {
            _ if array.is_null(row) => Value::Null,
            scalar if of.is_array => Value::Array(array.as_list::<i32>().value(row), scalar),
            Scalar::Boolean => Value::Boolean(array.as_boolean().value(row)),
            Scalar::SmallInt => Value::Integer(get::<arrow::Int16Type>(array, row).into()),
            Scalar::Integer => Value::Integer(get::<arrow::Int32Type>(array, row).into()),
            Scalar::BigInt => Value::Integer(get::<arrow::Int64Type>(array, row)),
            Scalar::Oid => Value::Integer(get::<arrow::UInt32Type>(array, row).into()),
            Scalar::Numeric(precision, scale) => {
                let (mut digits, mut scale) = (get::<arrow::Decimal128Type>(array, row), scale as u8);
                // So many places were not asked for. They come from a `numeric` with no digits given.
                let is_padded = precision == 38 && scale >= 10;
                while is_padded && scale > 0 && digits % 10 == 0 {
                    (digits, scale) = (digits / 10, scale - 1);
                }
                Value::Numeric(digits, scale)
            }
            Scalar::Real => Value::Real(get::<arrow::Float32Type>(array, row)),
            Scalar::Double => Value::Double(get::<arrow::Float64Type>(array, row)),
            Scalar::Text | Scalar::Xml => Value::Text(array.as_string::<i32>().value(row)),
            Scalar::Bytes => Value::Bytes(array.as_binary::<i32>().value(row)),
            Scalar::Date => Value::Date(get::<arrow::Date32Type>(array, row)),
            Scalar::Time => Value::Time(get::<arrow::Time64MicrosecondType>(array, row)),
            Scalar::Timestamp | Scalar::TimestampTz => Value::Timestamp {
                micros: get::<arrow::TimestampMicrosecondType>(array, row),
                is_zoned: of.scalar == Scalar::TimestampTz,
            },
            Scalar::Interval => Value::Interval(get::<arrow::IntervalMonthDayNanoType>(array, row)),
        }
    }

    pub fn items(array: &'a ArrayRef, scalar: Scalar) -> impl Iterator<Item = Value<'a>> {
        (0..array.len()).map(move |at| Value::at(array, at, scalar.into()))
    }

    pub fn to_text(&self) -> String {
        let mut text = String::new();
        self.write(&mut text);
        text
    }

    /// As XML Schema writes a boolean, a number, a date or a timestamp. The others are as in PostgreSQL.
    pub fn to_xml_text(&self) -> String {
        match self {
            Value::Boolean(truth) => truth.to_string(),
            Value::Real(_) | Value::Double(_) => self.to_text().replace("Infinity", "INF"),
            Value::Timestamp { .. } => self.to_text().replacen(' ', "T", 1).replacen("+00", "Z", 1),
            _ => self.to_text(),
        }
    }

    /// As PostgreSQL writes it.
    pub fn write(&self, out: &mut String) {
        match self {
            Value::Null => out.push_str("NULL"),
            Value::Boolean(truth) => out.push(if *truth { 't' } else { 'f' }),
            Value::Integer(number) => _ = write!(out, "{number}"),
            Value::Numeric(digits, scale) => {
                let (sign, scale) = (if *digits < 0 { "-" } else { "" }, usize::from(*scale));
                let digits = format!("{:0width$}", digits.unsigned_abs(), width = scale + 1);
                let (whole, fraction) = digits.split_at(digits.len() - scale);
                out.extend([sign, whole, if scale > 0 { "." } else { "" }, fraction]);
            }
            Value::Real(number) => write_float(*number, out),
            Value::Double(number) => write_float(*number, out),
            Value::Text(text) => out.push_str(text),
            Value::Bytes(bytes) => {
                out.push_str("\\x");
                bytes.iter().for_each(|byte| _ = write!(out, "{byte:02x}"));
            }
            Value::Date(days) => match date32_to_datetime(*days) {
                Some(moment) => _ = write!(out, "{}", moment.date()),
                None => out.push_str(if *days < 0 { "-infinity" } else { "infinity" }),
            },
            Value::Time(micros) => write_clock(micros.unsigned_abs(), out),
            Value::Timestamp { micros, is_zoned } => {
                Value::Date(micros.div_euclid(MICROS_IN_A_DAY) as i32).write(out);
                out.push(' ');
                write_clock(micros.rem_euclid(MICROS_IN_A_DAY) as u64, out);
                out.push_str(if *is_zoned { "+00" } else { "" });
            }
            Value::Interval(span) => write_interval(span, out),
            Value::Array(items, scalar) => {
                out.push('{');
                for (at, item) in Value::items(items, *scalar).enumerate() {
                    out.push_str(if at > 0 { "," } else { "" });
                    let text = item.to_text();
                    let is_plain = !text.is_empty()
                        && !text.eq_ignore_ascii_case("null")
                        && !text.contains(|c: char| c.is_whitespace() || "{},\"\\".contains(c));
                    match is_plain || matches!(item, Value::Null) {
                        true => out.push_str(&text),
                        false => _ = write!(out, "\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
                    }
                }
                out.push('}');
            }
        }
    }

    fn write_json(&self, out: &mut String) {
        let mut string = |text: &str| out.push_str(&serde_json::to_string(text).unwrap_or_default());
        match self {
            Value::Text(text) => string(text),
            Value::Timestamp { .. } => string(&self.to_text().replacen(' ', "T", 1).replacen("+00", "+00:00", 1)),
            Value::Null => out.push_str("null"),
            Value::Boolean(truth) => _ = write!(out, "{truth}"),
            Value::Integer(_) | Value::Numeric(..) => self.write(out),
            Value::Real(number) if number.is_finite() => self.write(out),
            Value::Double(number) if number.is_finite() => self.write(out),
            Value::Array(items, scalar) => write_json_array(Value::items(items, *scalar), out),
            _ => string(&self.to_text()),
        }
    }
}

pub fn write_json_row(columns: &[Column], arrays: &[ArrayRef], row: usize, out: &mut String) {
    write_json_array(columns.iter().zip(arrays).map(|(column, array)| Value::at(array, row, column.of)), out);
}

fn write_json_array<'a>(values: impl Iterator<Item = Value<'a>>, out: &mut String) {
    out.push('[');
    for (at, value) in values.enumerate() {
        out.push_str(if at > 0 { ", " } else { "" });
        value.write_json(out);
    }
    out.push(']');
}

/// The shortest digits that read back the same.
fn write_float<T: Into<f64> + Copy + std::fmt::Display + std::fmt::LowerExp>(number: T, out: &mut String) {
    match number.into() {
        f64::INFINITY => out.push_str("Infinity"),
        f64::NEG_INFINITY => out.push_str("-Infinity"),
        wide if wide == 0.0 || wide.is_nan() || (1e-4..1e15).contains(&wide.abs()) => _ = write!(out, "{number}"),
        _ => _ = write!(out, "{number:e}"),
    }
}

fn write_clock(micros: u64, out: &mut String) {
    let seconds = micros / 1_000_000;
    _ = write!(out, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    out.push_str(format!(".{:06}", micros % 1_000_000).trim_end_matches('0').trim_end_matches('.'));
}

fn write_interval(span: &IntervalMonthDayNano, out: &mut String) {
    let counts = [(span.months / 12, "year"), (span.months % 12, "mon"), (span.days, "day")];
    let counted = |(count, unit): (i32, &str)| format!("{count} {unit}{}", if count == 1 { "" } else { "s" });
    let mut parts: Vec<String> = counts.into_iter().filter(|part| part.0 != 0).map(counted).collect();
    if span.nanoseconds != 0 || parts.is_empty() {
        let mut clock = String::from(if span.nanoseconds < 0 { "-" } else { "" });
        write_clock(span.nanoseconds.unsigned_abs() / 1000, &mut clock);
        parts.push(clock);
    }
    out.push_str(&parts.join(" "));
}

/// The items of an array that is written as `{a,"b c",NULL}`.
pub fn read_array(text: &str) -> Option<Vec<Option<String>>> {
    let mut chars = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim().chars().peekable();
    let mut items = Vec::new();
    while chars.peek().is_some() {
        let (mut item, mut is_inside, mut was_quoted) = (String::new(), false, false);
        while let Some(c) = chars.next().filter(|c| is_inside || *c != ',') {
            match c {
                '"' => (is_inside, was_quoted) = (!is_inside, true),
                '\\' => item.push(chars.next()?),
                '{' | '}' if !is_inside => return None,
                _ if c.is_whitespace() && !is_inside && (item.is_empty() || was_quoted) => {}
                _ => item.push(c),
            }
        }
        let bare = Some(item.trim_end().to_string()).filter(|bare| !bare.eq_ignore_ascii_case("null"));
        items.push(if was_quoted { Some(item) } else { bare });
    }
    Some(items)
}
