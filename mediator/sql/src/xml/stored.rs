//! Values that a view keeps as numbers, dates or times. They reach Arrow with no text in between.

use std::sync::Arc;

use datafusion::arrow::array::builder::NullBufferBuilder;
use datafusion::arrow::array::{ArrayRef, PrimitiveArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Float64Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use xweir_query::value::NodeRef;
use xweir_xml::Typed;

use crate::types::{Scalar, SqlType};

/// The values of one column, each as the integer that Arrow keeps. A double is its bits.
pub struct StoredValues {
    of: Scalar,
    numbers: Vec<i128>,
    presence: NullBufferBuilder,
}

impl StoredValues {
    /// `None` for a type that no view keeps as such.
    pub fn new(of: SqlType) -> Option<StoredValues> {
        use Scalar::*;
        let is_kept =
            matches!(of.scalar, SmallInt | Integer | BigInt | Numeric(..) | Double | Date | Timestamp | TimestampTz);
        (is_kept && !of.is_array).then(|| StoredValues {
            of: of.scalar,
            numbers: Vec::new(),
            presence: NullBufferBuilder::new(0),
        })
    }

    /// Adds the node's value, unless it must be read from its text, which also finds what is wrong with it.
    #[inline]
    pub fn try_add(&mut self, node: NodeRef) -> bool {
        let number = self.number_of(node);
        if let Some(number) = number {
            self.numbers.push(number);
            self.presence.append_non_null();
        }
        number.is_some()
    }

    #[inline]
    fn number_of(&self, node: NodeRef) -> Option<i128> {
        let (column, entry) = node.segment.entry(node.id)?;
        match (self.of, column.typed(entry)?) {
            (Scalar::SmallInt, Typed::Decimal { digits, scale: 0 }) => i16::try_from(digits).ok().map(i128::from),
            (Scalar::Integer, Typed::Decimal { digits, scale: 0 }) => i32::try_from(digits).ok().map(i128::from),
            (Scalar::BigInt, Typed::Decimal { digits, scale: 0 }) => Some(digits.into()),
            (Scalar::Numeric(precision, places), Typed::Decimal { digits, scale }) => {
                let zeros = u8::try_from(places).ok()?.checked_sub(scale)?;
                let fits =
                    digits.unsigned_abs().checked_ilog10().is_none_or(|log| log + u32::from(zeros) < precision.into());
                fits.then(|| i128::from(digits) * 10_i128.pow(zeros.into()))
            }
            (Scalar::Double, Typed::Decimal { .. }) => column.double(entry).map(|double| double.to_bits().into()),
            (Scalar::Date, Typed::Date { days }) => Some(days.into()),
            (Scalar::Timestamp, Typed::DateTime { microseconds, is_utc: false })
            | (Scalar::TimestampTz, Typed::DateTime { microseconds, is_utc: true }) => Some(microseconds.into()),
            _ => None,
        }
    }

    /// Also stands in for a value that is read from its text.
    pub fn add_null(&mut self) {
        self.numbers.push(0);
        self.presence.append_null();
    }

    pub fn finish(&mut self) -> ArrayRef {
        let nulls = self.presence.finish();
        match self.of {
            Scalar::SmallInt => self.array::<Int16Type>(nulls, |number| number as i16),
            Scalar::Integer => self.array::<Int32Type>(nulls, |number| number as i32),
            Scalar::Numeric(..) => self.array::<Decimal128Type>(nulls, |number| number),
            Scalar::Double => self.array::<Float64Type>(nulls, |bits| f64::from_bits(bits as u64)),
            Scalar::Date => self.array::<Date32Type>(nulls, |days| days as i32),
            Scalar::Timestamp | Scalar::TimestampTz => {
                self.array::<TimestampMicrosecondType>(nulls, |time| time as i64)
            }
            _ => self.array::<Int64Type>(nulls, |number| number as i64),
        }
    }

    fn array<T: ArrowPrimitiveType>(
        &mut self,
        nulls: Option<NullBuffer>,
        narrow: impl Fn(i128) -> T::Native,
    ) -> ArrayRef {
        let values = self.numbers.drain(..).map(narrow).collect();
        Arc::new(PrimitiveArray::<T>::new(values, nulls).with_data_type(self.of.to_arrow()))
    }
}
