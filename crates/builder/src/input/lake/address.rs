//! Whether an input names a whole table, and where that table's present state is.

use lockstep_storage::{Folder, Location};

use super::Catalog;
use crate::Error;
use crate::input::signatures::plain_name;
use crate::input::tables::nearby::{self, Depth};
use crate::input::tables::{DELTA_LOG, ICEBERG_LOG, is_iceberg_metadata};

pub(in crate::input) enum Address {
    /// The table's folder.
    Delta(Location),
    /// A metadata file.
    Iceberg(Location),
    /// With the table's name.
    Catalog(Catalog, String),
}

impl Address {
    pub fn of_file(folder: &Folder, name: &str) -> Result<Option<Self>, Error> {
        Ok(is_iceberg_metadata(name).then_some(Self::Iceberg(folder.location().join(name)?)))
    }

    pub fn of_folder(input: &str, folder: &Folder) -> Result<Option<Self>, Error> {
        if folder.location().segments().last().is_some_and(|name| name == DELTA_LOG) {
            return Err(Error::file(input, "it is a Delta table's log; name the folder above it"));
        } else if !nearby::names(input, &folder.subfolder(DELTA_LOG)?, Depth::First(1))?.is_empty() {
            return Ok(Some(Self::Delta(folder.location().clone())));
        }
        let log = folder.subfolder(ICEBERG_LOG)?;
        let names = nearby::names(input, &log, Depth::Own)?;
        Ok(latest_metadata(&names).map(|name| log.location().join(name)).transpose()?.map(Self::Iceberg))
    }
}

/// A table without a catalog commits by taking the name `v<next>.metadata.json`. Among the files of any other table,
/// the last may be that of a commit that failed.
fn latest_metadata(names: &[String]) -> Option<&String> {
    let number = |name: &str| plain_name(name).strip_prefix('v')?.split('.').next()?.parse::<u64>().ok();
    let numbered =
        names.iter().filter(|name| is_iceberg_metadata(name)).map(|name| Some((number(name)?, name)));
    Some(numbered.collect::<Option<Vec<_>>>()?.into_iter().max()?.1)
}
