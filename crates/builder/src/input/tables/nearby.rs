//! Looks into the folders around an input, for what says which of its files count.

use std::io::ErrorKind::{self, InvalidFilename, NotADirectory, NotFound, PermissionDenied};
use std::{fs, io};

use lockstep_storage::{Folder, Location};

use crate::{Error, blocking};

const UNLISTABLE: [ErrorKind; 4] = [NotFound, NotADirectory, InvalidFilename, PermissionDenied];

#[derive(Clone, Copy)]
pub(in crate::input) enum Depth {
    /// Up to this many names. In a bucket, which has no folders, they may lie at any depth.
    First(usize),
    /// Every name in the folder itself.
    Own,
    /// Every file below the folder.
    All,
}

/// None where the folder is not found or may not be listed: the right to read a file must be enough to build.
/// Any other failure is an error about `input`.
pub(in crate::input) fn names(input: &str, folder: &Folder, depth: Depth) -> Result<Vec<String>, Error> {
    let most = if let Depth::First(most) = depth { most } else { usize::MAX };
    let names = match (folder.location().local_path(), depth) {
        (Some(path), Depth::First(_) | Depth::Own) => {
            let name =
                |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
            match fs::read_dir(&path).and_then(|entries| entries.take(most).map(name).collect()) {
                Err(error) if UNLISTABLE.contains(&error.kind()) => Ok(Vec::new()),
                names => names.map_err(|error| Error::file(path.display(), error)),
            }
        }
        (_, Depth::Own) => blocking::wait(folder.own_names()).map_err(Error::from),
        _ => blocking::wait(folder.first_names(most)).map_err(Error::from),
    };
    names.map_err(|error| {
        let cause = format!(
            "cannot tell whether a table's log says which of its files count, since a listing failed: {error}. Try \
             again; --ignore-table-log reads the files as they are"
        );
        Error::file(input, cause)
    })
}

/// Where the links of a local path lead.
pub(super) fn real_location(location: Location) -> Location {
    let real = location.local_path().and_then(|path| fs::canonicalize(path).ok());
    real.and_then(|path| Location::parse(path.to_str()?).ok()).unwrap_or(location)
}
