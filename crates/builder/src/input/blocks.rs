//! Cuts text into blocks of whole rows, so that threads can parse them apart.

use std::io::{self, Read};

use super::Stream;
use crate::record::budget::Claim;

const BLOCK_BYTES: usize = 512 << 10;
/// What is read past a large row waits outside any claim.
const MOST_GROWTH_BYTES: usize = 4 << 20;
/// It holds the largest value, with some escapes.
pub(super) const MAX_ROW_BYTES: usize = 96 << 20;
pub(super) const NOT_UTF8: &str = "it is not UTF-8; name the file's encoding, as in --encoding windows-1252";

pub(super) struct Blocks {
    stream: Stream,
    pending: Vec<u8>,
    /// The line that `pending` starts on.
    pub line: u64,
    ended: bool,
}

pub(super) struct Block {
    pub text: Vec<u8>,
    pub line: u64,
    pub is_last: bool,
}

impl Blocks {
    pub fn new(stream: Stream) -> Self {
        Self { stream, pending: Vec::new(), line: 1, ended: false }
    }

    fn fill(&mut self, size: usize) -> io::Result<()> {
        let wanted = size.saturating_sub(self.pending.len());
        if wanted > 0 && !self.ended {
            self.pending.reserve_exact(wanted);
            match self.stream.by_ref().take(wanted as u64).read_to_end(&mut self.pending) {
                Ok(read) => self.ended = read < wanted,
                Err(error) => return Err(self.stop(error)),
            }
        }
        Ok(())
    }

    /// Leaves nothing for other threads, which would report the same fault less well.
    fn stop(&mut self, error: io::Error) -> io::Error {
        self.pending = Vec::new();
        self.ended = true;
        error
    }

    /// The start of what is left.
    pub fn peek(&mut self) -> io::Result<&[u8]> {
        self.fill(BLOCK_BYTES)?;
        Ok(&self.pending)
    }

    /// Passes over bytes that [`Blocks::peek`] gave.
    pub fn skip(&mut self, bytes: usize) {
        self.line += count_lines(&self.pending[..bytes]);
        self.pending.drain(..bytes);
    }

    /// `last_row_end` finds where the last whole row of some text ends.
    pub fn next(
        &mut self,
        claim: &mut Claim,
        last_row_end: impl Fn(&[u8]) -> Option<usize>,
    ) -> io::Result<Option<Block>> {
        let mut size = BLOCK_BYTES;
        let end = loop {
            claim.cover(size.max(self.pending.len()));
            self.fill(size)?;
            if self.ended {
                break self.pending.len();
            }
            // The last byte is held back: it may be the first half of a CRLF, or of an escape.
            if let Some(end) = last_row_end(&self.pending[..self.pending.len() - 1]) {
                break end + usize::from(self.pending[end - 1..].starts_with(b"\r\n"));
            }
            if size >= MAX_ROW_BYTES {
                let cause = format!(
                    "the row at line {} is past the limit of 96 MiB; is a quote left open?",
                    self.line
                );
                return Err(self.stop(io::Error::other(cause)));
            }
            size = (size + size.min(MOST_GROWTH_BYTES)).min(MAX_ROW_BYTES);
        };
        let rest = self.pending.split_off(end);
        let block =
            Block { text: std::mem::replace(&mut self.pending, rest), line: self.line, is_last: self.ended };
        self.line += count_lines(&block.text);
        Ok(Some(block).filter(|block| !block.text.is_empty()))
    }
}

/// Lines end in LF, CRLF or CR.
pub(super) fn count_lines(text: &[u8]) -> u64 {
    let lone_returns =
        memchr::memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n')).count();
    (memchr::memchr_iter(b'\n', text).count() + lone_returns) as u64
}

/// The first line of `text`, and what follows its line break.
pub(super) fn split_line(text: &[u8]) -> (&[u8], &[u8]) {
    let (line, rest) = text.split_at(memchr::memchr2(b'\n', b'\r', text).unwrap_or(text.len()));
    (line, rest.strip_prefix(b"\r\n").or(rest.get(1..)).unwrap_or_default())
}

pub(super) fn last_line_end(text: &[u8]) -> Option<usize> {
    memchr::memrchr2(b'\n', b'\r', text).map(|at| at + 1)
}
