//! How far a starting node may trust what it stored, and when it takes readers.

use lockstep_format::join_name;

use crate::{Follower, Instruction, Placement, Progress, Table};

/// What a node has heard from its peers since its process started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Start {
    blank: bool,
    asked: bool,
    asked_since_instructed: bool,
    confirmed: bool,
}

impl Start {
    /// `blank`: the volume was empty, or an instruction on it was unreadable, so stores may exist that it
    /// does not name.
    pub fn new(blank: bool) -> Self {
        Self { blank, asked: false, asked_since_instructed: false, confirmed: false }
    }

    /// After a round of greetings. `answers` says of each peer whether it [vouches](crate::news), or `None` if it
    /// was silent; it is absent while the cluster's size is unknown. `was_instructed`: as the round began.
    #[must_use]
    pub fn after_round(self, was_instructed: bool, answers: Option<&[Option<bool>]>) -> Self {
        let confirmed =
            self.confirmed || answers.is_some_and(|all| all.contains(&Some(true)) || !all.contains(&None));
        Self { asked: true, asked_since_instructed: was_instructed, confirmed, ..self }
    }

    /// Until then the stored epochs may be stale: unpinned reads wait, and nothing is fetched or deleted.
    #[inline]
    pub fn were_peers_asked(self) -> bool {
        self.asked
    }

    /// Until then the node serves what it last stored, says so in its answers, and keeps asking.
    #[inline]
    pub fn is_confirmed(self) -> bool {
        self.confirmed
    }

    /// If not, a store that the node has not heard of may still exist.
    pub fn knows_every_store(self) -> bool {
        !self.blank || self.confirmed
    }

    /// Whether the node knows all that the peers who answer know. Instructions arrive one store at a time,
    /// so the first says nothing about the rest: a whole round must follow it.
    pub fn has_heard(self) -> bool {
        self.asked && (self.knows_every_store() || self.asked_since_instructed)
    }
}

/// Why the Service should send its readers elsewhere, if it should.
///
/// A failed fetch is no reason: it may fail on every node, and the other stores must stay in service.
pub fn unreadiness<'a>(
    start: Start,
    followers: impl IntoIterator<Item = &'a Follower>,
    progress: impl Fn(&Table, &Placement) -> Progress,
) -> Option<String> {
    if !start.has_heard() {
        return Some("the node is waiting to hear from its peers".into());
    }
    followers.into_iter().find_map(|follower| {
        let Instruction { store, plan, .. } = follower.instruction();
        plan.live_tables().find_map(|placed| {
            let progress = progress(&placed.table, &placed.placement);
            let Progress::Fetching { done_bytes, total_bytes, trouble: None } = progress else { return None };
            let store = join_name(store, &placed.table.name);
            Some(format!("the node has {done_bytes} of {total_bytes} bytes of store {store}"))
        })
    })
}
