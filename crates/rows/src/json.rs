//! One level of a JSON value, part by part. Nothing is kept of a part, since there may be millions.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Result;
use serde_json::value::RawValue;

use crate::cell::{self, MAX_DEPTH, TOO_DEEP};

pub const HALF_A_PAIR: &str = "a string has half a surrogate pair";

/// A string that is borrowed unless it has escapes.
#[derive(Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// Calls `each` with every member's name and JSON. Fails, perhaps after some calls, if this is no object.
pub fn members<'a>(object: &'a [u8], each: impl FnMut(Cow<'a, str>, &'a str)) -> Result<()> {
    let mut json = serde_json::Deserializer::from_slice(object);
    json.deserialize_map(Members(each)).and_then(|()| json.end())
}

/// Calls `each` with every item's JSON. Fails, perhaps after some calls, if this is no list.
pub fn items<'a>(list: &'a [u8], each: impl FnMut(&'a str)) -> Result<()> {
    let mut json = serde_json::Deserializer::from_slice(list);
    json.deserialize_seq(Items(each)).and_then(|()| json.end())
}

/// Appends a list of some of a list's items, as they were written.
pub fn slice(list: &[u8], kept: std::ops::Range<usize>, out: &mut Vec<u8>) -> Result<()> {
    let mut position = 0;
    out.push(b'[');
    items(list, |item| {
        if kept.contains(&position) {
            out.extend((position > kept.start).then_some(b','));
            out.extend_from_slice(item.as_bytes());
        }
        position += 1;
    })?;
    out.push(b']');
    Ok(())
}

/// A string's text; `None` for other JSON, and for a string with half a surrogate pair.
pub fn text(json: &str) -> Option<Cow<'_, str>> {
    json.starts_with('"').then(|| serde_json::from_str(json).ok()).flatten().map(|Text(text)| text)
}

pub fn is_valid(text: &str) -> bool {
    serde_json::from_str::<&RawValue>(text).is_ok()
}

/// Python writes `NaN` and `Infinity` bare, which is not JSON. In quotes they are what other formats give.
/// `bare` gets the place of each in `quoted`.
pub fn quote_non_finite(mut text: &str, quoted: &mut String, bare: &mut Vec<usize>) {
    while let Some(first) = text.chars().next() {
        let word = ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| text.starts_with(word));
        let length = word
            .map_or(if first == '"' { string_length(text.as_bytes()) } else { first.len_utf8() }, str::len);
        let quote = if word.is_some() { "\"" } else { "" };
        bare.extend(word.map(|_| quoted.len()));
        quoted.extend([quote, &text[..length], quote]);
        text = &text[length..];
    }
}

/// Appends valid JSON without white space, and with strings escaped in one way.
pub fn compact(json: &str, out: &mut Vec<u8>) -> std::result::Result<(), String> {
    let (mut at, mut depth) = (0, 0usize);
    while let Some(&byte) = json.as_bytes().get(at) {
        match byte {
            b'"' => {
                let string = &json[at..at + string_length(&json.as_bytes()[at..])];
                match string.contains('\\') {
                    true => _ = cell::json(out, &text(string).ok_or(HALF_A_PAIR)?),
                    false => out.extend_from_slice(string.as_bytes()),
                }
                at += string.len();
                continue;
            }
            b'[' | b'{' if depth == MAX_DEPTH => return Err(TOO_DEEP.into()),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if !byte.is_ascii_whitespace() {
            out.push(byte);
        }
        at += 1;
    }
    Ok(())
}

/// The length of the JSON string at the start of `json`, with its quotes; all of `json` if it does not end.
#[inline]
pub fn string_length(json: &[u8]) -> usize {
    let mut at = 1;
    while let Some(found) = json.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if json[at + found] == b'"' {
            return at + found + 1;
        }
        at += found + 2;
    }
    json.len()
}

struct Members<F>(F);

impl<'de, F: FnMut(Cow<'de, str>, &'de str)> Visitor<'de> for Members<F> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut object: A) -> std::result::Result<(), A::Error> {
        while let Some((Text(name), value)) = object.next_entry::<_, &RawValue>()? {
            self.0(name, value.get());
        }
        Ok(())
    }
}

struct Items<F>(F);

impl<'de, F: FnMut(&'de str)> Visitor<'de> for Items<F> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> std::result::Result<(), A::Error> {
        while let Some(item) = list.next_element::<&RawValue>()? {
            self.0(item.get());
        }
        Ok(())
    }
}
