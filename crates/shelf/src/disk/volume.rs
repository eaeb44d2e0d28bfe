//! Where things lie on a volume.
//!
//! ```text
//! layout                  this layout's number; locked by the process that uses it
//! keeper                  locked too, where several processes share the volume
//! manifests/SHA256.json
//! files/MD5-SIZE          verified and synced before it got this name; shared by versions
//! partial/MD5-SIZE        a transfer that can be resumed
//! reserve                 given up when the disk is too full for a small file
//! ```
//!
//! The owner may keep small files of its own beside these.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use lockstep_format::cause::{Cause, Reason};
use lockstep_format::{FileInfo, Md5};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustix::fs::{FlockOperation, Mode, fcntl_lock};
use rustix::io::Errno;

use crate::fork::Unshared;

const LAYOUT: &str = "1";
const LAYOUT_FILE: &str = "layout";
const KEEPER: &str = "keeper";
const RESERVE_BYTES: usize = 512 << 10;
const DRAFT_EXTENSION: &str = "draft";

#[derive(Clone, Copy)]
pub enum Area {
    Manifests,
    Files,
    Partial,
}

impl Area {
    const ALL: [Self; 3] = [Self::Manifests, Self::Files, Self::Partial];

    fn name(self) -> &'static str {
        match self {
            Self::Manifests => "manifests",
            Self::Files => "files",
            Self::Partial => "partial",
        }
    }
}

pub struct Volume {
    root: PathBuf,
    /// First, so that it is closed first: closing any descriptor of the file ends the process's lock on it.
    keeper: Option<Unshared<File>>,
    layout: Unshared<File>,
}

impl Volume {
    pub fn open(root: &Path) -> io::Result<Self> {
        fs::create_dir_all(root)?;
        Self::try_open(root, false)?.ok_or_else(|| io::Error::other("another node is using it"))
    }

    /// For a volume that other processes visit, any of which may come to keep it. `None` while one does.
    pub fn try_open_shared(root: &Path) -> io::Result<Option<Self>> {
        Self::try_open(root, true)
    }

    /// Whether nobody has deleted the locked files or the folders. Otherwise another process may keep the volume.
    pub fn is_in_place(&self) -> bool {
        let identity = |found: io::Result<fs::Metadata>| found.ok().map(|found| (found.dev(), found.ino()));
        let mut locked = self.keeper.iter().map(|file| (KEEPER, file)).chain([(LAYOUT_FILE, &self.layout)]);
        locked.all(|(name, file)| identity(self.root.join(name).metadata()) == identity(file.metadata()))
            && Area::ALL.into_iter().all(|area| folder(&self.root, area).is_dir())
    }

    /// Closes a volume to other users. Its group stays if it is setgid, as Kubernetes makes a volume for `fsGroup`.
    ///
    /// The root may be another user's, such as a mount point, so the folders below it are closed too.
    pub fn close_to_others(root: &Path) {
        let Ok(mode) = root.metadata().map(|found| Mode::from_raw_mode(found.mode() as _)) else { return };
        let closed = if mode.contains(Mode::SGID) { 0o007 } else { 0o077 };
        for path in Area::ALL.map(|area| folder(root, area)).into_iter().chain([root.into()]) {
            if let Some(mode) =
                path.metadata().ok().map(|found| found.mode()).filter(|mode| mode & closed != 0)
            {
                let _ = fs::set_permissions(path, fs::Permissions::from_mode(mode & !closed));
            }
        }
    }

    /// What no volume would have at this name under its root, or below it.
    pub fn find_foreign(root: &Path, name: &str) -> io::Result<Option<PathBuf>> {
        let is_manifest = |path: &Path| {
            let is_digest = path.file_stem().is_some_and(|stem| stem.len() == 64);
            is_digest && path.extension().is_some_and(|ending| ending == "json" || ending == DRAFT_EXTENSION)
        };
        Ok(match Area::ALL.into_iter().find(|area| area.name() == name) {
            Some(Area::Manifests) => list(&root.join(name))?.into_iter().find(|path| !is_manifest(path)),
            Some(_) => list(&root.join(name))?.into_iter().find(|path| file_at(path).is_none()),
            None => (![LAYOUT_FILE, KEEPER, "reserve"].contains(&name)).then(|| name.into()),
        })
    }

    fn try_open(root: &Path, is_shared: bool) -> io::Result<Option<Self>> {
        let open = |name| {
            Unshared::open_with(File::options().read(true).append(true).create(true), &root.join(name))
        };
        let layout = open(LAYOUT_FILE)?;
        match layout.try_lock() {
            Err(fs::TryLockError::WouldBlock) => return Ok(None),
            locked => locked?,
        }
        // The release before takes only this lock, which does not keep a process from itself.
        let keeper = is_shared.then(|| open(KEEPER)).transpose()?;
        match keeper.as_deref().map(|file| fcntl_lock(file, FlockOperation::NonBlockingLockExclusive)) {
            Some(Err(Errno::AGAIN | Errno::ACCESS)) => return Ok(None),
            locked => locked.unwrap_or(Ok(()))?,
        }
        match io::read_to_string(&*layout)?.trim() {
            "" => writeln!(&*layout, "{LAYOUT}").and_then(|()| layout.sync_all())?,
            LAYOUT => {}
            other => {
                return Err(io::Error::other(format!(
                    "it has layout {other:?}, and this release reads layout {LAYOUT}: upgrade, or empty it"
                )));
            }
        }
        let volume = Self { root: root.to_owned(), keeper, layout };
        for area in Area::ALL {
            volume.open_folder(&folder(root, area))?;
        }
        volume.restore_reserve();
        Ok(Some(volume))
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Creates a folder under the root, or clears it of unfinished saves. Gives its files.
    pub fn open_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        fs::create_dir_all(folder)?;
        sync_folder(&self.root)?;
        let is_draft =
            |path: &PathBuf| path.extension().is_some_and(|extension| extension == DRAFT_EXTENSION);
        let (drafts, files): (Vec<_>, _) = list(folder)?.into_iter().partition(is_draft);
        drafts.into_iter().try_for_each(fs::remove_file).map(|()| files)
    }

    pub(crate) fn list(&self, area: Area) -> io::Result<Vec<PathBuf>> {
        list(&folder(&self.root, area))
    }

    pub(crate) fn manifest(&self, digest: &str) -> PathBuf {
        manifest_path(&self.root, digest)
    }

    pub(crate) fn path(&self, area: Area, file: FileInfo) -> PathBuf {
        file_path(&self.root, area, file)
    }

    /// Encoded, so that no name can lead out of its folder.
    pub fn json_name(name: &str) -> String {
        format!("{}.json", utf8_percent_encode(name, NON_ALPHANUMERIC))
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        Ok(rustix::fs::fstatvfs(&*self.layout).map(|stats| stats.f_bavail * stats.f_frsize)?)
    }

    /// Replaces a small file, atomically and durably. Calls for one path must not overlap.
    pub fn save(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let draft = path.with_extension(DRAFT_EXTENSION);
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(bytes)?;
            file.sync_data()?;
            rename(&draft, path)
        };
        let result = match write() {
            Err(error) if is_full(&error) && fs::remove_file(self.root.join("reserve")).is_ok() => write(),
            result => result,
        };
        if result.is_err() {
            let _ = fs::remove_file(&draft);
        }
        result
    }

    /// Best effort: a node on a full disk must still start.
    pub fn restore_reserve(&self) {
        let path = self.root.join("reserve");
        if !path.exists() && self.free_bytes().is_ok_and(|free| free >= 2 * RESERVE_BYTES as u64) {
            let _ = fs::write(path, vec![0xff; RESERVE_BYTES]);
        }
    }
}

fn folder(root: &Path, area: Area) -> PathBuf {
    root.join(area.name())
}

pub fn manifest_path(root: &Path, digest: &str) -> PathBuf {
    folder(root, Area::Manifests).join(Volume::json_name(digest.trim_start_matches("sha256:")))
}

pub fn file_path(root: &Path, area: Area, file: FileInfo) -> PathBuf {
    folder(root, area).join(name_of(file))
}

pub fn name_of(file: FileInfo) -> String {
    format!("{}-{}", file.md5, file.size)
}

fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}

/// The reverse of [`name_of`].
pub fn file_at(path: &Path) -> Option<FileInfo> {
    let (md5, size) = path.file_name()?.to_str()?.split_once('-')?;
    file_named(md5, size.parse().ok()?)
}

pub fn file_named(md5: &str, size: u64) -> Option<FileInfo> {
    Some(FileInfo { md5: Md5(hex::FromHex::from_hex(md5).ok()?), size })
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

pub fn disk_cause(name: &str, error: &io::Error) -> Cause {
    if is_full(error) {
        let message = format!("the volume is full at {name}; enlarge it, or lower retain");
        return Cause::new(Reason::InsufficientDisk, message);
    }
    Cause::new(Reason::DiskError, format!("cannot write {name} to the volume: {error}"))
}

/// Renames durably.
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    to.parent().map_or(Ok(()), sync_folder)
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
