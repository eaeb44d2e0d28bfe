//! Tables whose log says which of their files count. Read as plain files, they give back deleted rows.

pub(super) mod commits;
pub(super) mod nearby;

use std::collections::HashSet;

use lockstep_storage::{Access, Folder, Location};

use self::commits::Commits;
use self::nearby::Depth;
use super::Format;
use super::signatures::{format_by_name, plain_name};
use crate::Error;

/// How many names of a folder `metadata` are looked at, since Iceberg keeps other files there too.
const LISTED_NAMES: usize = 1000;
const UUID_CHARS: usize = 36;
pub(super) const DELTA_LOG: &str = "_delta_log";
pub(super) const ICEBERG_LOG: &str = "metadata";

/// For messages.
pub(super) fn shown(place: &Location) -> String {
    place.local_path().map_or_else(|| place.to_string(), |path| path.display().to_string())
}

fn is_numbered(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_digit())
}

pub(super) fn is_iceberg_metadata(name: &str) -> bool {
    is_numbered(name.trim_start_matches('v')) && plain_name(name).ends_with(".metadata.json")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Table {
    Delta,
    Iceberg,
    Hudi,
    SparkStream,
}

impl Table {
    const ALL: [Self; 4] = [Self::Delta, Self::Iceberg, Self::Hudi, Self::SparkStream];

    fn log_folder(self) -> &'static str {
        match self {
            Self::Delta => DELTA_LOG,
            Self::Iceberg => ICEBERG_LOG,
            Self::Hudi => ".hoodie",
            Self::SparkStream => "_spark_metadata",
        }
    }

    /// Whether a file in a folder of that name shows it to be a log. Iceberg's manifests count too, since
    /// thousands of them may be listed before the first `.metadata.json`.
    fn is_shown_by(self, name: &str) -> bool {
        let is_manifest = |stem: &str| {
            let ending = stem.rsplit_once("-m").filter(|(id, _)| id.len() == UUID_CHARS);
            stem.strip_prefix("snap-").is_some_and(is_numbered)
                || ending.is_some_and(|(_, number)| number.parse::<u32>().is_ok())
        };
        self != Self::Iceberg
            || is_iceberg_metadata(name)
            || name.strip_suffix(".avro").is_some_and(is_manifest)
    }

    /// The others keep no rows in text, so an export that lies in their folder is none of theirs.
    fn may_own(self, path: &str) -> bool {
        self == Self::SparkStream
            || !matches!(format_by_name(&plain_name(path)), Some(Format::Csv | Format::Tsv | Format::Json))
    }

    fn refusal(self, input: &str, root: &Location) -> Error {
        let root = shown(root);
        let on_spark = |format| {
            format!(
                "Build from Python, with lockstep.spark.build(spark.read.format({format}).load({root:?}), …)"
            )
        };
        let (what, remedy) = match self {
            Self::Delta => ("the Delta table", "Name the table's folder itself".into()),
            Self::Iceberg => (
                "the Iceberg table",
                "Name the present .metadata.json file there, or give the table's name with --catalog".into(),
            ),
            Self::Hudi => ("the Hudi table", on_spark("\"hudi\"")),
            Self::SparkStream => ("the Spark stream", on_spark("FORMAT")),
        };
        let cause = format!(
            "it is part of {what} {root}, whose files also hold deleted or uncommitted rows; only its folder {} says \
             which count. {remedy}. --ignore-table-log reads the files as they are",
            self.log_folder()
        );
        Error::file(input, cause)
    }
}

/// The logs in and above a build's inputs. Each folder is searched once.
#[derive(Default)]
pub(super) struct Logs {
    /// Folders that need no search at any depth, and the logs in them.
    listed: HashSet<Location>,
    listed_logs: HashSet<Location>,
    searched: HashSet<(Location, Table)>,
}

impl Logs {
    /// Takes all the paths below a folder.
    pub fn note<'a>(&mut self, folder: &Folder, paths: impl Iterator<Item = &'a str>) {
        self.listed.insert(folder.location().clone());
        for (path, table) in paths.flat_map(|path| Table::ALL.map(|table| (path, table))) {
            let splits = path.match_indices('/').map(|(at, _)| (&path[..at], &path[at + 1..]));
            let logs = splits.filter(|(log, name)| {
                log.rsplit('/').next() == Some(table.log_folder()) && table.is_shown_by(name)
            });
            self.listed_logs.extend(logs.filter_map(|(log, _)| folder.location().join(log).ok()));
        }
    }

    /// Whether a listed file is part of a log.
    pub fn hold(&self, folder: &Folder, path: &str) -> bool {
        let is_in_log = |file| upwards(file).any(|above| self.listed_logs.contains(&above));
        !self.listed_logs.is_empty() && folder.location().join(path).is_ok_and(is_in_log)
    }

    /// Fails if the file at `path` below `folder` is a table's, where it is named or where its links lead. An
    /// empty path stands for any file in the folder.
    pub fn refuse(&mut self, input: &str, folder: &Folder, path: &str) -> Result<(), Error> {
        let (named, is_in_log) = (folder.location().join(path)?, self.hold(folder, path));
        let files = [nearby::real_location(named.clone()), named];
        for table in Table::ALL.into_iter().filter(|table| is_in_log || table.may_own(path)) {
            for file in &files {
                let mut above = upwards(file.clone()).skip(usize::from(!path.is_empty()));
                while let Some(root) = above.next().filter(|root| self.searched.insert((root.clone(), table)))
                {
                    if self.has_log(input, &folder.beside(root.clone()), table)? {
                        return Err(table.refusal(input, &root));
                    }
                }
            }
        }
        Ok(())
    }

    fn has_log(&self, input: &str, root: &Folder, table: Table) -> Result<bool, Error> {
        let log = root.subfolder(table.log_folder())?;
        if upwards(root.location().clone()).any(|above| self.listed.contains(&above)) {
            return Ok(self.listed_logs.contains(log.location()));
        }
        Ok(nearby::names(input, &log, Depth::First(LISTED_NAMES))?.iter().any(|name| table.is_shown_by(name)))
    }
}

/// A location, and each folder above it.
fn upwards(start: Location) -> impl Iterator<Item = Location> {
    std::iter::successors(Some(start), |below| Some(below.split_last()?.0))
}

/// Fails if a file or folder lies within a table, or has uncommitted rows. For callers that read files by other means.
pub fn refuse_table_files(url: &str, access: &Access) -> Result<(), Error> {
    let location = Location::parse(url)?;
    let is_file = format_by_name(&plain_name(url)).is_some();
    let (folder, name) = location.split_last().filter(|_| is_file).unwrap_or((location, String::new()));
    let folder = Folder::at(folder, access)?;
    Logs::default().refuse(url, &folder, &name)?;
    match is_file {
        true => Commits::default().refuse(url, &folder, &name),
        false => Commits::refuse_any_below(url, &folder),
    }
}
