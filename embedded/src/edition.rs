//! One mapped version, and lookups in it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, UNIX_EPOCH};

use lockstep_client::Origin;
use lockstep_format::{KeyHash, Partition, Value, get_batch};
use lockstep_proto::{Keys, Values};
use lockstep_read::{Buffers, Shaping, Wanted};
use lockstep_shelf::{Mapped, Visit, tears};
use tonic::Status;

use crate::folder::Folder;

/// Why a copy gives no answer.
pub enum Miss {
    /// The cluster must answer instead.
    Damage,
    /// The cluster would say the same.
    Refusal(Status),
}

impl From<Status> for Miss {
    fn from(status: Status) -> Self {
        Self::Refusal(status)
    }
}

pub fn unix_ms() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// A version in one epoch.
pub struct Edition {
    pub origin: Origin,
    pub files: Arc<Files>,
}

pub struct Files {
    pub visit: Visit,
    /// The record's, when these were mapped.
    pub repair: u32,
    /// When the version was last seen to serve.
    pub confirmed_ms: AtomicU64,
    folder: Folder,
    /// For each partition, whether the keeper has been told of damage.
    is_reported: Vec<AtomicBool>,
}

impl Files {
    /// Waits for the disk.
    pub fn open(folder: &Folder, digest: &str, repair: u32) -> std::io::Result<Self> {
        let visit = Visit::open(&folder.0, digest).inspect_err(|_| folder.suspect(None))?;
        let numbers = 0..visit.version.manifest.partition_count();
        let is_reported = numbers.clone().map(|_| false.into()).collect();
        let files = Self { visit, repair, confirmed_ms: 0.into(), folder: folder.clone(), is_reported };
        numbers.for_each(|number| _ = files.partition(number));
        Ok(files)
    }

    pub fn staleness(&self) -> Duration {
        Duration::from_millis(unix_ms().saturating_sub(self.confirmed_ms.load(Relaxed)))
    }

    #[cold]
    pub fn damaged(&self, partition: u32) -> Miss {
        if self.is_reported.get(partition as usize).is_some_and(|flag| !flag.swap(true, Relaxed)) {
            self.visit.version.files(partition).for_each(|file| self.folder.suspect(Some(file)));
        }
        Miss::Damage
    }

    #[inline]
    pub fn partition(&self, number: u32) -> Result<&Partition<Mapped>, Miss> {
        self.visit.version.partition(number).ok_or_else(|| self.damaged(number))
    }

    #[inline]
    pub fn shaping<'a>(&'a self, wanted: Wanted<'a>) -> Result<Shaper<'a>, Miss> {
        wanted.check()?;
        let shaping = Shaping::new(wanted, self.visit.version.row_type.as_deref())?;
        Ok(Shaper { files: self, shaping, plain: Vec::new(), buffers: Buffers::default() })
    }

    #[inline]
    pub fn get<T>(
        &self,
        wanted: Wanted<'_>,
        key: &[u8],
        copy: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Miss> {
        let (hash, mut shaper) = (KeyHash::of(key), self.shaping(wanted)?);
        let number = hash.partition(self.visit.version.manifest.partition_count());
        let partition = self.partition(number)?;
        let Some(value) = partition.get_hashed(hash, key).map_err(|_| self.damaged(number))? else {
            return Ok(None);
        };
        let copied = shaper.shape(number, key, value).map(copy);
        // The file may have been cut between the checksum and the copy.
        if partition.data().is_torn() { Err(self.damaged(number)) } else { copied.map(Some) }
    }

    pub fn batch(&self, wanted: Wanted<'_>, keys: &Keys) -> Result<Values, Miss> {
        let (manifest, tears_before) = (&self.visit.version.manifest, tears());
        let number_of = |key: &[u8]| KeyHash::of(key).partition(manifest.partition_count());
        let (mut shaper, mut values) = (self.shaping(wanted)?, Values::default());
        values.reset(keys.len());
        let record_bytes = (manifest.bytes() / manifest.records().max(1)) as usize;
        values
            .reserve_bytes((shaper.shaping.likely_bytes(record_bytes) * keys.len()).min(MOST_RESERVED_BYTES));

        let (keys, mut is_whole, mut miss) = (keys.iter().collect::<Vec<_>>(), true, None);
        let partition_for = |_, hash: KeyHash| {
            self.partition(hash.partition(manifest.partition_count())).inspect_err(|_| is_whole = false).ok()
        };
        get_batch(&keys, partition_for, |position, found| match found {
            Ok(Some(Value { stored, compressed: false })) if matches!(shaper.shaping, Shaping::Stored) => {
                values.set(position, stored)
            }
            Ok(Some(value)) => match shaper.shape(number_of(keys[position]), keys[position], value) {
                Ok(value) => values.set(position, value),
                Err(cause) => miss = Some(cause),
            },
            Ok(None) => {}
            Err(_) => miss = Some(self.damaged(number_of(keys[position]))),
        });
        let is_torn =
            |&number: &u32| self.partition(number).is_ok_and(|partition| partition.data().is_torn());
        if tears() != tears_before
            && let Some(torn) = keys.iter().map(|key| number_of(key)).find(is_torn)
        {
            return Err(self.damaged(torn));
        }
        miss.or((!is_whole).then_some(Miss::Damage)).map_or(Ok(values), Err)
    }
}

const MOST_RESERVED_BYTES: usize = 16 << 20;

/// Turns stored values into what a handle asks for.
pub struct Shaper<'a> {
    files: &'a Files,
    pub shaping: Shaping<'a>,
    plain: Vec<u8>,
    buffers: Buffers,
}

impl Shaper<'_> {
    #[inline]
    pub fn shape<'v>(&'v mut self, partition: u32, key: &[u8], value: Value<'v>) -> Result<&'v [u8], Miss> {
        let plain = match value.compressed {
            false => value.stored,
            true => self
                .files
                .visit
                .version
                .decompressor
                .plain(value, &mut self.plain)
                .map_err(|_| self.files.damaged(partition))?,
        };
        match self.shaping.apply(key, plain, &mut self.buffers) {
            Ok((shaped, _)) => Ok(shaped),
            Err(_) if self.files.visit.version.recheck(key).is_some() => Err(self.files.damaged(partition)),
            Err(status) => Err(status.into()),
        }
    }
}
