//! The folder that a version is written to. Partitions may be written by any thread or machine.

use std::io::Write;
use std::ops::Range;

use lockstep_format::{
    Compression, Contents, FileKind, MAX_PARTITIONS, Manifest, PartitionInfo, Written, carry_dictionary,
    default_partition_count, train_dictionary,
};
use lockstep_storage::Error::{Finished, Hidden, NotFound};
use lockstep_storage::{Folder, Scratch};

use super::partition::{Files, PartitionOutput};
use crate::{Description, Error, Options, Version, blocking};

/// Values to train a dictionary on. Given in stored order, they do not depend on the input's order.
#[derive(Default)]
pub struct Samples {
    bytes: Vec<u8>,
    sizes: Vec<usize>,
}

impl Samples {
    pub const MAX_COUNT: usize = 1 << 16;
    /// Only the start of a value gains from a dictionary.
    pub const MAX_VALUE_BYTES: usize = 8 << 10;
    const MAX_BYTES: usize = 8 << 20;

    /// Adds a value, or returns `false` if there are enough.
    pub fn offer(&mut self, value: &[u8]) -> bool {
        let wanted = self.sizes.len() < Self::MAX_COUNT && self.bytes.len() < Self::MAX_BYTES;
        if wanted {
            let start = &value[..value.len().min(Self::MAX_VALUE_BYTES)];
            self.bytes.extend_from_slice(start);
            self.sizes.push(start.len());
        }
        wanted
    }

    /// As much of the base's dictionary as these values still share, or else a new one.
    pub fn dictionary(&self, inherited: Option<&[u8]>) -> Vec<u8> {
        let carried = inherited.and_then(|earlier| carry_dictionary(earlier, &self.bytes, &self.sizes));
        carried.unwrap_or_else(|| train_dictionary(&self.bytes, &self.sizes))
    }
}

pub struct Target {
    folder: Folder,
    base: Option<Version>,
    /// What the folder already holds. A build then writes nothing, and succeeds only if it comes to the same.
    finished: Option<Manifest>,
    options: Options,
}

impl Target {
    /// Checks the options and reads the manifests of the base and of the folder.
    pub fn open(url: &str, options: &Options) -> Result<Self, Error> {
        if options.partitions.is_some_and(|count| !(1..=MAX_PARTITIONS).contains(&count)) {
            return Err(Error::Options(format!("the partition count must be 1 to {MAX_PARTITIONS}")));
        }
        let folder = Folder::open(url, &options.access)?;
        if folder.location().to_string().starts_with("http") {
            return Err(Error::file(folder.location(), "HTTP is for reading; build to a folder or a bucket"));
        }
        let base = options.base.as_ref().map(|url| Version::open(url, &options.access)).transpose();
        let base = base.map_err(|error| match error {
            Error::Storage(NotFound { .. }) => {
                Error::Options(format!("{error}; --base takes the output of an earlier build"))
            }
            other => other,
        })?;
        match base.as_ref().map(|base| base.manifest().partition_count()) {
            Some(count) if options.partitions.is_some_and(|wanted| wanted != count) => {
                let remedy = "leave out either the partition count or the base";
                return Err(Error::Options(format!("patches need the base's {count} partitions: {remedy}")));
            }
            None if options.merge => {
                return Err(Error::Options("--merge needs the version to merge into: give --base".into()));
            }
            _ => {}
        }
        let finished = match blocking::wait(folder.read_manifest()) {
            Err(NotFound { .. } | Hidden { .. }) => None,
            Err(lockstep_storage::Error::Manifest { .. }) => return Err(occupied(&folder)),
            manifest => Some(manifest?),
        };
        Ok(Self { folder, base, finished, options: options.clone() })
    }

    /// The folder's absolute URL.
    pub fn url(&self) -> String {
        self.folder.location().to_string()
    }

    pub fn base_url(&self) -> Option<String> {
        self.base.as_ref().map(Version::url)
    }

    pub(crate) fn folder(&self) -> &Folder {
        &self.folder
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    pub(crate) fn base(&self) -> Option<&Version> {
        self.base.as_ref()
    }

    /// The base, if its records are kept.
    pub(crate) fn merge_base(&self) -> Option<&Version> {
        self.base().filter(|_| self.options.merge)
    }

    pub(crate) fn is_local(&self) -> bool {
        self.folder.location().local_path().is_some()
    }

    pub fn is_finished(&self) -> bool {
        self.finished.is_some()
    }

    /// An input that is empty is far more often a failed job's than meant.
    pub fn expect_rows(&self, records: u64) -> Result<(), Error> {
        if records == 0 && !self.options.allow_empty {
            let remedy = "check the input, or add --allow-empty if the version is meant to be empty";
            let cause = if self.options.merge {
                "the merge leaves no key"
            } else {
                "there are no rows to build from"
            };
            return Err(Error::Options(format!("{cause}: {remedy}")));
        }
        Ok(())
    }

    /// The count for `records` whose keys and values take `bytes`.
    pub fn partition_count(&self, records: u64, bytes: u64) -> u32 {
        let inherited = self.base.as_ref().map(|base| base.manifest().partition_count());
        inherited.or(self.options.partitions).unwrap_or_else(|| default_partition_count(records, bytes))
    }

    /// The base's dictionary, without which unchanged values would compress to other bytes. It may hold what was
    /// deleted since, so it is only for [`Samples::dictionary`].
    pub fn inherited_dictionary(&self) -> Option<Vec<u8>> {
        let Compression::Zstd { dictionary } = self.base.as_ref()?.manifest().compression()?;
        Some(dictionary.clone())
    }

    /// Writes partition `number` of `count` from what `fill` pushes. Doing so twice is harmless.
    pub fn write_partition<E: From<Error>>(
        &self,
        (number, count): (u32, u32),
        dictionary: Option<&[u8]>,
        fill: impl FnOnce(&mut PartitionOutput<'_>) -> Result<(), E>,
    ) -> Result<PartitionInfo, E> {
        Ok(self.write_partitions(number..number + 1, count, dictionary, |outputs| fill(&mut outputs[0]))?[0])
    }

    /// The same for several partitions side by side.
    pub(crate) fn write_partitions<E: From<Error>>(
        &self,
        numbers: Range<u32>,
        count: u32,
        dictionary: Option<&[u8]>,
        fill: impl FnOnce(&mut [PartitionOutput<'_>]) -> Result<(), E>,
    ) -> Result<Vec<PartitionInfo>, E> {
        let files: Vec<_> = numbers.clone().map(|_| self.files()).collect::<Result<_, _>>()?;
        let (failed, is_final) =
            (|number, error| self.failed(number, error), self.is_local() && !self.is_finished());
        let output = |(number, files)| {
            let base = self.base().map(|base| base.stream(number)).transpose()?;
            PartitionOutput::new((number, count), (files, base), is_final, dictionary, &failed)
        };
        let mut outputs: Vec<_> = numbers.clone().zip(&files).map(output).collect::<Result<_, _>>()?;
        fill(&mut outputs)?;

        let finish = |output: PartitionOutput<'_>| {
            let (Written { index, info }, file) = (output.finish()?, self.scratch_file()?);
            file.as_file().write_all(&index).map_err(|error| self.unwritable(error))?;
            Ok((info, file))
        };
        let finished: Vec<_> = outputs.into_iter().map(finish).collect::<Result<_, Error>>()?;
        let mut infos = Vec::new();
        for ((number, Files { data, patch }), (info, index)) in numbers.zip(files).zip(finished) {
            let patch = patch.map(|file| (FileKind::Patch, file));
            let files = [(FileKind::Data, data), (FileKind::Index, index)].into_iter().chain(patch);
            self.put(number, info, files)?;
            infos.push(info);
        }
        Ok(infos)
    }

    fn files(&self) -> Result<Files, Error> {
        Ok(Files { patch: self.base().map(|_| self.scratch_file()).transpose()?, data: self.scratch_file()? })
    }

    fn put(
        &self,
        number: u32,
        info: PartitionInfo,
        files: impl Iterator<Item = (FileKind, Scratch)>,
    ) -> Result<(), Error> {
        if let Some(finished) = &self.finished {
            let is_same = finished.partitions().get(number as usize) == Some(&info);
            return if is_same { Ok(()) } else { Err(occupied(&self.folder)) };
        }
        for (kind, file) in files {
            if let Some(name) = info.file(kind).map(|listed| listed.name(number, kind)) {
                blocking::wait(self.folder.put_file(&name, file))?;
            }
        }
        Ok(())
    }

    /// Checks that other machines wrote to this folder, and not to one of their own with the same path.
    pub fn expect_written(&self, partitions: &[PartitionInfo]) -> Result<(), Error> {
        let Some(folder) = self.folder.location().local_path() else { return Ok(()) };
        let mut files =
            (0..).zip(partitions).map(|(number, info)| folder.join(info.data.name(number, FileKind::Data)));
        match files.find(|file| !file.exists()) {
            Some(file) => {
                Err(Error::file(file.display(), "it is missing; all machines must share this folder"))
            }
            None => Ok(()),
        }
    }

    /// Writes the manifest, which finishes the version.
    pub fn finish(
        &self,
        description: Description,
        dictionary: Option<Vec<u8>>,
        partitions: Vec<PartitionInfo>,
    ) -> Result<Manifest, Error> {
        self.expect_rows(partitions.iter().map(|partition| partition.records).sum())?;
        let manifest = Manifest::new(&Contents {
            content_type: self.options.content_type.clone().unwrap_or(description.content_type),
            schema: description.schema,
            row: description.row,
            compression: dictionary.map(|dictionary| Compression::Zstd { dictionary }),
            base: self.base.as_ref().map(|base| base.manifest().digest().to_owned()),
            partitions,
        })?;
        if let Some(finished) = &self.finished {
            return if *finished == manifest { Ok(manifest) } else { Err(occupied(&self.folder)) };
        }
        blocking::wait(self.folder.put_manifest(&manifest))?;
        Ok(manifest)
    }

    fn scratch_file(&self) -> Result<Scratch, Error> {
        let temp_dir = &self.options.temp_dir;
        match self.finished {
            Some(_) => Scratch::temporary(temp_dir).map_err(Error::scratch(temp_dir)),
            None => Ok(self.folder.scratch_file(temp_dir)?),
        }
    }

    #[cold]
    fn failed(&self, number: u32, error: lockstep_format::Error) -> Error {
        use lockstep_format::Error::{Damage, Io};
        match (error, &self.base) {
            (Damage(damage), Some(base)) => base.failed(number)(damage),
            (Io(error), _) => error.downcast::<Error>().unwrap_or_else(|error| self.unwritable(error)),
            (other, _) => other.into(),
        }
    }

    fn unwritable(&self, error: std::io::Error) -> Error {
        match self.is_local() && !self.is_finished() {
            true => Error::file(self.url(), error),
            false => Error::scratch(&self.options.temp_dir)(error),
        }
    }
}

fn occupied(folder: &Folder) -> Error {
    Finished { url: folder.location().to_string() }.into()
}
