//! Reads a finished version straight from where it is stored.

mod lookup;
mod records;
pub(crate) mod stream;
mod window;

use lockstep_format::{Decompressor, FileKind, KeyHash, Manifest, Partition, Value};
use lockstep_read::{Checked, Decoder, Fault, Wanted};
use lockstep_rows::RowType;
use lockstep_storage::{Access, Folder};
use memmap2::Mmap;
pub use records::Records;

use crate::provenance::Provenance;
use crate::{Error, Progress, Stage, blocking, workers};

pub struct Version {
    folder: Folder,
    manifest: Manifest,
    decompressor: Decompressor,
    row_type: Option<RowType>,
}

/// How a key differs between two versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Added,
    Removed,
    Changed,
    Same,
}

impl Version {
    pub fn open(url: &str, access: &Access) -> Result<Self, Error> {
        let folder = Folder::open(url, access)?;
        let manifest = blocking::wait(folder.read_manifest())?;
        let (decompressor, row_type) = (Decompressor::new(&manifest)?, RowType::of(&manifest)?);
        Ok(Self { folder, manifest, decompressor, row_type })
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub(crate) fn folder(&self) -> &Folder {
        &self.folder
    }

    /// The name of the table's snapshot that it was built from.
    pub fn snapshot(&self) -> Option<String> {
        Some(Provenance::of(self)?.snapshot.name)
    }

    /// `None` unless the version is typed.
    pub fn row_type(&self) -> Option<&RowType> {
        self.row_type.as_ref()
    }

    pub fn is_local(&self) -> bool {
        self.folder.location().local_path().is_some()
    }

    /// The folder's absolute URL.
    pub fn url(&self) -> String {
        self.folder.location().to_string()
    }

    fn file_name(&self, number: u32, kind: FileKind) -> String {
        self.manifest.partitions()[number as usize]
            .file(kind)
            .map(|file| file.name(number, kind))
            .unwrap_or_default()
    }

    /// Names the file that an error is about.
    pub(crate) fn failed<E: Into<lockstep_format::Error>>(&self, number: u32) -> impl Fn(E) -> Error {
        move |error| match error.into() {
            lockstep_format::Error::Damage(damage) => {
                Error::file(self.folder.url_of(&self.file_name(number, damage.file)), damage)
            }
            // A window's error, on its way through a lookup.
            lockstep_format::Error::Io(error) => {
                error.downcast::<Error>().unwrap_or_else(|other| Error::file(self.url(), other))
            }
            other => Error::file(self.url(), other),
        }
    }

    fn map(&self, number: u32, kind: FileKind) -> Result<Mmap, Error> {
        blocking::map(&self.folder, &self.manifest, (number, kind), &std::env::temp_dir())
    }

    fn partition(&self, number: u32) -> Result<Partition<Mmap>, Error> {
        let (index, data) = (self.map(number, FileKind::Index)?, self.map(number, FileKind::Data)?);
        Partition::open_listed(&self.manifest, number, index, data).map_err(self.failed(number))
    }

    fn decoder<'a>(&'a self, wanted: Wanted<'a>) -> Result<Decoder<'a>, Error> {
        let decoder = wanted.check().and_then(|()| Decoder::new(&self.decompressor, self.row_type(), wanted));
        decoder.map_err(|status| self.refused(status.message()))
    }

    /// What the user wrote, or for typed rows their bytes.
    pub(crate) fn plain<'a>(&self, value: Value<'a>, buffer: &'a mut Vec<u8>) -> Result<&'a [u8], Error> {
        self.decompressor.plain(value, buffer).map_err(|error| Error::file(self.url(), error))
    }

    fn refused(&self, cause: &str) -> Error {
        Error::Refused { url: self.url(), cause: cause.into() }
    }

    fn value_of<'d>(&self, checked: Checked<'d>, number: u32) -> Result<&'d [u8], Error> {
        let key = checked.record.key;
        checked.value().map_err(|fault| match fault {
            Fault::Damaged(damage) => self.failed(number)(damage),
            Fault::Refused(refusal) => self.refused(refusal.of_key(key).message()),
        })
    }

    /// All records in stored order, which is the same for any partition count.
    pub fn records(&self) -> Records<&Self> {
        Records::of(self)
    }

    /// Checks every file against the manifest, and every record against its checksum, the index and its type.
    pub fn verify(&self, progress: &Progress) -> Result<(), Error> {
        let count = self.manifest.partition_count();
        progress.begin(Stage::Reading, self.manifest.bytes());
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(8);
        workers::map(threads, progress, count as usize, |number| {
            let (info, number) = (self.manifest.partitions()[number], number as u32);
            let partition = self.partition(number)?;
            partition.verify(&self.manifest, &self.decompressor).map_err(self.failed(number))?;
            let (mut decoder, mut position) = (self.decoder(Wanted::WHOLE)?, 0);
            while self.row_type.is_some()
                && let Some(checked) =
                    decoder.next(partition.data(), &mut position).map_err(self.failed(number))?
            {
                self.value_of(checked, number)?;
            }
            if info.patch.is_some() {
                let found = lockstep_format::FileInfo::of(&self.map(number, FileKind::Patch)?);
                self.manifest.check_file(number, FileKind::Patch, found).map_err(self.failed(number))?;
            }
            progress.advance(info.bytes());
            Ok(())
        })?;
        Ok(())
    }

    /// Calls `each` for every key of this version or of `newer`, in one pass over both.
    pub fn diff(&self, newer: &Self, mut each: impl FnMut(Change, &[u8])) -> Result<(), Error> {
        let (mut olds, mut news) = (self.records(), newer.records());
        let (mut old, mut new) = (olds.advance()?, news.advance()?);
        let precedes = |one: &[u8], other: &[u8]| (KeyHash::of(one), one) < (KeyHash::of(other), other);
        loop {
            let (change, key) = match (old, new) {
                (None, None) => return Ok(()),
                (Some((key, _)), _) if old == new => (Change::Same, key),
                (Some((key, _)), Some((other, _))) if key == other => (Change::Changed, key),
                (Some((key, _)), Some((other, _))) if precedes(key, other) => (Change::Removed, key),
                (Some((key, _)), None) => (Change::Removed, key),
                (_, Some((key, _))) => (Change::Added, key),
            };
            each(change, key);
            if change != Change::Added {
                old = olds.advance()?;
            }
            if change != Change::Removed {
                new = news.advance()?;
            }
        }
    }
}
