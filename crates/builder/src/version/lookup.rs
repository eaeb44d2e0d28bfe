//! The values of keys, from the ranges that they need, so that a large remote version answers quickly too.

use std::io;
use std::ops::Range;

use lockstep_format::{FileKind, KeyHash, get_by_ranges};
use lockstep_read::Wanted;

use super::Version;
use super::window::{MOST_AHEAD_BYTES, Window};
use crate::{Error, Progress, workers};

/// How many requests a batch has open at a remote store.
const REQUESTS: usize = 32;
/// Reading so much between two keys costs about as much as another read does.
const LOCAL_GAP_BYTES: usize = 4 << 10;
const REMOTE_GAP_BYTES: usize = 256 << 10;

type Value = Option<Vec<u8>>;
/// A key's hash, and its position in the batch.
type Lookup = (KeyHash, usize);

impl Version {
    pub fn get(&self, key: &[u8]) -> Result<Value, Error> {
        Ok(self.batch(&[key], Wanted::WHOLE, &Progress::default())?.pop().flatten())
    }

    /// A value for each key, in order, or `None` if it is absent. `progress` can cancel it.
    pub fn batch(
        &self,
        keys: &[impl AsRef<[u8]> + Sync],
        wanted: Wanted<'_>,
        progress: &Progress,
    ) -> Result<Vec<Value>, Error> {
        // Both files are in the order of hashes, so each share is read from front to back.
        let mut lookups: Vec<Lookup> = keys.iter().map(|key| KeyHash::of(key.as_ref())).zip(0..).collect();
        lookups.sort_unstable();
        let found = if self.is_local() || keys.len() < 2 {
            vec![self.look_up(keys, &lookups, wanted, progress)?]
        } else {
            let shares: Vec<_> = lookups.chunks(keys.len().div_ceil(REQUESTS)).collect();
            let look_up = |share: usize| self.look_up(keys, shares[share], wanted, progress);
            workers::map(shares.len(), progress, shares.len(), look_up)?
        };
        let mut values = vec![None; keys.len()];
        for ((_, position), value) in lookups.into_iter().zip(found.into_iter().flatten()) {
            values[position] = value;
        }
        Ok(values)
    }

    fn look_up(
        &self,
        keys: &[impl AsRef<[u8]>],
        share: &[Lookup],
        wanted: Wanted<'_>,
        progress: &Progress,
    ) -> Result<Vec<Value>, Error> {
        let (mut decoder, mut values) = (self.decoder(wanted)?, Vec::with_capacity(share.len()));
        let count = self.manifest.partition_count();
        for run in share.chunk_by(|one, next| one.0.partition(count) == next.0.partition(count)) {
            let number = run[0].0.partition(count);
            let open = |kind| {
                let mut window = Window::open(self, number, kind)?;
                window.ahead_bytes = self.ahead_bytes(window.size * count as usize / keys.len(), run.len());
                Ok::<_, Error>(window)
            };
            let mut files =
                Files { index: open(FileKind::Index)?, data: open(FileKind::Data)?, header: None };
            for &(_, position) in run {
                progress.check()?;
                let read = |kind, range| files.read(kind, range).map_err(io::Error::other);
                let record = get_by_ranges(&self.manifest, keys[position].as_ref(), read);
                let value = record.map_err(self.failed(number))?.map(|record| {
                    let checked = decoder.check(&record, 0).map_err(self.failed(number))?;
                    self.value_of(checked, number).map(<[u8]>::to_vec)
                });
                values.push(value.transpose()?);
            }
        }
        Ok(values)
    }

    /// For so many keys in a row, which lie about `gap_bytes` apart in a file.
    fn ahead_bytes(&self, gap_bytes: usize, keys: usize) -> usize {
        let is_dense = gap_bytes <= if self.is_local() { LOCAL_GAP_BYTES } else { REMOTE_GAP_BYTES };
        if is_dense { (gap_bytes.max(1) * (keys - 1)).min(MOST_AHEAD_BYTES) } else { 0 }
    }
}

/// Of one partition.
struct Files {
    index: Window,
    data: Window,
    /// The start of the index, which every lookup asks for.
    header: Option<Vec<u8>>,
}

impl Files {
    fn read(&mut self, kind: FileKind, range: Range<usize>) -> Result<Vec<u8>, Error> {
        let copy = |window: &mut Window| {
            let bytes = window.at_least(range.clone())?;
            Ok::<_, Error>(bytes[..range.len().min(bytes.len())].to_vec())
        };
        match (kind, range.start, &self.header) {
            (FileKind::Index, 0, Some(header)) => Ok(header.clone()),
            (FileKind::Index, 0, None) => Ok(self.header.insert(copy(&mut self.index)?).clone()),
            (FileKind::Index, ..) => copy(&mut self.index),
            _ => copy(&mut self.data),
        }
    }
}
