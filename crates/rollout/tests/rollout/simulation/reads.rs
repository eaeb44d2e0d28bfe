//! Batches that touch every partition of every table. Their parts travel as messages, so a swap can overtake them.

use std::sync::Arc;

use futures::future::join_all;
use lockstep_rollout::{Gossip, Kept, NodeId, Pin, Placed, Route};

use super::network::{Link, Reply, Request};
use super::sabotage::Sabotage;
use super::source::{UploadId, Uploads, digest};
use super::tasks::{Chore, Task};
use super::versions::{CHANNELS, upload_of, uploads_of};
use super::world::{Event, StoreId, World};

const HOLD_MS: u64 = 100;
const MOST_HOLDS: usize = 10;

/// What a reader asks for who names no version.
#[derive(Clone, Copy, Debug)]
pub struct Unpinned {
    pub min_epoch: u64,
    pub channel: &'static str,
}

/// The version that answers a batch.
#[derive(Debug)]
pub struct Choice {
    pub store: StoreId,
    pub epoch: u64,
    pub uploads: Uploads,
    pub tables: Vec<(String, UploadId)>,
    digest: String,
}

/// A position in [`Choice::tables`], and a partition.
pub type Part = (usize, u32);

impl Unpinned {
    fn pin(self) -> Pin<'static> {
        Pin::Serving { min_epoch: self.min_epoch, channel: self.channel }
    }
}

impl Choice {
    fn new(store: StoreId, kept: &Kept, epoch: u64) -> Arc<Self> {
        let tables =
            kept.tables.iter().map(|placed| (placed.table.name.clone(), upload_of(placed))).collect();
        Arc::new(Self {
            store,
            epoch,
            uploads: uploads_of(kept),
            tables,
            digest: kept.version.digest.clone(),
        })
    }
}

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
        let follower = &process.followers[store];
        Some(if must_wait { Route::Hold } else { follower.route(self.tamper_with_pin(follower, pin)) })
    }

    fn value(&self, id: NodeId, upload: UploadId, part: Part) -> Option<(Part, UploadId)> {
        self.disk(id).has(&self.uploads[upload], self.uploads[upload].file(part.1)).then_some((part, upload))
    }

    pub fn answer_relay(&self, id: NodeId, store: StoreId, asked: Unpinned) -> Option<Reply> {
        let Route::Answer { kept, epoch } = self.route(id, store, asked.pin())? else { return None };
        Some(Reply::Serving(Choice::new(store, kept, epoch)))
    }

    pub fn answer_forward(&mut self, id: NodeId, choice: &Choice, parts: &[Part]) -> Reply {
        let is_pinned = !self.is_sabotaged(Sabotage::ForwardUnpinned);
        let pin = if is_pinned { Pin::Digest(&choice.digest) } else { Pin::NONE };
        let Some(Route::Answer { kept, .. }) = self.route(id, choice.store, pin) else {
            self.change_gossip(id, Gossip::hurry);
            return Reply::Values(Vec::new());
        };
        let value = |&part: &Part| self.value(id, upload_of(kept.table(&choice.tables[part.0].0)?), part);
        Reply::Values(parts.iter().filter_map(value).collect())
    }

    /// What a batch would get if it took no time: the epoch and the version's number.
    pub fn read(&self, id: NodeId, store: StoreId, pin: Pin<'_>) -> Result<(u64, i64), String> {
        let (kept, epoch) = self.choose_at_once(id, store, pin)?;
        kept.tables.iter().try_for_each(|placed| self.read_table(id, kept, placed))?;
        Ok((epoch, kept.version.number))
    }

    pub fn choose_at_once(&self, id: NodeId, store: StoreId, pin: Pin<'_>) -> Result<(&Kept, u64), String> {
        match self.route(id, store, pin).ok_or("it is down")? {
            Route::Answer { kept, epoch } => Ok((kept, epoch)),
            Route::Relay { members } => {
                let mut members = (0..members).filter(|&member| self.reaches(id, member));
                let answer = |member| match self.route(member, store, pin)? {
                    Route::Answer { kept, epoch } => Some((kept, epoch)),
                    _ => None,
                };
                Ok(members.find_map(answer).ok_or("no member answers")?)
            }
            route => Err(format!("{route:?}")),
        }
    }

    pub fn read_table(&self, id: NodeId, kept: &Kept, placed: &Placed) -> Result<(), String> {
        let (upload, pin) = (&self.uploads[upload_of(placed)], Pin::Digest(&kept.version.digest));
        let follower = &self.process(id).unwrap().followers[upload.store()];
        for partition in 0..upload.partitions {
            let has = |node| self.disk(node).has(upload, upload.file(partition));
            let gives = |peer| {
                self.reaches(id, peer)
                    && has(peer)
                    && matches!(self.route(peer, upload.store(), pin), Some(Route::Answer { .. }))
            };
            if !has(id) && !follower.other_holders(digest(upload.id), partition).into_iter().any(gives) {
                return Err(format!("partition {partition} of upload {} is unavailable", upload.id));
            }
        }
        Ok(())
    }
}

enum View {
    Chosen(Arc<Choice>),
    Relay(NodeId),
    Wait { is_behind: bool },
}

async fn choose(link: &Link, id: NodeId, store: StoreId, mut asked: Unpinned) -> Option<Arc<Choice>> {
    for _ in 0..MOST_HOLDS {
        let view = link.with(|world| {
            if world.is_sabotaged(Sabotage::IgnoreReadersEpoch) {
                asked.min_epoch = 0;
            }
            Some(match world.route(id, store, asked.pin())? {
                Route::Answer { kept, epoch } => View::Chosen(Choice::new(store, kept, epoch)),
                Route::Relay { members } => View::Relay(world.random.u16(..members)),
                Route::Hold => View::Wait { is_behind: false },
                Route::Behind => View::Wait { is_behind: true },
                Route::Unknown => return None,
            })
        })?;
        match view {
            View::Chosen(choice) => return Some(choice),
            View::Relay(member) => {
                let reply = link.call(member, Request::Serving(store, asked)).await?;
                let Reply::Serving(choice) = reply else { unreachable!() };
                return Some(choice);
            }
            View::Wait { is_behind: true } => link.with(|world| world.change_gossip(id, Gossip::hurry)),
            View::Wait { is_behind: false } => {}
        }
        link.sleep(HOLD_MS).await;
    }
    None
}

/// Chooses the version once. It reads all tables together, or in turn as the holder of a snapshot does.
pub async fn batch(link: Link, id: NodeId, store: StoreId) -> Option<()> {
    let (asked, is_in_turn) = link.with(|world| {
        let min_epoch = if world.one_in(2) { world.stores[store].observer.highest_seen } else { 0 };
        let channel = if world.has_channels { world.random.choice(CHANNELS).unwrap() } else { "" };
        (Unpinned { min_epoch, channel }, world.one_in(2))
    });
    let choice = choose(&link, id, store, asked).await?;
    let (tables, mut values) = (Vec::from_iter(0..choice.tables.len()), Vec::new());
    for tables in tables.chunks(if is_in_turn { 1 } else { tables.len() }) {
        let mut own = choice.clone();
        if tables[0] > 0 && link.with(|world| world.is_sabotaged(Sabotage::ChooseForEachTable)) {
            own =
                choose(&link, id, store, asked).await.filter(|it| it.tables.len() == choice.tables.len())?;
        }
        values.extend(gather(&link, id, &own, tables).await?);
    }
    link.with(|world| world.witness_batch(id, asked, &choice, &values));
    Some(())
}

async fn gather(
    link: &Link,
    id: NodeId,
    choice: &Arc<Choice>,
    tables: &[usize],
) -> Option<Vec<(Part, UploadId)>> {
    let (mut lacking, mut values): (Vec<Part>, Vec<_>) = link.with(|world| {
        let partitions = |table: usize| 0..world.uploads[choice.tables[table].1].partitions;
        let all: Vec<Part> =
            tables.iter().flat_map(|&table| partitions(table).map(move |it| (table, it))).collect();
        let here = all.iter().filter_map(|&part| world.value(id, choice.tables[part.0].1, part)).collect();
        (all, here)
    });
    for attempt in 0.. {
        lacking.retain(|part| !values.iter().any(|(answered, _)| answered == part));
        if lacking.is_empty() {
            break;
        }
        let requests = link.with(|world| requests(world, id, choice, &lacking, attempt))?;
        let ask = |(peer, parts)| link.call(peer, Request::Read(choice.clone(), parts));
        for reply in join_all(requests.into_iter().map(ask)).await {
            match reply {
                Some(Reply::Values(more)) if !more.is_empty() => values.extend(more),
                _ => link.with(|world| world.change_gossip(id, Gossip::hurry)),
            }
        }
    }
    Some(values)
}

/// Whom to ask for what; `None` once a partition has run out of holders.
fn requests(
    world: &mut World,
    id: NodeId,
    choice: &Choice,
    lacking: &[Part],
    attempt: usize,
) -> Option<Vec<(NodeId, Vec<Part>)>> {
    let follower = &world.live(id).followers[choice.store];
    let mut requests: Vec<(NodeId, Vec<Part>)> = Vec::new();
    for &part @ (table, partition) in lacking {
        let holder = *follower.other_holders(digest(choice.tables[table].1), partition).get(attempt)?;
        match requests.iter_mut().find(|(peer, _)| *peer == holder) {
            Some((_, parts)) => parts.push(part),
            None => requests.push((holder, vec![part])),
        }
    }
    Some(requests)
}
