//! Replies about one value, which is a hash if it is a JSON object and a list if it is a JSON list.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use lockstep_proto::Keys;
use lockstep_rows::json;

use super::ask::{Ask, item_range};
use super::command::NOT_AN_INTEGER;
use super::reply::Replies;

const WRONG_TYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";

impl Replies {
    pub fn answer(&mut self, ask: &Ask, value: Option<&[u8]>) {
        if self.try_answer(ask, value).is_err() {
            self.error(WRONG_TYPE);
        }
    }

    /// Writes nothing before it has been through the whole value once, so a failure leaves no half reply.
    fn try_answer(&mut self, ask: &Ask, value: Option<&[u8]>) -> serde_json::Result<()> {
        let (bytes, object, list) =
            (value.unwrap_or_default(), value.unwrap_or(b"{}"), value.unwrap_or(b"[]"));
        match *ask {
            Ask::Get => self.value(value),
            Ask::StringLength => self.count(bytes.len()),
            Ask::Bytes(first, last) => self.value(Some(&bytes[byte_range(first, last, bytes.len())])),
            Ask::Type => self.line(b'+', value.map_or("none", type_of)),
            Ask::TimeToLive => self.integer(if value.is_some() { -1 } else { -2 }),
            Ask::Field(ref names) => find(object, names)?.for_each(|json| self.part(json)),
            Ask::Fields(ref names) => {
                let found = find(object, names)?;
                self.array(names.len());
                found.for_each(|json| self.part(json));
            }
            Ask::HasField(ref names) => self.count(find(object, names)?.flatten().count()),
            Ask::MemberCount => self.count(count_members(object)?),
            Ask::Members { names, values } => {
                let count = count_members(object)?;
                if names && values {
                    self.map(count)
                } else {
                    self.array(count)
                }
                members(object, |name, json| {
                    names.then(|| self.text(&name));
                    values.then(|| self.part(Some(json)));
                })?;
            }
            Ask::ItemCount => self.count(count_items(list)?),
            Ask::Items(first, last) => {
                let range = item_range(first, last, count_items(list)?);
                self.array(range.len());
                self.items(list, range)?;
            }
            Ask::Item(index) => match (count_items(list)? as i64, index) {
                (1.., None) => self.error(NOT_AN_INTEGER),
                (count, Some(index)) if (-count..count).contains(&index) => {
                    self.items(list, item_range(index, index, count as usize))?;
                }
                _ => self.value(None),
            },
        }
        Ok(())
    }

    /// A string without its quotes, and anything else as it is.
    fn part(&mut self, json: Option<&str>) {
        let text = json.map(|json| json::text(json).unwrap_or(json.into()));
        self.value(text.as_deref().map(str::as_bytes));
    }

    fn items(&mut self, list: &[u8], range: Range<usize>) -> serde_json::Result<()> {
        let mut positions = 0..;
        json::items(list, |json| {
            if positions.next().is_some_and(|position| range.contains(&position)) {
                self.part(Some(json));
            }
        })
    }
}

fn type_of(value: &[u8]) -> &'static str {
    match (count_members(value), count_items(value)) {
        (Ok(_), _) => "hash",
        (_, Ok(_)) => "list",
        _ => "string",
    }
}

/// A null is an absent field.
fn members<'a>(object: &'a [u8], mut each: impl FnMut(Cow<'a, str>, &'a str)) -> serde_json::Result<()> {
    json::members(object, |name, json| _ = (json != "null").then(|| each(name, json)))
}

fn find<'a>(object: &'a [u8], names: &'a Keys) -> serde_json::Result<impl Iterator<Item = Option<&'a str>>> {
    let mut found: HashMap<&[u8], _> = names.iter().map(|name| (name, None)).collect();
    members(object, |name, json| found.get_mut(name.as_bytes()).into_iter().for_each(|it| *it = Some(json)))?;
    Ok(names.iter().map(move |name| found[name]))
}

fn count_members(object: &[u8]) -> serde_json::Result<usize> {
    let mut count = 0;
    members(object, |_, _| count += 1).map(|()| count)
}

fn count_items(list: &[u8]) -> serde_json::Result<usize> {
    let mut count = 0;
    json::items(list, |_| count += 1).map(|()| count)
}

/// `GETRANGE` moves an end that lies before the start of the value to its first byte.
fn byte_range(first: i64, last: i64, length: usize) -> Range<usize> {
    if last < first && first < 0 { 0..0 } else { item_range(first, last.max(-(length as i64)), length) }
}
