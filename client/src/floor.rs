//! The latest epoch that a client has seen of a store.

use std::sync::Arc;

use arc_swap::ArcSwap;

/// A cluster that is created again starts its epochs over, so an epoch counts only in its own.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Seen {
    /// 0 if it is not known.
    pub cluster: u64,
    pub epoch: u64,
}

impl Seen {
    fn followed_by(self, next: Self) -> Self {
        let is_same_cluster = self.cluster == next.cluster || self.cluster == 0 || next.cluster == 0;
        match is_same_cluster {
            true => Self { cluster: self.cluster.max(next.cluster), epoch: self.epoch.max(next.epoch) },
            false => next,
        }
    }
}

/// It takes no lock, so a forked child may read it.
#[derive(Default)]
pub(crate) struct Floor(ArcSwap<Seen>);

impl Floor {
    pub fn get(&self) -> Seen {
        **self.0.load()
    }

    pub fn raise(&self, next: Seen) {
        let known = self.get();
        if known.followed_by(next) != known {
            self.0.rcu(|known| Arc::new(known.followed_by(next)));
        }
    }
}
