//! Deletes the files and manifests that no store wants.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_rollout::{Listing, Want};
use lockstep_shelf::threads::BACKGROUND;
use lockstep_shelf::{Wanted, sweep};
use tokio::time::{sleep, timeout};

use super::fetcher::Fetcher;

/// A cancelled transfer holds its file for a moment, so a change is followed by a second sweep.
const SECOND_SWEEP: Duration = Duration::from_secs(1);
const IDLE_SWEEP: Duration = Duration::from_secs(30);
const LEAST_PAUSE: Duration = Duration::from_millis(100);

pub async fn run(fetcher: Arc<Fetcher>) {
    let mut pause = SECOND_SWEEP;
    loop {
        let is_changed = timeout(pause, fetcher.sweep_due.notified()).await.is_ok();
        let (started, fetcher) = (Instant::now(), fetcher.clone());
        let failed = BACKGROUND.run(move || now(&fetcher)).await.is_err();
        pause = if is_changed || failed { SECOND_SWEEP } else { IDLE_SWEEP };
        // A sweep looks at every file, so a burst of changes shares one.
        sleep((4 * started.elapsed()).clamp(LEAST_PAUSE, SECOND_SWEEP)).await;
    }
}

/// Waits for the disk.
pub fn now(fetcher: &Fetcher) -> io::Result<()> {
    sweep(&fetcher.shelf, || wanted(fetcher))
        .inspect_err(|error| tracing::warn!(%error, "cannot clean the volume"))
}

fn wanted(Fetcher { stores, peers, shelf, troubles, sweeper, .. }: &Fetcher) -> Option<Wanted> {
    let listing = |want: &Want<'_>| match shelf.version(&want.table.digest) {
        Some(_) => Listing::Here,
        None if troubles.of(want.table, want.placement).is_empty() => Listing::Coming,
        None => Listing::Unobtainable,
    };
    let (start, followers) = (peers.start(), stores.followers());
    let keep = sweeper.lock().decide(start, followers.iter().map(Arc::as_ref), listing)?;
    let mut wanted = Wanted { unlisted: keep.unlisted, ..Wanted::default() };
    for (digest, placement) in keep.shares {
        wanted.partitions.entry(digest).or_default().extend(placement.partitions_of(stores.node));
    }
    Some(wanted)
}
