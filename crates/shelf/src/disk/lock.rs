//! The right to change a volume that several processes share.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;

/// With the process that took each. The system's lock does not keep a process from itself.
static TAKEN: Mutex<Vec<(u32, PathBuf)>> = Mutex::new(Vec::new());

/// Unlike `flock`, it does not pass to a forked child, which would keep it from all others after its parent's death.
pub(crate) struct ProcessLock {
    /// First, so that it is closed first: closing any descriptor of the file ends the process's lock.
    _file: File,
    _entry: Entry,
}

struct Entry((u32, PathBuf));

impl ProcessLock {
    /// `None` if it is held. The folder's path must be canonical.
    pub fn try_take(path: &Path) -> io::Result<Option<Self>> {
        let entry = (std::process::id(), path.to_owned());
        {
            let Some(mut taken) = TAKEN.try_lock().ok().filter(|taken| !taken.contains(&entry)) else {
                return Ok(None);
            };
            taken.push(entry.clone());
        }
        let _entry = Entry(entry);
        let _file = File::options().append(true).create(true).open(path)?;
        match fcntl_lock(&_file, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(Some(Self { _file, _entry })),
            Err(Errno::AGAIN | Errno::ACCESS) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        TAKEN.lock().unwrap_or_else(PoisonError::into_inner).retain(|entry| *entry != self.0);
    }
}
