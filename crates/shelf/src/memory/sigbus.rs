//! Keeps a mapped file that is cut short, or whose sector fails, from ending the process with `SIGBUS`.
//!
//! The handler maps zeros over the rest of the mapping and lets the read go on. Zeros fail every checksum,
//! so the reader finds damage. It takes no lock and allocates nothing.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use parking_lot::Mutex;

use crate::system::PAGE_BYTES;

/// Never freed, since the handler may be reading it. One that is unused has the start 0.
struct Slot {
    start: AtomicUsize,
    length: AtomicUsize,
    torn: AtomicBool,
    next: AtomicPtr<Slot>,
}

static FIRST: AtomicPtr<Slot> = AtomicPtr::new(ptr::null_mut());
/// Never waited for: after a fork, the thread that holds it may be gone. A slot is then added or lost instead.
static UNUSED: Mutex<Vec<&'static Slot>> = Mutex::new(Vec::new());
static EARLIER_HANDLER: OnceLock<libc::sigaction> = OnceLock::new();

/// Must be dropped before the bytes are unmapped.
pub struct SigbusCover(&'static Slot);

impl SigbusCover {
    pub fn new(mapping: &[u8]) -> Self {
        EARLIER_HANDLER.get_or_init(install);
        let slot = UNUSED.try_lock().and_then(|mut unused| unused.pop()).unwrap_or_else(|| {
            let new =
                Slot { start: 0.into(), length: 0.into(), torn: false.into(), next: AtomicPtr::default() };
            let new: &'static Slot = Box::leak(Box::new(new));
            FIRST.update(SeqCst, SeqCst, |first| {
                new.next.store(first, SeqCst);
                ptr::from_ref(new).cast_mut()
            });
            new
        });
        slot.torn.store(false, SeqCst);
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
        UNUSED.try_lock().iter_mut().for_each(|unused| unused.push(self.0));
    }
}

fn follow(link: &AtomicPtr<Slot>) -> Option<&'static Slot> {
    // SAFETY: the pointer is null, or that of a leaked slot.
    unsafe { link.load(SeqCst).as_ref() }
}

fn install() -> libc::sigaction {
    // The handler must not be the first to ask.
    std::sync::LazyLock::force(&PAGE_BYTES);
    // SAFETY: zeros are a valid `sigaction`, and the handler has the signature that `SA_SIGINFO` asks for.
    unsafe {
        let (mut action, mut earlier): (libc::sigaction, libc::sigaction) = std::mem::zeroed();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, &mut earlier);
        earlier
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`.
    let (is_fault, address) = unsafe { ((*info).si_code > 0, (*info).si_addr().addr()) };
    if is_fault && cover(address) {
        return;
    }
    // Not ours: the fault repeats, and meets whatever would have handled it without us.
    // SAFETY: these calls are allowed in a handler, and get a valid action.
    unsafe {
        match EARLIER_HANDLER.get().filter(|_| is_fault) {
            Some(earlier) => drop(libc::sigaction(signal, earlier, ptr::null_mut())),
            None => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
        }
    }
}

fn cover(address: usize) -> bool {
    let holds_it = |slot: &'static Slot| {
        let (start, length) = (slot.start.load(SeqCst), slot.length.load(SeqCst));
        // Read again, since another thread may be giving the slot to another mapping.
        let is_steady = start != 0 && slot.start.load(SeqCst) == start;
        (is_steady && (start..start + length).contains(&address)).then_some((slot, start + length))
    };
    let Some((slot, end)) =
        std::iter::successors(follow(&FIRST), |slot| follow(&slot.next)).find_map(holds_it)
    else {
        return false;
    };
    slot.torn.store(true, SeqCst);
    let page = address - address % *PAGE_BYTES;
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: the range lies within a mapping of ours, which the faulting thread keeps alive.
    unsafe { libc::mmap(page as *mut c_void, end - page, libc::PROT_READ, flags, -1, 0) != libc::MAP_FAILED }
}
