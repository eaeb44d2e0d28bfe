//! One pass over one StoreFeed: look, take the step that `step` gives, and report.

mod job;
mod standing;
pub(crate) mod step;
pub(crate) mod task;
pub(crate) mod world;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, ListParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use lockstep_rollout::Record;
use lockstep_storage::redact;

use self::step::{Action, Step, step};
use self::task::Task;
use self::world::{Run, World};
use crate::Error;
use crate::context::Context;
use crate::needed::Needed;
use crate::queue::Next;
use crate::resources::{ConditionType, FEED_LABEL, StoreFeed, StoreFeedStatus, StoreVersion};
use crate::seen::{ClusterKey, FeedKey, SeenFeed, SeenJob, SeenVersion, StoreKey};
use crate::status::{Obstacle, Standing, conditions, refusal};
use crate::store::strays;

/// For what no watch tells: a Job's pod, the store's record, and who is a tenant.
const POLL: Duration = Duration::from_secs(10);

pub(crate) async fn reconcile(context: Arc<Context>, key: FeedKey) -> Next {
    let Some(seen) = context.feeds.get(&key.namespace, &key.name).filter(|feed| !feed.is_leaving()) else {
        return Ok(None);
    };
    match follow(&context, &seen).await {
        Err(Error::Stalled(standing)) => {
            let (observed_generation, mut conditions) =
                (seen.generation(), conditions(&seen, &standing, None));
            conditions.0.extend(seen.status.conditions.get(ConditionType::Stale).cloned());
            context
                .report(&*seen, StoreFeedStatus { observed_generation, conditions, ..seen.status.clone() })
                .await?;
            Ok(Some(POLL))
        }
        next => next,
    }
}

fn stalled(obstacle: Obstacle, message: String) -> Error {
    Error::Stalled(Standing::stalled(obstacle, message))
}

async fn follow(context: &Context, seen: &SeenFeed) -> Next {
    let spec = seen.spec.clone().map_err(|it| it.error).and_then(|spec| spec.validate().map(|()| spec));
    let spec = spec.map_err(|cause| stalled(Obstacle::InvalidSpec, cause))?;
    let feed = StoreFeed { metadata: seen.meta.clone(), spec, status: Some(seen.status.clone()) };
    let (namespace, name) = (seen.namespace(), feed.owned_name());
    let home = feed.spec.cluster_namespace.as_deref().unwrap_or(namespace);
    let key = ClusterKey::new(home, &feed.spec.cluster).store(&feed.store());
    let record = admit(context, &feed, &key)?;

    let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
    let job = context.jobs.get(namespace, &name);
    let run = match &job {
        Some(job) => Some(look_at(context, &feed, job, now).await?),
        None => None,
    };
    let seen_version = context.versions.get(namespace, &name);
    let version = seen_version.as_deref().map(|version| own_version(&feed, version)).transpose()?;
    let rivals = context.versions.filter(namespace, |it| {
        it.key() == key && it.channel().is_none() && it.meta.name.as_ref() != Some(&name)
    });
    let highest_version = rivals.iter().filter_map(|it| Some(it.spec.as_ref().ok()?.version)).max();
    let world = World { now, run: run.as_ref(), version: version.as_ref(), highest_version, record: &record };
    let Step { status, version: wanted, action, again } = step(&feed, world);

    // What a run found is saved first, and the watch then brings the pass that acts on it.
    if (&status.last_run, &status.builds) == (&seen.status.last_run, &seen.status.builds) {
        if let Some(wanted) = wanted {
            write_version(context, namespace, version.clone(), wanted).await?;
        }
        match (action, job) {
            (Action::Clear, Some(job)) => clear(context, &job).await?,
            (Action::Start { number, revision }, _) => {
                start(context, &feed, (number, &revision), world).await?
            }
            _ => {}
        }
    }
    let put_off = context.report(seen, status).await?;
    let due = again.map(|time| Duration::try_from(time.duration_since(Timestamp::now())).unwrap_or_default());
    Ok(due.into_iter().chain(put_off).chain([POLL]).min())
}

/// Gives the store's record. A feed that has no say in the store learns nothing of it, and runs no Job.
fn admit(context: &Context, feed: &StoreFeed, key: &StoreKey) -> Result<Record, Error> {
    let (tenure, namespace) = (context.cached_tenure(key), feed.namespace().unwrap_or_default());
    if let Some(standing) = strays::refusal(&tenure, &namespace) {
        return Err(Error::Stalled(standing));
    } else if tenure.cluster.is_none() {
        let message = format!("there is no StoreCluster {}", key.cluster);
        return Err(Error::Stalled(Standing::waiting(Obstacle::ClusterUnavailable, message)));
    } else if let Some(tenant) = tenure.tenant().filter(|tenant| !tenant.may_read(&feed.folder_of(0))) {
        let sources: Vec<_> = tenant.sources.iter().map(|prefix| redact(prefix)).collect();
        let message = format!(
            "spec.output is outside the sources of namespace {namespace}; build into {}",
            sources.join(" or ")
        );
        return Err(stalled(Obstacle::TenantSourceNotAllowed, message));
    }
    let store = context.stores.get(&key.cluster.namespace, &key.object_name());
    store
        .map_or(Ok(Record::default()), |store| store.record())
        .map_err(|cause| stalled(Obstacle::InvalidSpec, cause))
}

async fn look_at(context: &Context, feed: &StoreFeed, job: &SeenJob, now: Timestamp) -> Result<Run, Error> {
    let last = feed.status.as_ref().and_then(|status| status.last_run.as_ref());
    let mut pods = Vec::new();
    if last.is_none_or(|last| last.number < job.number()) {
        let api = Api::<Pod>::namespaced(context.client.clone(), &feed.namespace().unwrap_or_default());
        pods = api.list(&ListParams::default().labels(&job.selector())).await?.items;
    }
    Ok(job.run(feed, pods.first(), now))
}

fn own_version(feed: &StoreFeed, seen: &SeenVersion) -> Result<StoreVersion, Error> {
    let is_own =
        seen.meta.labels.as_ref().and_then(|labels| labels.get(FEED_LABEL)) == Some(&feed.name_any());
    match seen.spec.clone() {
        Ok(spec) if is_own => {
            Ok(StoreVersion { metadata: seen.meta.clone(), spec, status: Some(seen.status.clone()) })
        }
        _ => Err(stalled(
            Obstacle::NameTaken,
            format!(
                "StoreVersion {} exists and is not this feed's; delete it, or give the feed another name",
                seen.name()
            ),
        )),
    }
}

/// What others have added to its metadata stays, such as the bars of a rollback.
async fn write_version(
    context: &Context,
    namespace: &str,
    seen: Option<StoreVersion>,
    wanted: StoreVersion,
) -> Result<(), Error> {
    let (api, name) = (Api::<StoreVersion>::namespaced(context.client.clone(), namespace), wanted.name_any());
    let written = match seen {
        Some(mut version) => {
            version.annotations_mut().extend(wanted.annotations().clone());
            (version.spec, version.metadata.owner_references) =
                (wanted.spec, wanted.metadata.owner_references);
            api.replace(&name, &PostParams::default(), &version).await
        }
        None => api.create(&PostParams::default(), &wanted).await,
    };
    written.map(drop).map_err(|error| refusal(error, Obstacle::InvalidSpec, &format!("StoreVersion {name}")))
}

/// The Job keeps its name until its pod has gone, so no two runs overlap.
async fn clear(context: &Context, job: &SeenJob) -> Result<(), Error> {
    let api = context.api(&context.jobs.kind, job.meta.namespace.as_deref().unwrap_or_default());
    let only_this = Preconditions { uid: job.meta.uid.clone(), resource_version: None };
    api.delete(
        job.meta.name.as_deref().unwrap_or_default(),
        &DeleteParams::foreground().preconditions(only_this),
    )
    .await?;
    Ok(())
}

async fn start(context: &Context, feed: &StoreFeed, run: (i64, &str), world: World<'_>) -> Result<(), Error> {
    let versions = context.versions.all();
    let wishes = versions.iter().filter_map(|it| Some(it.spec.as_ref().ok()?.wish(&it.meta, None)));
    let needed = Needed::of(wishes, context.stores.all().iter().filter_map(|store| store.record().ok()));
    let task = Task::new(feed, run.0, (world.record, world.upheld()), &needed);
    let job = job::job(feed, run, &task, &context.options, context.assigns_user_ids().await?);
    let job = serde_json::from_value(job).map_err(kube::Error::SerdeError)?;
    let (api, name) =
        (context.api(&context.jobs.kind, &feed.namespace().unwrap_or_default()), feed.owned_name());
    match api.create(&PostParams::default(), &job).await {
        // The watch sees only Jobs that have the feed's label, and may not have seen the last one yet.
        Err(kube::Error::Api(status)) if status.code == 409 => {
            match api.get(&name).await?.labels().contains_key(FEED_LABEL) {
                true => Ok(()),
                false => Err(stalled(
                    Obstacle::NameTaken,
                    format!(
                        "Job {name} exists and is not this feed's; delete it, or give the feed another name"
                    ),
                )),
            }
        }
        created => {
            created.map(drop).map_err(|error| refusal(error, Obstacle::InvalidSpec, &format!("Job {name}")))
        }
    }
}
