//! One command's words.

use std::ops::Range;

pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

#[derive(Clone, Copy)]
pub struct Command<'a> {
    pub bytes: &'a [u8],
    pub arguments: &'a [Range<usize>],
}

impl<'a> Command<'a> {
    /// The arguments after the command's name.
    pub fn rest(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.arguments.iter().skip(1).map(move |range| &self.bytes[range.clone()])
    }

    pub fn name(self) -> Option<&'a [u8]> {
        self.arguments.first().map(|range| &self.bytes[range.clone()])
    }
}

/// As strict as Redis: no `+`, and no zeros in front.
pub fn integer(word: &[u8]) -> Option<i64> {
    let is_plain = matches!(word, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    str::from_utf8(word).ok().filter(|_| is_plain)?.parse().ok()
}

/// For comparing with known words, and for messages.
pub fn lower(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(64)]).to_ascii_lowercase()
}
