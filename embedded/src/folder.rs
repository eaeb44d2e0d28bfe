//! The small files that a copy has beside a volume's.
//!
//! ```text
//! store            the mark, which says what is copied here; written first, and again if the folder is emptied
//! record.json      which version answers
//! bulletin.json    how current that is
//! suspects/NAME    a file, or a table's manifest, that some process found damaged
//! ```

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lockstep_format::FileInfo;
use lockstep_shelf::{Volume, file_at, name_of};
use serde::de::DeserializeOwned;

use crate::record::{Bulletin, Contents, Record};
use crate::selection::Selection;

/// How often a process looks at these files.
pub const POLL: Duration = Duration::from_millis(100);

/// A file's times are this coarse, at most.
const TICK: Duration = Duration::from_millis(20);

const STORE: &str = "store";
const RECORD: &str = "record.json";
const BULLETIN: &str = "bulletin.json";
const SUSPECTS: &str = "suspects";
const MANIFEST_SUSPECT: &str = "manifest";
/// Added to a mark that is a store's name alone, before the record names a table. The release before starts only on
/// a folder whose mark is its store's name.
const WITH_TABLES: &str = " tables=*";

/// With its mark.
#[derive(Clone)]
pub struct Folder(pub PathBuf, String);

/// Tells whether the small files have changed, without reading them.
#[derive(Clone, Copy, Default)]
pub struct Stamps {
    files: [Option<(u64, SystemTime)>; 3],
    /// Otherwise one was so new that it may have changed again, and kept its time.
    is_settled: bool,
}

impl Stamps {
    pub fn may_differ_from(self, earlier: Self) -> bool {
        !earlier.is_settled || self.files != earlier.files
    }
}

impl Folder {
    /// Takes a folder that is new, empty, or a copy of this selection already. It changes nothing in any other.
    pub fn claim(path: &Path, selection: &Selection) -> io::Result<Self> {
        Self::claim_with(path, &selection.to_string())
    }

    fn claim_with(path: &Path, mark: &str) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let folder = Self(path.canonicalize()?, mark.into());
        let names: Vec<String> = fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect::<io::Result<_>>()?;
        // After the listing, since another process may be starting here, and writes this first.
        let is_claimed = folder.0.join(STORE).exists();
        for name in names {
            if let Some(foreign) = folder.find_foreign(&name, is_claimed)? {
                let message = format!("{} is no part of a copy; choose an empty folder", foreign.display());
                return Err(io::Error::other(message));
            }
        }
        if !is_claimed {
            // A folder that was emptied under its keeper has leftovers, and nothing says of which store.
            folder.remove_record()?;
            // A link appears whole, and only if no other process was first.
            folder.write_mark(mark, |draft, path| fs::hard_link(draft, path))?;
        }
        let found = folder.mark()?;
        if found != mark {
            return Err(io::Error::other(format!(
                "it is marked for store {found:.200?}, not {mark:.200?}; give each store, and each choice of \
                 its tables, channel or version, a folder of its own, or empty it"
            )));
        }
        Volume::close_to_others(&folder.0);
        Ok(folder)
    }

    /// The folder, if it is any copy of this store. It changes nothing.
    pub fn existing(path: &Path, store: &str) -> Option<Self> {
        let mark = Self(path.into(), String::new()).mark().ok()?;
        (mark.split(' ').next() == Some(store)).then(|| Self(path.into(), mark))
    }

    fn find_foreign(&self, name: &str, is_claimed: bool) -> io::Result<Option<PathBuf>> {
        let is_own = match name {
            RECORD => is_claimed || self.read::<Record>(name).is_some(),
            BULLETIN => is_claimed || self.read::<Bulletin>(name).is_some(),
            STORE | SUSPECTS | "record.draft" | "bulletin.draft" | "lost+found" => true,
            _ if name.starts_with("store.") && name.ends_with(".draft") => true,
            _ => return Volume::find_foreign(&self.0, name),
        };
        Ok((!is_own).then(|| name.into()))
    }

    fn mark(&self) -> io::Result<String> {
        let found = fs::read_to_string(self.0.join(STORE))?;
        Ok(found.strip_suffix(WITH_TABLES).unwrap_or(&found).into())
    }

    /// Whether the folder is still this selection's.
    fn is_claimed(&self) -> bool {
        self.mark().is_ok_and(|found| found == self.1)
    }

    fn admit_tables(&self) -> io::Result<()> {
        let is_bare = |found: String| found == self.1 && !found.contains(' ');
        if !fs::read_to_string(self.0.join(STORE)).is_ok_and(is_bare) {
            return Ok(());
        }
        self.write_mark(&format!("{}{WITH_TABLES}", self.1), |draft, path| fs::rename(draft, path))?;
        fs::File::open(&self.0)?.sync_all()
    }

    /// `None` while another process is the keeper. A folder that was deleted or emptied is made again.
    pub fn try_keep(&self) -> io::Result<Option<Volume>> {
        if !self.is_claimed() {
            Self::claim_with(&self.0, &self.1)?;
        }
        Ok(Volume::try_open_shared(&self.0)?.inspect(|_| Volume::close_to_others(&self.0)))
    }

    pub fn is_kept_by(&self, volume: &Volume) -> bool {
        volume.is_in_place() && self.is_claimed()
    }

    fn write_mark(&self, mark: &str, place: fn(&Path, &Path) -> io::Result<()>) -> io::Result<()> {
        let draft = self.0.join(format!("{STORE}.{:x}{:x}.draft", std::process::id(), fastrand::u32(..)));
        let placed = fs::write(&draft, mark)
            .and_then(|()| fs::File::open(&draft)?.sync_data())
            .and_then(|()| place(&draft, &self.0.join(STORE)));
        let _ = fs::remove_file(draft);
        placed.or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
    }

    /// One that cannot be read is as good as none: the keeper writes it again.
    fn read<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_slice(&fs::read(self.0.join(name)).ok()?).ok()
    }

    pub fn record(&self) -> Option<Record> {
        self.read(RECORD).filter(|_| self.is_claimed())
    }

    fn stamp(&self, name: &str) -> Option<(u64, SystemTime)> {
        let found = self.0.join(name).metadata().ok()?;
        Some((found.ino(), found.modified().ok()?))
    }

    pub fn stamps(&self) -> Stamps {
        let files = [RECORD, BULLETIN, SUSPECTS].map(|name| self.stamp(name));
        let is_settled = files.iter().flatten().all(|(_, time)| time.elapsed().is_ok_and(|age| age > TICK));
        Stamps { files, is_settled }
    }

    pub fn contents(&self) -> Contents {
        let posted = self.stamp(BULLETIN).and_then(|(_, time)| time.duration_since(UNIX_EPOCH).ok());
        Contents {
            record: self.record(),
            bulletin: self.read(BULLETIN).filter(|_| self.is_claimed()).unwrap_or_default(),
            posted_ms: posted.unwrap_or_default().as_millis() as u64,
            has_suspects: !self.suspects().is_empty(),
        }
    }

    /// `None` deletes it.
    pub fn save_record(&self, volume: &Volume, record: Option<&Record>) -> io::Result<()> {
        match record {
            None => self.remove_record(),
            Some(_) if self.record().as_ref() == record => Ok(()),
            Some(record) => {
                if record.lineup.tables.is_some() {
                    self.admit_tables()?;
                }
                volume.save(&self.0.join(RECORD), &serde_json::to_vec(record)?)
            }
        }
    }

    fn remove_record(&self) -> io::Result<()> {
        let removed = fs::remove_file(self.0.join(RECORD));
        removed.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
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
