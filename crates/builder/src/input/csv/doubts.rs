//! Rows of delimited text that another dialect would read otherwise. Pure.

use super::escapes::{self, Evidence};
use super::row::{Dialect, Field};
use crate::input::{Quotes, Reading};
use crate::record::doubts::{Doubts, ESCAPES};
use crate::sort::Origin;

const QUOTED_NULL: &str = "\\N may stand for null; --null-text '\\N' takes it so, with --quotes backslash if MySQL \
                           wrote the file; --no-escapes keeps it as text";
const SPARKS_BACKSLASH: &str = "Spark doubles a backslash within quotes, unless it was told otherwise; \
                                --quotes backslash reads one, and --quotes double two";
const QUOTED_ROWS: &str = "a quote opens here and closes some rows later; --quotes none takes quotes for \
                           characters, and --quotes double takes those lines for one cell";

/// What the user has left open about one file.
pub(super) struct Watch {
    dialect: Dialect,
    /// The columns in which an escape would matter. Empty if the user has said whether there are any.
    columns: Vec<usize>,
    knows_quotes: bool,
    knows_null: bool,
    is_sparks: bool,
}

impl Watch {
    pub fn new(dialect: Dialect, used: Vec<usize>, file_name: &str, reading: &Reading) -> Self {
        let knows_escapes = dialect.quotes == Quotes::Escapes || reading.no_escapes;
        Self {
            dialect,
            columns: if knows_escapes { Vec::new() } else { used },
            knows_quotes: reading.quotes.is_some(),
            knows_null: reading.null_text.is_some(),
            is_sparks: file_name.starts_with("part-") && file_name.contains("-c0"),
        }
    }

    pub fn minds_backslashes(&self) -> bool {
        !self.columns.is_empty()
    }

    /// For a row that has a backslash. The error is what no other row could clear up.
    pub fn backslashes(
        &self,
        fields: &[Field<'_>],
        origin: Origin,
        doubts: &mut Doubts,
    ) -> Result<(), &'static str> {
        // Files with these delimiters quote their cells, and have no need of escapes.
        let is_csv = matches!(self.dialect.delimiter, b',' | b';');
        for (column, field) in fields.iter().enumerate() {
            let matters = self.columns.binary_search(&column).is_ok();
            if field.is_quoted {
                let is_doubled = || memchr::memmem::find(field.text, b"\\\\").is_some();
                if matters && self.is_sparks && !self.knows_quotes && is_doubled() {
                    return Err(SPARKS_BACKSLASH);
                }
            } else if field.text == escapes::NULL && matters && !self.knows_null {
                return Err(if is_csv || fields.iter().any(|it| it.is_quoted) {
                    QUOTED_NULL
                } else {
                    ESCAPES
                });
            } else {
                match escapes::evidence(field.text) {
                    Evidence::For if matters && !is_csv => doubts.suspect_escapes(origin),
                    Evidence::Against => doubts.rule_out_escapes(origin.file()),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// For a row of several lines. Many writers of tabs quote nothing, and then each line is a row.
    pub fn lines(&self, text: &[u8], cells: usize) -> Result<(), &'static str> {
        let is_a_row = |line: &[u8]| memchr::memchr_iter(b'\t', line).count() + 1 == cells;
        let is_open = !self.knows_quotes && self.dialect.delimiter == b'\t' && cells > 1;
        let mut lines = text.split_inclusive(|&byte| byte == b'\n');
        if is_open && lines.all(is_a_row) { Err(QUOTED_ROWS) } else { Ok(()) }
    }
}
