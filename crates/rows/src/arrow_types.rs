//! The Arrow type that readers get for each of ours.

use std::sync::Arc;

use arrow_schema::extension::EXTENSION_TYPE_NAME_KEY;
use arrow_schema::{DataType, Field, IntervalUnit, TimeUnit};
use strum::VariantArray;

use crate::{Number, Type, Unit};

impl Number {
    pub fn to_arrow(self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::Int8 => DataType::Int8,
            Self::Int16 => DataType::Int16,
            Self::Int32 => DataType::Int32,
            Self::Int64 => DataType::Int64,
            Self::UInt8 => DataType::UInt8,
            Self::UInt16 => DataType::UInt16,
            Self::UInt32 => DataType::UInt32,
            Self::UInt64 => DataType::UInt64,
            Self::Float16 => DataType::Float16,
            Self::Float32 => DataType::Float32,
            Self::Float64 => DataType::Float64,
        }
    }

    pub fn of_arrow(data_type: &DataType) -> Option<Self> {
        Self::VARIANTS.iter().copied().find(|number| number.to_arrow() == *data_type)
    }
}

impl Unit {
    fn to_arrow(self) -> TimeUnit {
        [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond][self as usize]
    }

    pub fn of_arrow(unit: TimeUnit) -> Self {
        match unit {
            TimeUnit::Second => Self::Second,
            TimeUnit::Millisecond => Self::Milli,
            TimeUnit::Microsecond => Self::Micro,
            TimeUnit::Nanosecond => Self::Nano,
        }
    }
}

impl Type {
    pub(crate) fn to_arrow(&self, name: &str) -> Field {
        let fields = || self.fields().iter().map(|field| field.kind.to_arrow(&field.name));
        let data_type = match self {
            Self::Null => DataType::Null,
            Self::Number(number) => number.to_arrow(),
            Self::Decimal { precision, scale } if self.width() == Some(16) => {
                DataType::Decimal128(*precision, *scale)
            }
            Self::Decimal { precision, scale } => DataType::Decimal256(*precision, *scale),
            Self::String | Self::Json => DataType::Utf8,
            Self::Binary => DataType::Binary,
            Self::FixedBinary(bytes) => DataType::FixedSizeBinary(*bytes as i32),
            Self::Uuid => DataType::FixedSizeBinary(16),
            Self::Date => DataType::Date32,
            Self::Time(unit @ (Unit::Second | Unit::Milli)) => DataType::Time32(unit.to_arrow()),
            Self::Time(unit) => DataType::Time64(unit.to_arrow()),
            Self::Timestamp { unit, in_utc } => {
                DataType::Timestamp(unit.to_arrow(), in_utc.then(|| "UTC".into()))
            }
            Self::Duration(unit) => DataType::Duration(unit.to_arrow()),
            Self::Interval => DataType::Interval(IntervalUnit::MonthDayNano),
            Self::List(item, None) => DataType::List(item.to_arrow("item").into()),
            Self::List(item, Some(size)) => {
                DataType::FixedSizeList(item.to_arrow("item").into(), *size as i32)
            }
            Self::Map(_) => {
                let parts =
                    fields().zip([false, true]).map(|(part, is_nullable)| part.with_nullable(is_nullable));
                DataType::Map(
                    Arc::new(Field::new("entries", DataType::Struct(parts.collect()), false)),
                    false,
                )
            }
            Self::Struct(_) => DataType::Struct(fields().collect()),
        };
        let mut field = Field::new(name, data_type, true);
        if let Self::Uuid | Self::Json = self {
            field.metadata_mut().insert(EXTENSION_TYPE_NAME_KEY.to_owned(), format!("arrow.{self}"));
        }
        field
    }
}
