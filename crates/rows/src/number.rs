//! The types that a matrix can have.

use half::f16;

/// Named as in NumPy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Number {
    Bool,
    Int8,
    Int16,
    Int32,
    Int64,
    UInt8,
    UInt16,
    UInt32,
    UInt64,
    Float16,
    Float32,
    Float64,
}

/// Holds any [`Number`] exactly.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scalar {
    Integer(i128),
    Float(f64),
}

impl Scalar {
    #[inline]
    pub fn to_float(self) -> f64 {
        match self {
            Self::Integer(number) => number as f64,
            Self::Float(number) => number,
        }
    }

    pub(crate) fn to_integer<T: TryFrom<i128>>(self) -> Option<T> {
        match self {
            Self::Integer(number) => number.try_into().ok(),
            Self::Float(number) => (number as i128).try_into().ok().filter(|_| number.fract() == 0.0),
        }
    }
}

/// # Panics
/// If there are fewer than `N` bytes.
#[inline]
pub(crate) fn first<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes.first_chunk().expect("a fixed-width value has its width")
}

impl Number {
    #[inline]
    pub fn width(self) -> usize {
        match self {
            Self::Bool | Self::Int8 | Self::UInt8 => 1,
            Self::Int16 | Self::UInt16 | Self::Float16 => 2,
            Self::Int32 | Self::UInt32 | Self::Float32 => 4,
            Self::Int64 | Self::UInt64 | Self::Float64 => 8,
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float16 | Self::Float32 | Self::Float64)
    }

    #[inline(always)]
    pub fn read(self, bytes: &[u8]) -> Scalar {
        use Scalar::{Float, Integer};
        match self {
            Self::Bool => Integer((bytes[0] != 0).into()),
            Self::Int8 => Integer(i8::from_le_bytes(first(bytes)).into()),
            Self::Int16 => Integer(i16::from_le_bytes(first(bytes)).into()),
            Self::Int32 => Integer(i32::from_le_bytes(first(bytes)).into()),
            Self::Int64 => Integer(i64::from_le_bytes(first(bytes)).into()),
            Self::UInt8 => Integer(bytes[0].into()),
            Self::UInt16 => Integer(u16::from_le_bytes(first(bytes)).into()),
            Self::UInt32 => Integer(u32::from_le_bytes(first(bytes)).into()),
            Self::UInt64 => Integer(u64::from_le_bytes(first(bytes)).into()),
            Self::Float16 => Float(f16::from_le_bytes(first(bytes)).into()),
            Self::Float32 => Float(f32::from_le_bytes(first(bytes)).into()),
            Self::Float64 => Float(f64::from_le_bytes(first(bytes))),
        }
    }

    /// Gives the value's bytes to `put`, unless this type would change it. A float may be rounded, but not to an infinity.
    #[inline(always)]
    pub(crate) fn write(self, value: Scalar, mut put: impl FnMut(&[u8])) -> Option<()> {
        let mut is_kept = true;
        self.write_rounded(value, |bytes| {
            is_kept = match (value, self.read(bytes)) {
                (Scalar::Integer(given), Scalar::Float(kept)) => kept.is_finite() && kept as i128 == given,
                (Scalar::Float(given), Scalar::Float(kept)) => kept.is_infinite() == given.is_infinite(),
                (_, Scalar::Integer(_)) => true,
            };
            if is_kept {
                put(bytes);
            }
        })?;
        is_kept.then_some(())
    }

    #[inline(always)]
    fn write_rounded(self, value: Scalar, mut put: impl FnMut(&[u8])) -> Option<()> {
        match self {
            Self::Bool => put(&[value.to_integer().filter(|&bit: &u8| bit <= 1)?]),
            Self::Int8 => put(&value.to_integer::<i8>()?.to_le_bytes()),
            Self::Int16 => put(&value.to_integer::<i16>()?.to_le_bytes()),
            Self::Int32 => put(&value.to_integer::<i32>()?.to_le_bytes()),
            Self::Int64 => put(&value.to_integer::<i64>()?.to_le_bytes()),
            Self::UInt8 => put(&value.to_integer::<u8>()?.to_le_bytes()),
            Self::UInt16 => put(&value.to_integer::<u16>()?.to_le_bytes()),
            Self::UInt32 => put(&value.to_integer::<u32>()?.to_le_bytes()),
            Self::UInt64 => put(&value.to_integer::<u64>()?.to_le_bytes()),
            Self::Float16 => put(&f16::from_f64(value.to_float()).to_le_bytes()),
            Self::Float32 => put(&(value.to_float() as f32).to_le_bytes()),
            Self::Float64 => put(&value.to_float().to_le_bytes()),
        }
        Some(())
    }

    /// Appends one of these numbers, from their bytes in Arrow.
    #[inline(always)]
    pub fn pack_nth(self, values: &[u8], position: usize, out: &mut Vec<u8>) {
        #[inline(always)]
        fn pack<const N: usize>(number: Number, values: &[u8], position: usize, out: &mut Vec<u8>) {
            let mut value: [u8; N] = values.as_chunks().0[position];
            number.unify_nans(&mut value);
            out.extend_from_slice(&value);
        }
        match self.width() {
            1 => pack::<1>(self, values, position, out),
            2 => pack::<2>(self, values, position, out),
            4 => pack::<4>(self, values, position, out),
            _ => pack::<8>(self, values, position, out),
        }
    }

    /// NaN has many encodings, and equal rows must have equal bytes.
    #[inline(always)]
    pub(crate) fn unify_nans(self, values: &mut [u8]) {
        #[inline(always)]
        fn unify<const N: usize>(values: &mut [u8], is_nan: impl Fn([u8; N]) -> bool, nan: [u8; N]) {
            values
                .as_chunks_mut()
                .0
                .iter_mut()
                .filter(|value| is_nan(**value))
                .for_each(|value| *value = nan);
        }
        match self {
            Self::Float16 => unify(values, |it| f16::from_le_bytes(it).is_nan(), [0, 0x7e]),
            Self::Float32 => unify(values, |it| f32::from_le_bytes(it).is_nan(), [0, 0, 0xc0, 0x7f]),
            Self::Float64 => {
                unify(values, |it| f64::from_le_bytes(it).is_nan(), [0, 0, 0, 0, 0, 0, 0xf8, 0x7f])
            }
            _ => {}
        }
    }
}
