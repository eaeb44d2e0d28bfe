//! What must happen in the end. Each function says why it has not yet.

use lockstep_rollout::{EVERY_NODE, Kept, NodeId, Pin, Placed, Record, Route, State, Wish};

use super::source::Uploads;
use super::versions::{CHANNELS, upload_of};
use super::world::{Store, StoreId, World};

/// Longer than an operator pauses between passes.
const QUIET_MS: u64 = 1_500;

impl World {
    /// The stores that should serve.
    pub fn sound_stores(&self) -> Vec<StoreId> {
        self.store_ids()
            .filter(|&store| !self.stores[store].is_lost && !self.stores[store].is_removed)
            .collect()
    }

    /// Why a node cannot answer a read of every partition from the record's epoch.
    pub fn misread(&self, node: NodeId, store: StoreId, channel: &str) -> Option<String> {
        let Store { record: Record { plan, .. }, observer, .. } = &self.stores[store];
        let Some(kept) = plan.channels.get(channel).or(plan.serving.as_ref()) else {
            return Some(format!("store {store} has no commit"));
        };
        let read = self.read(node, store, Pin::Serving { min_epoch: observer.highest_seen, channel });
        (read != Ok((plan.epoch, kept.version.number))).then(|| {
            format!("node {node} reads {read:?} of store {store} on {channel:?}, at epoch {}", plan.epoch)
        })
    }

    /// Why some node is not in service for every sound store.
    pub fn outage(&self) -> Option<String> {
        let stores = self.sound_stores();
        (0..self.running).find_map(|node| {
            let unready = self.unreadiness(node).map(|why| format!("node {node} is not ready: {why}"));
            let misread = |&store| CHANNELS.iter().find_map(|channel| self.misread(node, store, channel));
            unready.or_else(|| stores.iter().find_map(misread))
        })
    }

    /// Why the cluster is not yet as the spec says, and idle.
    pub fn divergence(&self) -> Option<String> {
        // A lost store can never move, so it keeps the nodes that it is placed on.
        let is_stuck = self.stores.iter().any(|store| store.is_lost && !store.is_removed);
        if self.running < self.size || self.running > self.size && !is_stuck {
            return Some(format!("{} nodes run", self.running));
        }
        if let Some(pod) = self.pods().iter().find(|pod| !pod.is_latest) {
            return Some(format!("node {} is not restarted: {:?}", pod.node, self.restart_waits));
        }
        let mut removed = self.store_ids().filter(|&store| self.stores[store].is_removed);
        let is_gone = |store, node| self.route(node, store, Pin::NONE) == Some(Route::Unknown);
        let lingering = removed.find(|&store| !(0..self.running).all(|node| is_gone(store, node)));
        (lingering.map(|store| format!("store {store} is removed and serves")))
            .or_else(|| self.sound_stores().into_iter().find_map(|store| self.store_divergence(store)))
            .or_else(|| self.outage())
    }

    fn is_as_wished(&self, kept: &Kept, wish: &Wish) -> bool {
        let has_its_shape = |Placed { table, placement, .. }: &Placed| {
            let replicas = match wish.table(&table.name).unwrap().replicas {
                Some(EVERY_NODE) => self.size as u8,
                asked => asked.unwrap_or(self.size.min(2) as u8),
            };
            (placement.replicas(), placement.nodes()) == (replicas, self.size)
        };
        kept.version.number == wish.number && kept.tables.iter().all(has_its_shape)
    }

    fn store_divergence(&self, store: StoreId) -> Option<String> {
        let Store { wishes, record, observer, .. } = &self.stores[store];
        let of = |channel| wishes.iter().filter(move |wish| wish.channel.as_deref().unwrap_or("") == channel);
        let chosen = |channel| of(channel).filter(|wish| !wish.hold).max_by_key(|wish| wish.number);
        let live = |channel: &str| match channel {
            "" => record.plan.serving.as_ref(),
            name => record.plan.channels.get(name),
        };
        let is_astray = |&channel: &&'static str| match (chosen(channel), live(channel)) {
            (Some(wish), kept) => !kept.is_some_and(|kept| self.is_as_wished(kept, wish)),
            (None, kept) => kept.is_some() && of(channel).next().is_none(),
        };
        let is_stored =
            |node| self.disk(node).plans[store].as_ref().is_some_and(|stored| stored.plan == record.plan);
        let why = if let Some(channel) = CHANNELS.into_iter().find(is_astray) {
            format!("gives {:?} to readers of {channel:?}; {:?}", live(channel), self.unready(store))
        } else if !self.unready(store).is_empty() {
            format!("is not Ready: {:?}", self.unready(store))
        } else if !record.plan.refused.is_empty() {
            format!("calls {:?} refused", record.plan.refused)
        } else if record.plan.retained.len() > chosen("").unwrap().retain {
            "retains too many versions".into()
        } else if self.now_ms < observer.saved_at_ms + QUIET_MS {
            "keeps changing".into()
        } else if self.now_ms > observer.passed_at_ms + QUIET_MS {
            "has a pass that is still under way".into()
        } else {
            format!("is not stored on node {}", (0..self.running).find(|&node| !is_stored(node))?)
        };
        Some(format!("store {store} {why}"))
    }

    pub fn unready(&self, store: StoreId) -> Vec<&State> {
        let outcome = self.stores[store].observer.outcome.iter();
        let verdicts = outcome.flat_map(|outcome| outcome.verdicts.iter().chain([&outcome.store]));
        verdicts.map(|verdict| &verdict.state).filter(|state| **state != State::Ready).collect()
    }

    /// Why some volume does not hold exactly what the records name.
    pub fn litter(&self) -> Option<String> {
        let stores = || self.store_ids().filter(|&store| !self.stores[store].is_lost);
        (0..self.running).find_map(|node| {
            let Some(process) = self.process(node) else { return Some(format!("node {node} is down")) };
            let disk = self.disk(node);
            // Any file that no manifest lists could be the last copy of a version that serves.
            let mut live =
                process.followers.iter().flat_map(|follower| follower.instruction().plan.live_tables());
            let is_in_doubt = live.any(|placed| !disk.has_manifest(upload_of(placed)));
            stores().find_map(|store| {
                let (mut files, mut manifests) = (if is_in_doubt { process.unlisted[store] } else { 0 }, 0);
                for placed in self.stores[store].record.plan.tables() {
                    let upload = &self.uploads[upload_of(placed)];
                    files |= upload.share(&placed.placement, node);
                    manifests |= 1 << upload.id;
                }
                let own = self.uploads.iter().filter(|upload| upload.store() == store);
                let here: Uploads = own.map(|upload| disk.manifests & 1 << upload.id).sum();
                ((disk.files[store], here) != (files, manifests))
                    .then(|| format!("node {node} has the wrong files of store {store}"))
            })
        })
    }
}
