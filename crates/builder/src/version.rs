//! Reads a finished version straight from where it is stored.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{BinaryArray, RecordBatch};
use arrow_schema::{DataType, Field, Schema};
use lockstep_format::{Decompressor, FileKind, KeyHash, Manifest, Partition, get_by_ranges, partition_of};
use lockstep_read::{Checked, Decoder, Fault, Form, Wanted};
use lockstep_rows::{ColumnsError, RowType};
use lockstep_storage::{Access, Folder};
use memmap2::Mmap;

use crate::{Error, Progress, Stage, blocking, workers};

const BATCH_BYTES: usize = 4 << 20;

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
    fn failed<E: Into<lockstep_format::Error>>(&self, number: u32) -> impl Fn(E) -> Error {
        move |error| match error.into() {
            lockstep_format::Error::Damage(damage) => {
                Error::file(self.folder.url_of(&self.file_name(number, damage.file)), damage)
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

    /// Reads only the few ranges that the key needs, so it is quick on a large remote version too.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let number = partition_of(key, self.manifest.partition_count());
        let read = |kind, range: Range<usize>| {
            let (name, range) = (self.file_name(number, kind), range.start as u64..range.end as u64);
            blocking::wait(self.folder.read_range(&name, range)).map(Vec::from).map_err(std::io::Error::other)
        };
        let Some(record) = get_by_ranges(&self.manifest, key, read).map_err(self.failed(number))? else {
            return Ok(None);
        };
        let mut decoder = self.decoder(Form::Values)?;
        Ok(Some(self.value_of(decoder.check(&record, 0).map_err(self.failed(number))?, number)?.to_vec()))
    }

    fn decoder(&self, form: Form) -> Result<Decoder<'_>, Error> {
        Decoder::new(&self.decompressor, self.row_type.as_ref(), Wanted { form, transform: None })
            .map_err(|status| Error::file(self.url(), status.message()))
    }

    fn value_of<'d>(&self, checked: Checked<'d>, number: u32) -> Result<&'d [u8], Error> {
        let key = checked.record.key;
        checked.value().map_err(|fault| match fault {
            Fault::Damaged(damage) => self.failed(number)(damage),
            Fault::Refused(refusal) => Error::file(self.url(), refusal.of_key(key).message()),
        })
    }

    /// All records in stored order, which is the same for any partition count.
    pub fn records(&self) -> Records<'_> {
        Records { version: self, number: 0, data: None, position: 0, key: Vec::new(), value: Vec::new() }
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
            let (mut decoder, mut position) = (self.decoder(Form::Values)?, 0);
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

/// A key and its value.
type Pair<'a> = (&'a [u8], &'a [u8]);

/// A cursor over a version, which holds one partition's data at a time.
pub struct Records<'a> {
    version: &'a Version,
    number: u32,
    data: Option<Mmap>,
    position: u64,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl Records<'_> {
    /// The next record; `None` at the end.
    pub fn advance(&mut self) -> Result<Option<Pair<'_>>, Error> {
        self.advance_as(Form::Values)
    }

    /// The next few MiB of a typed version: its columns, then the keys as `key_column`. `None` at the end.
    pub fn next_rows(&mut self, key_column: &str) -> Result<Option<RecordBatch>, Error> {
        let version = self.version;
        let failed = |cause: &str| Error::file(version.url(), cause);
        let shape = version.row_type.as_ref().ok_or_else(|| failed("it is not typed"))?.shape();
        let (mut keys, mut rows, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some((key, row)) = self.advance_as(Form::Rows)?
        {
            bytes += key.len() + row.len();
            keys.push(key.to_vec());
            rows.push(row.to_vec());
        }
        if rows.is_empty() {
            return Ok(None);
        }
        let batch = shape.to_record_batch(rows.iter().map(|row| Some(&row[..])), usize::MAX);
        let (schema, mut columns, _) = match batch {
            Ok(batch) => batch.into_parts(),
            Err(ColumnsError::TooLarge) => return Err(failed("its rows are too large for Arrow")),
            Err(ColumnsError::Malformed(cause)) => return Err(failed(&cause)),
        };
        // The keys take the place of the last column, which says that every row was found.
        let (mut fields, last) = (schema.fields().to_vec(), columns.len() - 1);
        fields[last] = Field::new(key_column, DataType::Binary, false).into();
        columns[last] = Arc::new(BinaryArray::from_iter_values(keys));
        let batch = RecordBatch::try_new(Schema::new(fields).into(), columns);
        batch.map(Some).map_err(|error| failed(&error.to_string()))
    }

    fn advance_as(&mut self, form: Form) -> Result<Option<Pair<'_>>, Error> {
        let version = self.version;
        while self.number < version.manifest.partition_count() {
            let data = match &mut self.data {
                Some(data) => data,
                empty => empty.insert(version.map(self.number, FileKind::Data)?),
            };
            let mut decoder = version.decoder(form)?;
            if let Some(checked) =
                decoder.next(data, &mut self.position).map_err(version.failed(self.number))?
            {
                checked.record.key.clone_into(&mut self.key);
                version.value_of(checked, self.number)?.clone_into(&mut self.value);
                return Ok(Some((&self.key, &self.value)));
            }
            (self.number, self.data, self.position) = (self.number + 1, None, 0);
        }
        Ok(None)
    }
}
