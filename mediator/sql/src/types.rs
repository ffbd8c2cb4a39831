//! The types that clients see, with their names in PostgreSQL and their forms in Arrow.

use std::fmt;

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scalar {
    Boolean,
    SmallInt,
    Integer,
    BigInt,
    Oid,
    /// Precision and scale.
    Numeric(u8, i8),
    Real,
    Double,
    Text,
    /// Text that is read as markup. Once read, it is text.
    Xml,
    Date,
    Time,
    Timestamp,
    TimestampTz,
    Interval,
    Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SqlType {
    pub scalar: Scalar,
    pub is_array: bool,
}

/// A column of an answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    pub of: SqlType,
}

/// A type as PostgreSQL knows it.
pub struct Entry {
    pub scalar: Scalar,
    pub oid: u32,
    pub array_oid: u32,
    /// In bytes, or -1 if it varies.
    pub size: i16,
    /// That in `pg_type`, the usual one, and any others.
    names: &'static [&'static str],
}

const fn entry(scalar: Scalar, oid: u32, array_oid: u32, size: i16, names: &'static [&'static str]) -> Entry {
    Entry { scalar, oid, array_oid, size, names }
}

/// The first entry of each type is the one that answers have.
pub const TYPES: &[Entry] = &[
    entry(Scalar::Boolean, 16, 1000, 1, &["bool", "boolean"]),
    entry(Scalar::SmallInt, 21, 1005, 2, &["int2", "smallint", "tinyint"]),
    entry(Scalar::Integer, 23, 1007, 4, &["int4", "integer", "int"]),
    entry(Scalar::BigInt, 20, 1016, 8, &["int8", "bigint"]),
    entry(Scalar::Oid, 26, 1028, 4, &["oid", "oid"]),
    entry(Scalar::ANY_NUMERIC, 1700, 1231, -1, &["numeric", "numeric", "decimal", "dec"]),
    entry(Scalar::Real, 700, 1021, 4, &["float4", "real"]),
    entry(Scalar::Double, 701, 1022, 8, &["float8", "double precision", "double", "float"]),
    entry(Scalar::Text, 25, 1009, -1, &["text", "text", "string", "clob"]),
    entry(Scalar::Xml, 142, 143, -1, &["xml", "xml"]),
    entry(Scalar::Date, 1082, 1182, 4, &["date", "date"]),
    entry(Scalar::Time, 1083, 1183, 8, &["time", "time without time zone"]),
    entry(Scalar::Timestamp, 1114, 1115, 8, &["timestamp", "timestamp without time zone", "datetime"]),
    entry(Scalar::TimestampTz, 1184, 1185, 8, &["timestamptz", "timestamp with time zone"]),
    entry(Scalar::Interval, 1186, 1187, 16, &["interval", "interval"]),
    entry(Scalar::Bytes, 17, 1001, -1, &["bytea", "bytea"]),
    entry(Scalar::Text, 1043, 1015, -1, &["varchar", "character varying", "char varying", "nvarchar"]),
    entry(Scalar::Text, 1042, 1014, -1, &["bpchar", "character", "char"]),
    entry(Scalar::Text, 19, 1003, 64, &["name", "name"]),
    entry(Scalar::Text, 114, 199, -1, &["json", "json", "jsonb"]),
    entry(Scalar::Text, UUID, 2951, 16, &["uuid", "uuid"]),
];

pub const UUID: u32 = 2950;

impl Entry {
    /// By its own id, or that of its array.
    pub fn of_oid(oid: u32) -> Option<&'static Entry> {
        TYPES.iter().find(|entry| entry.oid == oid || entry.array_oid == oid)
    }

    /// Such as `int4`.
    pub fn catalog_name(&self) -> &'static str {
        self.names[0]
    }

    /// Such as `integer`.
    pub fn usual_name(&self) -> &'static str {
        self.names[1]
    }
}

impl Scalar {
    /// What `numeric` with no digits given stands for.
    pub const ANY_NUMERIC: Scalar = Scalar::Numeric(38, 10);

    pub fn entry(self) -> &'static Entry {
        let is_same = |entry: &&Entry| std::mem::discriminant(&entry.scalar) == std::mem::discriminant(&self);
        TYPES.iter().find(is_same).expect("each type has an entry")
    }

    pub fn is_text(self) -> bool {
        matches!(self, Scalar::Text | Scalar::Xml)
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Scalar::SmallInt | Scalar::Integer | Scalar::BigInt | Scalar::Oid)
    }

    pub fn is_number(self) -> bool {
        self.is_integer() || matches!(self, Scalar::Numeric(..) | Scalar::Real | Scalar::Double)
    }

    pub fn to_arrow(self) -> DataType {
        match self {
            Scalar::Boolean => DataType::Boolean,
            Scalar::SmallInt => DataType::Int16,
            Scalar::Integer => DataType::Int32,
            Scalar::BigInt => DataType::Int64,
            Scalar::Oid => DataType::UInt32,
            Scalar::Numeric(precision, scale) => DataType::Decimal128(precision, scale),
            Scalar::Real => DataType::Float32,
            Scalar::Double => DataType::Float64,
            Scalar::Text | Scalar::Xml => DataType::Utf8,
            Scalar::Date => DataType::Date32,
            Scalar::Time => DataType::Time64(TimeUnit::Microsecond),
            Scalar::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Scalar::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
            Scalar::Interval => DataType::Interval(IntervalUnit::MonthDayNano),
            Scalar::Bytes => DataType::Binary,
        }
    }

    /// Whatever has no type of its own is shown as text.
    fn of_arrow(arrow: &DataType) -> Scalar {
        use DataType as Is;
        match arrow {
            Is::Boolean => Scalar::Boolean,
            Is::Int8 | Is::UInt8 | Is::Int16 => Scalar::SmallInt,
            Is::UInt16 | Is::Int32 => Scalar::Integer,
            Is::UInt32 => Scalar::Oid,
            Is::Int64 | Is::UInt64 => Scalar::BigInt,
            Is::Decimal32(precision, scale) | Is::Decimal64(precision, scale) | Is::Decimal128(precision, scale) => {
                if *scale < 0 {
                    Scalar::Numeric(38, 0)
                } else {
                    Scalar::Numeric(*precision, *scale)
                }
            }
            Is::Float16 | Is::Float32 => Scalar::Real,
            Is::Float64 | Is::Decimal256(..) => Scalar::Double,
            Is::Date32 | Is::Date64 => Scalar::Date,
            Is::Time32(_) | Is::Time64(_) => Scalar::Time,
            Is::Timestamp(_, None) => Scalar::Timestamp,
            Is::Timestamp(_, Some(_)) => Scalar::TimestampTz,
            Is::Interval(_) | Is::Duration(_) => Scalar::Interval,
            Is::Binary | Is::LargeBinary | Is::BinaryView | Is::FixedSizeBinary(_) => Scalar::Bytes,
            Is::Dictionary(_, values) => Scalar::of_arrow(values),
            _ => Scalar::Text,
        }
    }
}

impl From<Scalar> for SqlType {
    fn from(scalar: Scalar) -> SqlType {
        SqlType { scalar, is_array: false }
    }
}

impl SqlType {
    pub const TEXT: SqlType = SqlType { scalar: Scalar::Text, is_array: false };

    /// From a name such as `VARCHAR(20)`, `numeric(10, 2)` or `text[]`.
    pub fn named(written: &str) -> Option<SqlType> {
        let written = written.to_ascii_lowercase().replace('"', "");
        let (written, is_array) = written.strip_suffix("[]").map_or((&*written, false), |element| (element, true));
        let digits = written.split_once('(').and_then(|(before, rest)| Some((before, rest.split_once(')')?)));
        let name = digits.map_or(written.into(), |(before, (_, after))| format!("{before}{after}"));
        let scalar = match (TYPES.iter().find(|entry| entry.names.contains(&&*name))?.scalar, digits) {
            (Scalar::Numeric(..), Some((_, (digits, _)))) => {
                let (precision, scale) = digits.split_once(',').unwrap_or((digits, "0"));
                let (precision, scale): (u8, u8) = (precision.trim().parse().ok()?, scale.trim().parse().ok()?);
                (scale <= precision && (1..=38).contains(&precision))
                    .then_some(Scalar::Numeric(precision, scale as i8))?
            }
            (scalar, _) => scalar,
        };
        Some(SqlType { scalar, is_array })
    }

    pub fn of_oid(oid: u32) -> Option<SqlType> {
        Entry::of_oid(oid).map(|entry| SqlType { scalar: entry.scalar, is_array: entry.array_oid == oid })
    }

    pub fn of_arrow(arrow: &DataType) -> SqlType {
        match arrow {
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                SqlType { scalar: Scalar::of_arrow(item.data_type()), is_array: true }
            }
            _ => Scalar::of_arrow(arrow).into(),
        }
    }

    pub fn to_arrow(self) -> DataType {
        if self.is_array { DataType::new_list(self.scalar.to_arrow(), true) } else { self.scalar.to_arrow() }
    }

    pub fn oid(self) -> u32 {
        if self.is_array { self.scalar.entry().array_oid } else { self.scalar.entry().oid }
    }

    pub fn size(self) -> i16 {
        if self.is_array { -1 } else { self.scalar.entry().size }
    }

    /// PostgreSQL's `typmod`.
    pub fn modifier(self) -> i32 {
        match self.scalar {
            Scalar::Numeric(precision, scale) if self.scalar != Scalar::ANY_NUMERIC => {
                (i32::from(precision) << 16) + i32::from(scale) + 4
            }
            _ => -1,
        }
    }
}

impl fmt::Display for SqlType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.scalar {
            Scalar::Numeric(precision, scale) if self.modifier() >= 0 => write!(f, "numeric({precision},{scale})")?,
            scalar => f.write_str(scalar.entry().usual_name())?,
        }
        f.write_str(if self.is_array { "[]" } else { "" })
    }
}
