//! The built-in atomic types and their hierarchy.

use std::fmt;

/// Declares each type once, as `variant: local name < base type`.
macro_rules! atomic_types {
    ($($variant:ident: $name:literal < $base:ident,)*) => {
        /// A built-in atomic type, or one of the unions `xs:numeric` and `xs:error`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum AtomicType {
            $($variant,)*
        }

        /// Indexed by discriminant.
        const TYPES: &[(AtomicType, &str, AtomicType)] = &[$((AtomicType::$variant, $name, AtomicType::$base),)*];
    };
}

atomic_types! {
    AnyAtomic: "anyAtomicType" < AnyAtomic,
    Numeric: "numeric" < AnyAtomic,
    Error: "error" < AnyAtomic,
    Untyped: "untypedAtomic" < AnyAtomic,
    String: "string" < AnyAtomic,
    NormalizedString: "normalizedString" < String,
    Token: "token" < NormalizedString,
    Language: "language" < Token,
    NmToken: "NMTOKEN" < Token,
    Name: "Name" < Token,
    NcName: "NCName" < Name,
    Id: "ID" < NcName,
    IdRef: "IDREF" < NcName,
    Entity: "ENTITY" < NcName,
    AnyUri: "anyURI" < AnyAtomic,
    Boolean: "boolean" < AnyAtomic,
    Decimal: "decimal" < Numeric,
    Integer: "integer" < Decimal,
    NonPositiveInteger: "nonPositiveInteger" < Integer,
    NegativeInteger: "negativeInteger" < NonPositiveInteger,
    Long: "long" < Integer,
    Int: "int" < Long,
    Short: "short" < Int,
    Byte: "byte" < Short,
    NonNegativeInteger: "nonNegativeInteger" < Integer,
    PositiveInteger: "positiveInteger" < NonNegativeInteger,
    UnsignedLong: "unsignedLong" < NonNegativeInteger,
    UnsignedInt: "unsignedInt" < UnsignedLong,
    UnsignedShort: "unsignedShort" < UnsignedInt,
    UnsignedByte: "unsignedByte" < UnsignedShort,
    Float: "float" < Numeric,
    Double: "double" < Numeric,
    QName: "QName" < AnyAtomic,
    Notation: "NOTATION" < AnyAtomic,
    DateTime: "dateTime" < AnyAtomic,
    DateTimeStamp: "dateTimeStamp" < DateTime,
    Date: "date" < AnyAtomic,
    Time: "time" < AnyAtomic,
    GYearMonth: "gYearMonth" < AnyAtomic,
    GYear: "gYear" < AnyAtomic,
    GMonthDay: "gMonthDay" < AnyAtomic,
    GMonth: "gMonth" < AnyAtomic,
    GDay: "gDay" < AnyAtomic,
    Duration: "duration" < AnyAtomic,
    YearMonthDuration: "yearMonthDuration" < Duration,
    DayTimeDuration: "dayTimeDuration" < Duration,
    HexBinary: "hexBinary" < AnyAtomic,
    Base64Binary: "base64Binary" < AnyAtomic,
}

impl AtomicType {
    /// The type with this local name in the XML Schema namespace.
    pub fn named(local: &str) -> Option<AtomicType> {
        AtomicType::all().find(|kind| kind.local_name() == local)
    }

    pub fn local_name(self) -> &'static str {
        TYPES[self as usize].1
    }

    pub fn all() -> impl Iterator<Item = AtomicType> {
        TYPES.iter().map(|&(kind, ..)| kind)
    }

    #[inline]
    fn base(self) -> AtomicType {
        TYPES[self as usize].2
    }

    /// Reflexive. The numeric types derive from `Numeric`.
    #[inline]
    pub fn derives_from(mut self, other: AtomicType) -> bool {
        while self != other && self != Self::AnyAtomic {
            self = self.base();
        }
        self == other
    }

    /// The primitive type of XML Schema, so `Decimal` for the integers.
    #[inline]
    pub fn primitive(mut self) -> AtomicType {
        while !matches!(self.base(), Self::AnyAtomic | Self::Numeric) {
            self = self.base();
        }
        self
    }

    /// The type that an untyped value is cast to when a general comparison meets this type.
    pub fn comparison_type(self) -> AtomicType {
        match self {
            Self::Untyped => Self::String,
            Self::YearMonthDuration | Self::DayTimeDuration => self,
            _ if self.derives_from(Self::Numeric) => Self::Double,
            _ => self.primitive(),
        }
    }

    /// Whether an integer satisfies this type's bounds.
    pub(super) fn admits(self, value: i128) -> bool {
        match self {
            Self::NonPositiveInteger => value <= 0,
            Self::NegativeInteger => value < 0,
            Self::NonNegativeInteger => value >= 0,
            Self::PositiveInteger => value > 0,
            Self::Long => i64::try_from(value).is_ok(),
            Self::Int => i32::try_from(value).is_ok(),
            Self::Short => i16::try_from(value).is_ok(),
            Self::Byte => i8::try_from(value).is_ok(),
            Self::UnsignedLong => u64::try_from(value).is_ok(),
            Self::UnsignedInt => u32::try_from(value).is_ok(),
            Self::UnsignedShort => u16::try_from(value).is_ok(),
            Self::UnsignedByte => u8::try_from(value).is_ok(),
            _ => true,
        }
    }

    pub(super) fn has_year(self) -> bool {
        matches!(self, Self::DateTime | Self::DateTimeStamp | Self::Date | Self::GYearMonth | Self::GYear)
    }

    pub(super) fn has_month(self) -> bool {
        self.has_year() && self != Self::GYear || matches!(self, Self::GMonthDay | Self::GMonth)
    }

    pub(super) fn has_day(self) -> bool {
        matches!(self, Self::DateTime | Self::DateTimeStamp | Self::Date | Self::GMonthDay | Self::GDay)
    }

    pub(super) fn has_time(self) -> bool {
        matches!(self, Self::DateTime | Self::DateTimeStamp | Self::Time)
    }

    pub(super) fn has_date_part(self) -> bool {
        self.has_year() || self.has_month() || self.has_day()
    }
}

impl fmt::Display for AtomicType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "xs:{}", self.local_name())
    }
}

#[cfg(test)]
mod tests {
    use super::AtomicType::{self, *};

    #[test]
    fn every_type_has_a_name_and_reaches_the_root() {
        for kind in AtomicType::all() {
            assert_eq!(AtomicType::named(kind.local_name()), Some(kind));
            assert!(kind.derives_from(kind) && kind.derives_from(AnyAtomic));
        }
    }

    #[test]
    fn hierarchy() {
        assert!(Byte.derives_from(Numeric) && !Decimal.derives_from(Integer));
        assert_eq!([Byte, Id, Float].map(AtomicType::primitive), [Decimal, String, Float]);
        assert_eq!(
            [Byte, Untyped, DayTimeDuration, DateTimeStamp].map(AtomicType::comparison_type),
            [Double, String, DayTimeDuration, DateTime]
        );
    }
}
