//! Reads and writes that leave the page cache to the readers.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::system;

/// Of the memory, place and length of a direct transfer. Enough for any common disk.
pub(crate) const ALIGNMENT: usize = 4096;
const CHUNK_BYTES: usize = 256 << 10;
/// Nothing reads ahead of a direct read, so it is larger.
const DIRECT_CHUNK_BYTES: usize = 1 << 20;
const FORGET_BYTES: u64 = 2 << 20;

/// `None` where the system or the file system has no direct I/O.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub(crate) fn open_direct(options: &mut OpenOptions, path: &Path) -> Option<File> {
    #[cfg(target_os = "linux")]
    return std::os::unix::fs::OpenOptionsExt::custom_flags(options, libc::O_DIRECT).open(path).ok();
    #[cfg(not(target_os = "linux"))]
    None
}

/// Bytes that start at an aligned address, and never move.
#[derive(Default)]
pub(crate) struct Aligned {
    bytes: Vec<u8>,
    start: usize,
}

impl Aligned {
    pub fn with_capacity(capacity: usize) -> Self {
        let mut bytes: Vec<u8> = Vec::with_capacity(capacity + ALIGNMENT);
        let start = bytes.as_ptr().align_offset(ALIGNMENT);
        bytes.resize(start, 0);
        Self { bytes, start }
    }

    pub fn extend(&mut self, more: &[u8]) {
        self.bytes.extend_from_slice(more);
    }

    pub fn clear(&mut self) {
        self.bytes.truncate(self.start);
    }

    pub fn as_slice(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn resized(&mut self, length: usize) -> &mut [u8] {
        self.bytes.resize(self.start + length, 0);
        &mut self.bytes[self.start..]
    }
}

/// What reading a file does to the page cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    Keep,
    /// Sees what a mapping sees, and drops the pages that none has.
    Drop,
    /// Reads from the disk itself where it can, and otherwise drops.
    Bypass,
}

/// Reads a file from front to back.
pub struct Chunks {
    file: File,
    direct: Option<(File, Aligned)>,
    offset: u64,
    keep_pages: bool,
}

impl Chunks {
    pub fn open(path: &Path, offset: u64, caching: Caching) -> io::Result<Self> {
        let direct =
            (caching == Caching::Bypass).then(|| open_direct(File::options().read(true), path)).flatten();
        let direct = direct.map(|file| (file, Aligned::with_capacity(DIRECT_CHUNK_BYTES)));
        Ok(Self { file: File::open(path)?, direct, offset, keep_pages: caching == Caching::Keep })
    }

    fn read(&mut self) -> io::Result<Vec<u8>> {
        let left =
            self.file.metadata()?.len().saturating_sub(self.offset).min(DIRECT_CHUNK_BYTES as u64) as usize;
        if let Some((file, buffer)) = &mut self.direct {
            let lead = (self.offset % ALIGNMENT as u64) as usize;
            let buffer = buffer.resized((lead + left).next_multiple_of(ALIGNMENT).min(DIRECT_CHUNK_BYTES));
            match file.read_at(buffer, self.offset - lead as u64) {
                // Some file systems take the flag, and refuse the read.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => self.direct = None,
                read => return Ok(buffer.get(lead..read?).unwrap_or_default().into()),
            }
        }
        let mut chunk = vec![0; left.min(CHUNK_BYTES)];
        let read = self.file.read_at(&mut chunk, self.offset)?;
        chunk.truncate(read);
        let end = self.offset + read as u64;
        if !self.keep_pages && (read == left || end / FORGET_BYTES > self.offset / FORGET_BYTES) {
            system::forget_pages_before(&self.file, if read == left { 0 } else { end });
        }
        Ok(chunk)
    }
}

impl Iterator for Chunks {
    type Item = io::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        let chunk = self.read().inspect(|chunk| self.offset += chunk.len() as u64);
        chunk.map(|chunk| Some(chunk).filter(|chunk| !chunk.is_empty())).transpose()
    }
}
