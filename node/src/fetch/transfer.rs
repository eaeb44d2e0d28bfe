//! One file's way to the volume: streamed, paced, measured, synced.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use lockstep_format::{FileInfo, FileKind, Md5Hasher};
use lockstep_rollout::{Cause, Reason};
use tokio::sync::mpsc;

use super::supplier::Supplier;
use crate::disk::mapped::Mapped;
use crate::disk::shelf::FileLock;
use crate::disk::system;
use crate::disk::volume::{self, Area, Chunks};
use crate::node::{Node, in_background};

/// Little is ever dirty, so the sync of an instruction never waits long behind a fetch.
const SYNC_BYTES: u64 = 8 << 20;
/// Written in aligned pieces of this size, a file is mapped with huge pages where the file system can,
/// which takes a third off a lookup.
const HUGE_PAGE_BYTES: usize = 2 << 20;
const SMALL_PIECE_BYTES: usize = 128 << 10;
const QUEUED_CHUNKS: usize = 2;

/// What becomes of a file's pages as it is written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pages {
    /// Written as huge pages, and kept. Each such write can hold a processor for milliseconds.
    Huge,
    /// Written small and dropped, then read back as huge pages, which takes the disk's time instead.
    Reloaded,
    Kept,
    Dropped,
}

impl Pages {
    /// A throttled fetch is one that should spare the reads.
    fn choose(kind: FileKind, everything_fits: bool, is_throttled: bool) -> Self {
        match kind {
            _ if everything_fits && is_throttled => Self::Reloaded,
            _ if everything_fits => Self::Huge,
            FileKind::Index => Self::Kept,
            _ => Self::Dropped,
        }
    }

    fn stay(self) -> bool {
        matches!(self, Self::Huge | Self::Kept)
    }

    fn piece_bytes(self) -> usize {
        if self == Self::Huge { HUGE_PAGE_BYTES } else { SMALL_PIECE_BYTES }
    }

    /// Where memory is short, each dirty page takes the place of one that serves.
    fn sync_bytes(self) -> u64 {
        if self == Self::Dropped { SYNC_BYTES / 4 } else { SYNC_BYTES }
    }
}

/// A file under `partial/`. It holds the file's lock, also on a thread that outlives a cancelled job.
pub struct Draft {
    node: Arc<Node>,
    expected: FileInfo,
    lock: FileLock,
    file: File,
    hasher: Md5Hasher,
    /// With what is still in `piece`.
    length: u64,
    piece: Vec<u8>,
    pages: Pages,
}

impl Draft {
    /// Keeps the first `offset` bytes of an earlier attempt.
    pub fn open(
        node: Arc<Node>,
        expected: FileInfo,
        kind: FileKind,
        lock: FileLock,
        offset: u64,
    ) -> io::Result<Self> {
        let path = node.shelf.volume.path(Area::Partial, expected);
        let file = File::options().append(true).create(true).open(&path)?;
        file.set_len(offset)?;
        let is_throttled = node.settings.config().fetch_bytes_per_second.is_some_and(|rate| rate > 0);
        let pages = Pages::choose(kind, node.memory.everything_fits(), is_throttled);
        let mut hasher = Md5Hasher::default();
        for chunk in Chunks::open(&path, 0, pages.stay())? {
            hasher.update(&chunk?);
        }
        Ok(Self {
            node,
            expected,
            lock,
            file,
            hasher,
            length: offset,
            piece: Vec::with_capacity(pages.piece_bytes().min(expected.size as usize)),
            pages,
        })
    }

    pub fn path(&self) -> PathBuf {
        self.node.shelf.volume.path(Area::Partial, self.expected)
    }

    pub fn found(&self) -> FileInfo {
        self.hasher.clone().finish()
    }

    /// Makes the file readable, unless it is not the expected one.
    pub fn shelve(mut self) -> io::Result<()> {
        if self.found() != self.expected {
            self.discard();
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a file does not match the manifest"));
        }
        self.flush()?;
        self.sync()?;
        if self.pages == Pages::Reloaded {
            Mapped::open(&self.path())?.load_all().inspect_err(|_| self.discard())?;
        }
        self.node.shelf.add_file(self.expected, &self.lock)?;
        self.node.fetcher.arrived.lock().remove(&self.expected);
        Ok(())
    }

    pub fn discard(&self) {
        self.node.fetcher.arrived.lock().remove(&self.expected);
        // The next attempt cuts a file that stays, and the sweep deletes it.
        let _ = fs::remove_file(self.path());
    }

    fn sync(&self) -> io::Result<()> {
        // After a failed sync the page cache may hold bytes that the disk does not.
        self.file.sync_data().inspect_err(|_| self.discard())?;
        if !self.pages.stay() {
            system::forget_pages(&self.file);
        }
        Ok(())
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.length > self.expected.size {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "a file outgrows its size in the manifest",
            ));
        }
        let piece_bytes = self.pages.piece_bytes();
        let room = piece_bytes - (self.length % piece_bytes as u64) as usize;
        let bytes = &bytes[..bytes.len().min(room)];
        self.piece.extend_from_slice(bytes);
        self.hasher.update(bytes);

        self.length += bytes.len() as u64;
        self.node.fetcher.arrived.lock().insert(self.expected, self.length.min(self.expected.size));
        if bytes.len() == room {
            self.flush()?;
            if self.length.is_multiple_of(self.pages.sync_bytes()) {
                self.sync()?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        // Discarding gives a full disk its room back.
        self.file.write_all(&self.piece).inspect_err(|_| self.discard())?;
        self.piece.clear();
        Ok(())
    }
}

pub struct Transfer<'a> {
    pub node: &'a Arc<Node>,
    pub supplier: &'a Supplier,
    pub partition: u32,
    pub kind: FileKind,
    pub file: FileInfo,
    pub lock: FileLock,
}

impl Transfer<'_> {
    /// Gives a draft that matches the manifest. After a break, the next call resumes.
    pub async fn run(&self) -> Result<Draft, Cause> {
        let name = self.file.name(self.partition, self.kind);
        let kept = tokio::fs::metadata(self.node.shelf.volume.path(Area::Partial, self.file)).await;
        let offset = kept.map_or(0, |kept| kept.len()).min(self.file.size);
        let mut draft = self.receive(&name, offset).await?;
        // The fault may lie in what was kept, so the supplier is not blamed yet.
        if offset > 0 && draft.found() != self.file {
            draft = self.receive(&name, 0).await?;
        }
        let (found, FileInfo { size, md5 }) = (draft.found(), self.file);
        if found == self.file {
            return Ok(draft);
        }
        draft.discard();
        let fault = match found.size.cmp(&size) {
            std::cmp::Ordering::Equal => format!("has the MD5 {}, and the manifest says {md5}", found.md5),
            std::cmp::Ordering::Less => format!("has {} bytes, and the manifest says {size}", found.size),
            std::cmp::Ordering::Greater => format!("has more than the {size} bytes that the manifest says"),
        };
        let message = format!("{} {fault}; build the version again", self.supplier.describe(&name));
        Err(Cause::new(Reason::ChecksumMismatch, message))
    }

    async fn receive(&self, name: &str, offset: u64) -> Result<Draft, Cause> {
        let (sender, mut receiver) = mpsc::channel::<Bytes>(QUEUED_CHUNKS);
        let (node, file, kind, lock) = (self.node.clone(), self.file, self.kind, self.lock.clone());
        let written = in_background(move || {
            let mut draft = Draft::open(node, file, kind, lock, offset)?;
            while let Some(chunk) = receiver.blocking_recv() {
                draft.write_all(&chunk)?;
            }
            draft.flush().map(|()| draft)
        });
        let fed = if offset < file.size { self.feed(name, offset, &sender).await } else { Ok(()) };
        drop(sender);
        let draft = written.await.map_err(|error| disk_cause(name, &error))?;
        fed.map(|()| draft)
    }

    async fn feed(&self, name: &str, mut offset: u64, sender: &mpsc::Sender<Bytes>) -> Result<(), Cause> {
        let Self { node, supplier, file, .. } = *self;
        let counter = node.metrics.fetched(matches!(supplier, Supplier::Peer(_)));
        let mut chunks = supplier.open(node, name, file, offset).await?;
        while let Some(mut chunk) = chunks.try_next().await? {
            while !chunk.is_empty() {
                let rate = node.settings.config().fetch_bytes_per_second.filter(|&rate| rate > 0);
                // Small steps keep the pace even, and let a new rate take effect soon.
                let step = rate.map_or(usize::MAX, |rate| (rate / 20).max(1) as usize);
                let piece = chunk.split_to(step.min(chunk.len()));
                if let Some(rate) = rate {
                    node.fetcher.throttle.take(piece.len(), rate).await;
                }
                offset += piece.len() as u64;
                counter.inc_by(piece.len() as u64);
                if sender.send(piece).await.is_err() || offset > file.size {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

pub fn disk_cause(name: &str, error: &io::Error) -> Cause {
    if volume::is_full(error) {
        return Cause::new(
            Reason::InsufficientDisk,
            format!("the volume is full at {name}; enlarge it, or lower retain"),
        );
    }
    Cause::new(Reason::DiskError, format!("cannot write {name} to the volume: {error}"))
}
