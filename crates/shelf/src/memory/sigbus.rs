//! Keeps a mapped file that is cut short, or whose sector fails, from ending the process with `SIGBUS`.
//!
//! The handler maps zeros over the rest of the mapping and lets the read go on. Zeros fail every checksum,
//! so the reader finds damage. It takes no lock and allocates nothing.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize};

use rustix::mm::{self, MapFlags, ProtFlags};

use crate::fork::{self, between_forks};
use crate::mutex::Mutex;
use crate::system::{self, PAGE_BYTES};

/// Never freed, since the handler may be reading it. One that is unused has the start 0.
#[derive(Default)]
struct Slot {
    start: AtomicUsize,
    length: AtomicUsize,
    /// A forked child may map something else at the addresses of its parent's mappings.
    forks: AtomicU32,
    torn: AtomicBool,
    next: AtomicPtr<Slot>,
}

static FIRST: AtomicPtr<Slot> = AtomicPtr::new(ptr::null_mut());
static UNUSED: Mutex<Vec<&'static Slot>> = Mutex::new(Vec::new());

/// Must be dropped before the bytes are unmapped.
pub struct SigbusCover(&'static Slot);

impl SigbusCover {
    pub fn new(mapping: &[u8]) -> Self {
        let slot = between_forks(|| UNUSED.lock().pop()).unwrap_or_else(|| {
            let new: &'static Slot = Box::leak(Box::default());
            FIRST.update(SeqCst, SeqCst, |first| {
                new.next.store(first, SeqCst);
                ptr::from_ref(new).cast_mut()
            });
            new
        });
        slot.torn.store(false, SeqCst);
        slot.forks.store(fork::count(), SeqCst);
        slot.length.store(mapping.len(), SeqCst);
        slot.start.store(mapping.as_ptr().addr(), SeqCst);
        Self(slot)
    }

    pub fn is_torn(&self) -> bool {
        self.0.torn.load(SeqCst)
    }
}

impl Drop for SigbusCover {
    fn drop(&mut self) {
        self.0.start.store(0, SeqCst);
        between_forks(|| UNUSED.lock().push(self.0));
    }
}

fn follow(link: &AtomicPtr<Slot>) -> Option<&'static Slot> {
    // SAFETY: the pointer is null, or that of a leaked slot.
    unsafe { link.load(SeqCst).as_ref() }
}

/// With the addresses of each.
fn mappings() -> impl Iterator<Item = (&'static Slot, Range<usize>)> {
    std::iter::successors(follow(&FIRST), |slot| follow(&slot.next)).filter_map(|slot| {
        let (start, length) = (slot.start.load(SeqCst), slot.length.load(SeqCst));
        let is_own = slot.forks.load(SeqCst) == fork::count();
        // Read again, since another thread may be giving the slot to another mapping.
        (is_own && start != 0 && slot.start.load(SeqCst) == start).then_some((slot, start..start + length))
    })
}

/// Whether reading to the end of some mapping would fault.
pub fn is_any_cut() -> bool {
    let last_page = |range: Range<usize>| range.last().map(|last| last - last % *PAGE_BYTES);
    mappings().filter_map(|(_, range)| last_page(range)).any(system::would_fault)
}

/// Says whether the address is in one of our mappings, and can be read now.
pub fn cover(address: usize) -> bool {
    let Some((slot, range)) = mappings().find(|(_, range)| range.contains(&address)) else { return false };
    slot.torn.store(true, SeqCst);
    let page = address - address % *PAGE_BYTES;
    let flags = MapFlags::FIXED | MapFlags::PRIVATE | MapFlags::NORESERVE;
    // SAFETY: the range lies within a mapping of ours, which the faulting thread keeps alive.
    unsafe { mm::mmap_anonymous(page as *mut c_void, range.end - page, ProtFlags::READ, flags).is_ok() }
}
