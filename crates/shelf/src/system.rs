//! The system calls that the standard library lacks.

#![allow(unsafe_code)]

use std::fs::File;
use std::sync::LazyLock;

#[cfg(target_os = "linux")]
use rustix::mm::{Advice, madvise};

pub static PAGE_BYTES: LazyLock<usize> = LazyLock::new(rustix::param::page_size);

/// Whether reading these bytes of a mapped file would need no disk.
pub fn is_resident(bytes: &[u8]) -> bool {
    residence(bytes).all(|(resident, pages)| resident == pages)
}

/// For each stretch of a mapped file, how many of its pages are in memory, and how many it has.
fn residence(bytes: &[u8]) -> impl Iterator<Item = (usize, usize)> {
    let page = *PAGE_BYTES;
    let mut pages = [0_u8; 64];
    bytes.chunks((pages.len() - 1) * page).map(move |chunk| {
        let lead = chunk.as_ptr().addr() % page;
        let (start, length) = (chunk.as_ptr().wrapping_sub(lead), lead + chunk.len());
        // SAFETY: the call reads no memory, and writes one byte a page, and `pages` is long enough.
        let failed = unsafe { libc::mincore(start.cast_mut().cast(), length, pages.as_mut_ptr().cast()) };
        let pages = &pages[..length.div_ceil(page)];
        (pages.iter().filter(|&flags| failed == 0 && flags & 1 == 1).count(), pages.len())
    })
}

/// Evicts whole pages of a mapped file, and says how many bytes that frees. Linux 5.4 and later.
pub fn evict_pages(pages: &[u8]) -> u64 {
    let resident: usize = residence(pages).map(|(resident, _)| resident).sum();
    #[cfg(target_os = "linux")]
    if resident > 0 {
        // SAFETY: this advice changes no byte.
        let _ = unsafe { madvise(pages.as_ptr().cast_mut().cast(), pages.len(), Advice::LinuxPageOut) };
    }
    (resident * *PAGE_BYTES) as u64
}

/// Drops a file's clean pages from the page cache. Those that a reader has mapped stay.
pub fn forget_pages(file: &File) {
    forget_pages_before(file, 0);
}

/// The same for the bytes before `end` (0 for all), which spares what the kernel has read ahead.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn forget_pages_before(file: &File, end: u64) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, std::num::NonZero::new(end), rustix::fs::Advice::DontNeed);
}

/// Makes the pages of a mapping the first to be evicted, unless they are read again. Linux 5.4 and later.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn demote_pages(mapping: &[u8]) {
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes no byte.
    let _ = unsafe { madvise(mapping.as_ptr().cast_mut().cast(), mapping.len(), Advice::LinuxCold) };
}

/// Whether reading the page at this address would raise `SIGBUS`. Linux 5.14 and later.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn would_fault(page: usize) -> bool {
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes no byte.
    return unsafe { madvise(page as *mut _, 1, Advice::LinuxPopulateRead) } == Err(rustix::io::Errno::FAULT);
    #[cfg(not(target_os = "linux"))]
    false
}

/// How many mappings the kernel allows a process.
pub fn max_map_count() -> usize {
    let text = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    text.trim().parse().unwrap_or(usize::MAX)
}

/// Lets reads go first when the processors are busy. On Linux it affects the calling thread alone.
pub fn lower_thread_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(5);
}
