//! The one read path under all three protocols: choose the version, look up, forward the rest.

mod describe;
mod forward;
mod local;
mod scan;
mod transform;

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::select_ok;
use lockstep_client::gather::Hedging;
use lockstep_format::MAX_KEY_BYTES;
use lockstep_proto::v1::{self, Origin, Transform};
use lockstep_proto::{Keys, MAX_ANSWER_BYTES, MAX_BATCH_KEYS, Values};
use lockstep_rollout::{NodeId, Pin, Placement, Route};
use tokio::sync::Semaphore;
use tonic::Status;

use crate::control::call::Call;
use crate::disk::shelf::LocalVersion;
use crate::node::Node;
use crate::stores::Store;
use crate::tokens::Token;

/// The longest that a read waits for a release, or for peers.
const WAIT_LIMIT: Duration = Duration::from_secs(5);
/// How long a read waits for the node to catch up with what its reader has seen.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);
const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// Well below the runtime's 512 threads for blocking work, which storing a fence needs too.
const DISK_READERS: usize = 128;
/// What a waiting request is taken to cost, beside its keys and values.
const REQUEST_BYTES: usize = 16 << 10;

pub struct Reads {
    hedging: Hedging,
    disk_readers: Arc<Semaphore>,
}

impl Reads {
    pub fn new() -> Self {
        Self { hedging: Hedging::after(HEDGE_AFTER), disk_readers: Arc::new(Semaphore::new(DISK_READERS)) }
    }
}

pub struct Query<'a> {
    pub token: Option<Token>,
    pub store: &'a str,
    pub pin: Pin<'a>,
    pub transform: Option<&'a Transform>,
}

pub fn pin_of(pin: &Option<v1::Pin>) -> Pin<'_> {
    match pin.as_ref().and_then(|pin| pin.to.as_ref()) {
        None => Pin::Serving { min_epoch: 0 },
        Some(&v1::pin::To::MinEpoch(min_epoch)) => Pin::Serving { min_epoch },
        Some(&v1::pin::To::Version(number)) => Pin::Version(number),
        Some(v1::pin::To::Digest(digest)) => Pin::Digest(digest),
    }
}

/// The version that answers all of one request.
pub struct View {
    pub origin: Origin,
    /// Absent until the node has the manifest.
    pub local: Option<Arc<LocalVersion>>,
    store: Arc<Store>,
    placement: Placement,
    record_bytes: usize,
}

/// Why there is no view yet.
enum Delay {
    Hold,
    Relay { members: u16 },
    Behind,
    Unknown,
}

impl Node {
    /// Fills `values`, and gives the version that they come from.
    pub async fn read(&self, query: &Query<'_>, keys: &Keys, values: &mut Values) -> Result<View, Status> {
        let started = Instant::now();
        let answer = async {
            check_keys(keys)?;
            let view = self.admit(query).await?;
            self.fill(&view, keys, values).await?;
            if let Some(transform) = query.transform {
                transform::apply_all(transform, keys, values)?;
            }
            Ok(view)
        };
        let view = answer.await.inspect_err(|status| self.count_failure(query.store, status))?;
        let (metrics, hits) = (&view.store.metrics, values.hits());
        metrics.hits.inc_by(hits as u64);
        if hits < keys.len() {
            metrics.misses.inc_by((keys.len() - hits) as u64);
        }
        metrics.read_seconds.observe(started.elapsed().as_secs_f64());
        Ok(view)
    }

    /// The checks that every client's request passes.
    async fn admit(&self, query: &Query<'_>) -> Result<View, Status> {
        self.authorize(query.token, Some(query.store))?;
        self.load.admit(self.settings.config().max_in_flight_bytes)?;
        query.transform.map(transform::check).transpose()?;
        self.view(query.store, query.pin).await
    }

    fn count_failure(&self, store: &str, status: &Status) {
        self.metrics.read_failed(if self.stores.get(store).is_some() { store } else { "" }, status.code());
    }

    async fn fill(&self, view: &View, keys: &Keys, values: &mut Values) -> Result<(), Status> {
        let elsewhere = self.read_local(view, keys, values).await?;
        if !elsewhere.is_empty() {
            // Boxed, like every slow path, so that the future of a plain read stays small.
            Box::pin(self.forward(view, keys, elsewhere, values)).await?;
        }
        check_answer(values)
    }

    /// A peer's read: from this node's own files alone. Also gives the positions that those lack.
    pub async fn read_for_peer(
        &self,
        store: &str,
        pin: Pin<'_>,
        keys: &Keys,
    ) -> Result<(Values, Vec<u32>), Status> {
        let view = self.peer_view(store, pin)?;
        view.store.metrics.peer_keys.inc_by(keys.len() as u64);
        let mut values = Values::default();
        let mut unanswered = self.read_local(&view, keys, &mut values).await?;
        unanswered.sort_unstable();
        Ok((values, unanswered.into_iter().map(|position| position as u32).collect()))
    }

    fn peer_view(&self, store: &str, pin: Pin<'_>) -> Result<View, Status> {
        self.try_view(store, pin).map_err(|_| {
            self.peers.hurry();
            Status::failed_precondition(format!("node {} does not keep this version", self.id))
        })
    }

    pub async fn absent_keys(
        &self,
        store: &str,
        digest: &str,
        keys: Vec<String>,
    ) -> Result<Vec<String>, Status> {
        let (view, mut values) = (self.view(store, Pin::Digest(digest)).await?, Values::default());
        self.fill(&view, &keys.iter().collect(), &mut values).await?;
        Ok(keys
            .into_iter()
            .zip(values.iter())
            .filter(|(_, value)| value.is_none())
            .map(|(key, _)| key)
            .collect())
    }

    /// What an unpinned read gets now, for a node that may not choose for itself.
    pub async fn serving(&self, store: &str, min_epoch: u64) -> Result<(String, u64), Status> {
        let Origin { digest, epoch, .. } =
            self.wait_for_view(store, Pin::Serving { min_epoch }, false).await?.origin;
        Ok((digest, epoch))
    }

    #[inline]
    async fn view(&self, store: &str, pin: Pin<'_>) -> Result<View, Status> {
        match self.try_view(store, pin) {
            Ok(view) => Ok(view),
            Err(_) => Box::pin(self.wait_for_view(store, pin, true)).await,
        }
    }

    #[inline]
    fn try_view(&self, name: &str, pin: Pin<'_>) -> Result<View, Delay> {
        if !self.peers.were_asked() && matches!(pin, Pin::Serving { .. }) {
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
                    unconfirmed: !self.peers.start_is_confirmed(),
                },
                local: self.shelf.version(&kept.version.digest),
                placement: kept.placement.clone(),
                record_bytes: (kept.version.bytes / kept.version.records.max(1)) as usize,
                store,
            }),
            Route::Hold => Err(Delay::Hold),
            Route::Relay { members } => Err(Delay::Relay { members }),
            Route::Behind => Err(Delay::Behind),
            Route::Unknown => Err(Delay::Unknown),
        }
    }

    async fn wait_for_view(&self, store: &str, pin: Pin<'_>, may_relay: bool) -> Result<View, Status> {
        let _charge = self.load.charge(REQUEST_BYTES);
        let started = tokio::time::Instant::now();
        loop {
            let mut changed = pin!(self.stores.changed.notified());
            changed.as_mut().enable();
            let (limit, why) = match self.try_view(store, pin) {
                Ok(view) => return Ok(view),
                Err(Delay::Unknown) => return Err(self.unknown(store, pin)),
                Err(Delay::Hold) => (WAIT_LIMIT, "the node is waiting for a swap to end"),
                Err(Delay::Behind) => {
                    self.peers.hurry();
                    (CATCH_UP_LIMIT, "the node has not heard of the epoch that the read asks for")
                }
                Err(Delay::Relay { members }) if may_relay => match self.relay(store, pin, members).await {
                    Some(view) => return Ok(view),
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
        members.sort_by_key(self.peers.preference(self.id, fastrand::u16(..)));
        let call = &Call::Serving { store: store.into(), min_epoch };
        let ask = |(turn, member): (u32, NodeId)| async move {
            if turn > 0 {
                tokio::time::sleep(HEDGE_AFTER * turn).await;
            }
            self.peers.control.call::<(String, u64)>(member, call, WAIT_LIMIT).await.ok_or(())
        };
        let asked: Vec<_> = (0..3).zip(members).map(|member| ask(member).boxed()).collect();
        let ((digest, epoch), _) = select_ok(asked).await.ok()?;
        let mut view = self.peer_view(store, Pin::Digest(&digest)).ok()?;
        view.origin.epoch = epoch;
        Some(view)
    }

    fn unknown(&self, store: &str, pin: Pin<'_>) -> Status {
        if !self.peers.were_asked() || !self.knows_every_store() {
            return Status::unavailable("the node has just started, and has yet to hear from its peers");
        }
        let kept = kept_versions(&self.follower(store));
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

fn kept_versions(follower: &lockstep_rollout::Follower) -> Vec<i64> {
    let numbers: std::collections::BTreeSet<i64> =
        follower.readable().map(|kept| kept.version.number).collect();
    numbers.into_iter().collect()
}

fn check_keys(keys: &Keys) -> Result<(), Status> {
    if keys.len() > MAX_BATCH_KEYS {
        return Err(Status::invalid_argument(format!("a batch has at most {MAX_BATCH_KEYS} keys; split it")));
    }
    if keys.total_bytes() > MAX_KEY_BYTES && keys.iter().any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(Status::invalid_argument(format!("a key has at most {MAX_KEY_BYTES} bytes")));
    }
    Ok(())
}

fn check_answer(values: &Values) -> Result<(), Status> {
    if values.total_bytes() > MAX_ANSWER_BYTES {
        let message =
            format!("the values exceed {} MiB; ask for fewer keys at a time", MAX_ANSWER_BYTES >> 20);
        return Err(Status::invalid_argument(message));
    }
    Ok(())
}
