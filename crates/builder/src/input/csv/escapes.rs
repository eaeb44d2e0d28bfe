//! Backslash escapes, as Postgres, MySQL and ClickHouse write them in delimited text.

use lockstep_rows::json;

pub(super) const NULL: &[u8] = b"\\N";
/// The line with which `pg_dump` ends a table.
pub(super) const END: &[u8] = b"\\.";

/// Where the first of these bytes stands that no backslash takes.
pub(super) fn find_unescaped(text: &[u8], wanted: [u8; 3]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(wanted[0], wanted[1], wanted[2], &text[at..])?;
        if !is_escaped(&text[..at]) {
            return Some(at);
        }
        at += 1;
    }
}

/// Whether the byte that follows this text is escaped.
pub(super) fn is_escaped(before: &[u8]) -> bool {
    before.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
}

pub(super) fn decode(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = memchr::memchr(b'\\', text).filter(|at| at + 1 < text.len()) {
        out.extend_from_slice(&text[..at]);
        let (byte, length) = match text[at + 1..] {
            [b'0'..=b'7', ..] => number(&text[at + 1..], 8, 3),
            [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                let (byte, length) = number(&text[at + 2..], 16, 2);
                (byte, length + 1)
            }
            _ => (letter(text[at + 1]), 1),
        };
        out.push(byte);
        text = &text[at + 1 + length..];
    }
    out.extend_from_slice(text);
}

fn letter(letter: u8) -> u8 {
    match letter {
        b'b' => 8,
        b't' => b'\t',
        b'n' => b'\n',
        b'v' => 11,
        b'f' => 12,
        b'r' => b'\r',
        other => other,
    }
}

/// The byte that the leading digits spell, and how many they are.
fn number(text: &[u8], radix: u32, most_digits: usize) -> (u8, usize) {
    let digits = text.iter().take(most_digits).map_while(|&byte| char::from(byte).to_digit(radix));
    digits.fold((0, 0), |(byte, length), digit| ((u32::from(byte) * radix + digit) as u8, length + 1))
}

/// What a cell says of whether its file has escapes.
pub(super) enum Evidence {
    None,
    For,
    Against,
}

pub(super) fn evidence(cell: &[u8]) -> Evidence {
    let (mut bytes, mut found) = (cell.iter(), Evidence::None);
    while bytes.any(|&byte| byte == b'\\') {
        match bytes.next() {
            Some(b'n' | b'r' | b't' | b'\\' | b'\'') => found = Evidence::For,
            // Databases write these too, but more seldom than a path has them.
            Some(b'b' | b'f' | b'v' | b'0' | b'Z') | None => {}
            Some(_) if cell == NULL || cell == END => {}
            Some(_) => return Evidence::Against,
        }
    }
    match (found, cell) {
        (Evidence::For, [b'{' | b'[', ..]) if has_only_jsons_escapes(cell) => Evidence::None,
        (found, _) => found,
    }
}

/// Whether a cell is JSON as it stands, and would be none once it is decoded.
fn has_only_jsons_escapes(cell: &[u8]) -> bool {
    let (is_json, mut decoded) = (|text: &[u8]| str::from_utf8(text).is_ok_and(json::is_valid), Vec::new());
    decode(cell, &mut decoded);
    is_json(cell) && !is_json(&decoded)
}
