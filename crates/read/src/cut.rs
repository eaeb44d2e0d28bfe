//! Part of a value. What is kept is copied as it was written, so no number loses a digit.

use std::collections::HashMap;
use std::ops::Range;

use lockstep_proto::v1::{self, Transform};
use lockstep_rows::{cell, json};
use tonic::Status;

pub const MAX_FIELDS: usize = 256;

/// Why a sound value cannot be given in the form that was asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    NoObject,
    NoList,
    MalformedRow(String),
    OtherLength { stored: usize, given: usize },
}

impl Refusal {
    pub fn of_key(&self, key: &[u8]) -> Status {
        let key = format!("\"{}\"", key[..key.len().min(80)].escape_ascii());
        let needs = |shape| format!("the transform needs a JSON {shape}, and the value of {key} is not one");
        Status::invalid_argument(match self {
            Self::NoObject => needs("object"),
            Self::NoList => needs("list"),
            Self::MalformedRow(cause) => format!("the row of {key}: {cause}"),
            Self::OtherLength { stored, given } => {
                format!("the row of {key}: {}", other_length(*stored, *given))
            }
        })
    }
}

pub(crate) fn other_length(stored: usize, given: usize) -> String {
    format!("the stored vector has {stored} numbers, and the given one has {given}")
}

/// A transform, prepared for many values. What it keeps is never larger than the value.
pub enum Cut<'a> {
    /// `positions` says where each field is first named.
    Fields {
        names: &'a [String],
        positions: HashMap<&'a str, usize>,
        items: Option<Range<usize>>,
    },
    Items(Range<usize>),
    Bytes(Range<usize>),
}

pub(crate) fn range_of(range: Option<v1::Range>) -> Range<usize> {
    let v1::Range { offset, limit } = range.unwrap_or_default();
    offset as usize..offset.saturating_add(limit.unwrap_or(u64::MAX)) as usize
}

impl<'a> Cut<'a> {
    pub fn new(Transform { fields: names, items, bytes, .. }: &'a Transform) -> Self {
        match items.map(|_| range_of(*items)) {
            items if !names.is_empty() => {
                let positions = names.iter().enumerate().rev().map(|(at, name)| (&**name, at)).collect();
                Self::Fields { names, positions, items }
            }
            Some(items) => Self::Items(items),
            None => Self::Bytes(range_of(*bytes)),
        }
    }

    /// Gives a part of `value`, or `out` filled anew.
    pub fn apply<'v>(&self, value: &'v [u8], out: &'v mut Vec<u8>) -> Result<&'v [u8], Refusal> {
        out.clear();
        match self {
            Self::Bytes(kept) => return Ok(&value[within(kept, value.len())]),
            Self::Items(kept) => json::slice(value, kept.clone(), out).map_err(|_| Refusal::NoList)?,
            Self::Fields { names, positions, items } => {
                pick(value, names, positions, items, out).map_err(|_| Refusal::NoObject)?
            }
        }
        Ok(out)
    }
}

pub(crate) fn within(kept: &Range<usize>, length: usize) -> Range<usize> {
    kept.start.min(length)..kept.end.min(length)
}

fn pick(
    object: &[u8],
    names: &[String],
    positions: &HashMap<&str, usize>,
    items: &Option<Range<usize>>,
    out: &mut Vec<u8>,
) -> serde_json::Result<()> {
    let mut found = vec![None; names.len()];
    json::members(object, |name, value| {
        positions.get(&*name).into_iter().for_each(|&position| found[position] = Some(value));
    })?;
    out.push(b'{');
    for (name, value) in names.iter().zip(found).filter_map(|(name, value)| Some((name, value?))) {
        cell::member(out, name);
        match items.clone().filter(|_| value.starts_with('[')) {
            Some(kept) => json::slice(value.as_bytes(), kept, out)?,
            None => out.extend_from_slice(value.as_bytes()),
        }
    }
    out.push(b'}');
    Ok(())
}
