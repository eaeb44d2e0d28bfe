//! One file's way to the volume: streamed, paced, and resumed after a break.

use std::io::Write;
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use lockstep_format::cause::{Cause, Reason};
use lockstep_format::{FileInfo, FileKind};
use tokio::sync::{Mutex, mpsc};

use crate::disk::volume::{Area, disk_cause};
use crate::fetching::draft::Draft;
use crate::shelf::{FileLock, Shelf};
use crate::threads::BACKGROUND;

const QUEUED_CHUNKS: usize = 4;

pub type Stream = BoxStream<'static, Result<Bytes, Cause>>;

/// Where a version's files come from. Nothing that it gives is trusted.
pub trait Supplier: Send + Sync {
    /// Names its copy of a file, for messages.
    fn describe(&self, name: &str) -> String;

    /// The file from `offset` to its end, which need not be where the manifest says.
    fn open(
        &self,
        name: &str,
        file: FileInfo,
        offset: u64,
    ) -> impl Future<Output = Result<Stream, Cause>> + Send;

    /// The shelf has taken this many more bytes.
    fn count(&self, bytes: u64);
}

pub struct Transfer<'a, S> {
    pub shelf: &'a Arc<Shelf>,
    pub supplier: &'a S,
    pub turn: &'a Mutex<()>,
    pub partition: u32,
    pub kind: FileKind,
    pub file: FileInfo,
    pub lock: FileLock,
}

impl<S: Supplier> Transfer<'_, S> {
    /// Gives a draft that matches the manifest. After a break, the next call resumes.
    pub async fn run(&self) -> Result<Draft, Cause> {
        let name = self.file.name(self.partition, self.kind);
        let path = self.shelf.volume.path(Area::Partial, self.file);
        let kept = BACKGROUND.run(move || path.metadata()).await;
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

    /// Takes a thread only while there is something to write, so a stalled supplier holds none.
    async fn receive(&self, name: &str, offset: u64) -> Result<Draft, Cause> {
        let (sender, mut receiver) = mpsc::channel::<Bytes>(QUEUED_CHUNKS);
        let (shelf, file, lock) = (self.shelf.clone(), self.file, self.lock.clone());
        let written = async move {
            let mut draft = BACKGROUND.run(move || Draft::open(shelf, file, lock, offset)).await?;
            while let Some(chunk) = receiver.recv().await {
                let write = move || {
                    draft.write_all(&chunk)?;
                    while let Ok(chunk) = receiver.try_recv() {
                        draft.write_all(&chunk)?;
                    }
                    Ok((draft, receiver))
                };
                (draft, receiver) = BACKGROUND.run(write).await?;
            }
            BACKGROUND.run(move || draft.flush().map(|()| draft)).await
        };
        let fed = async move {
            Ok(if offset < file.size { self.feed(name, offset, &sender).await } else { Ok(()) })
        };
        let (draft, fed) = tokio::try_join!(written, fed).map_err(|error| disk_cause(name, &error))?;
        fed.map(|()| draft)
    }

    async fn feed(&self, name: &str, mut offset: u64, sender: &mpsc::Sender<Bytes>) -> Result<(), Cause> {
        let Self { shelf, supplier, file, .. } = *self;
        let mut chunks = supplier.open(name, file, offset).await?;
        while let Some(mut chunk) = chunks.try_next().await? {
            while !chunk.is_empty() {
                let rate = shelf.limits().fetch_bytes_per_second.filter(|&rate| rate > 0);
                // Small steps keep the pace even, and let a new rate take effect soon.
                let step = rate.map_or(usize::MAX, |rate| (rate / 100).max(1) as usize);
                let piece = chunk.split_to(step.min(chunk.len()));
                if let Some(rate) = rate {
                    let _turn = self.turn.lock().await;
                    shelf.throttle.take(piece.len(), rate).await;
                }
                offset += piece.len() as u64;
                supplier.count(piece.len() as u64);
                if sender.send(piece).await.is_err() || offset > file.size {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
