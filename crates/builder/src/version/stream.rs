//! A partition's records as they are stored, for a build that has this version as its base.

use std::io::{self, Read};

use lockstep_format::{FileKind, RecordStream};

use super::Version;
use crate::{Error, Fingerprint, blocking};

pub(crate) type Stream = RecordStream<DataFile>;

/// Its errors name it, since they pass through code that also writes.
pub(crate) struct DataFile {
    bytes: Box<dyn Read + Send>,
    url: String,
}

impl Read for DataFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.bytes.read(buffer).map_err(|error| io::Error::new(error.kind(), Error::file(&self.url, error)))
    }
}

impl Version {
    pub(crate) fn stream(&self, number: u32) -> Result<Stream, Error> {
        let (name, size) =
            (self.file_name(number, FileKind::Data), self.manifest.partition(number)?.data.size);
        let file = DataFile { bytes: blocking::open(&self.folder, &name)?, url: self.folder.url_of(&name) };
        RecordStream::new(file, size).map_err(self.failed(number))
    }

    /// Reads every record.
    pub fn fingerprint(&self) -> Result<Fingerprint, Error> {
        let (mut all, mut plain) = (Fingerprint::default(), Vec::new());
        for number in 0..self.manifest.partition_count() {
            let mut stream = self.stream(number)?;
            while let Some((hash, record)) = stream.current() {
                all.add(Fingerprint::of(hash, self.plain(record.value, &mut plain)?));
                stream.advance().map_err(self.failed(number))?;
            }
        }
        Ok(all)
    }

    /// What one stream holds, unless a record is larger.
    pub(crate) fn stream_bytes(&self) -> usize {
        if self.is_local() { 256 << 10 } else { 2 * blocking::RANGE_BYTES as usize }
    }
}
