//! Part of a value. What is kept is copied as it was written, so no number loses a digit.

use std::collections::HashMap;

use lockstep_proto::v1::{Range, Transform};
use lockstep_proto::{Keys, Values};
use serde_json::value::RawValue;
use tonic::Status;

const MAX_FIELDS: usize = 256;

pub fn check(transform: &Transform) -> Result<(), Status> {
    if transform.bytes.is_some() && (transform.items.is_some() || !transform.fields.is_empty()) {
        return Err(Status::invalid_argument("a byte range cannot be combined with fields or items"));
    }
    if transform.fields.len() > MAX_FIELDS {
        return Err(Status::invalid_argument(format!("a transform names at most {MAX_FIELDS} fields")));
    }
    Ok(())
}

pub fn apply_all(transform: &Transform, keys: &Keys, values: &mut Values) -> Result<(), Status> {
    let (whole, mut part) = (std::mem::take(values), Vec::new());
    values.reset(whole.len());
    for (position, value) in whole.iter().enumerate() {
        if let Some(value) = value {
            part.clear();
            apply(transform, keys.get(position), value, &mut part)?;
            values.set(position, &part);
        }
    }
    Ok(())
}

pub fn apply(transform: &Transform, key: &[u8], value: &[u8], out: &mut Vec<u8>) -> Result<(), Status> {
    let (outcome, shape) = match transform {
        Transform { fields, items, .. } if !fields.is_empty() => (pick(value, fields, *items, out), "object"),
        Transform { items: Some(range), .. } => (slice(value, *range, out), "list"),
        Transform { bytes, .. } => {
            out.extend_from_slice(within(value, bytes.unwrap_or_default()));
            return Ok(());
        }
    };
    outcome.map_err(|_| {
        let key = key[..key.len().min(80)].escape_ascii();
        Status::invalid_argument(format!(
            "the transform needs a JSON {shape}, and the value of \"{key}\" is none"
        ))
    })
}

fn within<T>(all: &[T], Range { offset, limit }: Range) -> &[T] {
    let rest = &all[offset.min(all.len() as u64) as usize..];
    &rest[..limit.unwrap_or(u64::MAX).min(rest.len() as u64) as usize]
}

fn slice(list: &[u8], range: Range, out: &mut Vec<u8>) -> serde_json::Result<()> {
    let items: Vec<&RawValue> = serde_json::from_slice(list)?;
    serde_json::to_writer(out, within(&items, range))
}

fn pick(object: &[u8], names: &[String], items: Option<Range>, out: &mut Vec<u8>) -> serde_json::Result<()> {
    let mut fields: HashMap<String, &RawValue> = serde_json::from_slice(object)?;
    out.push(b'{');
    for (count, (name, value)) in names.iter().filter_map(|name| fields.remove_entry(name)).enumerate() {
        out.extend((count > 0).then_some(b','));
        serde_json::to_writer(&mut *out, &name)?;
        out.push(b':');
        match items.filter(|_| value.get().starts_with('[')) {
            Some(range) => slice(value.get().as_bytes(), range, out)?,
            None => out.extend_from_slice(value.get().as_bytes()),
        }
    }
    out.push(b'}');
    Ok(())
}
