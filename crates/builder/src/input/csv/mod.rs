//! CSV and TSV. Every cell is text.

mod doubts;
mod escapes;
mod header;
mod row;

use std::sync::Mutex;

use self::doubts::Watch;
use self::row::{Dialect, Fault, Field};
use super::blocks::{Blocks, NOT_UTF8, split_line};
use super::{Context, Format, Quotes, Source, lock};
use crate::Error;
use crate::cell::{self, Cell, Kind};
use crate::record::collect::Collector;
use crate::record::layout::{Layout, MAX_COLUMNS, Style, position};
use crate::record::schema::Type;
use crate::record::typing;
use crate::sort::Origin;

const STRAY_QUOTE: &str = "text follows a closing quote; if quotes are written \\\" as by Spark, add \
                           --quotes backslash, and if nothing is quoted, --quotes none or --escapes";

pub(super) struct Table {
    blocks: Mutex<Blocks>,
    context: Context,
    dialect: Dialect,
    layout: Layout,
    names: Vec<String>,
    /// The columns that a row must have: spreadsheets add unnamed ones to some rows only.
    required: usize,
    has_header: bool,
    null_text: Option<String>,
    watch: Watch,
}

impl Table {
    pub fn open(
        mut blocks: Blocks,
        context: Context,
        name_and_format: (&str, Option<Format>),
        collector: &mut Collector<'_>,
    ) -> Result<Self, Error> {
        let reading = collector.shared.reading;
        for _ in 0..reading.skip_lines {
            let text = blocks.peek().map_err(|error| context.error(error))?;
            match text.len() - split_line(text).1.len() {
                0 => break,
                line_bytes => blocks.skip(line_bytes),
            }
        }
        let text = blocks.peek().map_err(|error| context.error(error))?;
        let header = header::find(text, name_and_format, reading, &context.constants);
        let header = header.map_err(|cause| context.error(cause))?;
        let layout = Layout::new(&context.columns, &header.names, &context.constants, Style::WithUnnamed);
        let layout = layout.and_then(|layout| layout.with_types(&context.columns, typing::unstated));
        let layout = layout.map_err(|cause| context.error(cause))?;
        blocks.skip(header.data_at);
        if header.title_rows > 0 {
            let note =
                format!("took this for the header, and the {} rows above it for a title", header.title_rows);
            collector.note(Origin::new(context.number, blocks.line - 1), note);
        }
        layout.describe(&mut collector.schema, |_, path, schema| _ = schema.add(path, Type::String));
        let (dialect, names) = (header.dialect, header.names);
        let last_named = names.iter().rposition(|name| !name.is_empty());
        let (required, has_header) = (last_named.map_or(names.len(), |last| last + 1), last_named.is_some());
        let positions =
            context.columns.key.iter().chain(&context.columns.value).filter_map(|it| position(it));
        let chosen: Vec<_> =
            positions.filter_map(|position| names.get(position.checked_sub(1)?).cloned()).collect();
        if has_header && !chosen.is_empty() {
            collector.expect_same_header(chosen, &context.url)?;
        }
        let watch = Watch::new(dialect, layout.used(), name_and_format.0, reading);
        let (blocks, null_text) = (Mutex::new(blocks), reading.null_text.clone());
        Ok(Self { blocks, context, dialect, layout, names, required, has_header, null_text, watch })
    }

    fn shape_fault(&self, fields: &[Field<'_>]) -> Option<String> {
        let has_extra = fields.iter().skip(self.names.len()).any(|field| !field.text.is_empty());
        if has_extra || fields.len() < self.required || fields.len() > MAX_COLUMNS {
            let above = if self.has_header { "the header" } else { "the first row" };
            let advice = match self.required {
                1 => {
                    "; if there is one column, name a --delimiter that it lacks, and pass over a title with --skip-lines"
                }
                _ => "",
            };
            return Some(format!("it has {} cells, and {above} has {}{advice}", fields.len(), self.required));
        }
        // Files that were joined keep their byte-order marks.
        let is_name = |(field, name): (&Field<'_>, &String)| {
            let Some(text) = field.text.strip_prefix("\u{feff}".as_bytes()) else {
                return field.text == name.as_bytes();
            };
            text.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\"")).unwrap_or(text) == name.as_bytes()
        };
        let is_header = fields.iter().zip(&self.names).all(is_name);
        (is_header && self.required > 1).then(|| "it repeats the header".into())
    }

    #[inline]
    fn write(&self, field: Field<'_>, out: &mut Vec<u8>) -> Cell {
        let (start, has_escapes) = (out.len(), self.dialect.quotes == Quotes::Escapes);
        let is_marked =
            !field.is_quoted && self.null_text.as_ref().is_some_and(|it| it.as_bytes() == field.text);
        if is_marked || has_escapes && field.text == escapes::NULL {
            return Ok(cell::null(out));
        }
        if field.text.is_empty() && !field.is_quoted && self.dialect.has_quotes() {
            return Ok(Kind::Blank);
        }
        self.dialect.unescape(field, out);
        if has_escapes && str::from_utf8(&out[start..]).is_err() {
            return Err("its escapes spell bytes that are not UTF-8".into());
        }
        Ok(Kind::Text)
    }
}

impl Source for Table {
    fn layout(&mut self) -> Option<&mut Layout> {
        Some(&mut self.layout)
    }

    fn work(&self, collector: &mut Collector<'_>) -> Result<bool, Error> {
        let mut claim = collector.claim();
        let block = lock(&self.blocks).next(&mut claim, |text| self.dialect.last_row_end(text));
        let Some(block) = block.map_err(|error| self.context.error(error))? else { return Ok(false) };
        let is_utf8 = str::from_utf8(&block.text).is_ok();
        let watches_backslashes =
            self.watch.minds_backslashes() && memchr::memchr(b'\\', &block.text).is_some();
        let (mut rest, mut line, mut fields) = (&block.text[..], block.line, Vec::new());
        while !rest.is_empty() {
            let row = self.dialect.split(rest, &mut fields, MAX_COLUMNS + 1);
            let (origin, text) = (Origin::new(self.context.number, line), &rest[..row.bytes]);
            (rest, line) = (&rest[row.bytes..], line + row.lines);
            if watches_backslashes && text.contains(&b'\\') {
                let watched = self.watch.backslashes(&fields, origin, &mut collector.doubts);
                watched.map_err(|cause| collector.fatal(origin, cause))?;
            }
            if row.lines > 1 && row.fault.is_none() {
                self.watch.lines(text, self.names.len()).map_err(|cause| collector.fatal(origin, cause))?;
            }
            let fault = match row.fault {
                // Skipping these as one bad row could drop any number of good ones.
                Some(Fault::OpenQuote) => {
                    return Err(collector.fatal(origin, "a quote opens here and never closes"));
                }
                Some(Fault::TextAfterQuote) if row.lines > 1 => {
                    return Err(collector.fatal(origin, STRAY_QUOTE));
                }
                Some(Fault::TextAfterQuote) => Some(STRAY_QUOTE.into()),
                // DOS programs end a file with Ctrl-Z.
                None if fields.iter().all(|field| matches!(field.text.trim_ascii(), [] | [0x1a])) => continue,
                None if self.dialect.quotes == Quotes::Escapes && text.trim_ascii_end() == escapes::END => {
                    continue;
                }
                None if !is_utf8 && str::from_utf8(text).is_err() => Some(NOT_UTF8.into()),
                None => self.shape_fault(&fields),
            };
            let read = |column: usize, out: &mut Vec<u8>| {
                fields.get(column).map_or(Ok(Kind::Blank), |&field| self.write(field, out))
            };
            match fault {
                Some(cause) => collector.bad_row(origin, cause)?,
                None => collector.record(origin, false, |key, value| {
                    self.layout.assemble(key, value, read, |_, _, _| None)
                })?,
            }
        }
        Ok(true)
    }
}
