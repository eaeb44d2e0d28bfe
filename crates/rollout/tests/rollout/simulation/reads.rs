//! Batches that touch every partition. Their parts travel as messages, so a swap can overtake them.

use futures::future::join_all;
use lockstep_rollout::{Gossip, NodeId, Pin, Route};

use super::network::{Link, Reply, Request};
use super::sabotage::Sabotage;
use super::source::{UploadId, digest, named};
use super::tasks::{Chore, Task};
use super::world::{Event, StoreId, World};

const HOLD_MS: u64 = 100;
const MOST_HOLDS: usize = 10;

impl World {
    pub fn traffic(&mut self) {
        let (delay_ms, store) = (self.random.u64(..1_000), self.random.usize(self.store_ids()));
        self.after(delay_ms, Event::Traffic);
        self.send_batch(store, 0);
    }

    /// Readers who come just as a commit reaches the nodes.
    pub fn read_across_swap(&mut self, store: StoreId) {
        for _ in 0..2 {
            let delay_ms = self.random.u64(..12);
            self.send_batch(store, delay_ms);
        }
    }

    /// To any node, Ready or not: a connection outlives a readiness probe.
    fn send_batch(&mut self, store: StoreId, delay_ms: u64) {
        let id = self.random.u16(..self.running.max(1));
        if let Some(incarnation) = self.process(id).map(|process| process.incarnation) {
            self.after(delay_ms, Event::Spawn(Task::Node(id, incarnation, Chore::Batch(store))));
        }
    }

    pub fn route(&self, id: NodeId, store: StoreId, pin: Pin<'_>) -> Option<Route<'_>> {
        let process = self.process(id)?;
        let must_wait = matches!(pin, Pin::Serving { .. }) && !process.start.were_peers_asked();
        Some(if must_wait { Route::Hold } else { process.followers[store].route(pin) })
    }

    fn values(&self, id: NodeId, upload: UploadId, partitions: &[u32]) -> Vec<(u32, UploadId)> {
        let upload = &self.uploads[upload];
        let here = partitions.iter().filter(|&&partition| self.disk(id).has(upload, upload.file(partition)));
        here.map(|&partition| (partition, upload.id)).collect()
    }

    pub fn answer_relay(&self, id: NodeId, store: StoreId, min_epoch: u64) -> Option<Reply> {
        let Route::Answer { kept, epoch } = self.route(id, store, Pin::Serving { min_epoch })? else {
            return None;
        };
        Some(Reply::Serving(named(&kept.version.digest), epoch))
    }

    pub fn answer_forward(&mut self, id: NodeId, upload: UploadId, partitions: &[u32]) -> Reply {
        let is_pinned = !self.is_sabotaged(Sabotage::ForwardUnpinned);
        let pin = if is_pinned { Pin::Digest(digest(upload)) } else { Pin::Serving { min_epoch: 0 } };
        let Some(Route::Answer { kept, .. }) = self.route(id, self.uploads[upload].store(), pin) else {
            self.change_gossip(id, Gossip::hurry);
            return Reply::Values(Vec::new());
        };
        Reply::Values(self.values(id, named(&kept.version.digest), partitions))
    }

    /// What a batch would get if it took no time: the epoch and the version's number.
    pub fn read(&self, id: NodeId, store: StoreId, pin: Pin<'_>) -> Result<(u64, i64), String> {
        let (kept, epoch) = match self.route(id, store, pin).ok_or("it is down")? {
            Route::Answer { kept, epoch } => (kept, epoch),
            Route::Relay { members } => {
                let mut members = (0..members).filter(|&member| self.reaches(id, member));
                let answer = |member| match self.route(member, store, pin)? {
                    Route::Answer { kept, epoch } => Some((kept, epoch)),
                    _ => None,
                };
                members.find_map(answer).ok_or("no member answers")?
            }
            route => return Err(format!("{route:?}")),
        };
        let (upload, digest) = (&self.uploads[named(&kept.version.digest)], &kept.version.digest);
        let follower = &self.process(id).unwrap().followers[store];
        for partition in 0..upload.partitions {
            let has = |node| self.disk(node).has(upload, upload.file(partition));
            let gives = |peer| {
                self.reaches(id, peer)
                    && has(peer)
                    && matches!(self.route(peer, store, Pin::Digest(digest)), Some(Route::Answer { .. }))
            };
            if !has(id) && !follower.other_holders(digest, partition).into_iter().any(gives) {
                return Err(format!("partition {partition} is unavailable"));
            }
        }
        Ok((epoch, kept.version.number))
    }
}

enum View {
    Chosen(UploadId, u64),
    Relay(NodeId),
    Wait { is_behind: bool },
}

/// Chooses the version once, for the whole batch.
async fn view(link: &Link, id: NodeId, store: StoreId, min_epoch: u64) -> Option<(UploadId, u64)> {
    for _ in 0..MOST_HOLDS {
        let view = link.with(|world| {
            let min_epoch = if world.is_sabotaged(Sabotage::IgnoreReadersEpoch) { 0 } else { min_epoch };
            Some(match world.route(id, store, Pin::Serving { min_epoch })? {
                Route::Answer { kept, epoch } => View::Chosen(named(&kept.version.digest), epoch),
                Route::Relay { members } => View::Relay(world.random.u16(..members)),
                Route::Hold => View::Wait { is_behind: false },
                Route::Behind => View::Wait { is_behind: true },
                Route::Unknown => return None,
            })
        })?;
        match view {
            View::Chosen(upload, epoch) => return Some((upload, epoch)),
            View::Relay(member) => {
                let reply = link.call(member, Request::Serving(store, min_epoch)).await?;
                let Reply::Serving(upload, epoch) = reply else { unreachable!() };
                return Some((upload, epoch));
            }
            View::Wait { is_behind: true } => link.with(|world| world.change_gossip(id, Gossip::hurry)),
            View::Wait { is_behind: false } => {}
        }
        link.sleep(HOLD_MS).await;
    }
    None
}

pub async fn batch(link: Link, id: NodeId, store: StoreId) -> Option<()> {
    let min_epoch =
        link.with(|world| if world.one_in(2) { world.stores[store].observer.highest_seen } else { 0 });
    let (upload, epoch) = view(&link, id, store, min_epoch).await?;
    let mut lacking: Vec<u32> = link.with(|world| (0..world.uploads[upload].partitions).collect());
    let mut values = link.with(|world| world.values(id, upload, &lacking));
    for attempt in 0.. {
        lacking.retain(|partition| !values.iter().any(|(answered, _)| answered == partition));
        if lacking.is_empty() {
            break;
        }
        let parts = link.with(|world| parts(world, id, upload, &lacking, attempt))?;
        let ask = |(peer, partitions)| link.call(peer, Request::Read(upload, partitions));
        for reply in join_all(parts.into_iter().map(ask)).await {
            match reply {
                Some(Reply::Values(more)) if !more.is_empty() => values.extend(more),
                _ => link.with(|world| world.change_gossip(id, Gossip::hurry)),
            }
        }
    }
    link.with(|world| world.witness_batch(id, upload, (min_epoch, epoch), &values));
    Some(())
}

/// Whom to ask for what; `None` once a partition has run out of holders.
fn parts(
    world: &mut World,
    id: NodeId,
    upload: UploadId,
    lacking: &[u32],
    attempt: usize,
) -> Option<Vec<(NodeId, Vec<u32>)>> {
    let store = world.uploads[upload].store();
    let mut parts: Vec<(NodeId, Vec<u32>)> = Vec::new();
    for &partition in lacking {
        let holder =
            *world.live(id).followers[store].other_holders(digest(upload), partition).get(attempt)?;
        match parts.iter_mut().find(|(peer, _)| *peer == holder) {
            Some((_, partitions)) => partitions.push(partition),
            None => parts.push((holder, vec![partition])),
        }
    }
    Some(parts)
}
