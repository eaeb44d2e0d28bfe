//! A file while it is written: measured, synced, and kept out of the page cache where memory is short.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use lockstep_format::{FileInfo, Md5Hasher};

use crate::disk::direct::{ALIGNMENT, Aligned, Chunks, open_direct};
use crate::disk::volume::Area;
use crate::fetching::hashing::Measure;
use crate::fetching::yielding::Yielder;
use crate::fork::Unshared;
use crate::memory::mapped::Mapped;
use crate::shelf::{FileLock, Shelf};
use crate::system;
use crate::threads::BACKGROUND;

/// Little is ever dirty, so the sync of an instruction never waits long behind a fetch.
const SYNC_BYTES: u64 = 8 << 20;
/// Written in aligned pieces of this size, a file is mapped with huge pages where the file system can,
/// which takes a third off a lookup.
const HUGE_PAGE_BYTES: usize = 2 << 20;
const SMALL_PIECE_BYTES: usize = 128 << 10;
/// What a read may have to wait for, on a processor that it shares with a throttled fetch.
const COURTEOUS_BYTES: usize = 16 << 10;
const DIRECT_PIECE_BYTES: usize = 1 << 20;

/// What becomes of a file's pages as it is written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pages {
    /// Written as huge pages, and kept. Each such write can hold a processor for milliseconds.
    Huge,
    /// Written small and dropped, then read back as huge pages, which takes the disk's time instead.
    Reloaded,
    /// Written directly where the file system can, and otherwise dropped.
    Avoided,
}

impl Pages {
    /// A throttled fetch is one that should spare the reads.
    fn choose(everything_fits: bool, is_throttled: bool) -> Self {
        match (everything_fits, is_throttled) {
            (true, true) => Self::Reloaded,
            (true, false) => Self::Huge,
            (false, _) => Self::Avoided,
        }
    }

    fn piece_bytes(self) -> usize {
        match self {
            Self::Huge => HUGE_PAGE_BYTES,
            Self::Reloaded => SMALL_PIECE_BYTES,
            Self::Avoided => DIRECT_PIECE_BYTES,
        }
    }
}

/// A file under `partial/`. It holds the file's lock, also on a thread that outlives a cancelled job.
pub struct Draft {
    shelf: Arc<Shelf>,
    expected: FileInfo,
    lock: FileLock,
    file: Arc<Unshared<File>>,
    direct: Option<Unshared<File>>,
    /// Without what is still in `piece`.
    measure: Measure,
    /// For a throttled fetch.
    yielder: Option<Yielder>,
    /// With what is still in `piece`.
    length: u64,
    piece: Aligned,
    pages: Pages,
}

impl Draft {
    /// Keeps the first `offset` bytes of an earlier attempt.
    pub fn open(shelf: Arc<Shelf>, expected: FileInfo, lock: FileLock, offset: u64) -> io::Result<Self> {
        let path = shelf.volume.path(Area::Partial, expected);
        let file = Arc::new(Unshared::open_with(File::options().append(true).create(true), &path)?);
        file.set_len(offset)?;
        let is_throttled = shelf.limits().fetch_bytes_per_second.is_some_and(|rate| rate > 0);
        let pages = Pages::choose(shelf.memory.everything_fits(), is_throttled);
        let mut hasher = Md5Hasher::default();
        for chunk in Chunks::open(&path, 0, shelf.memory.caching())? {
            hasher.update(&chunk?);
        }
        Ok(Self {
            measure: Measure::new(shelf.hashing.clone(), hasher),
            shelf,
            expected,
            lock,
            file,
            direct: (pages == Pages::Avoided)
                .then(|| open_direct(File::options().append(true), &path))
                .flatten(),
            yielder: is_throttled.then(Yielder::default),
            length: offset,
            piece: Aligned::with_capacity(pages.piece_bytes())?,
            pages,
        })
    }

    pub fn path(&self) -> PathBuf {
        self.shelf.volume.path(Area::Partial, self.expected)
    }

    pub fn found(&self) -> FileInfo {
        let mut hasher = self.measure.hasher();
        hasher.update(self.piece.as_slice());
        hasher.finish()
    }

    /// Makes the file readable, unless it is not the expected one.
    pub fn shelve(mut self) -> io::Result<()> {
        self.flush()?;
        if self.found() != self.expected {
            self.discard();
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a file does not match the manifest"));
        }
        self.sync()?;
        if self.pages == Pages::Reloaded {
            Mapped::open(&self.path(), self.expected.size)?.load_all().inspect_err(|_| self.discard())?;
        }
        self.shelf.add_file(self.expected, &self.lock)?;
        self.shelf.arrived.lock().remove(&self.expected);
        Ok(())
    }

    pub fn discard(&self) {
        self.shelf.arrived.lock().remove(&self.expected);
        // The next attempt cuts a file that stays, and the sweep deletes it.
        let _ = fs::remove_file(self.path());
    }

    /// The end of a file, and the first piece after a break, are not aligned.
    fn write_piece(&mut self) -> io::Result<()> {
        let mut piece = self.piece.as_slice();
        let is_aligned =
            piece.len().is_multiple_of(ALIGNMENT) && self.length.is_multiple_of(ALIGNMENT as u64);
        if let Some(mut direct) = self.direct.as_deref().filter(|_| is_aligned) {
            match direct.write(piece) {
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => self.direct = None,
                written => piece = &piece[written.inspect_err(|_| self.discard())?..],
            }
        }
        // Discarding gives a full disk its space back.
        (&**self.file).write_all(piece).inspect_err(|_| self.discard())
    }

    fn write_whole_piece(&mut self) -> io::Result<()> {
        self.write_piece()?;
        if let Some(yielder) = &mut self.yielder {
            for step in self.piece.as_slice().chunks(COURTEOUS_BYTES) {
                yielder.give_way();
                self.measure.add(step);
            }
            yielder.give_way();
            self.piece.clear();
        } else {
            self.measure.add_later(&mut self.piece)?;
        }
        // Where memory is short, each dirty page takes the place of one that serves.
        let dirties = self.pages == Pages::Avoided && self.direct.is_none();
        let sync_bytes = if dirties { SYNC_BYTES / 4 } else { SYNC_BYTES };
        if self.length.is_multiple_of(sync_bytes) { self.sync() } else { Ok(()) }
    }

    fn sync(&self) -> io::Result<()> {
        // After a failed sync the page cache may hold bytes that the disk does not.
        self.file.sync_data().inspect_err(|_| self.discard())?;
        if self.pages != Pages::Huge {
            system::forget_pages(&self.file);
        }
        Ok(())
    }
}

impl Drop for Draft {
    /// Leaves all that arrived to the next attempt, also when this one is cancelled.
    fn drop(&mut self) {
        let piece = self.piece.as_slice().to_vec();
        if !piece.is_empty() {
            let (file, held) = (self.file.clone(), (self.lock.clone(), self.shelf.clone()));
            drop(BACKGROUND.run(move || (&**file).write_all(&piece).map(|()| drop(held))));
        }
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.length > self.expected.size {
            let message = "a file outgrows its size in the manifest";
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        let piece_bytes = self.pages.piece_bytes();
        let left = piece_bytes - (self.length % piece_bytes as u64) as usize;
        let bytes = &bytes[..bytes.len().min(left)];
        self.piece.extend(bytes);
        self.length += bytes.len() as u64;
        self.shelf.arrived.lock().insert(self.expected, self.length.min(self.expected.size));
        if bytes.len() == left {
            self.write_whole_piece()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.write_piece()?;
        self.measure.add(self.piece.as_slice());
        self.piece.clear();
        Ok(())
    }
}
