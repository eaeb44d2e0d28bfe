//! The one place that turns where an object stands into conditions and Events.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use kube::Resource;
use kube::api::{ApiResource, DynamicObject, PostParams};
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use lockstep_rollout::Cause;
use serde::Serialize;
use serde_json::json;

use crate::Error;
use crate::context::Context;
use crate::queue::Next;
use crate::resources::{
    Condition, ConditionStatus, ConditionType, Conditions, Store, StoreCluster, StoreClusterStatus,
    StoreFeed, StoreFeedStatus, StoreStatus, StoreVersion, StoreVersionStatus,
};
use crate::seen::Seen;

/// A change in figures or wording alone is written at most this often.
const PACE: Duration = Duration::from_secs(2);
/// The API server refuses an Event with a longer note.
const LONGEST_MESSAGE: usize = 1024;

/// The operator's own reasons, beside the rollout's. `docs/operating.md` gives the remedy for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::AsRefStr)]
pub(crate) enum Obstacle {
    BuildFailed,
    Building,
    ClusterUnavailable,
    FeedSuperseded,
    InputUnfinished,
    InvalidSecret,
    InvalidSpec,
    JobBlocked,
    NameTaken,
    OperatorForbidden,
    Parked,
    WaitingForPods,
    PodsFailing,
    Restarting,
    Scaling,
    StoreOwnedElsewhere,
    StoreRefused,
    StoreTaken,
    TenantNotAllowed,
    TenantNotWatched,
    TenantSourceNotAllowed,
    TenantStorageExceeded,
    TenantStoreNotAllowed,
    VolumeNotResized,
}

/// kstatus's three states.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Ready,
    Reconciling,
    Stalled,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Standing {
    pub state: State,
    pub reason: String,
    pub message: String,
}

impl Standing {
    pub fn ready(reason: &str, message: String) -> Self {
        Self { state: State::Ready, reason: reason.into(), message }
    }

    pub fn waiting(obstacle: Obstacle, message: String) -> Self {
        Self { state: State::Reconciling, reason: obstacle.as_ref().into(), message }
    }

    pub fn stalled(obstacle: Obstacle, message: String) -> Self {
        Self { state: State::Stalled, reason: obstacle.as_ref().into(), message }
    }

    pub fn is(&self, obstacle: Obstacle) -> bool {
        self.reason == obstacle.as_ref()
    }

    /// `None` if the rollout has nothing left to do.
    pub fn of_rollout(state: &lockstep_rollout::State) -> Option<Self> {
        let (state, Cause { reason, message }) = match state {
            lockstep_rollout::State::Ready => return None,
            lockstep_rollout::State::Reconciling(cause) => (State::Reconciling, cause),
            lockstep_rollout::State::Stalled(cause) => (State::Stalled, cause),
        };
        Some(Self { state, reason: format!("{reason:?}"), message: message.clone() })
    }
}

/// A write that the API server refuses stalls the cluster. Any other failure is tried again.
pub(crate) fn refusal(error: kube::Error, obstacle: Obstacle, what: &str) -> Error {
    match error {
        // An apply with an unknown or mistyped field is answered with 500.
        kube::Error::Api(status)
            if matches!(status.code, 400 | 403 | 422) || status.message.contains("typed patch") =>
        {
            Error::Stalled(Standing::stalled(obstacle, format!("{what} is refused: {}", status.message)))
        }
        error => error.into(),
    }
}

/// A condition beside those of kstatus.
pub(crate) struct Aside {
    pub kind: ConditionType,
    pub is_true: bool,
    pub reason: &'static str,
    pub message: String,
}

/// `Reconciling` and `Stalled` are present only while true, and never together: Flux and Helm take
/// `Ready=False` alone for "still working".
pub(crate) fn conditions<T>(
    of: &Seen<T, impl Status>,
    standing: &Standing,
    aside: Option<Aside>,
) -> Conditions {
    let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
    let condition = |kind, is_true, reason: &str, message: &str| {
        let status = if is_true { ConditionStatus::True } else { ConditionStatus::False };
        let unchanged = of.status.conditions().get(kind).filter(|old| old.status == status);
        Condition {
            r#type: kind,
            status,
            reason: reason.into(),
            message: message[..message.floor_char_boundary(LONGEST_MESSAGE)].into(),
            observed_generation: of.generation(),
            last_transition_time: unchanged.map_or(now, |old| old.last_transition_time),
        }
    };
    let Standing { state, reason, message } = standing;
    let abnormal = match state {
        State::Ready => None,
        State::Reconciling => Some(ConditionType::Reconciling),
        State::Stalled => Some(ConditionType::Stalled),
    };
    let mut list = vec![condition(ConditionType::Ready, abnormal.is_none(), reason, message)];
    list.extend(abnormal.map(|kind| condition(kind, true, reason, message)));
    list.extend(aside.map(|it| condition(it.kind, it.is_true, it.reason, &it.message)));
    Conditions(list)
}

pub(crate) trait Status: PartialEq + Serialize {
    type Object: Resource<DynamicType = ()>;
    /// Whether a new generation is a user's edit, which deserves an Event of its own.
    const IS_EDITED: bool = true;

    fn conditions(&self) -> &Conditions;

    /// Whether something beside the conditions has changed that others wait for.
    fn is_urgent_after(&self, _before: &Self) -> bool {
        false
    }
}

impl Status for StoreClusterStatus {
    type Object = StoreCluster;

    fn conditions(&self) -> &Conditions {
        &self.conditions
    }
}

impl Status for StoreVersionStatus {
    type Object = StoreVersion;

    fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    fn is_urgent_after(&self, before: &Self) -> bool {
        self.phase != before.phase
    }
}

impl Status for StoreFeedStatus {
    type Object = StoreFeed;

    fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    fn is_urgent_after(&self, before: &Self) -> bool {
        (&self.last_run, &self.builds, self.version) != (&before.last_run, &before.builds, before.version)
    }
}

impl Status for StoreStatus {
    type Object = Store;
    const IS_EDITED: bool = false;

    fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    fn is_urgent_after(&self, before: &Self) -> bool {
        let awaited = |status: &Self| (status.epoch, status.cluster_generation, status.missing_replicas);
        awaited(self) != awaited(before)
    }
}

impl Context {
    /// Writes a status that has changed, and posts an Event for a new state or reason. Gives how soon to
    /// come again for a write that was put off.
    ///
    /// The write fails if the object has changed since it was seen, so no status describes a spec that the
    /// pass did not read, and no Event is posted twice.
    pub async fn report<T, S: Status>(&self, object: &Seen<T, S>, status: S) -> Next {
        if status == object.status {
            return Ok(None);
        }
        let (old, new) = (object.status.conditions(), status.conditions());
        let is_urgent = !outline(old).eq(outline(new)) || status.is_urgent_after(&object.status);
        if !is_urgent && self.reported.lock().get(object.uid()).is_some_and(|at| at.elapsed() < PACE) {
            return Ok(Some(PACE));
        }
        let kind = ApiResource::erase::<S::Object>(&());
        let mut update = DynamicObject::new(object.name(), &kind).data(json!({"status": status}));
        update.metadata.resource_version.clone_from(&object.meta.resource_version);
        let api = self.api(&kind, object.namespace());
        api.replace_status(object.name(), &PostParams::default(), &update).await?;
        let mut reported = self.reported.lock();
        reported.retain(|_, at| at.elapsed() < PACE);
        reported.insert(object.uid().into(), Instant::now());

        if let Some(ready) =
            new.get(ConditionType::Ready).filter(|_| headline::<S>(old) != headline::<S>(new))
        {
            let is_stalled = new.holding(ConditionType::Stalled).is_some();
            self.announce(object, is_stalled, &ready.reason, &ready.message);
        }
        Ok(None)
    }

    /// Best effort, and in the background: a namespace that is being deleted takes no Events.
    pub fn announce<T, S: Status>(&self, object: &Seen<T, S>, is_warning: bool, reason: &str, note: &str) {
        let kind = ApiResource::erase::<S::Object>(&());
        let (namespace, name) = (object.namespace(), object.name());
        tracing::info!(kind = kind.kind, namespace, name, reason, "{note}");
        let mut regarding = DynamicObject::new(name, &kind).within(namespace).object_ref(&kind);
        regarding.uid.clone_from(&object.meta.uid);
        let event = Event {
            type_: if is_warning { EventType::Warning } else { EventType::Normal },
            reason: reason.into(),
            note: Some(note.into()),
            action: "Reconcile".into(),
            secondary: None,
        };
        // A recorder folds Events of one reason into the first, whose note names an earlier version.
        let reporter =
            Reporter { controller: "lockstep".into(), instance: Some(self.options.identity.clone()) };
        let recorder = Recorder::new(self.client.clone(), reporter);
        tokio::spawn(async move {
            if let Err(error) = recorder.publish(&event, &regarding).await {
                tracing::debug!("cannot post an Event: {error}");
            }
        });
    }
}

fn outline(conditions: &Conditions) -> impl Iterator<Item = (ConditionType, ConditionStatus, &str, i64)> {
    conditions.0.iter().map(|it| (it.r#type, it.status, &*it.reason, it.observed_generation))
}

/// An Event is due when this changes.
fn headline<S: Status>(conditions: &Conditions) -> Option<(&str, bool, Option<i64>)> {
    let ready = conditions.get(ConditionType::Ready)?;
    let is_stalled = conditions.holding(ConditionType::Stalled).is_some();
    Some((&ready.reason, is_stalled, S::IS_EDITED.then_some(ready.observed_generation)))
}
