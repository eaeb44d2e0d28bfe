//! Keeps a forked child from holding on to its parent's files.
//!
//! An inherited descriptor or mapping would keep a lock taken, and a deleted file's space used, for as long as a
//! child lives that may never read a store. So a child gives them all up before `fork` returns.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ffi::c_void;
use std::fs::{File, OpenOptions};
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Once, PoisonError, RwLock, RwLockWriteGuard};

use memmap2::Mmap;

use crate::mutex::Mutex;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Held {
    Descriptor(RawFd),
    Mapping { start: usize, length: usize },
}

static FORKS: AtomicU32 = AtomicU32::new(0);
/// Locked only in [`between_forks`].
static HELD: Mutex<BTreeSet<Held>> = Mutex::new(BTreeSet::new());
static GATE: RwLock<()> = RwLock::new(());
thread_local!(static FORKING: Cell<Option<RwLockWriteGuard<'static, ()>>> = const { Cell::new(None) });

/// How many forks lie between the first [`watch`] and this process. Unlike a process id, it costs no system call.
#[inline]
pub fn count() -> u32 {
    FORKS.load(Relaxed)
}

pub fn watch() {
    extern "C" fn before() {
        FORKING.set(Some(GATE.write().unwrap_or_else(PoisonError::into_inner)));
    }
    extern "C" fn in_parent() {
        FORKING.take();
    }
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
        for held in std::mem::take(&mut *HELD.lock()) {
            match held {
                // SAFETY: its `Unshared` is of the parent, so this process neither uses nor drops it.
                Held::Descriptor(descriptor) => unsafe { rustix::io::close(descriptor) },
                Held::Mapping { start, length } => {
                    // SAFETY: the same.
                    let _ = unsafe { rustix::mm::munmap(start as *mut c_void, length) };
                }
            }
        }
        FORKING.take();
    }
    static ONCE: Once = Once::new();
    // SAFETY: the handlers wait for no lock that a thread holds past the gate.
    ONCE.call_once(|| _ = unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) });
}

/// No child sees this work half done, or finds a lock held that it takes. Calls must not nest.
pub(crate) fn between_forks<T>(work: impl FnOnce() -> T) -> T {
    watch();
    let _open = GATE.read().unwrap_or_else(PoisonError::into_inner);
    work()
}

/// A file or a mapping that a child does not have. There it may be dropped, but not used.
pub(crate) struct Unshared<T> {
    value: ManuallyDrop<T>,
    held: Held,
    forks: u32,
}

impl<T> Unshared<T> {
    fn new(make: impl FnOnce() -> io::Result<T>, name: fn(&T) -> Held) -> io::Result<Self> {
        between_forks(|| {
            let value = ManuallyDrop::new(make()?);
            let held = name(&value);
            HELD.lock().insert(held);
            Ok(Self { value, held, forks: count() })
        })
    }
}

impl Unshared<File> {
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::open_with(File::options().read(true), path)
    }

    pub fn open_with(options: &OpenOptions, path: &Path) -> io::Result<Self> {
        Self::new(|| options.open(path), |file| Held::Descriptor(file.as_raw_fd()))
    }
}

impl Unshared<Mmap> {
    pub fn map(map: impl FnOnce() -> io::Result<Mmap>) -> io::Result<Self> {
        // An empty file is mapped as one byte.
        Self::new(map, |map| Held::Mapping { start: map.as_ptr().addr(), length: map.len().max(1) })
    }
}

impl<T> Deref for Unshared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Drop for Unshared<T> {
    fn drop(&mut self) {
        if self.forks == count() {
            between_forks(|| {
                HELD.lock().remove(&self.held);
                // SAFETY: nothing uses it after this.
                unsafe { ManuallyDrop::drop(&mut self.value) };
            });
        }
    }
}
