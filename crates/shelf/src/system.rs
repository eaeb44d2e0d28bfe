//! The system calls that the standard library lacks.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

// SAFETY: `sysconf` takes no pointer.
pub static PAGE_BYTES: LazyLock<usize> =
    LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize);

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
        // SAFETY: the call reads no memory, and writes one byte a page, for which `pages` has room.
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
        unsafe { libc::madvise(pages.as_ptr().cast_mut().cast(), pages.len(), libc::MADV_PAGEOUT) };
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
    // SAFETY: the descriptor is open, and the call takes no pointer.
    unsafe {
        libc::posix_fadvise(file.as_raw_fd(), 0, end as libc::off_t, libc::POSIX_FADV_DONTNEED);
    }
}

/// Makes the pages of a mapping the first to be evicted, unless they are read again. Linux 5.4 and later.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn demote_pages(mapping: &[u8]) {
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes no byte.
    unsafe {
        libc::madvise(mapping.as_ptr().cast_mut().cast(), mapping.len(), libc::MADV_COLD);
    }
}

/// The bytes left on the file system of `file`.
pub fn free_bytes(file: &File) -> io::Result<u64> {
    let mut stats = std::mem::MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: the descriptor is open, and `stats` is read only after the call has filled it.
    let stats = unsafe {
        if libc::fstatvfs(file.as_raw_fd(), stats.as_mut_ptr()) != 0 {
            return Err(io::Error::last_os_error());
        }
        stats.assume_init()
    };
    #[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
    Ok(stats.f_bavail as u64 * stats.f_frsize as u64)
}

/// Takes a POSIX lock on a whole file that is open for writing. `false` if another process has it.
pub fn try_lock_for_process(file: &File) -> io::Result<bool> {
    // SAFETY: the descriptor is open, and the call takes no pointer.
    if unsafe { libc::lockf(file.as_raw_fd(), libc::F_TLOCK, 0) } == 0 {
        return Ok(true);
    }
    let error = io::Error::last_os_error();
    if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) { Ok(false) } else { Err(error) }
}

/// How many mappings the kernel allows a process.
pub fn max_map_count() -> usize {
    let text = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    text.trim().parse().unwrap_or(usize::MAX)
}

/// Lets reads go first when the processors are busy.
pub fn lower_thread_priority() {
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes no pointer. On Linux it affects the calling thread alone.
    unsafe {
        libc::nice(5);
    }
}
