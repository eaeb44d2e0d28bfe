//! One mapped table, and lookups in it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use lockstep_format::{KeyHash, Partition};
use lockstep_proto::{Keys, Values};
use lockstep_read::{Allowance, Decoder, Fault, Wanted};
use lockstep_shelf::{Mapped, Visit};
use tonic::Status;

use crate::folder::Folder;

/// Why a copy gives no answer.
pub enum Miss {
    /// The copy is damaged there, or leaves the table out. The cluster must answer instead.
    Lack,
    /// The cluster would say the same.
    Refusal(Status),
}

impl From<Status> for Miss {
    fn from(status: Status) -> Self {
        Self::Refusal(status)
    }
}

pub struct Files {
    pub visit: Visit,
    folder: Folder,
    /// For each partition, whether the keeper has been told of damage.
    is_reported: Vec<AtomicBool>,
}

impl Files {
    /// Waits for the disk.
    pub fn open(folder: &Folder, digest: &str) -> std::io::Result<Self> {
        let visit = Visit::open(&folder.0, digest)?;
        let numbers = 0..visit.version.manifest.partition_count();
        let is_reported = numbers.clone().map(|_| false.into()).collect();
        let files = Self { visit, folder: folder.clone(), is_reported };
        numbers.for_each(|number| _ = files.partition(number));
        Ok(files)
    }

    #[cold]
    pub fn damaged(&self, partition: u32) -> Miss {
        if self.is_reported.get(partition as usize).is_some_and(|flag| !flag.swap(true, Relaxed)) {
            self.visit.version.files(partition).for_each(|file| self.folder.suspect(Some(file)));
        }
        Miss::Lack
    }

    #[inline]
    pub fn partition(&self, number: u32) -> Result<&Partition<Mapped>, Miss> {
        self.visit.version.partition(number).ok_or_else(|| self.damaged(number))
    }

    #[inline]
    pub fn decoder<'a>(&'a self, wanted: Wanted<'a>) -> Result<Decoder<'a>, Miss> {
        wanted.check()?;
        Ok(Decoder::new(&self.visit.version.decompressor, self.visit.version.row_type.as_deref(), wanted)?)
    }

    #[inline]
    fn number_of(&self, hash: KeyHash) -> u32 {
        hash.partition(self.visit.version.manifest.partition_count())
    }

    #[cold]
    pub fn miss(&self, fault: Fault, partition: u32, key: &[u8]) -> Miss {
        match fault {
            Fault::Damaged(_) => self.damaged(partition),
            Fault::Refused(refusal) => refusal.of_key(key).into(),
        }
    }

    #[inline]
    pub fn get<T>(
        &self,
        wanted: Wanted<'_>,
        key: &[u8],
        copy: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Miss> {
        let hash = KeyHash::of(key);
        let number = self.number_of(hash);
        let partition = self.partition(number)?;
        partition.prefetch_index(hash);
        let found = self.decoder(wanted)?.get(partition, hash, key, copy);
        found.map_err(|fault| self.miss(fault, number, key))
    }

    pub fn batch(&self, wanted: Wanted<'_>, keys: &Keys) -> Result<Values, Miss> {
        let (mut decoder, mut values, mut missing) = (self.decoder(wanted)?, Values::default(), None);
        let manifest = &self.visit.version.manifest;
        let record_bytes = (manifest.bytes() / manifest.records().max(1)) as usize;
        decoder.prepare(&mut values, keys.len(), record_bytes, Allowance::ANY);
        let partition_for = |_, hash| {
            let partition = self.visit.version.partition_of(hash);
            if partition.is_none() {
                missing = Some(self.damaged(self.number_of(hash)));
            }
            partition
        };
        let left = decoder.batch(keys, 0..keys.len(), Allowance::ANY, partition_for, &mut values);
        for (key, fault) in left.faults.into_iter().map(|(position, fault)| (keys.get(position), fault)) {
            missing.get_or_insert(self.miss(fault, self.number_of(KeyHash::of(key)), key));
        }
        missing.map_or(Ok(values), Err)
    }
}
