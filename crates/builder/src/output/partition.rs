//! One partition's files while they are written.

use std::fs::File;
use std::io::{self, Write};

use lockstep_format::{Compressor, KeyHash, PartitionWriter, PatchWriter, Value, Written};
use lockstep_storage::Scratch;

use super::overlay::{Overlay, Step};
use crate::version::stream::{self, Stream};
use crate::{Error, Progress, Version};

const WRITE_BACK_BYTES: usize = 2 << 20;

pub(crate) struct Files {
    pub data: Scratch,
    pub patch: Option<Scratch>,
}

/// Takes the partition's number.
type Failed<'a> = &'a dyn Fn(u32, lockstep_format::Error) -> Error;

pub struct PartitionOutput<'a> {
    number: u32,
    writer: PartitionWriter<DataFile<'a>>,
    patcher: Option<PatchWriter<stream::DataFile, &'a File>>,
    compressor: Option<Compressor>,
    failed: Failed<'a>,
}

impl<'a> PartitionOutput<'a> {
    /// Files that are `final` will be synced where they lie.
    pub(crate) fn new(
        (number, count): (u32, u32),
        (Files { data, patch }, base): (&'a Files, Option<Stream>),
        is_final: bool,
        dictionary: Option<&[u8]>,
        failed: Failed<'a>,
    ) -> Result<Self, Error> {
        let data = DataFile { file: data.as_file(), is_final, dirty_bytes: 0 };
        Ok(Self {
            number,
            writer: PartitionWriter::new(number, count, data).map_err(|error| failed(number, error))?,
            patcher: base.zip(patch.as_ref()).map(|(base, file)| PatchWriter::new(base, file.as_file())),
            compressor: dictionary.map(Compressor::new).transpose()?,
            failed,
        })
    }

    fn failed(&self) -> impl Fn(lockstep_format::Error) -> Error + Copy + use<'a> {
        let (number, failed) = (self.number, self.failed);
        move |error| failed(number, error)
    }

    /// Records come in order of hash, then key.
    #[inline]
    pub fn push(&mut self, hash: KeyHash, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let failed = self.failed();
        let value = match &mut self.compressor {
            Some(compressor) => compressor.compress(value).map_err(failed)?,
            None => Value::plain(value),
        };
        if let Some(patcher) = &mut self.patcher {
            patcher.push(hash, key, value).map_err(failed)?;
        }
        self.writer.push(hash, key, value).map_err(failed)
    }

    /// Takes one step of the overlay; `false` if none was left.
    #[inline]
    fn follow(&mut self, overlay: &mut Overlay<'_>, recoded: Option<&Version>) -> Result<bool, Error> {
        let failed = self.failed();
        let old = self.patcher.as_ref().and_then(PatchWriter::next_base);
        let Some(step) = overlay.next(old)? else { return Ok(false) };
        match (step, old, recoded) {
            (Step::Put { item, .. }, ..) => self.push(item.hash(), item.key(), item.value())?,
            (Step::Keep, Some((hash, old)), Some(base)) => {
                let (key, value) = (old.key.to_vec(), base.plain(old.value, &mut Vec::new())?.to_vec());
                self.push(hash, &key, &value)?;
            }
            (Step::Keep, Some((hash, old)), None) => {
                self.writer.copy(hash, old).map_err(failed)?;
                self.patcher.iter_mut().try_for_each(PatchWriter::keep).map_err(failed)?;
            }
            _ => self.patcher.iter_mut().try_for_each(PatchWriter::skip).map_err(failed)?,
        }
        Ok(true)
    }

    pub(crate) fn finish(self) -> Result<Written, Error> {
        let failed = self.failed();
        let mut written = self.writer.finish().map_err(failed)?;
        let patch = self.patcher.map(PatchWriter::finish).transpose().map_err(failed)?;
        written.info.patch = patch.filter(|patch| patch.size < written.info.data.size);
        Ok(written)
    }
}

/// Gives each output its overlay's records, a piece at a time, so that their pieces are hashed together. `recoded` is
/// the base of a merge, if its values are to be compressed in another way.
pub(super) fn fill(
    outputs: &mut [PartitionOutput<'_>],
    overlays: &mut [Overlay<'_>],
    recoded: Option<&Version>,
    expected_records: usize,
    progress: &Progress,
) -> Result<(), Error> {
    outputs.iter_mut().for_each(|output| output.writer.expect_records(expected_records));
    loop {
        for (output, overlay) in outputs.iter_mut().zip(&mut *overlays) {
            while !output.writer.has_piece() && output.follow(overlay, recoded)? {}
        }
        if !outputs.iter().any(|output| output.writer.has_piece()) {
            return Ok(());
        }
        let failed = outputs[0].failed();
        let writers = outputs.iter_mut().map(|output| &mut output.writer);
        PartitionWriter::flush_together(writers).map_err(failed)?;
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
