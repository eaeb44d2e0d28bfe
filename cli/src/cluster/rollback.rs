//! `lockstep rollback`: bars the data that a store serves, and sends it back to an earlier version.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use jiff::Timestamp;
use kube::ResourceExt;
use lockstep_operator::resources::{BARS_ANNOTATION, ConditionType, Store, StoreVersion};
use lockstep_rollout::{Build, Reason, Record, Rollback, Served, Swap, Wish};
use serde::Deserialize;

use super::rollback_goal::{carrier, look_for};
use super::{Backend, Session, Target, home_of_store, pause, wish_of};
use crate::kube::is_passing;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    request: Request,

    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args, Deserialize)]
pub(super) struct Request {
    /// The store
    store: String,

    /// A version from `lockstep history`, or one that is barred [default: the last with other data; during a push,
    /// the one that serves]
    #[arg(long, value_name = "VERSION")]
    to: Option<i64>,

    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Do not look for the version in object storage first, as when only the nodes see it there
    #[arg(long)]
    force: bool,

    /// How long to wait until the version serves; 0 for not at all
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    timeout: u32,
}

pub async fn run(Arguments { request, target }: Arguments) -> anyhow::Result<()> {
    request.carry_out(&target.connect().await?, |line| println!("{line}")).await.map(drop)
}

impl Request {
    /// Tells each step to `tell`, and gives the version that the store goes to.
    pub(super) async fn carry_out(
        self,
        session: &Session,
        mut tell: impl FnMut(&str),
    ) -> anyhow::Result<i64> {
        let Self { store, to, dry_run, force, timeout } = self;
        let store = session.own_store(&store).await?;
        let (record, versions) = (store.spec.record()?, session.versions_of(&store).await?);
        let wishes: Vec<Wish> = versions.iter().map(wish_with_digest).collect();
        let now_ms = Timestamp::now().as_millisecond().unsigned_abs();
        let rollback = record.roll_back(&wishes, to, now_ms).with_context(|| no_goal(&record, to))?;
        if rollback.will_serve && !force {
            let shares_files = matches!(session.backend, Backend::Dev(_));
            look_for(&rollback.goal, &record, &wishes, shares_files).await?.iter().for_each(|it| tell(it));
        }
        let would = if dry_run { " (dry run)" } else { "" };
        if let Some(name) = request(session, &store, &versions, &rollback, dry_run).await? {
            tell(&format!("storeversion/{name} created{would}"));
        }

        let (name, mut goal) = (&store.spec.store, rollback.goal.version);
        for Build { version, digest, .. } in &rollback.left {
            let reach =
                if digest.is_some() { "with any other that has its data" } else { "by its number and URL" };
            tell(&format!("version {version} is barred, {reach}{would}"));
        }
        let is_barred = |build: Build| rollback.bars.barred.iter().any(|bar| bar.has_data_of(&build));
        for wish in
            wishes.iter().filter(|&it| it.channel.is_none() && it.is_held(now_ms) && !is_barred(it.into()))
        {
            tell(&format!(
                "version {} is held, and not barred: it still serves when it is released",
                wish.number
            ));
        }
        for (channel, kept) in &record.plan.channels {
            let number = kept.version.number;
            tell(&match is_barred(Served::from(&kept.version).into()) {
                true => format!("channel {channel} closes, since version {number} has barred data{would}"),
                false => format!("channel {channel} keeps version {number}; see `lockstep close-channel`"),
            });
        }
        if !rollback.will_serve {
            tell(&format!(
                "version {goal} is no longer barred; it serves once a StoreVersion chooses it{would}"
            ));
        } else if dry_run || timeout == 0 {
            tell(&format!("store {name} goes to version {goal}{would}"));
        } else {
            goal = wait(session, &store, &rollback, Duration::from_secs(timeout.into())).await?;
            let stays =
                !rollback.left.is_empty() && record.served().next().is_some_and(|it| it.number == goal);
            let more = if stays {
                " as before, since that only called off a push; roll back again to leave it"
            } else {
                ""
            };
            tell(&format!("store {name} serves version {goal}{more}"));
        }
        Ok(goal)
    }
}

/// The operator knows the digest that a spec leaves out.
fn wish_with_digest(version: &StoreVersion) -> Wish {
    let mut wish = wish_of(version);
    if let Some(status) = version.current_status() {
        for table in wish.tables.iter_mut().filter(|table| table.digest.is_none()) {
            table.digest = match &status.tables {
                Some(tables) => tables.get(&table.name).map(|it| it.digest.clone()),
                None => status.digest.clone().filter(|_| table.name.is_empty()),
            };
        }
    }
    wish
}

fn no_goal(record: &Record, to: Option<i64>) -> String {
    let wanted = match (to, record.served().next()) {
        (Some(to), _) if record.history.iter().any(|entry| entry.version == to) => {
            return format!("version {to} has served only a channel; to give it to all readers, push it without --channel");
        }
        (Some(to), _) => format!("version {to}"),
        (None, Some(serving)) => {
            format!("a version before {} with other data, that is not barred", serving.number)
        }
        (None, None) => return "the store has never served a version; to call off its first push, delete its StoreVersion".into(),
    };
    format!(
        "the store's history does not have {wanted}; see `lockstep history`, or apply a StoreVersion for it"
    )
}

/// Any of the store's StoreVersions can carry the bars, but a channel's is soon deleted. The highest of the others may
/// outlive them all. Gives the name of one that had to be made.
async fn request(
    session: &Session,
    store: &Store,
    versions: &[StoreVersion],
    rollback: &Rollback,
    dry_run: bool,
) -> anyhow::Result<Option<String>> {
    let bars = serde_json::to_string(&rollback.bars)?;
    let lasting = versions.iter().filter(|version| version.spec.channel.is_none());
    if let Some(version) = lasting.max_by_key(|version| version.spec.version) {
        return session.leave_bars(version, &bars, dry_run).await.map(|()| None);
    }
    let mut version = carrier(&store.spec, rollback)?;
    version.annotations_mut().insert(BARS_ANNOTATION.into(), bars.clone());
    session.create(&version, &bars, dry_run).await?;
    Ok(Some(version.name_any()))
}

/// Gives the number under which the goal's data serves.
async fn wait(session: &Session, store: &Store, rollback: &Rollback, limit: Duration) -> anyhow::Result<i64> {
    let started = Instant::now();
    loop {
        let why = match look(session, store, rollback).await {
            Ok(Ok(serving)) => return Ok(serving),
            Ok(Err(why)) => why,
            Err(error) if is_passing(&error) => format!("{error:#}"),
            Err(error) => return Err(error),
        };
        if started.elapsed() > limit {
            bail!("version {} does not serve yet, and the rollback goes on: {why}", rollback.goal.version);
        }
        pause(started).await;
    }
}

/// The number that serves, or what the rollback waits for.
async fn look(
    session: &Session,
    store: &Store,
    Rollback { bars, goal, left, .. }: &Rollback,
) -> anyhow::Result<Result<i64, String>> {
    let store =
        session.store_at(home_of_store(store), &store.spec.store).await?.context("the store was removed")?;
    let record = store.spec.record()?;
    // Of two that ask for the same at once, only one leaves its bars.
    let is_done_by_another = !left.is_empty()
        && left.iter().all(|it| record.bar_on(it).is_some())
        && record.bars.as_ref().is_some_and(|noted| noted.to == bars.to);
    if !is_done_by_another && record.bars.as_ref().is_none_or(|noted| noted.at_ms < bars.at_ms) {
        return Ok(Err(
            "the operator has not seen the rollback; it must run, and be of release 0.2 or later".into(),
        ));
    }
    let serving = record.served().next().filter(|&it| goal.has_data_of(&it.into()));
    if let Some(serving) = serving.filter(|_| record.swap() != Some(Swap::Pending)) {
        return Ok(Ok(serving.number));
    } else if !is_done_by_another && record.bars.as_ref() != Some(bars) {
        bail!("another rollback came after this one; see `lockstep history`");
    }
    obstacle(session, &store, &record, goal).await.map(Err)
}

/// What the goal waits for. It is an error if waiting will not help.
async fn obstacle(session: &Session, store: &Store, record: &Record, goal: &Build) -> anyhow::Result<String> {
    let versions = session.versions_of(store).await?;
    let rivals = versions.iter().filter(|it| it.spec.channel.is_none() && !it.spec.is_held(Timestamp::now()));
    let chosen = rivals.max_by_key(|it| it.spec.version);
    let conditions = match chosen.map(|chosen| (chosen, Build::from(&wish_with_digest(chosen)))) {
        _ if record.stand_in(&[], 0).is_some() => store.current_status().map(|status| &status.conditions),
        Some((chosen, build)) if build.has_data_of(goal) => chosen.current_status().map(|it| &it.conditions),
        Some((_, build)) if build.digest.is_some() && record.bar_on(&build).is_none() => {
            bail!(
                "version {} was applied meanwhile, and has gone first; see `lockstep history`",
                build.version
            )
        }
        _ => None,
    };
    let Some(ready) = conditions.and_then(|it| it.get(ConditionType::Ready)) else {
        return Ok("the operator has not reported on it".into());
    };
    let has = |reason: Reason| ready.reason == format!("{reason:?}");
    // An annotation makes no new generation, so a lifted bar may still show.
    let is_stalled =
        conditions.and_then(|it| it.holding(ConditionType::Stalled)).is_some() && !has(Reason::RolledBack);
    if is_stalled || has(Reason::ManifestMissing) {
        bail!(
            "version {} cannot serve ({}): {}; choose another with --to",
            goal.version,
            ready.reason,
            ready.message
        );
    }
    Ok(ready.message.clone())
}
