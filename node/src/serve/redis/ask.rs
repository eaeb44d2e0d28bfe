//! The commands that read one key, and how much of its value they need.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use lockstep_proto::Keys;
use lockstep_proto::v1::Transform;

use super::command::{Command, NOT_AN_INTEGER, integer, lower};
use crate::read::{MAX_FIELDS, presence};

/// More than a part of a reply takes beside its bytes.
const PART_BYTES: usize = 16;
/// For so few, it is not worth counting how many the list has.
const FEW_ITEMS: u64 = 1024;

pub enum Ask {
    Get,
    StringLength,
    Bytes(i64, i64),
    Type,
    TimeToLive,
    Field(Keys),
    Fields(Keys),
    HasField(Keys),
    Members {
        names: bool,
        values: bool,
    },
    MemberCount,
    Items(i64, i64),
    /// Redis minds a bad index only if the list exists.
    Item(Option<i64>),
    ItemCount,
}

impl Ask {
    /// `None` for any other command. The error is the reply.
    pub fn parse(name: &[u8], command: Command<'_>) -> Option<Result<Self, String>> {
        let (name, count) = (lower(name), command.rest().len());
        let names = || command.rest().skip(1).collect();
        let number = |position| command.rest().nth(position).and_then(integer);
        let ends =
            |make: fn(i64, i64) -> Self| number(1).zip(number(2)).map(|(first, last)| make(first, last));
        let (fits, ask) = match &*name {
            "get" => (count == 1, Some(Self::Get)),
            "strlen" => (count == 1, Some(Self::StringLength)),
            "getrange" => (count == 3, ends(Self::Bytes)),
            "type" => (count == 1, Some(Self::Type)),
            "ttl" | "pttl" => (count == 1, Some(Self::TimeToLive)),
            "hget" => (count == 2, Some(Self::Field(names()))),
            "hmget" => (count >= 2, Some(Self::Fields(names()))),
            "hexists" => (count == 2, Some(Self::HasField(names()))),
            "hgetall" | "hkeys" | "hvals" => {
                (count == 1, Some(Self::Members { names: name != "hvals", values: name != "hkeys" }))
            }
            "hlen" => (count == 1, Some(Self::MemberCount)),
            "lrange" => (count == 3, ends(Self::Items)),
            "lindex" => (count == 2, Some(Self::Item(number(1)))),
            "llen" => (count == 1, Some(Self::ItemCount)),
            _ => return None,
        };
        Some(match fits {
            true => ask.ok_or_else(|| NOT_AN_INTEGER.into()),
            false => Err(format!("ERR wrong number of arguments for '{name}' command")),
        })
    }

    fn fields(&self) -> Option<&Keys> {
        match self {
            Self::Field(names) | Self::Fields(names) | Self::HasField(names) => Some(names),
            _ => None,
        }
    }

    /// The most by which the reply is larger than the value.
    pub fn most_added_bytes(&self, value: &[u8]) -> usize {
        let framing = |parts: usize| (PART_BYTES * parts).min(3 * value.len());
        4 * PART_BYTES
            + match self {
                Self::Fields(names) => {
                    let mut counts: HashMap<&[u8], usize> = HashMap::new();
                    names.iter().for_each(|name| *counts.entry(name).or_default() += 1);
                    PART_BYTES * names.len() + value.len() * (counts.into_values().max().unwrap_or(1) - 1)
                }
                Self::Members { .. } | Self::Items(..) if value.len() < 1 << 16 => 3 * value.len(),
                Self::Members { .. } => framing(2 * count_parts(value)),
                &Self::Items(first, last)
                    if (first < 0) == (last < 0) && first.abs_diff(last) < FEW_ITEMS =>
                {
                    framing(first.abs_diff(last) as usize)
                }
                &Self::Items(first, last) => framing(item_range(first, last, count_parts(value)).len()),
                _ => 0,
            }
    }
}

/// Both ends are in the range, and a negative one counts from the end.
pub fn item_range(first: i64, last: i64, length: usize) -> Range<usize> {
    let place = |index: i64| if index < 0 { index + length as i64 } else { index };
    let end = place(last).saturating_add(1).clamp(0, length as i64);
    place(first).clamp(0, end) as usize..end as usize
}

/// The items of a JSON list or the members of an object, and 1 for none. Much quicker than parsing it.
fn count_parts(json: &[u8]) -> usize {
    let (mut parts, mut depth, mut is_quoted, mut bytes) = (1, 0, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            b',' if depth == 1 => parts += 1,
            _ => {}
        }
    }
    parts
}

/// A transform that leaves all that these commands need, so that the rest need not travel or become JSON.
pub fn narrowing(asks: &[Ask]) -> Option<Transform> {
    if asks.iter().all(|ask| matches!(ask, Ask::TimeToLive)) {
        return Some(presence());
    }
    let mut fields = BTreeSet::new();
    for ask in asks {
        for name in ask.fields().filter(|names| names.len() <= MAX_FIELDS)?.iter() {
            fields.insert(str::from_utf8(name).ok()?);
        }
    }
    (fields.len() <= MAX_FIELDS)
        .then(|| Transform { fields: fields.into_iter().map(String::from).collect(), ..Transform::default() })
}
