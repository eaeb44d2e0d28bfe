//! One partition's files while they are written.

use std::fs::File;
use std::io::{self, Write};

use lockstep_format::{Compressor, KeyHash, PartitionWriter, PatchWriter, Value, Written};
use lockstep_storage::Scratch;
use memmap2::Mmap;

use crate::sort::Merge;
use crate::{Error, Progress};

const WRITE_BACK_BYTES: usize = 2 << 20;

pub(crate) struct Files {
    pub data: Scratch,
    /// With the base's data.
    pub patch: Option<(Mmap, Scratch)>,
}

pub struct PartitionOutput<'a> {
    writer: PartitionWriter<DataFile<'a>>,
    patcher: Option<PatchWriter<'a, &'a File>>,
    compressor: Option<Compressor>,
    failed: &'a dyn Fn(lockstep_format::Error) -> Error,
}

impl<'a> PartitionOutput<'a> {
    /// Files that are `final` will be synced where they lie.
    pub(crate) fn new(
        (number, count): (u32, u32),
        Files { data, patch }: &'a Files,
        is_final: bool,
        dictionary: Option<&[u8]>,
        failed: &'a dyn Fn(lockstep_format::Error) -> Error,
    ) -> Result<Self, Error> {
        let data = DataFile { file: data.as_file(), is_final, dirty_bytes: 0 };
        let patcher = patch.as_ref().map(|(base, file)| PatchWriter::new(base, file.as_file()));
        Ok(Self {
            writer: PartitionWriter::new(number, count, data).map_err(failed)?,
            patcher: patcher.transpose().map_err(failed)?,
            compressor: dictionary.map(Compressor::new).transpose().map_err(failed)?,
            failed,
        })
    }

    /// Records come in order of hash, then key.
    #[inline]
    pub fn push(&mut self, hash: KeyHash, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let value = match &mut self.compressor {
            Some(compressor) => compressor.compress(value).map_err(self.failed)?,
            None => Value::plain(value),
        };
        if let Some(patcher) = &mut self.patcher {
            patcher.push(hash, key, value).map_err(self.failed)?;
        }
        self.writer.push(hash, key, value).map_err(self.failed)
    }

    pub(crate) fn finish(self) -> Result<Written, Error> {
        let mut written = self.writer.finish().map_err(self.failed)?;
        let patch = self.patcher.map(PatchWriter::finish).transpose().map_err(self.failed)?;
        written.info.patch = patch.filter(|patch| patch.size < written.info.data.size);
        Ok(written)
    }
}

/// Gives each output its merge's records, a piece at a time, so that their pieces are hashed together.
pub(super) fn fill(
    outputs: &mut [PartitionOutput<'_>],
    mut merges: Vec<Merge<'_>>,
    expected_records: usize,
    progress: &Progress,
) -> Result<(), Error> {
    outputs.iter_mut().for_each(|output| output.writer.expect_records(expected_records));
    loop {
        for (output, merge) in outputs.iter_mut().zip(&mut merges) {
            while !output.writer.has_piece()
                && let Some(item) = merge.next()?
            {
                output.push(item.hash(), item.key(), item.value())?;
            }
        }
        if !outputs.iter().any(|output| output.writer.has_piece()) {
            return Ok(());
        }
        let writers = outputs.iter_mut().map(|output| &mut output.writer);
        PartitionWriter::flush_together(writers).map_err(outputs[0].failed)?;
        progress.check()?;
    }
}

/// Keeps the disk busy while the rest is computed, so that the last sync has little to wait for.
struct DataFile<'a> {
    file: &'a File,
    is_final: bool,
    dirty_bytes: usize,
}

impl Write for DataFile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.dirty_bytes += written;
        if self.is_final && self.dirty_bytes >= WRITE_BACK_BYTES {
            self.dirty_bytes = 0;
            // Starts writing the dirty pages, and frees the others for the next ones.
            #[cfg(target_os = "linux")]
            let _ = rustix::fs::fadvise(self.file, 0, None, rustix::fs::Advice::DontNeed);
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
