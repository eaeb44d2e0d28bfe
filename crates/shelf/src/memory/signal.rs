//! Stays the first to get `SIGBUS`, and passes on what is not ours.
//!
//! Another handler, such as Python's `faulthandler`, may be installed over ours, and then remembers ours as the one
//! before it. So we go over it with a handler of the next level, and no signal is passed round in a circle.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use libc::{SA_ONSTACK, SA_SIGINFO, SIG_DFL, SIG_IGN, SIGBUS, siginfo_t};

use crate::fork::between_forks;
use crate::memory::sigbus;
use crate::mutex::Mutex;
use crate::system::PAGE_BYTES;

type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

const HANDLERS: [Handler; 6] = [handle::<0>, handle::<1>, handle::<2>, handle::<3>, handle::<4>, handle::<5>];
/// For each level, the handler that it displaced, and whether that takes a `siginfo_t`.
static DISPLACED: [(AtomicUsize, AtomicBool); HANDLERS.len()] =
    [const { (AtomicUsize::new(SIG_DFL), AtomicBool::new(false)) }; HANDLERS.len()];
/// Those of the chain that ends in the present handler.
static LEVELS_IN_USE: Mutex<usize> = Mutex::new(0);

fn present_action() -> libc::sigaction {
    // SAFETY: zeros are a valid `sigaction`, and the call only fills it.
    unsafe {
        let mut action = std::mem::zeroed();
        libc::sigaction(SIGBUS, ptr::null(), &mut action);
        action
    }
}

/// Installs our handler, unless it is the present one. Cheap enough to call often.
pub fn catch_sigbus() {
    between_forks(|| {
        // The handler must not be the first to ask.
        std::sync::LazyLock::force(&PAGE_BYTES);
        let (mut levels_in_use, mut action) = (LEVELS_IN_USE.lock(), present_action());
        if let Some(level) = HANDLERS.iter().position(|&ours| ours as usize == action.sa_sigaction) {
            *levels_in_use = level + 1;
            return;
        }
        let level = if [SIG_DFL, SIG_IGN].contains(&action.sa_sigaction) { 0 } else { *levels_in_use };
        // A program that installs handlers again and again has the last word.
        let Some(&handler) = HANDLERS.get(level) else { return };
        DISPLACED[level].0.store(action.sa_sigaction, SeqCst);
        DISPLACED[level].1.store(action.sa_flags & SA_SIGINFO != 0, SeqCst);
        (action.sa_sigaction, action.sa_flags, *levels_in_use) =
            (handler as usize, SA_SIGINFO | SA_ONSTACK, level + 1);
        // SAFETY: the handler has the signature that `SA_SIGINFO` asks for.
        unsafe { libc::sigaction(SIGBUS, &action, ptr::null_mut()) };
    });
}

extern "C" fn handle<const LEVEL: usize>(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`.
    let (is_fault, address, sender) =
        unsafe { ((*info).si_code > 0, (*info).si_addr().addr(), (*info).si_pid()) };
    // A handler that got a fault first passes it on by raising the signal, which loses the address. When both have
    // returned, the fault repeats.
    let is_passed_on = || sender as u32 == std::process::id() && sigbus::is_any_cut();
    if if is_fault { sigbus::cover(address) } else { is_passed_on() } {
        return;
    }
    let (displaced, takes_info) = (DISPLACED[LEVEL].0.load(SeqCst), DISPLACED[LEVEL].1.load(SeqCst));
    // SAFETY: these calls are allowed in a handler, and the displaced one has the signature that its flags gave.
    unsafe {
        match displaced {
            SIG_IGN if !is_fault => {}
            SIG_DFL | SIG_IGN => _ = libc::signal(signal, SIG_DFL),
            _ if takes_info => std::mem::transmute::<usize, Handler>(displaced)(signal, info, context),
            _ => std::mem::transmute::<usize, extern "C" fn(c_int)>(displaced)(signal),
        }
        // A fault repeats by itself.
        if !is_fault && present_action().sa_sigaction == SIG_DFL {
            libc::raise(signal);
        }
    }
}
