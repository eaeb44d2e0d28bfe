//! Part of a value. What is kept is copied as it was written, so no number loses a digit.

use std::collections::HashMap;

use lockstep_proto::v1::{Range, Transform};
use lockstep_proto::{Keys, Values};
use lockstep_rows::json;
use tonic::Status;

pub const MAX_FIELDS: usize = 256;

pub fn show_key(key: &[u8]) -> String {
    format!("\"{}\"", key[..key.len().min(80)].escape_ascii())
}

pub fn check(transform: &Transform) -> Result<(), Status> {
    if transform.bytes.is_some() && (transform.items.is_some() || !transform.fields.is_empty()) {
        return Err(Status::invalid_argument("a byte range cannot be combined with fields or items"));
    }
    if transform.fields.len() > MAX_FIELDS {
        return Err(Status::invalid_argument(format!("a transform names at most {MAX_FIELDS} fields")));
    }
    Ok(())
}

/// A transform, prepared for many values. What it keeps is never larger than the value.
pub struct Cut<'a> {
    transform: &'a Transform,
    /// Where each field is first named.
    positions: HashMap<&'a str, usize>,
}

impl<'a> Cut<'a> {
    pub fn new(transform: &'a Transform) -> Self {
        let names = transform.fields.iter().enumerate().rev();
        Self { transform, positions: names.map(|(position, name)| (name.as_str(), position)).collect() }
    }

    /// What is kept of a value of this size, if the size alone tells.
    pub fn kept_bytes(&self, bytes: usize) -> Option<usize> {
        let Transform { fields, items, bytes: range } = self.transform;
        (fields.is_empty() && items.is_none()).then(|| within(bytes, range.unwrap_or_default()).len())
    }

    /// Gives a part of `value`, or `out` filled anew.
    pub fn apply<'v>(&self, key: &[u8], value: &'v [u8], out: &'v mut Vec<u8>) -> Result<&'v [u8], Status> {
        out.clear();
        let (outcome, shape) = match self.transform {
            Transform { fields, .. } if !fields.is_empty() => (self.pick(value, out), "object"),
            Transform { items: Some(range), .. } => (slice(value, *range, out), "list"),
            Transform { bytes, .. } => return Ok(&value[within(value.len(), bytes.unwrap_or_default())]),
        };
        outcome.map(|()| &out[..]).map_err(|_| {
            let key = show_key(key);
            Status::invalid_argument(format!(
                "the transform needs a JSON {shape}, and the value of {key} is none"
            ))
        })
    }

    pub fn apply_all(&self, keys: &Keys, whole: &Values) -> Result<Values, Status> {
        let (mut values, mut part) = (Values::default(), Vec::new());
        values.reset(whole.len());
        for (position, (key, value)) in keys.iter().zip(whole.iter()).enumerate() {
            if let Some(value) = value {
                values.set(position, self.apply(key, value, &mut part)?);
            }
        }
        Ok(values)
    }

    fn pick(&self, object: &[u8], out: &mut Vec<u8>) -> serde_json::Result<()> {
        let mut found = vec![None; self.transform.fields.len()];
        json::members(object, |name, value| {
            self.positions.get(&*name).into_iter().for_each(|&position| found[position] = Some(value));
        })?;
        out.push(b'{');
        let found = self.transform.fields.iter().zip(found).filter_map(|(name, value)| Some((name, value?)));
        for (count, (name, value)) in found.enumerate() {
            out.extend((count > 0).then_some(b','));
            serde_json::to_writer(&mut *out, name)?;
            out.push(b':');
            match self.transform.items.filter(|_| value.starts_with('[')) {
                Some(range) => slice(value.as_bytes(), range, out)?,
                None => out.extend_from_slice(value.as_bytes()),
            }
        }
        out.push(b'}');
        Ok(())
    }
}

fn within(length: usize, Range { offset, limit }: Range) -> std::ops::Range<usize> {
    let start = offset.min(length as u64);
    start as usize..start.saturating_add(limit.unwrap_or(u64::MAX)).min(length as u64) as usize
}

fn slice(list: &[u8], range: Range, out: &mut Vec<u8>) -> serde_json::Result<()> {
    let (kept, mut position) = (within(usize::MAX, range), 0);
    out.push(b'[');
    json::items(list, |item| {
        if kept.contains(&position) {
            out.extend((position > kept.start).then_some(b','));
            out.extend_from_slice(item.as_bytes());
        }
        position += 1;
    })?;
    out.push(b']');
    Ok(())
}
