//! Chooses the version that answers a request, waiting where the follower says so.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use lockstep_control::call::{Call, Served};
use lockstep_format::{KeyHash, split_name};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, Origin};
use lockstep_rollout::{Follower, NodeId, Pin, Route};
use lockstep_shelf::Shelf;
use tonic::Status;

use super::limits::{HEDGE_AFTER, WAIT_LIMIT};
use super::view::{Choice, View};
use crate::budget::{Awaited, Waits};
use crate::peers::Peers;
use crate::settings::Settings;
use crate::stores::Stores;

/// How long a read waits for the node to catch up with what its reader has seen.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);

/// Why there is no choice yet.
enum Delay {
    Hold,
    Relay { members: u16 },
    Behind,
    Unknown,
}

pub struct Views {
    pub stores: Arc<Stores>,
    pub peers: Arc<Peers>,
    pub shelf: Arc<Shelf>,
    pub settings: Arc<Settings>,
}

impl Views {
    fn cluster(&self) -> u64 {
        self.settings.config().cluster_id.as_ref().map_or(0, |id| KeyHash::of(id.as_bytes()).0)
    }

    pub fn pin_of<'a>(&self, pin: &'a Option<v1::Pin>) -> Pin<'a> {
        let is_foreign = |theirs| theirs != 0 && ![0, theirs].contains(&self.cluster());
        let Some(v1::Pin { to, cluster, channel }) = pin else { return Pin::NONE };
        match to {
            &Some(To::MinEpoch(min_epoch)) if !is_foreign(*cluster) => Pin::Serving { min_epoch, channel },
            &Some(To::Version(number)) => Pin::Version(number),
            Some(To::Digest(digest)) => Pin::Digest(digest),
            _ => Pin::Serving { min_epoch: 0, channel },
        }
    }

    /// Ends with the first change, from now on, to a table's store or to what is known of the peers.
    pub fn next_change(&self, name: &str) -> impl Future<Output = ()> + use<> {
        let (mut store, mut peers) = (self.stores.changes_of(split_name(name).0), self.peers.changes());
        async move {
            tokio::select! {
                _ = store.changed() => {}
                _ = peers.changed() => {}
            }
        }
    }

    /// What an unpinned read gets now, for a node that may not choose for itself.
    pub async fn serving(&self, store: &str, min_epoch: u64, channel: &str) -> Result<Served, Status> {
        let Origin { digest, epoch, version, .. } =
            self.wait_to_choose(store, Pin::Serving { min_epoch, channel }, false).await?.origin;
        Ok(Served(digest, epoch, (!channel.is_empty()).then_some(version)))
    }

    pub(super) fn for_peer(&self, name: &str, pin: Pin<'_>) -> Result<View, Status> {
        let (store, table) = split_name(name);
        let found =
            self.known(store, pin).and_then(|choice| Some((choice.readable().position_of(table)?, choice)));
        let unknown = || format!("node {} does not keep this version", self.stores.node);
        let (position, choice) = found.ok_or_else(|| Status::failed_precondition(unknown()))?;
        Ok(choice.into_view(position, &self.shelf))
    }

    /// For a version that a peer has named, and that this node may have missed.
    fn known(&self, store: &str, pin: Pin<'_>) -> Option<Choice> {
        self.try_choose(store, pin).inspect_err(|_| self.peers.hurry()).ok()
    }

    #[inline]
    pub(super) async fn choose(
        &self,
        store: &str,
        pin: Pin<'_>,
        waits: &mut Waits,
    ) -> Result<Choice, Status> {
        match self.try_choose(store, pin) {
            Ok(choice) => Ok(choice),
            Err(_) => {
                let waiting = waits.begin(Awaited::Fence);
                let choice = Box::pin(self.wait_to_choose(store, pin, true)).await;
                waits.end(waiting);
                choice
            }
        }
    }

    #[inline]
    fn try_choose(&self, store: &str, pin: Pin<'_>) -> Result<Choice, Delay> {
        if !self.peers.start().were_peers_asked() && matches!(pin, Pin::Serving { .. }) {
            return Err(Delay::Hold);
        }
        let Some(state) = self.stores.state_of(store) else {
            return Err(if matches!(pin, Pin::Serving { min_epoch: 1.., .. }) {
                Delay::Behind
            } else {
                Delay::Unknown
            });
        };
        let (kept, epoch) = match state.follower.route(pin) {
            Route::Answer { kept, epoch } => (kept, epoch),
            Route::Hold => return Err(Delay::Hold),
            Route::Relay { members } => return Err(Delay::Relay { members }),
            Route::Behind => return Err(Delay::Behind),
            Route::Unknown => return Err(Delay::Unknown),
        };
        let origin = Origin {
            version: kept.version.number,
            digest: kept.version.digest.clone(),
            epoch,
            unconfirmed: !self.peers.start().is_confirmed(),
            cluster: self.cluster(),
        };
        let position =
            state.follower.readable().position(|it| std::ptr::eq(it, kept)).ok_or(Delay::Unknown)?;
        Ok(Choice { origin, state, position, waited: Duration::ZERO })
    }

    async fn wait_to_choose(&self, store: &str, pin: Pin<'_>, may_relay: bool) -> Result<Choice, Status> {
        let started = tokio::time::Instant::now();
        loop {
            let changed = self.next_change(store);
            let (limit, why) = match self.try_choose(store, pin) {
                Ok(choice) => return Ok(Choice { waited: started.elapsed(), ..choice }),
                Err(Delay::Unknown) => return Err(self.unknown(store, pin)),
                Err(Delay::Hold) => (WAIT_LIMIT, "the node is waiting for a swap to end"),
                Err(Delay::Behind) => {
                    self.peers.hurry();
                    (CATCH_UP_LIMIT, "the node has not heard of the epoch that the read asks for")
                }
                Err(Delay::Relay { members }) if may_relay => match self.relay(store, pin, members).await {
                    Some(choice) => return Ok(Choice { waited: started.elapsed(), ..choice }),
                    None => (CATCH_UP_LIMIT, "the node does not serve the store, and reaches none that does"),
                },
                Err(Delay::Relay { .. }) => {
                    return Err(Status::unavailable("the node does not serve the store"));
                }
            };
            if tokio::time::timeout_at(started + limit, changed).await.is_err() {
                return Err(Status::unavailable(why));
            }
        }
    }

    /// Lets a member choose the version, since members are fenced and this node may not be.
    async fn relay(&self, store: &str, pin: Pin<'_>, members: u16) -> Option<Choice> {
        let Pin::Serving { min_epoch, channel } = pin else { return None };
        let mut members: Vec<NodeId> = (0..members).collect();
        members.sort_by_key(self.peers.preference(self.stores.node, fastrand::u16(..)));
        let call = &Call::Serving { store: store.into(), min_epoch, channel: channel.into() };
        let ask = |(turn, member): (u32, NodeId)| async move {
            if turn > 0 {
                tokio::time::sleep(HEDGE_AFTER * turn).await;
            }
            self.peers.control.call::<Served>(member, call, WAIT_LIMIT).await.ok_or(())
        };
        let asked: Vec<_> = (0..3).zip(members).map(|member| ask(member).boxed()).collect();
        let (Served(digest, epoch, number), _) = select_ok(asked).await.ok()?;
        let mut choice = self.known(store, number.map_or(Pin::Digest(&digest), Pin::Version))?;
        choice.origin.epoch = epoch;
        (choice.origin.digest == digest).then_some(choice)
    }

    fn unknown(&self, store: &str, pin: Pin<'_>) -> Status {
        if !self.peers.start().were_peers_asked() || !self.peers.start().knows_every_store() {
            return Status::unavailable("the node has just started, and has yet to hear from its peers");
        }
        let kept = kept_versions(&self.stores.follower(store));
        let wanted = match pin {
            Pin::Version(number) if !kept.is_empty() => number.to_string(),
            Pin::Digest(digest) if !kept.is_empty() => format!("{digest:.80}"),
            _ => {
                let store: String = store.chars().take(80).collect();
                return Status::not_found(format!("the cluster serves no store {store:?}"));
            }
        };
        self.peers.hurry();
        Status::failed_precondition(format!(
            "store {store} does not keep version {wanted}; it keeps {kept:?}"
        ))
    }
}

pub(super) fn kept_versions(follower: &Follower) -> Vec<i64> {
    let numbers: BTreeSet<i64> = follower.readable().map(|kept| kept.version.number).collect();
    numbers.into_iter().collect()
}
