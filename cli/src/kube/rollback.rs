//! `lockstep rollback`: edits a store's StoreVersions so that an earlier version is the chosen one.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams, PostParams};
use lockstep_operator::resources::{ConditionType, Store, StoreVersion};
use lockstep_rollout::{Record, Served};
use serde_json::{Value, json};

use super::{Scope, Session};

const SYNCS: &str = "its next sync can undo this, so revert it at its source too";

/// The label or annotation by which a tool marks what it applies, the tool, and what follows for an edit.
const OWNERS: [(&str, &str, &str); 5] = [
    ("kustomize.toolkit.fluxcd.io/name", "Flux", SYNCS),
    ("helm.toolkit.fluxcd.io/name", "Flux", SYNCS),
    ("argocd.argoproj.io/tracking-id", "Argo CD", SYNCS),
    ("argocd.argoproj.io/instance", "Argo CD", SYNCS),
    ("meta.helm.sh/release-name", "Helm", "with Helm 4, the next upgrade may need --force-conflicts"),
];

#[derive(clap::Args)]
pub struct Arguments {
    /// The store
    store: String,

    /// A version from `lockstep history` [default: the one before; during a push, the one that serves]
    #[arg(long, value_name = "VERSION")]
    to: Option<i64>,

    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// How long to wait until the version serves; 0 for not at all
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    timeout: u32,

    #[command(flatten)]
    scope: Scope,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let session = arguments.scope.connect().await?;
    let store = session.store(&arguments.store).await?;
    let (record, versions) = (store.spec.record()?, session.versions_of(&store).await?);
    let now = Timestamp::now();
    let goal = goal(&record, &versions, arguments.to, now)?;
    let would = if arguments.dry_run { " (dry run)" } else { "" };
    let api = session.api::<StoreVersion>();

    let edits = edits(&versions, goal, now);
    for (version, change, spec) in &edits {
        let name = version.name_any();
        if let Some((_, tool, consequence)) = OWNERS.iter().find(|(mark, ..)| has_mark(version, mark)) {
            eprintln!("warning: {tool} manages StoreVersion {name}; {consequence}");
        }
        let patch = Patch::Merge(json!({"metadata": {"uid": version.uid()}, "spec": spec}));
        let parameters =
            PatchParams { dry_run: arguments.dry_run, field_manager: manager(), ..Default::default() };
        api.patch(&name, &parameters, &patch)
            .await
            .with_context(|| format!("cannot edit StoreVersion {name}"))?;
        println!("storeversion/{name} {change}{would}");
    }
    if edits.is_empty() && !versions.iter().any(|version| is_for(version, goal)) {
        let version = fresh(&store, &record, goal)?;
        let parameters = PostParams { dry_run: arguments.dry_run, field_manager: manager() };
        api.create(&parameters, &version).await.context("cannot create a StoreVersion")?;
        println!("storeversion/{} created{would}", version.name_any());
    }
    if !arguments.dry_run && arguments.timeout > 0 {
        wait(&session, &store, goal, Duration::from_secs(arguments.timeout.into())).await?;
        println!("store {} serves version {}", store.spec.store, goal.number);
    }
    Ok(())
}

fn manager() -> Option<String> {
    Some("lockstep-rollback".into())
}

fn goal<'a>(
    record: &'a Record,
    versions: &[StoreVersion],
    to: Option<i64>,
    now: Timestamp,
) -> anyhow::Result<Served<'a>> {
    let serving = record.served().next().context("the store has never served a version")?;
    let chosen = versions.iter().filter(|it| !it.spec.is_held(now)).max_by_key(|it| it.spec.version);
    // A lower number that has served is a rollback under way, and any other number a push.
    let is_pushing = chosen.is_some_and(|chosen| {
        chosen.spec.version > serving.number || !record.served().any(|it| is_for(chosen, it))
    });
    let found = match to {
        Some(to) => record.served().find(|served| served.number == to),
        None if is_pushing => Some(serving),
        None => record.predecessor(),
    };
    let Some(found) = found else {
        let wanted = to.map_or(format!("a version before {}", serving.number), |to| format!("version {to}"));
        bail!(
            "the store's history does not have {wanted}; see `lockstep history`, or apply a StoreVersion for it"
        );
    };
    Ok(found)
}

fn is_for(version: &StoreVersion, goal: Served<'_>) -> bool {
    let spec = &version.spec;
    spec.version == goal.number && spec.source.digest.as_ref().is_none_or(|digest| digest == goal.digest)
}

/// If an object names the goal, those above it are held. If none does, the chosen one is pointed at it.
/// Nothing is deleted, and the order never makes a third version the chosen one.
fn edits<'a>(
    versions: &'a [StoreVersion],
    goal: Served<'_>,
    now: Timestamp,
) -> Vec<(&'a StoreVersion, String, Value)> {
    let mut active: Vec<_> = versions.iter().filter(|version| !version.spec.is_held(now)).collect();
    active.sort_by_key(|version| version.spec.version);
    let (mut edits, mut last) = (Vec::new(), None);
    match versions.iter().filter(|version| is_for(version, goal)).min_by_key(|it| it.spec.is_held(now)) {
        Some(named) if named.spec.is_held(now) => {
            edits.push((named, "released".into(), json!({"hold": false, "activateAfter": null})));
        }
        Some(_) => {}
        None => {
            last = active.pop().map(|chosen| {
                // A digest that the owner does not write would outlast its next apply, and stall that version.
                let digest = chosen.spec.source.digest.as_ref().map(|_| goal.digest);
                let spec = json!({"version": goal.number, "source": {"url": goal.url, "digest": digest}});
                (chosen, format!("set to version {}", goal.number), spec)
            });
        }
    }
    let above = active.into_iter().filter(|version| version.spec.version > goal.number);
    edits.extend(above.map(|version| (version, "held".into(), json!({"hold": true}))).chain(last));
    edits
}

/// For a store that has outlived its StoreVersions, or has only held ones.
fn fresh(store: &Store, record: &Record, goal: Served<'_>) -> anyhow::Result<StoreVersion> {
    let replicas = record.plan.serving.as_ref().and_then(|serving| serving.replicas);
    let is_everywhere = replicas == Some(lockstep_rollout::EVERY_NODE);
    let spec = json!({
        "cluster": store.spec.cluster,
        "store": store.spec.store,
        "version": goal.number,
        "source": {"url": goal.url, "digest": goal.digest},
        "replicas": replicas.filter(|_| !is_everywhere),
        "everyNode": is_everywhere.then_some(true),
        "retain": record.plan.retained.len().max(1),
        "deletionPolicy": store.spec.deletion_policy,
    });
    Ok(StoreVersion::new(&format!("{}-{}", store.spec.store, goal.number), serde_json::from_value(spec)?))
}

fn has_mark(version: &StoreVersion, mark: &str) -> bool {
    version.labels().contains_key(mark) || version.annotations().contains_key(mark)
}

async fn wait(session: &Session, store: &Store, goal: Served<'_>, limit: Duration) -> anyhow::Result<()> {
    let started = Instant::now();
    loop {
        let versions = session.versions_of(store).await?;
        let status = versions.iter().filter(|it| is_for(it, goal)).find_map(StoreVersion::current_status);
        let conditions = status.map(|status| status.conditions.clone()).unwrap_or_default();
        if conditions.holding(ConditionType::Serving).is_some() {
            return Ok(());
        }
        if let Some(stall) = conditions.holding(ConditionType::Stalled) {
            bail!("version {} is stalled ({}): {}", goal.number, stall.reason, stall.message);
        }
        if started.elapsed() > limit {
            let why =
                conditions.get(ConditionType::Ready).map_or("the operator has not seen it", |it| &it.message);
            bail!("version {} does not serve yet, and the rollback goes on: {why}", goal.number);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
