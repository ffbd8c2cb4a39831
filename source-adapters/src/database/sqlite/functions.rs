//! XQuery's casts and sums as SQLite functions. They run the engine's own code, and so agree with it on every value.

use rusqlite::functions::{Aggregate, Context, FunctionFlags};
use rusqlite::types::Value as Stored;
use rusqlite::{Connection, Error, Result};
use xweir_query::atomic::{Arithmetic, Atomic, AtomicType, PlaceInTime};
use xweir_query::pattern::TextForm;

use super::value_of;
use crate::database::row::{Spelling, Value};

const TYPES: [AtomicType; 6] = [
    AtomicType::Integer,
    AtomicType::Decimal,
    AtomicType::Double,
    AtomicType::Boolean,
    AtomicType::Date,
    AtomicType::DateTime,
];

/// The second argument of a function, which a plain spelling leaves out.
pub fn spelling_code(spelling: Spelling) -> Option<i64> {
    match spelling {
        Spelling::Decimal(places) => Some(places as i64),
        Spelling::Boolean => Some(-1),
        Spelling::Timestamp => Some(-2),
        _ => None,
    }
}

fn spelling(call: &Context) -> Spelling {
    match (call.len() > 1).then(|| value_of(call.get_raw(1))) {
        Some(Value::Integer(places @ 0..=30)) => Spelling::Decimal(places as usize),
        Some(Value::Integer(-1)) => Spelling::Boolean,
        Some(Value::Integer(-2)) => Spelling::Timestamp,
        _ => Spelling::Plain,
    }
}

/// Text that XML cannot hold is an error only where it is sent.
fn text(call: &Context) -> Option<String> {
    let (value, mut text) = (value_of(call.get_raw(0)), String::new());
    match (value, value.spell(spelling(call), &mut text)) {
        (Value::Null, _) => None,
        (Value::Text(bytes), Err(_)) => Some(String::from_utf8_lossy(bytes).into()),
        _ => Some(text),
    }
}

/// A value that sorts as the cast's result does. `None` if the cast fails.
fn cast(call: &Context, to: AtomicType) -> Option<Stored> {
    let is_plain = matches!(spelling(call), Spelling::Plain);
    let atomic = match (value_of(call.get_raw(0)), to) {
        (Value::Null, _) => return Some(Stored::Null),
        (Value::Integer(number), AtomicType::Integer | AtomicType::Decimal) if is_plain => Atomic::Integer(number),
        (Value::Integer(number), AtomicType::Double) if spelling(call) != Spelling::Boolean => {
            Atomic::Double(number as f64)
        }
        (Value::Real(number), AtomicType::Double) => Atomic::Double(number),
        _ => {
            let text = text(call)?;
            Atomic::parse(&text, to).ok().or_else(|| Atomic::parse_database_date(&text, to))?
        }
    };
    if let Some(PlaceInTime { instant: (seconds, nanoseconds), rank }) = atomic.place_in_time() {
        let ordered = |number: i64| (number as u64 ^ 1 << 63).to_be_bytes();
        // The first byte keeps it from passing for UTF-8.
        return Some(Stored::Blob(
            [&[0xFF][..], &ordered(seconds), &nanoseconds.to_be_bytes(), &ordered(rank)].concat(),
        ));
    }
    Some(match atomic {
        Atomic::Boolean(truth) => Stored::Integer(truth.into()),
        Atomic::Integer(number) => Stored::Integer(number),
        Atomic::Double(number) => Stored::Real(number),
        _ => atomic.text().parse().map(Stored::Integer).or_else(|_| atomic.text().parse().map(Stored::Real)).ok()?,
    })
}

/// SQLite's own sum of doubles compensates for rounding, which XQuery's does not.
struct Sum(AtomicType);

impl Aggregate<Option<Atomic>, Stored> for Sum {
    fn init(&self, _: &mut Context) -> Result<Option<Atomic>> {
        Ok(None)
    }

    fn step(&self, call: &mut Context, total: &mut Option<Atomic>) -> Result<()> {
        let value = match value_of(call.get_raw(0)) {
            Value::Integer(number) => Atomic::Integer(number).cast(self.0),
            Value::Real(number) if self.0 == AtomicType::Double => Ok(Atomic::Double(number)),
            Value::Real(number) => Atomic::parse(&number.to_string(), self.0),
            _ => return Ok(()),
        };
        let sum = value
            .and_then(|value| total.as_ref().map_or(Ok(value.clone()), |total| Arithmetic::Add.apply(total, &value)));
        *total = Some(sum.map_err(|error| Error::UserFunctionError(error.into()))?);
        Ok(())
    }

    fn finalize(&self, _: &mut Context, total: Option<Option<Atomic>>) -> Result<Stored> {
        match total.flatten() {
            None => Ok(Stored::Null),
            Some(Atomic::Double(sum)) if sum.is_nan() => Err(Error::UserFunctionError("the sum is NaN".into())),
            Some(Atomic::Double(sum)) => Ok(Stored::Real(sum)),
            Some(sum) => Ok(Stored::Text(sum.to_string())),
        }
    }
}

pub fn register(connection: &Connection) -> Result<()> {
    let pure = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    let forms = [
        ("fn_normalize_space", TextForm { normalize_space: true, lower_case: false }),
        ("fn_lower_case", TextForm { normalize_space: false, lower_case: true }),
    ];
    for (name, form) in forms {
        connection.create_scalar_function(name, 1, pure, move |call| {
            Ok(text(call).map(|text| form.apply(&text).into_owned()))
        })?;
    }
    for arguments in [1, 2] {
        connection.create_scalar_function("xs_string", arguments, pure, |call| Ok(text(call)))?;
        for to in TYPES {
            let name = format!("xs_{}", to.local_name());
            connection.create_scalar_function(name.as_str(), arguments, pure, move |call| Ok(cast(call, to)))?;
            connection.create_scalar_function(format!("not_{name}").as_str(), arguments, pure, move |call| {
                Ok(cast(call, to).is_none())
            })?;
        }
    }
    connection.create_aggregate_function("sum_of_doubles", 1, pure, Sum(AtomicType::Double))?;
    connection.create_aggregate_function("sum_of_decimals", 1, pure, Sum(AtomicType::Decimal))
}
