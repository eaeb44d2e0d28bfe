//! What a node asks of the system, and the standard library does not offer.

#![allow(unsafe_code)]

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Makes glibc give large buffers back when they are freed. Left alone it keeps those of up to 32 MiB, for
/// each thread, and the process grows far past its memory budget.
pub fn return_large_buffers() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take no pointer.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 2 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
    }
}

/// Gives freed memory back to the system, where it becomes page cache. A fetch leaves tens of MiB in glibc's arenas.
pub fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The usual soft limit of 1,024 descriptors is far below the connection limit.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// The process's own resident memory, and all of it with the mapped files. Only Linux tells.
pub fn memory_bytes() -> Option<(u64, u64)> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let bytes = |name| {
        let kib = status.lines().find_map(|line| line.strip_prefix(name))?.trim().strip_suffix(" kB")?;
        kib.parse::<u64>().ok().map(|kib| kib << 10)
    };
    bytes("RssAnon:").zip(bytes("VmRSS:"))
}
