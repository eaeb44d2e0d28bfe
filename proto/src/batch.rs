//! The batch messages of `read.proto`, written out so that keys and values share one buffer each.
//!
//! The requests for rows have the same fields, and are the same type here.

use bytes::{Buf, BufMut};
use prost::encoding::{self, DecodeContext, WireType, message, string};
use prost::{DecodeError, Message};

use crate::v1::{Gap, Origin, Partial, Pin, Transform};
use crate::{Keys, Values};

/// Field 2, length-delimited: where both messages keep their list.
const ITEM_KEY: u8 = 2 << 3 | WireType::LengthDelimited as u8;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct BatchGetRequest {
    pub store: String,
    pub keys: Keys,
    pub pin: Option<Pin>,
    pub transform: Option<Transform>,
    pub partial: Option<Partial>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct BatchGetResponse {
    pub origin: Option<Origin>,
    pub values: Values,
    pub gaps: Vec<Gap>,
}

impl Message for BatchGetRequest {
    fn encode_raw(&self, buf: &mut impl BufMut) {
        string::encode(1, &self.store, buf);
        self.keys.iter().for_each(|key| encode_item(key, buf));
        self.pin.iter().for_each(|pin| message::encode(3, pin, buf));
        self.transform.iter().for_each(|transform| message::encode(4, transform, buf));
        self.partial.iter().for_each(|partial| message::encode(5, partial, buf));
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        match tag {
            1 => string::merge(wire, &mut self.store, buf, context),
            // One key too many is enough for the refusal, and millions of empty ones would take memory.
            2 if self.keys.len() <= crate::MAX_BATCH_KEYS => {
                item_length(wire, buf).map(|length| self.keys.push_from(buf, length))
            }
            3 => message::merge(wire, self.pin.get_or_insert_default(), buf, context),
            4 => message::merge(wire, self.transform.get_or_insert_default(), buf, context),
            5 => message::merge(wire, self.partial.get_or_insert_default(), buf, context),
            _ => encoding::skip_field(wire, tag, buf, context),
        }
    }

    fn encoded_len(&self) -> usize {
        string::encoded_len(1, &self.store)
            + self.keys.iter().map(encoded_item_len).sum::<usize>()
            + self.pin.as_ref().map_or(0, |pin| message::encoded_len(3, pin))
            + self.transform.as_ref().map_or(0, |transform| message::encoded_len(4, transform))
            + self.partial.as_ref().map_or(0, |partial| message::encoded_len(5, partial))
    }

    fn clear(&mut self) {
        *self = Self::default();
    }
}

impl Message for BatchGetResponse {
    fn encode_raw(&self, buf: &mut impl BufMut) {
        self.origin.iter().for_each(|origin| message::encode(1, origin, buf));
        self.values.iter().for_each(|value| encode_item(value.unwrap_or_default(), buf));
        encoding::bool::encode_packed(3, self.values.found(), buf);
        message::encode_repeated(4, &self.gaps, buf);
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        match tag {
            1 => message::merge(wire, self.origin.get_or_insert_default(), buf, context),
            2 => item_length(wire, buf).map(|length| self.values.push_from(buf, length)),
            3 => encoding::bool::merge_repeated(wire, self.values.found_mut(), buf, context),
            4 => message::merge_repeated(wire, &mut self.gaps, buf, context),
            _ => encoding::skip_field(wire, tag, buf, context),
        }
    }

    fn encoded_len(&self) -> usize {
        self.origin.as_ref().map_or(0, |origin| message::encoded_len(1, origin))
            + self.values.iter().map(|value| encoded_item_len(value.unwrap_or_default())).sum::<usize>()
            + encoding::bool::encoded_len_packed(3, self.values.found())
            + message::encoded_len_repeated(4, &self.gaps)
    }

    fn clear(&mut self) {
        *self = Self::default();
    }
}

#[inline]
fn encode_item(item: &[u8], buf: &mut impl BufMut) {
    match item.len() {
        length @ ..0x80 => buf.put_slice(&[ITEM_KEY, length as u8]),
        length => {
            buf.put_u8(ITEM_KEY);
            encoding::encode_varint(length as u64, buf);
        }
    }
    buf.put_slice(item);
}

#[inline]
fn encoded_item_len(item: &[u8]) -> usize {
    1 + encoding::encoded_len_varint(item.len() as u64) + item.len()
}

#[inline]
#[allow(deprecated, reason = "prost has no other way to make a DecodeError")]
pub(crate) fn item_length(wire: WireType, buf: &mut impl Buf) -> Result<usize, DecodeError> {
    encoding::check_wire_type(WireType::LengthDelimited, wire)?;
    let length = usize::try_from(encoding::decode_varint(buf)?).ok();
    length.filter(|&length| length <= buf.remaining()).ok_or_else(|| DecodeError::new("buffer underflow"))
}
