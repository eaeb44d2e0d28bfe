//! The one way to push: apply a StoreVersion, and wait until this digest serves or will not.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use kube::ResourceExt;
use lockstep_builder::Version;
use lockstep_operator::resources::{BARS_ANNOTATION, ConditionType, StoreVersion};
use lockstep_rollout::{Build, Phase};
use lockstep_storage::{Access, redact};
use serde::{Deserialize, Serialize};

use super::edit::Push;
use super::{Backend, Refusal, Session, home_of_store, home_of_version, pause};
use crate::data::blocking;
use crate::kube::is_passing;
use crate::names::{check_cluster, check_store};

const DEFAULT_CLUSTER: &str = "main";
/// The operator's writes of a status get between a read and a write too.
const MOST_ATTEMPTS: usize = 20;
/// Who pushes again has often mended the cause of a stall, and the nodes have yet to try again.
const SECOND_CHANCE: Duration = Duration::from_secs(30);
/// These are verdicts on the version itself. Any other stall ends when its cause goes.
const VERDICTS: [&str; 4] = ["CheckFailed", "RolledBack", "StoreTaken", "VersionConflict"];

/// What a push that builds on the serving version must still find.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Mark {
    version: Option<i64>,
    bars: Option<String>,
}

impl Mark {
    pub fn of(seen: Option<&StoreVersion>) -> Self {
        let bars = seen.and_then(|it| it.annotations().get(BARS_ANNOTATION).cloned());
        Self { version: seen.map(|it| it.spec.version), bars }
    }
}

pub(super) struct Applied {
    number: i64,
    /// The spec was the same already.
    is_repeated: bool,
}

impl Push {
    /// Takes the digest, and the absolute URL, from the built folder.
    pub(super) async fn read_manifest(&mut self) -> Result<()> {
        let url = self.url.clone();
        let read = move || {
            let version = Version::open(&url, &Access::from_env())?;
            Ok((version.url(), version.manifest().digest().into()))
        };
        let found = blocking(read)
            .await
            .with_context(|| format!("cannot read {} as a built version", redact(&self.url)));
        (self.url, self.digest) = found?;
        Ok(())
    }
}

impl Session {
    /// With `dry_run`, finds what can be known before a build.
    pub(super) async fn apply(&self, push: &Push, mark: Option<&Mark>, dry_run: bool) -> Result<Applied> {
        let store = &push.store;
        check_store(store)?;
        for _ in 0..MOST_ATTEMPTS {
            let seen = self.version(store).await?;
            ensure!(
                mark.is_none_or(|mark| *mark == Mark::of(seen.as_ref())),
                "another run or a rollback changed {store} during this run; run it again"
            );
            if let Some(seen) = &seen {
                self.refuse_if_late(push, seen).await?;
            }
            let (cluster, namespace) = self.home_for(store, seen.as_ref()).await?;
            let edit =
                push.edit(seen.as_ref(), (&cluster, namespace.as_deref()), Timestamp::now().as_second())?;
            if self.write(store, seen.as_ref(), edit.patch, dry_run).await? {
                return Ok(Applied {
                    number: edit.spec.version,
                    is_repeated: seen.is_some_and(|it| it.spec == edit.spec),
                });
            }
        }
        bail!("StoreVersion {store} keeps changing; stop what else writes it")
    }

    /// A run that is late must not put older data back. A version that has failed bars no number, but what serves does.
    async fn refuse_if_late(&self, push: &Push, seen: &StoreVersion) -> Result<()> {
        let (store, mut last) = (&push.store, Some(Build::from(&seen.spec.wish(&seen.metadata, None))));
        let has_failed =
            seen.current_status().is_some_and(|it| it.conditions.holding(ConditionType::Stalled).is_some());
        // One who may not read the Store keeps to the later version.
        if has_failed
            && last.as_ref().is_some_and(|last| push.is_before(last))
            && let Ok(found) = self.store_at(home_of_version(seen), store).await
        {
            let record = found.map(|it| it.spec.record()).transpose()?.unwrap_or_default();
            last = record.served().next().map(Build::from);
        }
        let Some(Build { version, url, .. }) = last.filter(|last| push.is_before(last)) else {
            return Ok(());
        };
        bail!(
            "store {store} is at version {version}, from {}, and {} comes before that; to serve it all the same, give it \
             a higher --version, or if it has served, use `lockstep rollback {store} --to VERSION`",
            redact(&url),
            push.version.map_or("this folder's date".into(), |number| format!("version {number}")),
        )
    }

    /// A StoreVersion's cluster cannot be corrected afterwards, so a name that is known to be wrong is refused here.
    pub(super) async fn home_for(
        &self,
        store: &str,
        seen: Option<&StoreVersion>,
    ) -> Result<(String, Option<String>)> {
        if let Some(seen) = seen {
            let (home, place) = (home_of_version(seen), self.place());
            ensure!(
                seen.store() == store,
                "StoreVersion {store} in {place} is of store {}; rename one of them",
                seen.store()
            );
            ensure!(
                self.covers(home),
                "StoreVersion {store} in {place} is for cluster {} in {}, which cannot change; push in another namespace, or \
                 delete that object first",
                home.0,
                home.1.map_or("that namespace".into(), |it| format!("namespace {it}"))
            );
            return Ok((home.0.into(), home.1.map(String::from)));
        }
        let namespace = self.scope.cluster_namespace.clone().filter(|_| !self.names_own_namespace());
        let names: Option<Vec<_>> = self
            .clusters(namespace.as_deref())
            .await?
            .map(|all| all.iter().map(ResourceExt::name_any).collect());
        // A tenant's namespace has no cluster, but its other stores show which one it uses.
        if names.as_ref().is_some_and(Vec::is_empty) && self.scope.cluster_namespace.is_none() {
            let stores = self.stores().await.unwrap_or_default();
            let homes: BTreeSet<_> = stores.iter().map(home_of_store).collect();
            if let [(cluster, Some(namespace))] = Vec::from_iter(homes)[..] {
                return Ok((cluster.into(), Some(namespace.into())));
            }
        }
        let cluster = match (&self.scope.cluster, names.as_deref()) {
            (Some(cluster), _) | (None, Some([cluster])) => cluster,
            _ => DEFAULT_CLUSTER,
        };
        check_cluster(cluster)?;
        let place = namespace.as_ref().map_or(self.place(), |namespace| format!("namespace {namespace}"));
        match names.as_deref() {
            Some([]) => {
                bail!(
                    "there is no StoreCluster in {place}; choose another with --namespace, or a shared one with --cluster-namespace"
                )
            }
            Some(names) if !names.iter().any(|name| name == cluster) => {
                bail!(
                    "there is no StoreCluster {cluster} in {place}; choose {} with --cluster",
                    names.join(" or ")
                )
            }
            _ => Ok((cluster.into(), namespace)),
        }
    }

    fn names_own_namespace(&self) -> bool {
        let Backend::Kubernetes(kubernetes) = &self.backend else { return false };
        self.scope.cluster_namespace.as_ref() == Some(&kubernetes.namespace)
    }

    /// `watch` is told of each change in the progress.
    pub(super) async fn push(
        &self,
        push: &Push,
        mark: Option<&Mark>,
        limit: Duration,
        mut watch: impl FnMut(&str),
    ) -> Result<StoreVersion> {
        let Applied { number, is_repeated } = self.apply(push, mark, false).await?;
        let (started, mut shown, store) = (Instant::now(), String::new(), &push.store);
        loop {
            let progress = match self.version(store).await {
                Ok(found) => match judge(push, number, found)? {
                    // A rollback makes no new generation, so the status may be from before it. If that stands, the bar
                    // was lifted on another object.
                    Standing::Done(version) if bars(&version, push) && started.elapsed() < SECOND_CHANCE => {
                        "a rollback has barred it, and has not been looked at yet".into()
                    }
                    Standing::Done(version) => return Ok(*version),
                    Standing::Waiting(progress) => progress,
                    Standing::Stalled(stall)
                        if is_repeated && started.elapsed() < SECOND_CHANCE.min(limit / 2) =>
                    {
                        format!("stalled before with {}, and being tried again", stall.reason)
                    }
                    Standing::Stalled(stall) => bail!(stall),
                },
                Err(error) if is_passing(&error) => format!("{error:#}"),
                Err(error) => return Err(error),
            };
            if started.elapsed() >= limit {
                let message = format!(
                    "version {number} of {store} does not serve after {limit:?}, and may yet: {progress}"
                );
                bail!(Refusal { reason: "Timeout".into(), message });
            }
            if progress != shown {
                watch(&format!("{store} version {number}: {progress}"));
                shown = progress;
            }
            pause(started).await;
        }
    }
}

enum Standing {
    Done(Box<StoreVersion>),
    Waiting(String),
    Stalled(Refusal),
}

fn bars(version: &StoreVersion, push: &Push) -> bool {
    let bars = version.spec.wish(&version.metadata, None).bars.unwrap_or_default();
    bars.barred.iter().any(|barred| barred.digest.as_ref() == Some(&push.digest))
}

fn judge(push: &Push, number: i64, found: Option<StoreVersion>) -> Result<Standing, Refusal> {
    let refusal = |reason: &str, what: String| {
        Err(Refusal { reason: reason.into(), message: format!("version {number} of {} {what}", push.store) })
    };
    let Some(version) = found else {
        return refusal("Replaced", "was deleted before it was seen to serve; push again".into());
    };
    let build = super::build_of(&version);
    if build.digest.as_ref() != Some(&push.digest) {
        let other = format!("{}, from {},", version.spec.version, redact(&build.url));
        return refusal("Replaced", format!("was replaced by version {other} before it was seen to serve"));
    }
    let status = version.current_status();
    let Some((status, ready)) = status.and_then(|it| Some((it, it.conditions.get(ConditionType::Ready)?)))
    else {
        return Ok(Standing::Waiting("applied, and not looked at yet".into()));
    };
    let cause = format!("{}: {}", ready.reason, ready.message);
    if status.conditions.holding(ConditionType::Stalled).is_some() {
        if VERDICTS.contains(&&*ready.reason) {
            return refusal(&ready.reason, format!("is refused: {cause}"));
        }
        return refusal(&ready.reason, format!("is stalled, and serves if this is mended: {cause}"))
            .or_else(|it| Ok(Standing::Stalled(it)));
    }
    if status.conditions.holding(ConditionType::Ready).is_none() {
        let fetched = status.fetched_percent.map(|percent| format!("{percent}% fetched, "));
        let staged = status.staged.as_ref().map(|nodes| format!("{nodes} nodes staged, "));
        return Ok(Standing::Waiting([fetched, staged, Some(cause)].into_iter().flatten().collect()));
    }
    let is_given = |name| push.settings.get(name).is_some_and(|value| !value.is_null() && value != false);
    match status.phase {
        Some(Phase::Serving) => Ok(Standing::Done(version.into())),
        Some(Phase::Staged) if is_given("hold") || is_given("activateAfter") => {
            Ok(Standing::Done(version.into()))
        }
        _ => refusal(&ready.reason, format!("does not serve: {cause}")),
    }
}
