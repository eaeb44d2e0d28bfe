//! A file while it is filled. It has no name where the system allows, so that a killed process leaves no records.

use std::fs::{self, File, Permissions};
use std::io::{self, Seek};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::NamedTempFile;

/// The umask decides, as for any new file: nodes may run as another user.
const MODE: u32 = 0o666;

pub struct Scratch(Kind);

enum Kind {
    Nameless(File),
    /// As on NFS and macOS. `lockstep prune` deletes one that is left.
    Named(NamedTempFile),
}

impl Scratch {
    /// For a file that is only read again.
    pub fn temporary(temp_dir: &Path) -> io::Result<Self> {
        tempfile::tempfile_in(temp_dir).map(Kind::Nameless).map(Self)
    }

    /// For a file that will stay in `folder`.
    pub(crate) fn within(folder: &Path) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        nameless_in(folder).map(Kind::Nameless).or_else(|_| named_in(folder).map(Kind::Named)).map(Self)
    }

    pub fn as_file(&self) -> &File {
        match &self.0 {
            Kind::Nameless(file) => file,
            Kind::Named(file) => file.as_file(),
        }
    }

    /// Syncs the file, and gives it a passing name in `folder`, since only a rename can replace another.
    pub(crate) fn settle(self, folder: &Path) -> io::Result<NamedTempFile> {
        self.as_file().sync_all()?;
        let mut file = match self.0 {
            Kind::Named(file) => return Ok(file),
            Kind::Nameless(file) => file,
        };
        if let Ok(linked) = tempfile::Builder::new().make_in(folder, |path| link(&file, path)) {
            return Ok(NamedTempFile::from_parts(file, linked.into_temp_path()));
        }
        // As where /proc is not mounted.
        let mut copy = named_in(folder)?;
        file.rewind()?;
        io::copy(&mut file, copy.as_file_mut())?;
        copy.as_file().sync_all().map(|()| copy)
    }
}

fn named_in(folder: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().permissions(Permissions::from_mode(MODE)).tempfile_in(folder)
}

#[cfg(target_os = "linux")]
fn nameless_in(folder: &Path) -> io::Result<File> {
    use rustix::fs::{OFlags, open};
    Ok(open(folder, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, MODE.into())?.into())
}

#[cfg(not(target_os = "linux"))]
fn nameless_in(_: &Path) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

fn link(file: &File, path: &Path) -> io::Result<()> {
    use rustix::fs::{AtFlags, CWD, linkat};
    let own = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file));
    Ok(linkat(CWD, own, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
}
