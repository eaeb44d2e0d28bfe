//! One verified file, mapped into memory.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{Advice, Mmap, MmapOptions, UncheckedAdvice};

use crate::fork::Unshared;
use crate::memory::sigbus::SigbusCover;
use crate::memory::signal::catch_sigbus;
use crate::system;

/// The kernel cuts a longer request short at the device's read-ahead, which may be this small.
const READ_AHEAD_BYTES: usize = 128 << 10;
const LOAD_STEP_BYTES: usize = 2 << 20;

/// Clones share the mapping, which outlives the file's name: a read in flight never loses its bytes.
#[derive(Clone)]
pub struct Mapped(Arc<Inner>);

struct Inner {
    /// First, so that it is dropped first.
    cover: SigbusCover,
    map: Unshared<Mmap>,
    suspect: AtomicBool,
}

impl Mapped {
    /// Fails with [`io::ErrorKind::InvalidData`] if the file is not of this size.
    #[allow(unsafe_code)]
    pub(crate) fn open(path: &Path, size: u64) -> io::Result<Self> {
        let file = Unshared::open(path)?;
        let found = file.metadata()?.len();
        if found != size {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("it has {found} of {size} bytes"),
            ));
        }
        // SAFETY: the process holds the volume's lock, and never writes to a file that has its final name.
        // What others do to the file, the checksums and the cover catch.
        let map = Unshared::map(|| unsafe { MmapOptions::new().len(size as usize).map(&*file) })?;
        // Without this, a lookup that misses the page cache reads megabytes around its record.
        map.advise(Advice::Random)?;
        catch_sigbus();
        Ok(Self(Arc::new(Inner { cover: SigbusCover::new(&map), map, suspect: false.into() })))
    }

    /// Reads ahead, and its pages are the first to be reclaimed.
    pub(crate) fn open_for_one_pass(path: &Path, size: u64) -> io::Result<Self> {
        let mapped = Self::open(path, size)?;
        mapped.0.map.advise(Advice::Sequential)?;
        Ok(mapped)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// A suspect file goes on answering, since each record has a checksum, until it is cleared or replaced.
    pub fn is_suspect(&self) -> bool {
        self.0.suspect.load(Relaxed)
    }

    /// Whether zeros stand in for pages that could not be read. Bytes may then have changed after their checksum.
    pub fn is_torn(&self) -> bool {
        self.0.cover.is_torn()
    }

    /// Says whether this is news.
    pub(crate) fn set_suspect(&self, suspect: bool) -> bool {
        self.0.suspect.swap(suspect, Relaxed) != suspect
    }

    pub fn is_resident(&self, range: Range<usize>) -> bool {
        system::is_resident(&self.0.map[self.clamp(range)])
    }

    /// Starts reading from the disk, and does not wait.
    pub fn request(&self, range: Range<usize>) {
        let range = self.clamp(range);
        for start in range.clone().step_by(READ_AHEAD_BYTES) {
            // Only a hint: `load` reads what it leaves out.
            let _ = self.0.map.advise_range(Advice::WillNeed, start, READ_AHEAD_BYTES.min(range.end - start));
        }
    }

    /// Waits for the disk. On Linux a page that cannot be read is an error, and leaves the mapping whole.
    pub fn load(&self, range: Range<usize>) -> io::Result<()> {
        let range = self.clamp(range);
        #[cfg(target_os = "linux")]
        match self.0.map.advise_range(Advice::PopulateRead, range.start, range.len()) {
            // A kernel before 5.14.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
            result => return result,
        }
        let bytes = &self.0.map[range];
        for byte in bytes.iter().step_by(*system::PAGE_BYTES).chain(bytes.last()) {
            std::hint::black_box(*byte);
        }
        Ok(())
    }

    /// Reads the whole file, into huge pages where the system has them.
    pub(crate) fn load_all(&self) -> io::Result<()> {
        let is_huge = self.allow_huge_pages(true);
        let loaded = (0..self.0.map.len()).step_by(LOAD_STEP_BYTES).try_for_each(|start| {
            if !is_huge {
                self.request(start..start + LOAD_STEP_BYTES);
            }
            self.load(start..start + LOAD_STEP_BYTES)
        });
        // Those that are mapped stay. Later, a page that was evicted must not cost a read of 2 MiB.
        self.allow_huge_pages(false);
        loaded
    }

    #[cfg(target_os = "linux")]
    fn allow_huge_pages(&self, allow: bool) -> bool {
        self.0.map.advise(if allow { Advice::HugePage } else { Advice::NoHugePage }).is_ok()
    }

    #[cfg(not(target_os = "linux"))]
    fn allow_huge_pages(&self, _: bool) -> bool {
        false
    }

    /// Marks every page as just used, and reads those that were evicted.
    pub fn refresh(&self) -> io::Result<()> {
        (0..self.0.map.len()).step_by(LOAD_STEP_BYTES).try_for_each(|start| {
            let range = start..start + LOAD_STEP_BYTES;
            if !self.is_resident(range.clone()) {
                self.request(range.clone());
            }
            self.load(range)
        })
    }

    /// Lets the page cache drop what this mapping has read.
    #[allow(unsafe_code)]
    pub(crate) fn unmap_pages(&self) {
        // SAFETY: the mapping is of a file and never written, so a later read finds the same bytes again.
        let _ = unsafe { self.0.map.unchecked_advise(UncheckedAdvice::DontNeed) };
    }

    fn clamp(&self, range: Range<usize>) -> Range<usize> {
        range.start.min(self.0.map.len())..range.end.min(self.0.map.len())
    }
}

impl AsRef<[u8]> for Mapped {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.0.map
    }
}
