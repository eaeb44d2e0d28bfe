//! The part of a version's file that was read last.
//!
//! Nothing is mapped, so a file that is cut while it is read gives an error and no signal, and a remote one needs no disk.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use lockstep_format::FileKind;
use lockstep_storage::Folder;

use super::Version;
use crate::{Error, blocking};

pub const MOST_AHEAD_BYTES: usize = 4 << 20;

pub struct Window {
    folder: Folder,
    name: String,
    local: Option<File>,
    /// As the manifest has it.
    pub size: usize,
    /// The least that one read takes.
    pub ahead_bytes: usize,
    start: usize,
    bytes: Bytes,
}

impl Window {
    pub fn open(version: &Version, number: u32, kind: FileKind) -> Result<Self, Error> {
        let (folder, name) = (version.folder.clone(), version.file_name(number, kind));
        let size = version.manifest.partition(number)?.file(kind).map_or(0, |file| file.size as usize);
        let mut window =
            Self { folder, name, local: None, size, ahead_bytes: 0, start: 0, bytes: Bytes::new() };
        if let Some(path) = window.folder.location().join(&window.name)?.local_path() {
            let file = File::open(path).map_err(|error| window.failed(error))?;
            let found = file.metadata().map_err(|error| window.failed(error))?.len();
            if found != size as u64 {
                return Err(Error::file(window.url(), format!("its size should be {size} but is {found}")));
            }
            window.local = Some(file);
        }
        Ok(window)
    }

    /// The bytes of `range` as far as the file goes, and whatever was read after them.
    pub fn at_least(&mut self, range: Range<usize>) -> Result<&[u8], Error> {
        let (start, end) = (range.start.min(self.size), range.end.min(self.size));
        if start < self.start || end > self.start + self.bytes.len() {
            self.bytes = self.read(start..end.max(start + self.ahead_bytes).min(self.size))?;
            self.start = start;
        }
        Ok(&self.bytes[start - self.start..])
    }

    fn read(&self, range: Range<usize>) -> Result<Bytes, Error> {
        let Some(file) = &self.local else {
            let wanted = range.start as u64..range.end as u64;
            let bytes = blocking::wait(self.folder.read_range(&self.name, wanted))?;
            let is_whole = bytes.len() == range.len();
            return if is_whole { Ok(bytes) } else { Err(self.failed(ErrorKind::UnexpectedEof.into())) };
        };
        let mut bytes = vec![0; range.len()];
        file.read_exact_at(&mut bytes, range.start as u64).map_err(|error| self.failed(error))?;
        Ok(bytes.into())
    }

    fn url(&self) -> String {
        self.folder.url_of(&self.name)
    }

    fn failed(&self, error: io::Error) -> Error {
        match error.kind() {
            ErrorKind::NotFound => lockstep_storage::Error::NotFound { url: self.url() }.into(),
            ErrorKind::UnexpectedEof => {
                Error::file(self.url(), format!("its size should be {} but is less", self.size))
            }
            _ => Error::file(self.url(), error),
        }
    }
}
