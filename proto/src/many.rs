//! The messages of `ReadMany`, written out so that decoding them takes bounded memory.

use bytes::{Buf, BufMut};
use prost::encoding::{self, DecodeContext, WireType, message};
use prost::{DecodeError, Message};

use crate::MAX_READS;
use crate::batch::item_length;
use crate::v1::{TableAnswer, TableRead};

macro_rules! list_message {
    ($name:ident, $field:ident, $item:ty) => {
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct $name {
            pub $field: Vec<$item>,
        }

        impl Message for $name {
            fn encode_raw(&self, buf: &mut impl BufMut) {
                message::encode_repeated(1, &self.$field, buf);
            }

            fn merge_field(
                &mut self,
                tag: u32,
                wire: WireType,
                buf: &mut impl Buf,
                context: DecodeContext,
            ) -> Result<(), DecodeError> {
                // One too many is enough for the refusal.
                if tag != 1 || self.$field.len() > MAX_READS {
                    return encoding::skip_field(wire, tag, buf, context);
                }
                // Keys and values reserve what remains of their buffer, so each item gets only its own part.
                let length = item_length(wire, buf)?;
                self.$field.push(Message::decode(buf.take(length))?);
                Ok(())
            }

            fn encoded_len(&self) -> usize {
                message::encoded_len_repeated(1, &self.$field)
            }

            fn clear(&mut self) {
                self.$field.clear();
            }
        }
    };
}

list_message!(ReadManyRequest, reads, TableRead);
list_message!(ReadManyResponse, answers, TableAnswer);
