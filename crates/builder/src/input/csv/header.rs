//! Finds a delimited file's delimiter and header from its first rows. Pure.

use super::row::Dialect;
use crate::input::blocks::{NOT_UTF8, split_line};
use crate::input::{Format, Quotes, Reading};
use crate::record::layout::{Constant, MAX_COLUMNS, is_alike, position};

const NOT_TEXT: &str = "it is neither text nor Parquet, Arrow or Avro; export its table as one of those";
const DELIMITERS: [u8; 5] = [b',', b'\t', b';', b'|', 1];
/// How far down a header is looked for.
const SEARCHED_ROWS: usize = 20;

pub(super) struct Header {
    pub dialect: Dialect,
    /// Empty for a column without a name.
    pub names: Vec<String>,
    /// Where the rows of data start.
    pub data_at: usize,
    /// How many rows of title stood above it.
    pub title_rows: usize,
}

/// A row that is not blank.
struct Candidate {
    dialect: Dialect,
    cells: Vec<String>,
    start: usize,
    end: usize,
    /// Its first delimiter is followed by a space.
    is_padded: bool,
    /// Or by a quote or by nothing, where even those who pad often leave the space out.
    may_be_padded: bool,
    /// How many such rows stand above it, and the most cells that one of them fills.
    rows_above: usize,
    widest_above: usize,
}

impl Candidate {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// A title fills fewer cells than the header below it. Data does not, and must never be passed over.
    fn could_be_header(&self) -> bool {
        self.widest_above < self.filled()
    }
}

fn candidates(text: &[u8], mut start: usize, dialect: Dialect) -> Vec<Candidate> {
    let (mut found, mut fields) = (Vec::<Candidate>::new(), Vec::new());
    while start < text.len() && found.len() < SEARCHED_ROWS {
        let row = dialect.split(&text[start..], &mut fields, MAX_COLUMNS + 1);
        let cells = fields.iter().map(|&field| {
            let mut cell = Vec::new();
            dialect.unescape(field, &mut cell);
            String::from_utf8_lossy(&cell)
                .trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
                .to_owned()
        });
        let (rows_above, widest_above) =
            (found.len(), found.iter().map(Candidate::filled).max().unwrap_or(0));
        let mut candidate = Candidate {
            dialect,
            cells: cells.collect(),
            start,
            end: start + row.bytes,
            is_padded: fields.get(1).is_some_and(|field| field.text.starts_with(b" ")),
            may_be_padded: fields
                .get(1)
                .is_some_and(|field| field.is_quoted || matches!(field.text, [] | [b' ', ..])),
            rows_above,
            widest_above,
        };
        if row.fault.is_some() {
            candidate.cells = vec![String::from_utf8_lossy(split_line(&text[start..]).0).into_owned()];
        }
        start = candidate.end;
        if candidate.filled() > 0 {
            found.push(candidate);
        }
    }
    found
}

/// Jobs and warehouses give their text output such names, and mostly separate its cells with tabs.
fn is_job_output(file_name: &str) -> bool {
    !file_name.contains('.') && (file_name.starts_with("part-") || file_name.starts_with("00"))
}

/// Hadoop's `part-r-00000` and Hive's `000000_0` never have a header. Redshift's `0000_part_00` may.
fn is_headless(file_name: &str) -> bool {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let task_and_attempt = file_name.split("_copy_").next().and_then(|name| name.split_once('_'));
    let is_hives = task_and_attempt.is_some_and(|(task, attempt)| is_number(task) && is_number(attempt));
    is_job_output(file_name) && (file_name.starts_with("part-") || is_hives)
}

pub(super) fn find(
    text: &[u8],
    (file_name, format): (&str, Option<Format>),
    reading: &Reading,
    constants: &[Constant],
) -> Result<Header, String> {
    let (declared, start) = match split_line(text) {
        ([b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, ..], rest)
        | ([b'"', b's', b'e', b'p', b'=', delimiter, b'"', ..], rest) => {
            (Some(*delimiter), text.len() - rest.len())
        }
        _ => (None, 0),
    };
    let is_name = |wanted: &&String| {
        position(wanted).is_none() && !constants.iter().any(|(name, _)| is_alike(name, wanted))
    };
    let mut named: Vec<&String> = reading.columns.key.iter().filter(is_name).collect();
    if named.is_empty() {
        named.extend(reading.columns.value.iter().filter(is_name));
    }
    let has_header = match reading.header {
        Some(has_header) => has_header,
        None if !named.is_empty() => true,
        None if is_headless(file_name) => false,
        None => {
            return Err(
                "columns are given by position, so say what its first row is: --header or --no-header".into(),
            );
        }
    };

    let forced = reading.delimiter.or(declared).or((reading.format == Some(Format::Tsv)).then_some(b'\t'));
    let mut delimiters = forced.map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter]);
    let expects_tabs = format == Some(Format::Tsv) || (format.is_none() && is_job_output(file_name));
    delimiters.sort_by_key(|&delimiter| expects_tabs && delimiter != b'\t');
    let rows = delimiters.iter().flat_map(|&delimiter| {
        let is_raw = !has_header && matches!(delimiter, b'\t' | 1) && format != Some(Format::Csv);
        let quotes = reading.quotes.unwrap_or(if is_raw { Quotes::None } else { Quotes::Double });
        let dialect = Dialect { delimiter, quotes, padded: false };
        let rows = candidates(text, start, dialect);
        let split = || rows.iter().filter(|row| row.cells.len() > 1);
        // Only a header shows that the spaces are not data.
        let padded = has_header
            && split().next().is_some_and(|row| row.is_padded)
            && split().filter(|row| row.is_padded).count() > 1
            && split().all(|row| row.may_be_padded);
        if padded { candidates(text, start, Dialect { padded, ..dialect }) } else { rows }
    });
    let rows: Vec<_> = rows.collect();
    let chosen = if has_header && !named.is_empty() {
        by_names(&rows, &named)
    } else {
        first_row(&rows, expects_tabs)?
    };
    let Some(row) = chosen else { return Err("it has no rows".into()) };
    if !has_header {
        let names = vec![String::new(); row.cells.len()];
        return Ok(Header { dialect: row.dialect, names, data_at: start, title_rows: 0 });
    }
    if str::from_utf8(&text[row.start..row.end]).is_err() {
        let is_binary = text[..row.end].contains(&0);
        return Err(if is_binary { NOT_TEXT.into() } else { format!("its header: {NOT_UTF8}") });
    }
    Ok(Header {
        dialect: row.dialect,
        names: row.cells.clone(),
        data_at: row.end,
        title_rows: row.rows_above,
    })
}

/// The first row that has the named columns. Failing that the widest, whose names the error then lists.
fn by_names<'a>(rows: &'a [Candidate], named: &[&String]) -> Option<&'a Candidate> {
    let has_names =
        |row: &&Candidate| named.iter().all(|name| row.cells.iter().any(|cell| is_alike(cell, name)));
    let possible = || rows.iter().filter(|row| row.could_be_header());
    let widest = |row: &&Candidate| std::cmp::Reverse(row.filled());
    let Some(first) = possible().filter(has_names).min_by_key(|row| (row.rows_above, widest(row))) else {
        return possible().min_by_key(|row| (row.cells.len() == 1, row.rows_above, widest(row)));
    };
    if first.cells.len() > 1 {
        return Some(first);
    }
    // One cell is a title only if the header follows at once. Further down, the name is data.
    let follows = |row: &&Candidate| row.rows_above == first.rows_above + 1 && row.cells.len() > 1;
    possible().filter(has_names).filter(follows).min_by_key(widest).or(Some(only_column(rows, first)))
}

/// In a file of one column, a delimiter that a space always follows is punctuation, as in `Smith, Ada`.
fn only_column<'a>(rows: &'a [Candidate], header: &'a Candidate) -> &'a Candidate {
    let split_by = |delimiter: u8| {
        rows.iter().filter(move |row| {
            row.dialect.delimiter == delimiter && row.cells.len() > 1 && row.start > header.start
        })
    };
    let is_prose = split_by(header.dialect.delimiter).all(|row| row.is_padded || row.dialect.padded);
    let splits_nothing =
        |row: &&Candidate| row.start == header.start && split_by(row.dialect.delimiter).next().is_none();
    rows.iter().find(splits_nothing).filter(|_| is_prose).unwrap_or(header)
}

/// With no name to go by, only one delimiter may split the first row.
fn first_row(rows: &[Candidate], expects_tabs: bool) -> Result<Option<&Candidate>, String> {
    let mut split = rows.iter().filter(|row| row.rows_above == 0 && row.cells.len() > 1);
    match (split.next(), split.next()) {
        (Some(first), Some(second)) if !(expects_tabs && first.dialect.delimiter == b'\t') => {
            let [first, second] = [first, second].map(|row| char::from(row.dialect.delimiter));
            Err(format!(
                "its cells could be separated by {first:?} or by {second:?}; say which with --delimiter"
            ))
        }
        (first, _) => Ok(first.or(rows.first())),
    }
}
