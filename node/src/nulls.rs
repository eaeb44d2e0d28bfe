//! What counts as null in a value, as readers of bytes get it.
//!
//! A build spells NaN and the infinities as text. Cells of a CSV, and values that were JSON already, stay as
//! their writer spelled them: `nan`, `<NA>`, or a bare `NaN`, which is not JSON. Only a rise is judged, so a
//! store in which such values mean something is not refused for having them.

use std::borrow::Cow;
use std::collections::HashMap;

use lockstep_rollout::Tally;
use lockstep_rows::cell::is_word_for_missing;
use lockstep_rows::json::{self, quote_non_finite, string_length};

pub fn count(value: &[u8], tally: &mut Tally) {
    let Ok(text) = str::from_utf8(value).map(str::trim_ascii) else { return tally.count(true, []) };
    let mut quoted = String::new();
    let members = text.starts_with('{').then(|| {
        members(text).or_else(|| {
            quote_non_finite(text, &mut quoted, &mut Vec::new());
            members(&quoted)
        })
    });
    let Some(members) = members.flatten() else {
        count_nested("", text, tally);
        return tally.count(!is_null(text), []);
    };
    members.iter().for_each(|(name, json)| count_nested(name, json, tally));
    let fields: Vec<_> = members.iter().map(|(name, json)| (&**name, !is_null(json))).collect();
    tally.count(fields.iter().any(|(_, is_filled)| *is_filled), fields);
}

/// Each member's JSON. `None` unless this is an object.
fn members(text: &str) -> Option<HashMap<Cow<'_, str>, &str>> {
    let mut members = HashMap::new();
    json::members(text.as_bytes(), |name, json| _ = members.insert(name, json)).ok()?;
    Some(members)
}

/// A name within a list or an object is null if it is so wherever it comes, as the score in a list of items.
fn count_nested(field: &str, json: &str, tally: &mut Tally) {
    if !json.starts_with(['[', '{']) {
        return;
    }
    let (mut names, mut parts) = (HashMap::<&str, bool>::new(), parts(json).peekable());
    while let Some(part) = parts.next() {
        if let (Part::Name(name), Some(value)) = (part, parts.peek()) {
            *names.entry(name).or_default() |= !matches!(value, Part::Missing);
        }
    }
    for (name, is_filled) in names {
        tally.count_nested(format!("{field}.{}", unquote(name)).trim_start_matches('.'), is_filled);
    }
}

/// Of JSON, or of text. A string may spell a whole vector.
fn is_null(json: &str) -> bool {
    let text = unquote(json);
    let text = text.trim_ascii();
    if text.starts_with(['[', '{']) && text.ends_with([']', '}']) {
        is_ruined(text)
    } else {
        matches!(Part::leaf(text), Part::Missing | Part::NotFinite)
    }
}

/// Whether a list or an object holds nothing, what is not finite, or a list of numbers with a gap: pandas and
/// PyArrow write NaN as null.
fn is_ruined(text: &str) -> bool {
    // The last three are about what follows the latest bracket.
    let (mut is_filled, mut has_number, mut has_gap, mut is_vector) = (false, false, false, false);
    for part in parts(text) {
        match part {
            Part::NotFinite => return true,
            Part::Close if is_vector && has_number && has_gap => return true,
            Part::Open => (has_number, has_gap, is_vector) = (false, false, true),
            Part::Close | Part::Name(_) => is_vector = false,
            Part::Missing => has_gap = true,
            Part::Number => (is_filled, has_number) = (true, true),
            Part::Other => (is_filled, is_vector) = (true, false),
        }
    }
    !is_filled
}

enum Part<'a> {
    Open,
    Close,
    /// Of a member.
    Name(&'a str),
    Missing,
    NotFinite,
    Number,
    Other,
}

impl Part<'_> {
    fn leaf(text: &str) -> Self {
        let is_not_finite =
            |word: &str| ["nan", "inf", "infinity"].iter().any(|it| word.eq_ignore_ascii_case(it));
        if is_not_finite(text.strip_prefix(['-', '+']).unwrap_or(text)) {
            Self::NotFinite
        } else if text.is_empty() || is_word_for_missing(text.as_bytes()) {
            Self::Missing
        } else if text.parse::<f64>().is_ok() {
            Self::Number
        } else {
            Self::Other
        }
    }
}

fn unquote(word: &str) -> Cow<'_, str> {
    json::text(word).unwrap_or(word.into())
}

/// Takes more than JSON, since NumPy, Python and Postgres each print a vector in their own way.
fn parts(mut text: &str) -> impl Iterator<Item = Part<'_>> {
    let is_gap = |letter: char| matches!(letter, '(' | ')' | ',' | ':' | ..=' ');
    let is_bracket = |letter: char| matches!(letter, '[' | ']' | '{' | '}');
    std::iter::from_fn(move || {
        text = text.trim_start_matches(is_gap);
        let length = match text.chars().next()? {
            '"' => string_length(text.as_bytes()),
            first if is_bracket(first) => 1,
            _ => text.find(|letter| is_gap(letter) || is_bracket(letter)).unwrap_or(text.len()),
        };
        let word;
        (word, text) = text.split_at(length);
        Some(match word {
            "[" | "{" => Part::Open,
            "]" | "}" => Part::Close,
            _ if text.trim_ascii_start().starts_with(':') => Part::Name(word),
            _ => Part::leaf(unquote(word).trim_ascii()),
        })
    })
}
