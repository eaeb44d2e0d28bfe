//! The latest epoch that a client has seen of a store, in any of its tables and channels.

use std::sync::Arc;

use arc_swap::ArcSwap;

/// A cluster that is created again starts its epochs over, so an epoch counts only in its own.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Seen {
    /// 0 if it is not known.
    pub cluster: u64,
    pub epoch: u64,
}

impl Seen {
    pub fn is_same_cluster(self, other: Self) -> bool {
        self.cluster == other.cluster || self.cluster == 0 || other.cluster == 0
    }

    pub fn is_after(self, other: Self) -> bool {
        self.is_same_cluster(other) && self.epoch > other.epoch
    }

    pub fn followed_by(self, next: Self) -> Self {
        match self.is_same_cluster(next) {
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
