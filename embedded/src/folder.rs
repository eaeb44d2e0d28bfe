//! The small files that a copy has beside a volume's.
//!
//! ```text
//! store            the store's name; written first, and never changed
//! record.json      which version answers
//! bulletin.json    how current that is
//! suspects/NAME    a file, or a version's manifest, that some process found damaged
//! ```

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use lockstep_format::FileInfo;
use lockstep_shelf::{Volume, file_at, name_of};
use serde::de::DeserializeOwned;

use crate::record::{Bulletin, Record};

/// How often a process looks at these files.
pub const POLL: Duration = Duration::from_millis(100);

const STORE: &str = "store";
const RECORD: &str = "record.json";
const BULLETIN: &str = "bulletin.json";
const SUSPECTS: &str = "suspects";
const MANIFEST_SUSPECT: &str = "manifest";

#[derive(Clone)]
pub struct Folder(pub PathBuf);

impl Folder {
    /// Takes a folder that is new, empty, or a copy of this store already. It deletes nothing in any other.
    pub fn claim(path: &Path, store: &str) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let folder = Self(path.canonicalize()?);
        let names: Vec<String> = fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect::<io::Result<_>>()?;
        // After the listing, since another process may be starting here, and writes this first.
        let is_claimed = folder.0.join(STORE).exists();
        let is_passing =
            |name: &str| name == "lost+found" || name.starts_with("store.") && name.ends_with(".draft");
        let is_own = |name: &str| {
            [STORE, RECORD, BULLETIN, SUSPECTS, "record.draft", "bulletin.draft"].contains(&name)
        };
        for name in names.iter().filter(|name| !is_passing(name)) {
            let foreign = match is_claimed {
                true if is_own(name) => None,
                true => Volume::find_foreign(&folder.0, name)?,
                false => Some(name.into()),
            };
            if let Some(foreign) = foreign {
                return Err(io::Error::other(format!(
                    "{} is no part of a copy; choose an empty folder",
                    foreign.display()
                )));
            }
        }
        if !is_claimed {
            folder.write_name(store)?;
        }
        match fs::read_to_string(folder.0.join(STORE))? {
            found if found == store => Ok(folder),
            found => Err(io::Error::other(format!(
                "it holds a copy of store {found:.80?}; give each store a folder of its own"
            ))),
        }
    }

    /// A link appears whole, and only if no other process was first.
    fn write_name(&self, store: &str) -> io::Result<()> {
        let draft = self.0.join(format!("{STORE}.{:x}{:x}.draft", std::process::id(), fastrand::u32(..)));
        let linked = fs::write(&draft, store)
            .and_then(|()| fs::File::open(&draft)?.sync_data())
            .and_then(|()| fs::hard_link(&draft, self.0.join(STORE)));
        let _ = fs::remove_file(draft);
        linked.or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
    }

    /// One that cannot be read is as good as none: the keeper writes it again.
    fn read<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_slice(&fs::read(self.0.join(name)).ok()?).ok()
    }

    pub fn record(&self) -> Option<Record> {
        self.read(RECORD)
    }

    pub fn bulletin(&self) -> Bulletin {
        self.read(BULLETIN).unwrap_or_default()
    }

    pub fn save_record(&self, volume: &Volume, record: &Record) -> io::Result<()> {
        volume.save(&self.0.join(RECORD), &serde_json::to_vec(record)?)
    }

    pub fn post(&self, bulletin: &Bulletin) -> io::Result<()> {
        let path = self.0.join(BULLETIN);
        fs::write(path.with_extension("draft"), serde_json::to_vec(bulletin)?)?;
        fs::rename(path.with_extension("draft"), path)
    }

    /// Asks the keeper to check a file, or with `None` the manifest. If this fails, the next reader asks again.
    pub fn suspect(&self, file: Option<FileInfo>) {
        let name = file.map_or(MANIFEST_SUSPECT.into(), name_of);
        let _ = fs::create_dir(self.0.join(SUSPECTS));
        let _ = fs::File::create_new(self.0.join(SUSPECTS).join(name));
    }

    /// Each mark, with its file.
    pub fn suspects(&self) -> Vec<(PathBuf, Option<FileInfo>)> {
        let marks = fs::read_dir(self.0.join(SUSPECTS)).into_iter().flatten().flatten();
        let parse = |mark: fs::DirEntry| match mark.file_name().to_str()? {
            MANIFEST_SUSPECT => Some((mark.path(), None)),
            _ => file_at(&mark.path()).map(|file| (mark.path(), Some(file))),
        };
        marks.filter_map(parse).collect()
    }
}
