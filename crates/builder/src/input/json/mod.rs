//! JSON Lines, and one array of objects. Numbers keep their digits.

mod layout;

use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use lockstep_rows::json::{self, HALF_A_PAIR, Text, string_length};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::error::Category;
use serde_json::value::RawValue;

use super::blocks::{Block, Blocks, NOT_UTF8, count_lines, last_line_end, split_line};
use super::{Context, Source, lock, strays};
use crate::Error;
use crate::cell::{self, Cell, Kind};
use crate::record::collect::Collector;
use crate::record::key::PANDAS_ADVICE;
use crate::record::layout::{Layout, MAX_COLUMNS};
use crate::record::schema::Schema;
use crate::record::unseen::UnseenColumns;
use crate::sort::Origin;

const CACHED_LAYOUTS: usize = 32;

pub(super) struct Documents {
    blocks: Mutex<Blocks>,
    context: Context,
    is_array: bool,
    /// Whether the array's last block was handed out.
    saw_end: AtomicBool,
    /// In a typed build, the layout of a row that has every field.
    typed: Option<Layout>,
}

/// The layout for each list of field names that a block's rows had.
type Layouts = Vec<(Vec<String>, Result<Layout, String>)>;

impl Documents {
    pub fn open(mut blocks: Blocks, context: Context, schema: &mut Schema) -> Result<Self, Error> {
        let typed = layout::of_full_row(&context).map_err(|cause| context.error(cause))?;
        if let Some(layout) = &typed {
            layout.describe(schema, |_, _, _| {});
        }
        let text = blocks.peek().map_err(|error| context.error(error))?;
        let after_bracket = text.trim_ascii_start().strip_prefix(b"[").map(|rest| text.len() - rest.len());
        blocks.skip(after_bracket.unwrap_or(0));
        let is_array = after_bracket.is_some();
        Ok(Self { blocks: Mutex::new(blocks), context, is_array, saw_end: AtomicBool::new(false), typed })
    }

    fn lines(&self, block: &Block, collector: &mut Collector<'_>) -> Result<(), Error> {
        let (mut rest, mut layouts) = (&block.text[..], Layouts::new());
        for line in block.line.. {
            let text;
            (text, rest) = split_line(rest);
            // Files that were joined keep their byte-order marks.
            let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
            if !matches!(text.trim_ascii(), [] | [0x1a]) {
                self.row(text, line, &mut layouts, collector)?;
            }
            if rest.is_empty() {
                break;
            }
        }
        Ok(())
    }

    fn items(&self, block: &Block, collector: &mut Collector<'_>) -> Result<(), Error> {
        let (mut rest, mut line, mut layouts) = (&block.text[..], block.line, Layouts::new());
        while let Some(end) = item_end(rest) {
            let (item, closes) = (rest[..end].trim_ascii_start(), rest[end] != b',');
            let first_line = line + count_lines(&rest[..end - item.len()]);
            (line, rest) = (first_line + count_lines(item), &rest[end + 1..]);
            if !(closes && item.is_empty()) {
                self.row(item, first_line, &mut layouts, collector)?;
            }
            if closes && rest.trim_ascii().is_empty() && (block.is_last || rest.is_empty()) {
                return Ok(());
            } else if closes {
                let cause = "text follows the end of the array; write one array, or one object on each line";
                return Err(collector.fatal(Origin::new(self.context.number, line), cause));
            }
        }
        if block.is_last { Err(self.never_closed()) } else { Ok(()) }
    }

    fn never_closed(&self) -> Error {
        self.context.error("its array never closes; was the file cut short?")
    }

    /// For JSON that is not rows.
    fn advice(&self) -> String {
        if strays::is_description(&self.context.url) { String::new() } else { format!("; {PANDAS_ADVICE}") }
    }

    fn row(
        &self,
        text: &[u8],
        line: u64,
        layouts: &mut Layouts,
        collector: &mut Collector<'_>,
    ) -> Result<(), Error> {
        let unseen = &collector.shared.unseen;
        collector.record(Origin::new(self.context.number, line), self.typed.is_none(), |key, value| {
            let text = str::from_utf8(text).map_err(|_| NOT_UTF8)?;
            let (mut quoted, mut bare) = (String::new(), Vec::new());
            let Fields(fields) = match serde_json::from_str(text) {
                Ok(fields) => fields,
                Err(error) => {
                    json::quote_non_finite(text, &mut quoted, &mut bare);
                    serde_json::from_str(&quoted).map_err(|_| describe(&error, &self.advice()))?
                }
            };
            let is_same = |names: &[String]| {
                names.iter().map(String::as_str).eq(fields.iter().map(|(name, _)| &*name.0))
            };
            let known = layouts.iter().position(|(names, _)| is_same(names)).unwrap_or_else(|| {
                layouts.truncate(CACHED_LAYOUTS);
                let names: Vec<_> = fields.iter().map(|(name, _)| name.0.to_string()).collect();
                let layout = self.layout_of(&names, unseen);
                layouts.push((names, layout));
                layouts.len() - 1
            });
            let layout = layouts[known].1.as_ref().map_err(|cause| {
                let are_nested = fields.iter().all(|(_, json)| json.get().starts_with(['{', '[']));
                if are_nested && !fields.is_empty() {
                    format!("{cause}{}", self.advice())
                } else {
                    cause.clone()
                }
            })?;
            let was_bare = |json: &str| {
                bare.binary_search(&json.as_ptr().addr().wrapping_sub(quoted.as_ptr().addr())).is_ok()
            };
            let read = |column: usize, out: &mut Vec<u8>| match fields.get(column) {
                Some((_, json)) if was_bare(json.get()) => {
                    write_cell(json.get(), out).map(|_| Kind::NotFinite)
                }
                Some((_, json)) => write_cell(json.get(), out),
                None => Ok(cell::null(out)),
            };
            layout.assemble(key, value, read, |column, kind, out| {
                Some(kind.pack_cell(fields.get(column)?.1.get().as_bytes(), Kind::Json, out))
            })
        })
    }

    fn layout_of(&self, names: &[String], unseen: &UnseenColumns) -> Result<Layout, String> {
        let layout = layout::of_row(&self.context, names, unseen)?;
        if layout.row_type() != self.typed.as_ref().and_then(Layout::row_type) {
            return Err(
                "its fields are not spelled as in --value; a typed build needs the exact names".into()
            );
        }
        Ok(layout)
    }
}

impl Source for Documents {
    fn layout(&mut self) -> Option<&mut Layout> {
        self.typed.as_mut()
    }

    fn work(&self, collector: &mut Collector<'_>) -> Result<bool, Error> {
        let (mut claim, mut blocks) = (collector.claim(), lock(&self.blocks));
        let block = blocks.next(&mut claim, if self.is_array { last_item_end } else { last_line_end });
        let is_last = block.as_ref().map_or(true, |block| block.as_ref().is_none_or(|block| block.is_last));
        let saw_end = self.saw_end.fetch_or(is_last, Relaxed);
        drop(blocks);
        match block.map_err(|error| self.context.error(error))? {
            Some(block) if self.is_array => self.items(&block, collector).map(|()| true),
            Some(block) => self.lines(&block, collector).map(|()| true),
            None if self.is_array && !saw_end => Err(self.never_closed()),
            None => Ok(false),
        }
    }
}

/// The position of the comma or bracket that ends the array item at the start of `text`.
fn item_end(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0usize);
    loop {
        match text.get(at)? {
            b'"' => at += string_length(&text[at..]) - 1,
            b',' | b']' if depth == 0 => return Some(at),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        at += 1;
    }
}

/// Cuts after a comma, so that the closing bracket is always in the last block.
fn last_item_end(text: &[u8]) -> Option<usize> {
    let mut end = 0;
    while let Some(length) = item_end(&text[end..]).filter(|length| text[end + length] == b',') {
        end += length + 1;
    }
    (end > 0).then_some(end)
}

fn describe(error: &serde_json::Error, advice: &str) -> String {
    let message = error.to_string();
    let cause: String = message.split(" at line ").next().unwrap_or_default().chars().take(200).collect();
    let hint = match error.classify() {
        Category::Eof => format!("; each object must be on one line, or all in one array{advice}"),
        Category::Data => advice.into(),
        _ => String::new(),
    };
    format!("it is not a JSON object: {cause}, at character {}{hint}", error.column())
}

fn write_cell(json: &str, out: &mut Vec<u8>) -> Cell {
    Ok(match json.as_bytes()[0] {
        b'n' => cell::null(out),
        b'"' => cell::raw(out, json::text(json).ok_or(HALF_A_PAIR)?.as_bytes(), Kind::Text),
        b'-' | b'0'..=b'9' => cell::raw(out, json.as_bytes(), Kind::Float(f64::MANTISSA_DIGITS)),
        _ => json::compact(json, out).map(|()| Kind::Json)?,
    })
}

/// An object's members in their order, with the values unparsed.
struct Fields<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(8)))
    }
}

impl<'de> Visitor<'de> for Fields<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some(member) = members.next_entry()? {
            if self.0.len() == MAX_COLUMNS {
                return Err(serde::de::Error::custom("it has more than 65,536 fields"));
            }
            self.0.push(member);
        }
        Ok(self)
    }
}
