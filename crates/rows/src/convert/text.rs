//! Typed values from text and from JSON, which declare no types.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{numbers, shown, time_text};
use crate::cell::Kind;
use crate::{Number, Packed, Type, Value, json};

const WRITE_JSON: &str =
    "write it with json.dumps, and an array after .tolist(): NumPy's printing drops digits";

impl Type {
    /// Appends the value that a cell of text or JSON spells. Empty text is null, unless this type has an empty value.
    pub fn pack_cell(&self, cell: &[u8], kind: Kind, out: &mut Vec<u8>) -> Packed {
        let text = || str::from_utf8(cell).map_err(|_| self.misfit(shown(cell)));
        match kind {
            Kind::Null | Kind::Blank => Ok(false),
            Kind::Bytes => self.pack_value(Value::Bytes(cell), out),
            Kind::Text | Kind::NotFinite => self.pack_text_or_null(text()?, out),
            Kind::Json if cell == b"\"\"" && *self != Self::Json => self.pack_text_or_null("", out),
            Kind::Json | Kind::Float(_) => self.pack_json(text()?, out),
        }
    }

    #[inline]
    pub(super) fn pack_text_or_null(&self, text: &str, out: &mut Vec<u8>) -> Packed {
        match self {
            Self::String => self.pack_native(text.as_bytes(), out),
            _ if text.is_empty() && *self != Self::Binary => Ok(false),
            _ => self.pack_text(text, out),
        }
    }

    fn pack_json(&self, json: &str, out: &mut Vec<u8>) -> Packed {
        match (self, json.as_bytes().first()) {
            _ if json == "null" => Ok(false),
            (Self::Json, _) => json::compact(json, out).map(|()| true),
            (_, Some(b'"')) => self.pack_text(&json::text(json).ok_or(json::HALF_A_PAIR)?, out),
            (Self::String, _) => json::compact(json, out).map(|()| true),
            (_, Some(b'[' | b'{')) => self.pack_nested(json, out),
            _ => self.pack_read(self.read_number(json), json, out),
        }
    }

    /// Python's JSON has `NaN` and `Infinity` without quotes.
    fn pack_python_json(&self, text: &str, out: &mut Vec<u8>) -> Packed {
        let mut quoted = String::new();
        if text.contains(['N', 'I']) {
            json::quote_non_finite(text, &mut quoted, &mut Vec::new());
        }
        let json = if quoted.is_empty() { text } else { &quoted };
        if *self == Self::Json && json::is_valid(json) {
            self.pack_json(json, out)
        } else {
            self.pack_nested(json, out)
        }
    }

    fn pack_nested(&self, text: &str, out: &mut Vec<u8>) -> Packed {
        let not_json = |_| format!("{} is not JSON; {WRITE_JSON}", shown(text.as_bytes()));
        if text.starts_with('[') {
            let mut items = Vec::new();
            json::items(text.as_bytes(), |item| items.push(item)).map_err(not_json)?;
            return self.pack_items(items.len(), out, |at, kind, out| kind.pack_json(items[at], out));
        }
        let mut members = Vec::new();
        json::members(text.as_bytes(), |name, json| members.push((name, json))).map_err(not_json)?;
        self.pack_members(
            members.len(),
            out,
            |at, kind, out| kind.pack_text(&members[at].0, out),
            |at, kind, out| kind.pack_json(members[at].1, out),
        )
    }

    fn pack_text(&self, whole: &str, out: &mut Vec<u8>) -> Packed {
        let text = whole.trim_ascii();
        let bytes;
        let value = match *self {
            Self::String => return self.pack_native(whole.as_bytes(), out),
            Self::Json if json::is_valid(text) => return self.pack_json(text, out),
            _ if (self.is_nested() || *self == Self::Json) && text.starts_with(['[', '{']) => {
                return self.pack_python_json(text, out);
            }
            Self::Binary | Self::FixedBinary(_) => {
                bytes = BASE64_STANDARD.decode(text).ok();
                bytes.as_deref().map(Value::Bytes)
            }
            Self::Uuid => {
                bytes = hex::decode(text.replace('-', "")).ok();
                bytes.as_deref().and_then(|bytes| bytes.try_into().ok()).map(Value::Uuid)
            }
            _ if self.is_integer() && may_group_thousands(text) => {
                return Err(format!(
                    "in {text:?} the point may mark decimals or thousands; write the number without it"
                ));
            }
            Self::Number(Number::Bool) if matches!(text, "t" | "T") => Some(Value::Bool(true)),
            Self::Number(Number::Bool) if matches!(text, "f" | "F") => Some(Value::Bool(false)),
            Self::Number(_) | Self::Decimal { .. } => self.read_number(text),
            Self::Date => time_text::day(text),
            Self::Time(_) => time_text::time(text),
            Self::Timestamp { .. } => time_text::timestamp(text).or_else(|| self.read_number(text)),
            Self::Duration(_) => time_text::interval(text).or_else(|| self.read_number(text)),
            Self::Interval => time_text::interval(text),
            _ => None,
        };
        self.pack_read(value, whole, out)
    }

    /// An error quotes the text, where that differs from what was read.
    #[inline]
    fn pack_read(&self, value: Option<Value<'_>>, text: &str, out: &mut Vec<u8>) -> Packed {
        let packed = value.and_then(|value| self.pack_value(value, out).ok());
        packed.ok_or_else(|| match (self, value) {
            (Self::Timestamp { .. }, Some(count @ Value::Integer(_))) => self.misfit_of(count),
            _ => self.misfit(shown(text.as_bytes())),
        })
    }

    /// Text does not tell an integer from a float, so a float type rounds either.
    #[inline]
    fn read_number(&self, text: &str) -> Option<Value<'static>> {
        let number = match *self {
            Self::Number(to) if to.is_float() => {
                numbers::parse_float(to, text).map(|it| Value::Float(it, to))
            }
            _ if let Ok(integer) = text.parse() => Some(Value::Integer(integer)),
            _ => numbers::parse_decimal(text).map(|(digits, scale)| Value::Decimal(digits, scale)),
        };
        number.or_else(|| text.to_ascii_lowercase().parse().ok().map(Value::Bool))
    }

    fn is_integer(&self) -> bool {
        matches!(self, Self::Number(number) if !number.is_float())
            || matches!(self, Self::Decimal { scale: ..=0, .. })
    }
}

/// `15.000` is 15 in some countries, and 15,000 in others.
#[inline]
fn may_group_thousands(text: &str) -> bool {
    match text.trim_start_matches(['-', '+']).as_bytes() {
        [b'1'..=b'9', rest @ .., b'.', a, b, c] => {
            rest.len() <= 2 && rest.iter().chain([a, b, c]).all(u8::is_ascii_digit)
        }
        _ => false,
    }
}
