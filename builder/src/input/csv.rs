//! CSV and TSV. Every cell is text.

use std::sync::Mutex;

use super::blocks::{Blocks, NOT_UTF8, split_line};
use super::csv_header::{self, MAX_COLUMNS};
use super::csv_row::{Dialect, Fault, Field};
use super::{Context, Format, Reading, Source, lock};
use crate::Error;
use crate::cell::Kind;
use crate::collect::Collector;
use crate::layout::Layout;
use crate::schema::Type;
use crate::sort::Origin;

const STRAY_QUOTE: &str = "text follows a closing quote; if quotes are written \\\" as by Spark, add \
                           --quotes backslash, and if nothing is quoted, --quotes none";

pub(super) struct Table {
    blocks: Mutex<Blocks>,
    context: Context,
    dialect: Dialect,
    layout: Layout,
    names: Vec<String>,
    /// The columns that a row must have: spreadsheets add unnamed ones to some rows only.
    required: usize,
    has_header: bool,
}

impl Table {
    pub fn open(
        mut blocks: Blocks,
        context: Context,
        name_and_format: (&str, Option<Format>),
        reading: &Reading,
        collector: &mut Collector<'_>,
    ) -> Result<Self, Error> {
        for _ in 0..reading.skip_lines {
            let text = blocks.peek().map_err(|error| context.error(error))?;
            match text.len() - split_line(text).1.len() {
                0 => break,
                line_bytes => blocks.skip(line_bytes),
            }
        }
        let text = blocks.peek().map_err(|error| context.error(error))?;
        let header = csv_header::find(text, name_and_format, reading, &context.constants);
        let header = header.map_err(|cause| context.error(cause))?;
        let layout = Layout::with_unnamed(&context.columns, &header.names, &context.constants);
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
        Ok(Self { blocks: Mutex::new(blocks), context, dialect, layout, names, required, has_header })
    }

    fn shape_fault(&self, fields: &[Field<'_>]) -> Option<String> {
        let has_extra = fields.iter().skip(self.names.len()).any(|field| !field.text.is_empty());
        if has_extra || fields.len() < self.required || fields.len() > MAX_COLUMNS {
            let above = if self.has_header { "the header" } else { "the first row" };
            return Some(format!("it has {} cells, and {above} has {}", fields.len(), self.required));
        }
        let is_header = fields.iter().zip(&self.names).all(|(field, name)| field.text == name.as_bytes());
        (is_header && self.required > 1).then(|| "it repeats the header".into())
    }
}

impl Source for Table {
    fn work(&self, collector: &mut Collector<'_>) -> Result<bool, Error> {
        let block = lock(&self.blocks).next(|text| self.dialect.last_row_end(text));
        let Some(block) = block.map_err(|error| self.context.error(error))? else { return Ok(false) };
        let is_utf8 = str::from_utf8(&block.text).is_ok();
        let (mut rest, mut line, mut fields) = (&block.text[..], block.line, Vec::new());
        while !rest.is_empty() {
            let row = self.dialect.split(rest, &mut fields, MAX_COLUMNS + 1);
            let (origin, text) = (Origin::new(self.context.number, line), &rest[..row.bytes]);
            (rest, line) = (&rest[row.bytes..], line + row.lines);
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
                None if !is_utf8 && str::from_utf8(text).is_err() => Some(NOT_UTF8.into()),
                None => self.shape_fault(&fields),
            };
            match fault {
                Some(cause) => collector.bad_row(origin, cause)?,
                None => collector.row(origin, &self.layout, |column, out| {
                    if let Some(&field) = fields.get(column) {
                        self.dialect.unescape(field, out);
                    }
                    Ok(Kind::Text)
                })?,
            }
        }
        Ok(true)
    }
}
