//! What a feed does next. Pure: the operator and `lockstep dev` carry it out.
//!
//! All that a feed remembers is in its status, which is to be saved before anything else is done.

use std::collections::BTreeMap;
use std::mem::discriminant;

use jiff::{SignedDuration, Timestamp};
use kube::{Resource, ResourceExt};
use serde_json::json;

use super::standing::{self, CANNOT_PRUNE};
use super::task::{Finding, RunReport, is_barred, recipe, revision};
use super::world::{Run, RunState, World};
use crate::owned::without_nulls;
use crate::resources::{
    FEED_LABEL, Failure, FeedBuild, LastRun, Period, Setback, StoreFeed, StoreFeedStatus, StoreVersion,
};

const USUAL_INTERVAL: SignedDuration = SignedDuration::from_mins(5);
const FIRST_RETRY: SignedDuration = SignedDuration::from_secs(10);
const LAST_RETRY: SignedDuration = SignedDuration::from_hours(1);

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Wait,
    /// End the run if need be, and remove it. There is never a second one beside it.
    Clear,
    Start {
        number: i64,
        revision: String,
    },
}

#[derive(Debug)]
pub struct Step {
    pub status: StoreFeedStatus,
    /// The StoreVersion to write, if it is not as it should be.
    pub version: Option<StoreVersion>,
    pub action: Action,
    /// When something falls due, if nothing else changes before.
    pub again: Option<Timestamp>,
}

pub fn step(feed: &StoreFeed, world: World<'_>) -> Step {
    let (spec, revision, now) = (&feed.spec, revision(feed), world.now);
    let mut status = feed.status.clone().unwrap_or_default();
    let is_noted = |run: &Run, status: &StoreFeedStatus| {
        status.last_run.as_ref().is_some_and(|it| it.number >= run.number)
    };
    let is_wanted = |run: &Run| run.revision == revision && !spec.suspend;
    if let Some(run) = world.run.filter(|run| is_wanted(run) && !is_noted(run, &status)) {
        note(&mut status, feed, run, now);
    }
    // The input has gone back to the rows that serve. A second version of them would leave a rollback nowhere to go.
    let back = world
        .upheld()
        .filter(|&version| status.last_run.as_ref().is_some_and(|it| it.repeats == Some(version)));
    status.builds.sort_by_key(|build| Some(build.version) != back);
    let is_known = |build: &FeedBuild| {
        world.record.served().any(|it| it.number == build.version) || is_barred(build, world.record)
    };
    let latest = status.builds.first().map(|build| build.version);
    status.builds.retain(|build| Some(build.version) == latest || is_known(build));

    let version = status.builds.first().map(|build| version_of(feed, build));
    let version = version.filter(|wanted| world.version.is_none_or(|seen| !is_as_wanted(seen, wanted)));
    let own = world.version.filter(|_| version.is_none());
    let last = status.last_run.clone().filter(|last| last.revision == revision);
    let due = last.as_ref().map_or(Some(now), |last| next_run(feed, last)).filter(|_| !spec.suspend);
    // A push that is replaced again and again would never serve.
    let awaits_verdict = last.is_some() && latest.is_some() && own.is_none_or(StoreVersion::is_under_way);
    let is_due = due.is_some_and(|due| due <= now) && !awaits_verdict;
    let action = match world.run {
        Some(run) if matches!(run.state, RunState::Leaving(_)) => Action::Wait,
        Some(run) if !is_noted(run, &status) && is_wanted(run) => Action::Wait,
        Some(run) if !is_noted(run, &status) || is_due => Action::Clear,
        None if is_due => {
            let served = world.record.served().map(|it| it.number);
            let taken = served
                .chain(world.highest_version)
                .chain(world.version.map(|it| it.spec.version))
                .chain(latest)
                .chain(status.last_run.as_ref().map(|it| it.number));
            let number = taken.max().map_or(0, |last| last.saturating_add(1)).max(now.as_second());
            Action::Start { number, revision: revision.clone() }
        }
        _ => Action::Wait,
    };

    status.next_run = due.filter(|_| last.is_some());
    let run = world.run.filter(|run| is_wanted(run) || matches!(run.state, RunState::Leaving(_)));
    let stale_at = standing::describe(&mut status, feed, last.as_ref(), World { run, version: own, ..world });
    Step { status, version, action, again: due.into_iter().chain(stale_at).filter(|&time| time > now).min() }
}

/// Takes in the result of a run, if it has ended.
fn note(status: &mut StoreFeedStatus, feed: &StoreFeed, run: &Run, now: Timestamp) {
    let (recipe, before) = (recipe(feed), status.last_run.clone());
    let earlier = before.clone().filter(|it| it.revision == run.revision);
    let (mut snapshot, mut repeats) =
        before.filter(|it| it.recipe == recipe).map_or((None, None), |it| (it.snapshot, it.repeats));
    let (setback, mut failure) = match run.state.clone() {
        RunState::Running | RunState::Blocked(_) | RunState::Leaving(_) => return,
        RunState::Lost(cause) => (Some(Setback::Lost(cause)), None),
        RunState::Reported(RunReport { finding, pruning_failure }) => {
            let setback = match finding {
                Finding::Unchanged => None,
                Finding::Unfinished(why, sighting) => Some(Setback::Unfinished(why, sighting)),
                Finding::Failed(cause) => Some(Setback::Failed(cause)),
                Finding::Repeated { snapshot: found, version } => {
                    let same = status.builds.iter_mut().find(|build| build.version == version);
                    same.into_iter().for_each(|build| build.snapshot = found.clone());
                    (snapshot, repeats) = (Some(found), Some(version));
                    None
                }
                Finding::Built { snapshot: found, data, digest } => {
                    let (version, url) = (run.number, feed.folder_of(run.number));
                    status.builds.insert(
                        0,
                        FeedBuild {
                            version,
                            url,
                            digest,
                            data,
                            recipe: recipe.clone(),
                            snapshot: found.clone(),
                        },
                    );
                    (snapshot, repeats) = (Some(found), None);
                    None
                }
            };
            (setback, pruning_failure.map(|cause| format!("{CANNOT_PRUNE}{cause}")))
        }
    };
    if let Some(Setback::Failed(cause) | Setback::Lost(cause)) = &setback {
        failure = Some(cause.clone());
    }
    if let Some(cause) = failure {
        status.last_failure = Some(Failure { time: now, run: run.number, cause });
    }
    let Run { number, revision, started, .. } = run.clone();
    let is_alike = |it: &LastRun| it.setback.as_ref().map(discriminant) == setback.as_ref().map(discriminant);
    let setbacks =
        earlier.filter(is_alike).map_or(0, |it| it.setbacks).saturating_add(setback.is_some().into());
    status.last_run =
        Some(LastRun { number, started, ended: now, revision, recipe, snapshot, repeats, setback, setbacks });
}

fn next_run(feed: &StoreFeed, last: &LastRun) -> Option<Timestamp> {
    let regular = match &feed.spec.schedule {
        // A time that passed during the run is made up for.
        Some(schedule) => schedule.after(last.started),
        None => last.ended.checked_add(feed.spec.every.as_ref().map_or(USUAL_INTERVAL, Period::length)).ok(),
    };
    let pause = FIRST_RETRY.saturating_mul(1 << last.setbacks.saturating_sub(1).min(16)).min(LAST_RETRY);
    let retry = last.ended.checked_add(pause).ok();
    match &last.setback {
        None => regular,
        Some(Setback::Unfinished(_, Some(sighting))) => regular.into_iter().chain([sighting.until]).min(),
        Some(Setback::Unfinished(_, None)) => regular.into_iter().chain(retry).min(),
        Some(Setback::Failed(_) | Setback::Lost(_)) => retry,
    }
}

fn version_of(feed: &StoreFeed, build: &FeedBuild) -> StoreVersion {
    let mut spec = json!(feed.spec.template.clone().unwrap_or_default());
    spec["cluster"] = json!(feed.spec.cluster);
    spec["clusterNamespace"] = json!(feed.spec.cluster_namespace);
    spec["store"] = json!(feed.store());
    spec["version"] = json!(build.version);
    spec["source"] =
        json!({"url": build.url, "digest": build.digest, "snapshot": build.snapshot.to_string()});
    let spec =
        serde_json::from_value(without_nulls(spec)).expect("a template has only fields of a StoreVersion");
    let mut version = StoreVersion::new(&feed.owned_name(), spec);
    version.metadata.labels = Some(BTreeMap::from([(FEED_LABEL.into(), feed.name_any())]));
    version.metadata.owner_references = feed.controller_owner_ref(&()).map(|owner| vec![owner]);
    version
}

fn is_as_wanted(seen: &StoreVersion, wanted: &StoreVersion) -> bool {
    (&seen.spec, seen.owner_references()) == (&wanted.spec, wanted.owner_references())
}
