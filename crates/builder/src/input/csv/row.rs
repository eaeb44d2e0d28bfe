//! The syntax of delimited text.
//!
//! Strict, where the usual parsers guess: a quote that is left open or closed too early is an error, since
//! guessing turns many rows into one cell.

use memchr::{memchr, memchr2, memchr3};

use super::escapes;
use crate::input::Quotes;
use crate::input::blocks::{count_lines, last_line_end};

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub delimiter: u8,
    pub quotes: Quotes,
    /// A space follows each delimiter, as people type it, and is not part of the cell.
    pub padded: bool,
}

/// A cell's text within its quotes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Field<'a> {
    pub text: &'a [u8],
    pub is_quoted: bool,
    has_escapes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    OpenQuote,
    TextAfterQuote,
}

pub(super) struct Row {
    /// With the line break.
    pub bytes: usize,
    pub lines: u64,
    pub fault: Option<Fault>,
}

impl Dialect {
    pub fn has_quotes(self) -> bool {
        matches!(self.quotes, Quotes::Double | Quotes::Backslash)
    }

    /// Where the quote at `text[0]` is closed, and whether anything is escaped before that.
    #[inline]
    fn closing_quote(self, text: &[u8]) -> Option<(usize, bool)> {
        let (mut at, mut has_escapes) = (1, false);
        loop {
            let rest = text.get(at..)?;
            at += if self.quotes == Quotes::Backslash {
                memchr2(b'"', b'\\', rest)
            } else {
                memchr(b'"', rest)
            }?;
            if text[at] == b'"' && text.get(at + 1) != Some(&b'"') {
                return Some((at, has_escapes));
            }
            (at, has_escapes) = (at + 2, true);
        }
    }

    fn starts_cell(self, before: &[u8]) -> bool {
        match *before {
            [] | [.., b'\n' | b'\r'] => true,
            [.., last, b' '] if self.padded => last == self.delimiter,
            [.., last] => last == self.delimiter,
        }
    }

    /// Where the last whole row ends, in text that starts with a row.
    pub fn last_row_end(self, text: &[u8]) -> Option<usize> {
        if self.quotes == Quotes::Escapes {
            let mut ends = memchr::memchr2_iter(b'\n', b'\r', text).rev();
            return ends.find(|&at| !escapes::is_escaped(&text[..at])).map(|at| at + 1);
        }
        let (mut end, mut at) = (None, 0);
        loop {
            let quote = memchr(b'"', &text[at..]).filter(|_| self.has_quotes()).map(|found| at + found);
            end = last_line_end(&text[at..quote.unwrap_or(text.len())]).map(|found| at + found).or(end);
            let Some(quote) = quote else { return end };
            at = quote + 1;
            if self.starts_cell(&text[..quote]) {
                let Some((length, _)) = self.closing_quote(&text[quote..]) else { return end };
                at += length;
            }
        }
    }

    /// Splits the row at the start of `text`, keeping at most `max_fields` of its cells.
    #[inline]
    pub fn split<'a>(self, text: &'a [u8], fields: &mut Vec<Field<'a>>, max_fields: usize) -> Row {
        let mut row = Row { bytes: 0, lines: 1, fault: None };
        fields.clear();
        loop {
            let mut rest = &text[row.bytes..];
            let mut quoted = None;
            if rest.first() == Some(&b'"') && self.has_quotes() {
                let Some((close, has_escapes)) = self.closing_quote(rest) else {
                    return Row { bytes: text.len(), fault: Some(Fault::OpenQuote), ..row };
                };
                quoted = Some(Field { text: &rest[1..close], is_quoted: true, has_escapes });
                if memchr2(b'\n', b'\r', &rest[1..close]).is_some() {
                    row.lines += count_lines(&rest[1..close]);
                }
                row.bytes += close + 1;
                rest = &rest[close + 1..];
            }
            let length = if self.quotes == Quotes::Escapes {
                let length =
                    escapes::find_unescaped(rest, [self.delimiter, b'\n', b'\r']).unwrap_or(rest.len());
                row.lines += count_lines(&rest[..length]);
                length
            } else {
                memchr3(self.delimiter, b'\n', b'\r', rest).unwrap_or(rest.len())
            };
            if quoted.is_some() && length > 0 {
                row.fault = Some(Fault::TextAfterQuote);
            }
            if fields.len() < max_fields {
                fields.push(quoted.unwrap_or(Field {
                    text: &rest[..length],
                    is_quoted: false,
                    has_escapes: false,
                }));
            }
            row.bytes += length;
            match rest[length..] {
                [] => return row,
                [b'\r', b'\n', ..] => return Row { bytes: row.bytes + 2, ..row },
                [b'\r' | b'\n', ..] => return Row { bytes: row.bytes + 1, ..row },
                [_, b' ', ..] if self.padded => row.bytes += 2,
                _ => row.bytes += 1,
            }
        }
    }

    /// Appends a cell's text without its escapes.
    #[inline]
    pub fn unescape(self, field: Field<'_>, out: &mut Vec<u8>) {
        if self.quotes == Quotes::Escapes {
            return escapes::decode(field.text, out);
        }
        if !field.has_escapes {
            return out.extend_from_slice(field.text);
        }
        let (mut rest, has_backslashes) = (field.text, self.quotes == Quotes::Backslash);
        while let Some(&first) = rest.first() {
            let (byte, length) = match *rest {
                [b'"', escaped @ (b'"' | b'\\'), ..] => (escaped, 2),
                // MySQL escapes a line break too.
                [b'\\', escaped @ (b'"' | b'\\' | b'\n'), ..] if has_backslashes => (escaped, 2),
                _ => (first, 1),
            };
            out.push(byte);
            rest = &rest[length..];
        }
    }
}
