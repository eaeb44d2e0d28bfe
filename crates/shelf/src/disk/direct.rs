//! Reads and writes that leave the page cache to the readers.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
#[cfg(target_os = "linux")]
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use memmap2::MmapMut;

use crate::fork::Unshared;
use crate::system;

/// Of the memory, place and length of a direct transfer. Enough for any common disk.
pub(crate) const ALIGNMENT: usize = 4096;
const CHUNK_BYTES: usize = 256 << 10;
/// Nothing reads ahead of a direct read, so it takes several chunks.
const DIRECT_READ_BYTES: usize = 1 << 20;
const FORGET_BYTES: u64 = 2 << 20;

/// `None` where the system or the file system has no direct I/O.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub(crate) fn open_direct(options: &mut OpenOptions, path: &Path) -> Option<Unshared<File>> {
    #[cfg(target_os = "linux")]
    return Unshared::open_with(options.custom_flags(libc::O_DIRECT), path).ok();
    #[cfg(not(target_os = "linux"))]
    None
}

/// A buffer of whole pages. Unlike the allocator's, they go back to the system when it is dropped.
pub(crate) struct Aligned {
    pages: MmapMut,
    length: usize,
}

impl Aligned {
    pub fn with_capacity(bytes: usize) -> io::Result<Self> {
        Ok(Self { pages: MmapMut::map_anon(bytes)?, length: 0 })
    }

    pub fn capacity(&self) -> usize {
        self.pages.len()
    }

    /// They must fit.
    pub fn extend(&mut self, more: &[u8]) {
        self.pages[self.length..][..more.len()].copy_from_slice(more);
        self.length += more.len();
    }

    pub fn clear(&mut self) {
        self.length = 0;
    }

    pub fn as_slice(&self) -> &[u8] {
        &self.pages[..self.length]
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

struct DirectReader {
    file: Unshared<File>,
    buffer: Aligned,
    /// Where in the file the buffer starts.
    start: u64,
}

impl DirectReader {
    fn read(&mut self, offset: u64, left: u64) -> io::Result<Vec<u8>> {
        let Self { file, buffer, start } = self;
        if left > 0 && offset >= *start + buffer.length as u64 {
            *start = offset - offset % ALIGNMENT as u64;
            let wanted =
                (offset - *start + left).next_multiple_of(ALIGNMENT as u64).min(DIRECT_READ_BYTES as u64);
            buffer.length = file.read_at(&mut buffer.pages[..wanted as usize], *start)?;
        }
        let rest = buffer.as_slice().get((offset - *start) as usize..).unwrap_or_default();
        Ok(rest[..rest.len().min(CHUNK_BYTES)].into())
    }
}

/// Reads a file from front to back.
pub struct Chunks {
    file: Unshared<File>,
    direct: Option<DirectReader>,
    offset: u64,
    keep_pages: bool,
}

impl Chunks {
    pub fn open(path: &Path, offset: u64, caching: Caching) -> io::Result<Self> {
        let mut direct = None;
        if caching == Caching::Bypass
            && let Some(file) = open_direct(File::options().read(true), path)
        {
            direct =
                Some(DirectReader { file, buffer: Aligned::with_capacity(DIRECT_READ_BYTES)?, start: 0 });
        }
        Ok(Self { file: Unshared::open(path)?, direct, offset, keep_pages: caching == Caching::Keep })
    }

    fn read(&mut self) -> io::Result<Vec<u8>> {
        let left = self.file.metadata()?.len().saturating_sub(self.offset);
        match self.direct.as_mut().map(|direct| direct.read(self.offset, left)) {
            // Some file systems take the flag, and refuse the read.
            Some(Err(error)) if error.kind() == io::ErrorKind::InvalidInput => self.direct = None,
            Some(read) => return read,
            None => {}
        }
        let mut chunk = vec![0; left.min(CHUNK_BYTES as u64) as usize];
        let read = self.file.read_at(&mut chunk, self.offset)?;
        chunk.truncate(read);
        let (end, is_last) = (self.offset + read as u64, read as u64 == left);
        if !self.keep_pages && is_last {
            system::forget_pages(&self.file);
        } else if !self.keep_pages && end / FORGET_BYTES > self.offset / FORGET_BYTES {
            system::forget_pages_before(&self.file, end);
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
