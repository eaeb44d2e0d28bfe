//! Conversions among booleans, integers, floats and decimals.

use std::num::IntErrorKind;

use arrow_buffer::i256;
use arrow_data::decimal::is_validate_decimal256_precision;

use crate::{Number, Scalar, Type, Value};

#[inline]
pub(super) fn put(to: Number, value: Value<'_>, out: &mut Vec<u8>) -> Option<()> {
    let scalar = match value {
        Value::Bool(flag) => Scalar::Integer(flag.into()),
        Value::Integer(number) => Scalar::Integer(number),
        Value::Float(number, _) => Scalar::Float(number),
        Value::Decimal(digits, scale @ 1..) if to.is_float() => Scalar::Float(nearest(to, digits, scale)?),
        Value::Decimal(..) => Scalar::Integer(whole(value)?),
        _ => return None,
    };
    let start = out.len();
    to.write(scalar, |bytes| out.extend_from_slice(bytes))?;
    to.unify_nans(&mut out[start..]);
    Some(())
}

/// The error is the first number that does not fit.
#[inline]
pub(super) fn put_all(
    (from, to): (Number, Number),
    values: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), Value<'static>> {
    use Number::{Float16, Float32, Float64};
    let start = out.len();
    match (from, to) {
        _ if from == to => out.extend_from_slice(values),
        // With the types as constants, the usual conversions of embeddings get loops of their own.
        (Float64, Float32) => put_each(Float64, Float32, values, out)?,
        (Float32, Float16) => put_each(Float32, Float16, values, out)?,
        _ => put_each(from, to, values, out)?,
    }
    to.unify_nans(&mut out[start..]);
    Ok(())
}

#[inline(always)]
fn put_each(from: Number, to: Number, values: &[u8], out: &mut Vec<u8>) -> Result<(), Value<'static>> {
    let start = out.len();
    out.resize(start + values.len() / from.width() * to.width(), 0);
    for (value, place) in values.chunks_exact(from.width()).zip(out[start..].chunks_exact_mut(to.width())) {
        to.write(from.read(value), |bytes| place.copy_from_slice(bytes)).ok_or_else(|| {
            match from.read(value) {
                Scalar::Integer(number) => Value::Integer(number),
                Scalar::Float(number) => Value::Float(number, from),
            }
        })?;
    }
    Ok(())
}

/// The float nearest to a number in decimal notation, if it is not too large.
pub(super) fn parse_float(to: Number, text: &str) -> Option<f64> {
    let float = match to {
        Number::Float16 => half::f16::from_f32(text.parse().ok()?).into(),
        Number::Float32 => text.parse::<f32>().ok()?.into(),
        _ => text.parse::<f64>().ok()?,
    };
    let has_overflowed = float.is_infinite() && text.contains(|it: char| it.is_ascii_digit());
    (!has_overflowed).then_some(float)
}

/// Dividing by a power of ten would round twice. All of a decimal's digits are exact, and are rounded once.
fn nearest(to: Number, digits: i256, scale: i16) -> Option<f64> {
    parse_float(to, &format!("{digits}e{}", -i32::from(scale)))
}

/// The integer that a number of any type equals.
pub(super) fn whole(value: Value<'_>) -> Option<i128> {
    match value {
        Value::Integer(number) => Some(number),
        Value::Float(number, _) => Scalar::Float(number).to_integer(),
        Value::Decimal(digits, scale) => rescale(digits, scale, 0)?.to_i128(),
        _ => None,
    }
}

/// The digits that a decimal of this precision and scale has for a number.
pub(super) fn decimal(value: Value<'_>, precision: u8, scale: i8) -> Option<i256> {
    let (digits, own_scale) = match value {
        Value::Bool(flag) => (i256::from_i128(flag.into()), 0),
        Value::Integer(number) => (i256::from_i128(number), 0),
        Value::Decimal(digits, scale) => (digits, scale),
        // No float is exactly 0.1. It fits if the nearest decimal stands for no other float.
        Value::Float(number, own) => parse_decimal(&format!("{number:.*}", scale.max(0) as usize))
            .filter(|&(digits, scale)| nearest(own, digits, scale) == Some(number))?,
        _ => return None,
    };
    rescale(digits, own_scale, scale.into()).filter(|&it| is_validate_decimal256_precision(it, precision))
}

fn rescale(digits: i256, from: i16, to: i16) -> Option<i256> {
    if from == to || digits == i256::ZERO {
        return Some(digits);
    }
    let factor = i256::from_i128(10).checked_pow(from.abs_diff(to).into())?;
    if to > from {
        digits.checked_mul(factor)
    } else {
        (digits.checked_rem(factor)? == i256::ZERO).then(|| digits / factor)
    }
}

/// The digits and the scale of text such as `-1.50E+2`.
pub(super) fn parse_decimal(text: &str) -> Option<(i256, i16)> {
    let (digits, power) =
        significant_digits(text).filter(|(it, _)| it.len() <= Type::MAX_PRECISION.into())?;
    let magnitude = i256::from_string(&digits)?;
    Some((
        if text.starts_with('-') { magnitude.wrapping_neg() } else { magnitude },
        (-power).try_into().ok()?,
    ))
}

/// A number's digits without its sign and outer zeros, and the power of ten that they count: `("15", 1)` for `-1.50E+2`.
pub fn significant_digits(text: &str) -> Option<(String, i64)> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = Some([whole, fraction].concat())
        .filter(|all| !all.is_empty() && all.bytes().all(|it| it.is_ascii_digit()))?;
    let exponent = match exponent.parse::<i32>().map_err(|error| *error.kind()) {
        Err(IntErrorKind::PosOverflow) => i32::MAX,
        Err(IntErrorKind::NegOverflow) => i32::MIN,
        exponent => exponent.ok()?,
    };
    let trailing_zeros = all.len() - all.trim_end_matches('0').len();
    Some(match all.trim_matches('0') {
        "" => ("0".into(), 0),
        digits => (digits.into(), i64::from(exponent) + trailing_zeros as i64 - fraction.len() as i64),
    })
}
