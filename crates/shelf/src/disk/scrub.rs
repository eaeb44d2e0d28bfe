//! Finds damage in files that nobody reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use lockstep_format::{FileInfo, Md5Hasher};

use crate::disk::direct::{Caching, Chunks};
use crate::disk::volume::Area;
use crate::fetching::throttle::Throttle;
use crate::shelf::Shelf;
use crate::threads::BACKGROUND;

const PAUSE: Duration = Duration::from_secs(1);
/// What the smallest read counts as, so that many tiny files are paced too.
const LEAST_BYTES: usize = 256 << 10;

/// By default a pass takes a day, within these rates. The upper is an eighth of what a basic cloud disk gives.
const PASS_SECONDS: u64 = 86_400;
const LEAST_BYTES_PER_SECOND: u64 = 1 << 20;
const MOST_BYTES_PER_SECOND: u64 = 16 << 20;

/// The scrubber's rate for files of this total size.
pub fn scrub_rate(limit: Option<u64>, bytes: u64) -> u64 {
    limit.unwrap_or(bytes.div_ceil(PASS_SECONDS).clamp(LEAST_BYTES_PER_SECOND, MOST_BYTES_PER_SECOND))
}

impl Shelf {
    /// How long the scrubber takes to get through the present files; `None` if it is off.
    pub fn scrub_pass_seconds(&self) -> Option<u64> {
        let bytes = self.paced_bytes();
        bytes.checked_div(scrub_rate(self.limits().scrub_bytes_per_second, bytes))
    }

    fn paced_bytes(&self) -> u64 {
        self.files().keys().map(|file| file.size.max(LEAST_BYTES as u64)).sum()
    }
}

/// Never ends.
pub async fn scrub(shelf: Arc<Shelf>) {
    let throttle = Throttle::default();
    loop {
        tokio::time::sleep(PAUSE).await;
        let mut files: Vec<FileInfo> = shelf.files().keys().copied().collect();
        // Shuffled, so that a shelf that restarts often still gets to every file.
        fastrand::shuffle(&mut files);
        let (pace, mut is_on) = ((&throttle, shelf.paced_bytes()), true);
        for file in files {
            is_on &= shelf.limits().scrub_bytes_per_second != Some(0);
            if let Some(mapped) = shelf.file(file).filter(|mapped| is_on && !mapped.is_suspect())
                    && !is_sound(&shelf, file, Some(pace)).await
                    // A file that was swept or replaced meanwhile is no finding.
                    && shelf.file(file).is_some_and(|now| now.is_same(&mapped))
            {
                shelf.suspect(&mapped);
            }
        }
        if is_on && pace.1 > 0 {
            shelf.scrubbed_at_seconds.store(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(), Relaxed);
        }
    }
}

/// Whether the file on the volume still has its size and MD5. `pace` has the size of the whole pass.
///
/// The scrubber reads the disk itself. A suspect file is read as its readers see it.
pub(crate) async fn is_sound(shelf: &Shelf, file: FileInfo, pace: Option<(&Throttle, u64)>) -> bool {
    let caching = match pace {
        Some(_) => Caching::Bypass,
        None if shelf.memory.everything_fits() => Caching::Keep,
        None => Caching::Drop,
    };
    let path = shelf.volume.path(Area::Files, file);
    let (mut open, mut hasher, mut length) = (None, Md5Hasher::default(), 0);
    loop {
        let path = path.clone();
        // A small file takes one step, since waking a thread costs more than reading it.
        let step = BACKGROUND.run(move || {
            let mut chunks = open.map_or_else(|| Chunks::open(&path, 0, caching), Ok)?;
            let chunk = chunks.next().transpose()?.unwrap_or_default();
            hasher.update(&chunk);
            let is_over =
                chunk.is_empty() || length + chunk.len() as u64 == file.size && chunks.next().is_none();
            Ok(((!is_over).then_some(chunks), hasher, chunk.len()))
        });
        let Ok((chunks, updated, bytes)) = step.await else { return false };
        (open, hasher, length) = (chunks, updated, length + bytes as u64);
        shelf.scrubbed_bytes.fetch_add(bytes as u64, Relaxed);
        if open.is_none() && hasher.clone().finish() != file {
            return false;
        }
        let pace =
            pace.map(|(throttle, all)| (throttle, scrub_rate(shelf.limits().scrub_bytes_per_second, all)));
        if let Some((throttle, rate)) = pace.filter(|(_, rate)| *rate > 0) {
            throttle.take(bytes.max(LEAST_BYTES), rate).await;
        }
        if open.is_none() {
            return true;
        }
    }
}
