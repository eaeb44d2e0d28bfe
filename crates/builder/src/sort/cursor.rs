//! A place in one run.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use lockstep_format::KeyHash;

use super::buffer::Buffer;
use super::item::{HEADER_BYTES, Item};

pub(super) enum Cursor<'a> {
    Memory { buffer: &'a Buffer, positions: Range<usize> },
    Disk(Window<'a>),
}

/// The part of a spilled run that has been read. Many runs wait at once, so a value is read only in its turn.
pub(super) struct Window<'a> {
    file: &'a File,
    unread: Range<u64>,
    bytes: Vec<u8>,
    at: usize,
    read_bytes: usize,
}

impl<'a> Window<'a> {
    pub fn new(file: &'a File, unread: Range<u64>, read_bytes: usize) -> Self {
        Self { file, unread, bytes: Vec::new(), at: 0, read_bytes }
    }

    #[inline]
    fn item(&self) -> Item<'_> {
        Item(&self.bytes[self.at..])
    }

    #[inline]
    fn hold(&mut self, needed: usize) -> io::Result<()> {
        if self.bytes.len() - self.at >= needed { Ok(()) } else { self.read(needed) }
    }

    #[cold]
    fn read(&mut self, needed: usize) -> io::Result<()> {
        let Self { file, unread, bytes, at, read_bytes } = self;
        let held = bytes.len() - *at;
        let more = ((needed.max(*read_bytes) - held) as u64).min(unread.end - unread.start);
        bytes.copy_within(std::mem::take(at).., 0);
        bytes.resize(held + more as usize, 0);
        bytes.shrink_to(*read_bytes);
        file.read_exact_at(&mut bytes[held..], unread.start)?;
        unread.start += more;
        if bytes.len() < needed { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}

impl Cursor<'_> {
    /// Without its value, unless it comes from [`Cursor::whole_item`].
    #[inline]
    pub fn item(&self) -> Item<'_> {
        match self {
            Self::Memory { buffer, positions } => buffer.item(positions.start),
            Self::Disk(window) => window.item(),
        }
    }

    #[inline]
    pub fn whole_item(&mut self) -> io::Result<Item<'_>> {
        if let Self::Disk(window) = self {
            window.hold(window.item().size())?;
        }
        Ok(self.item())
    }

    /// Makes [`Cursor::item`] ready and returns its hash, or `None` at the end.
    #[inline]
    pub fn load(&mut self) -> io::Result<Option<KeyHash>> {
        match self {
            Self::Memory { positions, .. } if positions.start == positions.end => return Ok(None),
            Self::Memory { buffer, positions } => buffer.prefetch_after(positions.start),
            Self::Disk(window) if window.at == window.bytes.len() && window.unread.is_empty() => {
                (window.bytes, window.at) = (Vec::new(), 0);
                return Ok(None);
            }
            Self::Disk(window) => {
                window.hold(HEADER_BYTES)?;
                window.hold(window.item().value_start())?;
                // Its next turn is some way off, and the kernel's copy may have left the cache.
                lockstep_format::prefetch(&window.bytes[window.at..window.bytes.len().min(window.at + 256)]);
            }
        }
        Ok(Some(self.item().hash()))
    }

    #[inline]
    pub fn advance(&mut self) -> io::Result<Option<KeyHash>> {
        match self {
            Self::Memory { positions, .. } => positions.start += 1,
            Self::Disk(window) => {
                let end = window.at + window.item().size();
                window.at = end.min(window.bytes.len());
                window.unread.start += (end - window.at) as u64;
            }
        }
        self.load()
    }
}
