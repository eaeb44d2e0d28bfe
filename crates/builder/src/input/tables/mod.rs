//! Tables whose log says which of their files count. Read as plain files, they give back deleted rows.

pub(super) mod commits;
mod nearby;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Table {
    Delta,
    Iceberg,
    Hudi,
    SparkStream,
}

impl Table {
    const ALL: [Self; 4] = [Self::Delta, Self::Iceberg, Self::Hudi, Self::SparkStream];

    fn log_folder(self) -> &'static str {
        match self {
            Self::Delta => "_delta_log",
            Self::Iceberg => "metadata",
            Self::Hudi => ".hoodie",
            Self::SparkStream => "_spark_metadata",
        }
    }

    /// Whether a file in a folder of that name shows it to be a log. Iceberg's manifests count too, since
    /// thousands of them may be listed before the first `.metadata.json`.
    fn is_shown_by(self, name: &str) -> bool {
        let is_numbered = |text: &str| text.starts_with(|first: char| first.is_ascii_digit());
        let is_metadata =
            || is_numbered(name.trim_start_matches('v')) && plain_name(name).ends_with(".metadata.json");
        let is_manifest = |stem: &str| {
            let ending = stem.rsplit_once("-m").filter(|(id, _)| id.len() == UUID_CHARS);
            stem.strip_prefix("snap-").is_some_and(is_numbered)
                || ending.is_some_and(|(_, number)| number.parse::<u32>().is_ok())
        };
        self != Self::Iceberg || is_metadata() || name.strip_suffix(".avro").is_some_and(is_manifest)
    }

    /// The others keep no rows in text, so an export that lies in their folder is none of theirs.
    fn may_own(self, path: &str) -> bool {
        self == Self::SparkStream
            || !matches!(format_by_name(&plain_name(path)), Some(Format::Csv | Format::Tsv | Format::Json))
    }

    fn refusal(self, input: &str, root: &str) -> Error {
        let root = Some(root.trim_end_matches('/')).filter(|root| !root.is_empty()).unwrap_or(".");
        let (what, reader) = match self {
            Self::Delta => (
                "the Delta table",
                format!("lockstep.build(deltalake.DeltaTable({root:?}).scan(), …)"),
            ),
            Self::Iceberg => (
                "the Iceberg table",
                "lockstep.build(pyiceberg.catalog.load_catalog(CATALOG).load_table(TABLE).scan().to_arrow_batch_reader(), …)"
                    .into(),
            ),
            Self::Hudi => ("the Hudi table", format!("lockstep.spark.build(spark.read.format(\"hudi\").load({root:?}), …)")),
            Self::SparkStream => (
                "the Spark stream",
                format!("lockstep.spark.build(spark.read.format(FORMAT).load({root:?}), …)"),
            ),
        };
        let cause = format!(
            "it is part of {what} {root}, whose files also hold deleted or uncommitted rows; only its folder {} says \
             which count. Build from Python, with {reader}. --ignore-table-log reads the files as they are",
            self.log_folder()
        );
        Error::file(input, cause)
    }
}

/// The tables that a folder's listing shows, each with the path that its files start with.
pub(super) struct Listed(Vec<(Table, String)>);

impl Listed {
    pub fn among<'a>(paths: impl Iterator<Item = &'a str>) -> Self {
        let mut tables = Vec::new();
        for (path, table) in paths.flat_map(|path| Table::ALL.map(|table| (path, table))) {
            let logs = path.match_indices(table.log_folder()).filter_map(|(at, folder)| {
                let (root, name) = (&path[..at], path[at + folder.len()..].strip_prefix('/')?);
                ((root.is_empty() || root.ends_with('/')) && table.is_shown_by(name))
                    .then(|| (table, root.to_owned()))
            });
            for found in logs {
                if tables.last() != Some(&found) {
                    tables.push(found);
                }
            }
        }
        Self(tables)
    }

    pub fn is_log(&self, path: &str) -> bool {
        self.0.iter().any(|(table, root)| is_in_log(*table, root, path))
    }

    /// `folder` is the listed one, as it starts the paths that the user sees.
    pub fn refuse(&self, input: &str, folder: &str, path: &str) -> Result<(), Error> {
        let owns = |(table, root): &&(Table, String)| {
            path.starts_with(root) && (table.may_own(path) || is_in_log(*table, root, path))
        };
        self.0
            .iter()
            .find(owns)
            .map_or(Ok(()), |(table, root)| Err(table.refusal(input, &format!("{folder}{root}"))))
    }
}

fn is_in_log(table: Table, root: &str, path: &str) -> bool {
    let rest = path.strip_prefix(root).and_then(|rest| rest.strip_prefix(table.log_folder()));
    rest.is_some_and(|rest| rest.starts_with('/'))
}

/// Looks for logs in the folders above files, each folder once.
#[derive(Default)]
pub(super) struct Above(HashSet<(String, &'static str)>);

impl Above {
    /// `folder` is one above the file `name`. A local file is looked for where its links lead.
    pub fn refuse(&mut self, input: &str, folder: &Folder, name: &str) -> Result<(), Error> {
        let real = nearby::real_location(folder.location().join(name)?);
        let start = match real.split_last() {
            _ if real.local_path().is_none() => folder.location().clone(),
            Some((parent, _)) if !name.is_empty() => parent,
            _ => real,
        };
        for table in Table::ALL.into_iter().filter(|table| table.may_own(name)) {
            let mut above = std::iter::successors(Some(start.clone()), |below| Some(below.split_last()?.0));
            while let Some(root) =
                above.next().filter(|root| self.0.insert((root.to_string(), table.log_folder())))
            {
                let log = folder.beside(root.join(table.log_folder())?);
                let names = nearby::names(input, &log, Depth::First(LISTED_NAMES))?;
                if names.iter().any(|name| table.is_shown_by(name)) {
                    let shown = root.local_path().map_or(root.to_string(), |path| path.display().to_string());
                    return Err(table.refusal(input, &shown));
                }
            }
        }
        Ok(())
    }
}

/// Fails if a file or folder lies within a table, or has uncommitted rows. For callers that read files by other means.
pub fn refuse_table_files(url: &str, access: &Access) -> Result<(), Error> {
    let location = Location::parse(url)?;
    let is_file = format_by_name(&plain_name(url)).is_some();
    let (folder, name) = location.split_last().filter(|_| is_file).unwrap_or((location, String::new()));
    let folder = Folder::at(folder, access)?;
    Above::default().refuse(url, &folder, &name)?;
    match is_file {
        true => Commits::default().refuse(url, &folder, &name),
        false => Commits::refuse_any_below(url, &folder),
    }
}
