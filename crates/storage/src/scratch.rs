//! A file while it is filled. It has no name where the system allows, so that a killed process leaves no records.

use std::fs::{self, File, Permissions};
use std::io::{self, Seek};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::{NamedTempFile, TempPath};

/// The umask decides, as for any new file: nodes may run as another user.
const MODE: u32 = 0o666;

pub struct Scratch {
    file: File,
    /// It has one on NFS and macOS. `lockstep prune` deletes such a file that is left.
    name: Option<TempPath>,
}

impl Scratch {
    /// For a file that is only read again.
    pub fn temporary(temp_dir: &Path) -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile_in(temp_dir)?, name: None })
    }

    /// For a file that will stay in `folder`.
    pub(crate) fn within(folder: &Path) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let named = |_| named_in(folder).map(|(file, name)| Self { file, name: Some(name) });
        nameless_in(folder).map(|file| Self { file, name: None }).or_else(named)
    }

    pub fn as_file(&self) -> &File {
        &self.file
    }

    /// Syncs the file, and gives it a passing name in `folder`, since only a rename can replace another.
    pub(crate) fn settle(mut self, folder: &Path) -> io::Result<TempPath> {
        self.file.sync_all()?;
        let linked = || tempfile::Builder::new().make_in(folder, |path| link(&self.file, path)).ok();
        if let Some(name) = self.name.or_else(|| linked().map(NamedTempFile::into_temp_path)) {
            return Ok(name);
        }
        // As where /proc is not mounted.
        let (mut copy, name) = named_in(folder)?;
        self.file.rewind()?;
        io::copy(&mut self.file, &mut copy)?;
        copy.sync_all().map(|()| name)
    }
}

fn named_in(folder: &Path) -> io::Result<(File, TempPath)> {
    Ok(tempfile::Builder::new().permissions(Permissions::from_mode(MODE)).tempfile_in(folder)?.into_parts())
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
