//! Chooses the version that answers a request, waiting where the follower says so.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use lockstep_control::call::Call;
use lockstep_format::KeyHash;
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, Origin};
use lockstep_read::Shaping;
use lockstep_rollout::{Follower, NodeId, Pin, Placement, Route};
use lockstep_rows::Shape;
use lockstep_shelf::{LocalVersion, Shelf};
use tonic::Status;

use super::limits::{HEDGE_AFTER, WAIT_LIMIT};
use crate::budget::{Awaited, Waits};
use crate::peers::Peers;
use crate::settings::Settings;
use crate::stores::{Store, Stores};

/// How long a read waits for the node to catch up with what its reader has seen.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);

/// The version that answers all of one request.
#[derive(Clone)]
pub struct View {
    pub origin: Origin,
    /// Absent until the node has the manifest.
    pub local: Option<Arc<LocalVersion>>,
    pub(super) store: Arc<Store>,
    pub(super) placement: Placement,
    pub(super) record_bytes: usize,
    /// For this view, out of the request's [`WAIT_LIMIT`].
    pub(super) waited: Duration,
}

impl View {
    /// Of the rows that a read of typed rows gives.
    pub fn shape(&self, transform: Option<&v1::Transform>) -> Result<Arc<Shape>, Status> {
        let local = self.local.as_ref().ok_or_else(lacks_manifest)?;
        Shaping::shape_of_rows(transform, local.row_type.as_deref())
    }
}

/// Why there is no view yet.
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
        match pin {
            &Some(v1::Pin { to: Some(To::MinEpoch(min_epoch)), cluster }) if !is_foreign(cluster) => {
                Pin::Serving { min_epoch }
            }
            &Some(v1::Pin { to: Some(To::Version(number)), .. }) => Pin::Version(number),
            Some(v1::Pin { to: Some(To::Digest(digest)), .. }) => Pin::Digest(digest),
            _ => Pin::Serving { min_epoch: 0 },
        }
    }

    /// Ends with the first change, from now on, to a store or to what is known of the peers.
    pub fn next_change(&self, store: &str) -> impl Future<Output = ()> + use<> {
        let (mut store, mut peers) = (self.stores.changes_of(store), self.peers.changes());
        async move {
            tokio::select! {
                _ = store.changed() => {}
                _ = peers.changed() => {}
            }
        }
    }

    /// What an unpinned read gets now, for a node that may not choose for itself.
    pub async fn serving(&self, store: &str, min_epoch: u64) -> Result<(String, u64), Status> {
        let Origin { digest, epoch, .. } =
            self.wait_for_view(store, Pin::Serving { min_epoch }, false).await?.origin;
        Ok((digest, epoch))
    }

    pub(super) fn for_peer(&self, store: &str, pin: Pin<'_>) -> Result<View, Status> {
        self.try_view(store, pin).map_err(|_| {
            self.peers.hurry();
            Status::failed_precondition(format!("node {} does not keep this version", self.stores.node))
        })
    }

    #[inline]
    pub(super) async fn choose(&self, store: &str, pin: Pin<'_>, waits: &mut Waits) -> Result<View, Status> {
        match self.try_view(store, pin) {
            Ok(view) => Ok(view),
            Err(_) => {
                let waiting = waits.begin(Awaited::Fence);
                let view = Box::pin(self.wait_for_view(store, pin, true)).await;
                waits.end(waiting);
                view
            }
        }
    }

    #[inline]
    fn try_view(&self, name: &str, pin: Pin<'_>) -> Result<View, Delay> {
        if !self.peers.start().were_peers_asked() && matches!(pin, Pin::Serving { .. }) {
            return Err(Delay::Hold);
        }
        let Some(store) = self.stores.get(name) else {
            return Err(if matches!(pin, Pin::Serving { min_epoch: 1.. }) {
                Delay::Behind
            } else {
                Delay::Unknown
            });
        };
        let follower = store.follower.load();
        match follower.route(pin) {
            Route::Answer { kept, epoch } => Ok(View {
                origin: Origin {
                    version: kept.version.number,
                    digest: kept.version.digest.clone(),
                    epoch,
                    unconfirmed: !self.peers.start().is_confirmed(),
                    cluster: self.cluster(),
                },
                local: self.shelf.version(&kept.version.digest),
                placement: kept.placement.clone(),
                record_bytes: (kept.version.bytes / kept.version.records.max(1)) as usize,
                waited: Duration::ZERO,
                store,
            }),
            Route::Hold => Err(Delay::Hold),
            Route::Relay { members } => Err(Delay::Relay { members }),
            Route::Behind => Err(Delay::Behind),
            Route::Unknown => Err(Delay::Unknown),
        }
    }

    async fn wait_for_view(&self, store: &str, pin: Pin<'_>, may_relay: bool) -> Result<View, Status> {
        let started = tokio::time::Instant::now();
        loop {
            let changed = self.next_change(store);
            let (limit, why) = match self.try_view(store, pin) {
                Ok(view) => return Ok(View { waited: started.elapsed(), ..view }),
                Err(Delay::Unknown) => return Err(self.unknown(store, pin)),
                Err(Delay::Hold) => (WAIT_LIMIT, "the node is waiting for a swap to end"),
                Err(Delay::Behind) => {
                    self.peers.hurry();
                    (CATCH_UP_LIMIT, "the node has not heard of the epoch that the read asks for")
                }
                Err(Delay::Relay { members }) if may_relay => match self.relay(store, pin, members).await {
                    Some(view) => return Ok(View { waited: started.elapsed(), ..view }),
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
    async fn relay(&self, store: &str, pin: Pin<'_>, members: u16) -> Option<View> {
        let Pin::Serving { min_epoch } = pin else { return None };
        let mut members: Vec<NodeId> = (0..members).collect();
        members.sort_by_key(self.peers.preference(self.stores.node, fastrand::u16(..)));
        let call = &Call::Serving { store: store.into(), min_epoch };
        let ask = |(turn, member): (u32, NodeId)| async move {
            if turn > 0 {
                tokio::time::sleep(HEDGE_AFTER * turn).await;
            }
            self.peers.control.call::<(String, u64)>(member, call, WAIT_LIMIT).await.ok_or(())
        };
        let asked: Vec<_> = (0..3).zip(members).map(|member| ask(member).boxed()).collect();
        let ((digest, epoch), _) = select_ok(asked).await.ok()?;
        let mut view = self.for_peer(store, Pin::Digest(&digest)).ok()?;
        view.origin.epoch = epoch;
        Some(view)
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

pub(super) fn lacks_manifest() -> Status {
    Status::unavailable("the node is still fetching the manifest")
}
