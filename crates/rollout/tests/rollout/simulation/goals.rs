//! What must happen in the end. Each function says why it has not yet.

use lockstep_rollout::{NodeId, Pin, Route, State};

use super::source::named;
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
    pub fn misread(&self, node: NodeId, store: StoreId) -> Option<String> {
        let Store { record, observer, .. } = &self.stores[store];
        let Some(serving) = &record.plan.serving else { return Some(format!("store {store} has no commit")) };
        let read = self.read(node, store, Pin::Serving { min_epoch: observer.highest_seen });
        (read != Ok((record.plan.epoch, serving.version.number)))
            .then(|| format!("node {node} reads {read:?} of store {store}, at epoch {}", record.plan.epoch))
    }

    /// Why some node is not in service for every sound store.
    pub fn outage(&self) -> Option<String> {
        let stores = self.sound_stores();
        (0..self.running).find_map(|node| {
            let unready = self.unreadiness(node).map(|why| format!("node {node} is not ready: {why}"));
            unready.or_else(|| stores.iter().find_map(|&store| self.misread(node, store)))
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
        let is_gone =
            |store, node| self.route(node, store, Pin::Serving { min_epoch: 0 }) == Some(Route::Unknown);
        let lingering = removed.find(|&store| !(0..self.running).all(|node| is_gone(store, node)));
        (lingering.map(|store| format!("store {store} is removed and serves")))
            .or_else(|| self.sound_stores().into_iter().find_map(|store| self.store_divergence(store)))
            .or_else(|| self.outage())
    }

    fn store_divergence(&self, store: StoreId) -> Option<String> {
        let Store { wishes, record, observer, .. } = &self.stores[store];
        let chosen = wishes.iter().filter(|wish| !wish.hold).max_by_key(|wish| wish.number).unwrap();
        let replicas = match chosen.replicas {
            Some(lockstep_rollout::EVERY_NODE) => self.size as u8,
            asked => asked.unwrap_or(self.size.min(2) as u8),
        };
        let serving = record.plan.serving.as_ref();
        let serving =
            serving.map(|kept| (kept.version.number, kept.placement.replicas(), kept.placement.nodes()));
        let is_stored =
            |node| self.disk(node).plans[store].as_ref().is_some_and(|stored| stored.plan == record.plan);
        let why = if serving != Some((chosen.number, replicas, self.size)) || !self.unready(store).is_empty()
        {
            format!("serves {serving:?}; {:?}", self.unready(store))
        } else if record.plan.retained.len() > chosen.retain {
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
            let mut serving =
                process.followers.iter().flat_map(|follower| &follower.instruction().plan.serving);
            let is_in_doubt = serving.any(|kept| !disk.has_manifest(named(&kept.version.digest)));
            stores().find_map(|store| {
                let (mut files, mut manifests) = (if is_in_doubt { process.unlisted[store] } else { 0 }, 0);
                for kept in self.stores[store].record.plan.kept() {
                    let upload = &self.uploads[named(&kept.version.digest)];
                    files |= upload.share(&kept.placement, node);
                    manifests |= 1 << upload.id;
                }
                let own = self.uploads.iter().filter(|upload| upload.store() == store);
                let here: u32 = own.map(|upload| disk.manifests & 1 << upload.id).sum();
                ((disk.files[store], here) != (files, manifests))
                    .then(|| format!("node {node} has the wrong files of store {store}"))
            })
        })
    }
}
