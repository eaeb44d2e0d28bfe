//! Finds damage in files that nobody reads.

use std::sync::Arc;
use std::time::Duration;

use lockstep_format::{FileInfo, Md5Hasher};

use super::throttle::Throttle;
use crate::disk::mapped::Mapped;
use crate::disk::volume::{Area, Chunks};
use crate::node::{Node, blocking};

const PAUSE: Duration = Duration::from_secs(1);
/// What the smallest read counts as, so that many tiny files are paced too.
const LEAST_BYTES: usize = 64 << 10;

impl Node {
    /// Has a file measured, and replaced if it is damaged.
    pub fn suspect(&self, file: &Mapped) {
        if file.set_suspect(true) {
            self.metrics.suspect_files.inc();
            self.fetcher.wake();
        }
    }

    pub async fn scrub(self: Arc<Self>) {
        let throttle = Throttle::default();
        loop {
            tokio::time::sleep(PAUSE).await;
            let mut files: Vec<FileInfo> = self.shelf.files().keys().copied().collect();
            // Shuffled, so that a node that restarts often still gets to every file.
            fastrand::shuffle(&mut files);
            for file in files {
                let is_on = self.settings.config().scrub_bytes_per_second > 0;
                if let Some(mapped) = self.shelf.file(file).filter(|mapped| is_on && !mapped.is_suspect())
                    && !is_sound(&self, file, Some(&throttle)).await
                    // A file that was swept or replaced meanwhile is no finding.
                    && self.shelf.file(file).is_some_and(|now| now.is_same(&mapped))
                {
                    self.suspect(&mapped);
                }
            }
        }
    }
}

/// Whether the file on the volume still has its size and MD5.
pub(super) async fn is_sound(node: &Node, file: FileInfo, throttle: Option<&Throttle>) -> bool {
    let (path, keep_pages) = (node.shelf.volume.path(Area::Files, file), node.memory.everything_fits());
    let Ok(chunks) = blocking(move || Chunks::open(&path, 0, keep_pages)).await else { return false };
    let mut state = (chunks, Md5Hasher::default());
    loop {
        let step = blocking(move || {
            let chunk = state.0.next().transpose()?.unwrap_or_default();
            state.1.update(&chunk);
            Ok((state, chunk.len()))
        });
        let Ok((next, bytes)) = step.await else { return false };
        if bytes == 0 {
            return next.1.finish() == file;
        }
        state = next;
        node.metrics.scrubbed_bytes.inc_by(bytes as u64);
        let rate = node.settings.config().scrub_bytes_per_second;
        if let Some(throttle) = throttle.filter(|_| rate > 0) {
            throttle.take(bytes.max(LEAST_BYTES), rate).await;
        }
    }
}
