//! Brings one share to the volume, trying again for as long as it is wanted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::future::{join_all, select_ok};
use futures::{FutureExt, StreamExt, stream};
use lockstep_control::CALL_TIMEOUT;
use lockstep_control::call::Call;
use lockstep_format::{Manifest, join_name};
use lockstep_rollout::{Cause, Lane, NodeId, Placement, Reason, Stock, Supply, Table, Want, supplies};
use lockstep_shelf::threads::BACKGROUND;
use lockstep_shelf::{Claim, Fetch, LocalVersion, disk_cause};
use lockstep_storage::Folder;
use parking_lot::Mutex;

use super::fetcher::Fetcher;
use super::lanes::{TRANSFERS_PER_LANE, Ticket, least_bytes_per_second};
use super::sweep;
use crate::process;
use crate::stores::Store;
use crate::suppliers::{FromPeer, FromSource};
use crate::troubles::JobKey;

const FIRST_POLL: Duration = Duration::from_millis(10);
const LONGEST_POLL: Duration = Duration::from_millis(500);
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
/// A file with the wrong checksum is downloaded whole by each attempt.
const LONGEST_MISMATCH_BACKOFF: Duration = Duration::from_secs(300);
const PEERS_ASKED_FOR_MANIFEST: usize = 3;
const SPACE_REMEDY: &str = "enlarge the volume, add nodes or lower retain";

pub struct Job {
    pub key: JobKey,
    pub lane: Lane,
    fetcher: Arc<Fetcher>,
    store: Arc<Store>,
    /// Of the version.
    number: i64,
    table: Table,
    placement: Placement,
    started: Instant,
    claim: OnceLock<Claim>,
    /// So that a node whose volume fails still forwards every kind of read.
    outline: OnceLock<Arc<LocalVersion>>,
    /// Shortcuts that failed for a partition: a copy from that peer, or with `None` the patch.
    failed: Mutex<BTreeSet<(u32, Option<NodeId>)>>,
}

/// Opened on first use, once for each pass.
type Source = OnceLock<Result<Folder, Cause>>;

impl Job {
    pub fn new(fetcher: Arc<Fetcher>, store: Arc<Store>, want: &Want<'_>, lane: Lane) -> Self {
        Self {
            key: JobKey::new(want.table, want.placement),
            lane,
            fetcher,
            store,
            number: want.number,
            table: want.table.clone(),
            placement: want.placement.clone(),
            started: Instant::now(),
            claim: OnceLock::new(),
            outline: OnceLock::new(),
            failed: Mutex::default(),
        }
    }

    fn name(&self) -> String {
        join_name(&self.store.name, &self.table.name)
    }

    pub async fn run(self) {
        let (mut poll, mut backoff) = (FIRST_POLL, FIRST_BACKOFF);
        while !self.fetcher.is_whole(&self.table, &self.placement) {
            match self.pass().await {
                Ok(true) => poll = FIRST_POLL,
                Ok(false) => {
                    tokio::time::sleep(poll).await;
                    poll = (poll + poll / 4).min(LONGEST_POLL);
                }
                Err(reason) => {
                    self.fetcher.news.notify_one();
                    tokio::time::sleep(backoff.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
                    let mismatch = reason == Reason::ChecksumMismatch;
                    backoff =
                        (backoff * 2).min(if mismatch { LONGEST_MISMATCH_BACKOFF } else { LONGEST_BACKOFF });
                    self.failed.lock().clear();
                }
            }
        }
        tracing::info!(store = self.name(), version = self.number, "the share is on disk");
        self.fetcher.troubles.retain(|key| *key != self.key);
        if !self.fetcher.shelf.memory.everything_fits() {
            BACKGROUND.start(process::return_free_memory);
        }
        self.fetcher.news.notify_one();
    }

    /// Tries each lacking partition once. Says whether there was anything to do but wait for peers.
    async fn pass(&self) -> Result<bool, Reason> {
        let prepared = self.prepare().await;
        let (local, lacking) = self.note(None, prepared)?;
        let fetch = |partition| Fetch { shelf: &self.fetcher.shelf, local: &local, partition };
        let mut steps = self.choose(&lacking).await;
        steps.retain(|&(number, supply)| supply != Supply::Wait || self.may_patch(fetch(number)));

        let (source, ticket) = (&Source::new(), &Ticket::default());
        let pace = least_bytes_per_second(self.fetcher.shelf.limits().fetch_bytes_per_second);
        let step = |(number, supply)| {
            let (fetch, lanes) = (fetch(number), &self.fetcher.lanes);
            lanes
                .run(
                    (self.lane, ticket),
                    pace,
                    move || fetch.arrived_bytes(),
                    self.step(fetch, supply, source),
                )
                .boxed()
        };
        let steps: Vec<_> = steps.into_iter().map(step).collect();
        let outcomes: Vec<_> = stream::iter(steps).buffer_unordered(TRANSFERS_PER_LANE).collect().await;
        let worked = !outcomes.is_empty();
        outcomes.into_iter().collect::<Result<(), Reason>>().map(|()| worked)
    }

    async fn prepare(&self) -> Result<(Arc<LocalVersion>, Vec<u32>), Cause> {
        let local = self.manifest().await?;
        let lacking = self.fetcher.lacking(&self.table, &self.placement).unwrap_or_default();
        if self.claim.get().is_none() {
            let files: Vec<_> = lacking.iter().flat_map(|&number| local.files(number)).collect();
            let fetcher = self.fetcher.clone();
            let claimed = BACKGROUND.run(move || match fetcher.shelf.claim(&files, SPACE_REMEDY)? {
                Ok(claim) => Ok(Ok(claim)),
                Err(_) => {
                    // What it could not delete is no reason to refuse, if there is enough space now.
                    let _ = sweep::now(&fetcher);
                    fetcher.shelf.claim(&files, SPACE_REMEDY)
                }
            });
            let _ = self.claim.set(claimed.await.map_err(|error| disk_cause("the version", &error))??);
        }
        Ok((local, lacking))
    }

    async fn manifest(&self) -> Result<Arc<LocalVersion>, Cause> {
        let Table { url, digest, .. } = &self.table;
        loop {
            if let Some(local) = self.fetcher.shelf.version(digest) {
                return Ok(local);
            }
            let manifest = match self.manifest_from_peers().await {
                Some(manifest) => manifest,
                None => self.fetcher.sources.read_manifest(url, Some(digest)).await?,
            };
            if manifest.partition_count() != self.placement.partitions() {
                let message = "the placement is for another partition count";
                return Err(Cause::new(Reason::InvalidManifest, message));
            }
            let (shelf, copy) = (self.fetcher.shelf.clone(), manifest.clone());
            if let Err(error) = BACKGROUND.run(move || shelf.add_manifest(copy)).await {
                if let Ok(outline) = self.fetcher.shelf.outline(manifest) {
                    self.outline.get_or_init(|| outline);
                }
                return Err(disk_cause("manifest.json", &error));
            }
        }
    }

    async fn manifest_from_peers(&self) -> Option<Manifest> {
        let (Fetcher { stores, peers: book, .. }, table) = (&*self.fetcher, &self.table);
        let mut peers: Vec<NodeId> =
            (0..self.placement.nodes()).filter(|&peer| peer != stores.node).collect();
        peers.sort_by_key(book.preference(stores.node, fastrand::u16(..)));
        let call = &Call::Manifest { digest: table.digest.clone() };
        let ask = |peer| async move {
            let text = book.control.call::<Option<String>>(peer, call, CALL_TIMEOUT).await.flatten();
            let manifest = text.and_then(|text| Manifest::parse(text.as_bytes()).ok());
            manifest.filter(|manifest| manifest.digest() == table.digest).ok_or(())
        };
        let asked: Vec<_> =
            peers.into_iter().take(PEERS_ASKED_FOR_MANIFEST).map(|peer| ask(peer).boxed()).collect();
        if asked.is_empty() { None } else { select_ok(asked).await.ok().map(|(manifest, _)| manifest) }
    }

    async fn choose(&self, lacking: &[u32]) -> Vec<(u32, Supply)> {
        let Fetcher { stores, peers, .. } = &*self.fetcher;
        let (follower, digest) = (self.store.follower(), &self.table.digest);
        let asked: BTreeSet<NodeId> =
            lacking.iter().flat_map(|&number| follower.other_holders(digest, number)).collect();
        let call = &Call::Stock { digest: digest.into() };
        let ask = |peer| async move {
            Some((peer, peers.control.call::<Option<Stock>>(peer, call, CALL_TIMEOUT).await??))
        };
        let stocks: BTreeMap<NodeId, Stock> =
            join_all(asked.into_iter().map(ask)).await.into_iter().flatten().collect();

        let failed = self.failed.lock();
        let holders = |number| {
            let mut holders = follower.other_holders(digest, number);
            holders.retain(|&peer| !failed.contains(&(number, Some(peer))));
            holders.retain(|&peer| stocks.contains_key(&peer) || !peers.is_suspect(peer));
            holders.sort_by_key(peers.preference(stores.node, fastrand::u16(..)));
            holders
        };
        supplies(stores.node, lacking, holders, &stocks, self.started.elapsed().as_millis() as u64)
    }

    fn may_patch(&self, fetch: Fetch<'_>) -> bool {
        fetch.has_base() && !self.failed.lock().contains(&(fetch.partition, None))
    }

    /// Only the source's failures are trouble: a shortcut that fails leaves it to the next pass.
    async fn step(&self, fetch: Fetch<'_>, supply: Supply, source: &Source) -> Result<(), Reason> {
        let Fetcher { shelf, peers, sources, metrics, .. } = &*self.fetcher;
        let source = || {
            let folder =
                source.get_or_init(|| sources.open(&self.table.url)).as_ref().map_err(Cause::clone)?;
            Ok(FromSource { folder, caching: shelf.memory.caching(), counter: metrics.fetched(false) })
        };
        let number = fetch.partition;
        if fetch.clear_suspicion().await {
            return self.note(Some(number), fetch.check_open());
        }
        let (shortcut, outcome) = match supply {
            _ if self.may_patch(fetch) => (None, async { fetch.patch(&source()?).await }.await),
            Supply::Copy(peer) => {
                let supplier = FromPeer { control: &peers.control, peer, counter: metrics.fetched(true) };
                (Some(peer), fetch.whole(&supplier).await)
            }
            Supply::Source => return self.note(Some(number), async { fetch.whole(&source()?).await }.await),
            Supply::Wait => return Ok(()),
        };
        match outcome {
            Err(cause) if !matches!(cause.reason, Reason::InsufficientDisk | Reason::DiskError) => {
                tracing::warn!(store = self.name(), number, cause.message, "trying another way");
                self.failed.lock().insert((number, shortcut));
                Ok(())
            }
            outcome => self.note(Some(number), outcome),
        }
    }

    /// Puts a failure into the report, or takes an earlier one out.
    fn note<T>(&self, partition: Option<u32>, outcome: Result<T, Cause>) -> Result<T, Reason> {
        let before = self.fetcher.troubles.note(&self.key, partition, outcome.as_ref().err().cloned());
        outcome.map_err(|Cause { reason, message }| {
            if before.is_none_or(|before| before.reason != reason) {
                tracing::warn!(store = self.name(), version = self.number, ?reason, message);
            }
            self.fetcher.metrics.fetch_failed(reason);
            reason
        })
    }
}
