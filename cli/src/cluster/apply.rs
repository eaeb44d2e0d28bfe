//! Writes a push's StoreVersion, unless that would undo something.

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use kube::ResourceExt;
use lockstep_operator::resources::{BARS_ANNOTATION, ConditionType, StoreVersion};
use lockstep_rollout::{Phase, Record, Served, Source};
use lockstep_storage::redact;
use serde::{Deserialize, Serialize};

use super::numbering::Surroundings;
use super::pushed::Push;
use super::{Folders, Home, Session, folders_in, folders_of, home_of_version, listed};

/// The operator's writes of a status get between a read and a write too.
const MOST_ATTEMPTS: usize = 20;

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
    pub number: i64,
    /// Any other number would do.
    pub has_free_number: bool,
    /// The spec was the same already.
    pub is_repeated: bool,
    pub warnings: Vec<String>,
}

impl Session {
    /// With `dry_run`, finds what can be known before a build. It takes none of the numbers in `conflicts` by itself.
    pub(super) async fn apply(
        &self,
        push: &Push,
        mark: Option<&Mark>,
        conflicts: &[i64],
        dry_run: bool,
    ) -> Result<Applied> {
        let (store, name) = (&push.store, push.object_name());
        let (versions, own) = tokio::join!(self.versions(), self.version(store));
        let (mut versions, own) = (versions.unwrap_or_default(), own?);
        versions.retain(|it| it.store() == *store && has_a_say(it));
        let model = push.channel.as_ref().and_then(|_| model_among(store, own.as_ref(), &versions)).cloned();
        let at_home = if push.channel.is_some() { model.as_ref().or(versions.first()) } else { own.as_ref() };
        let (cluster, namespace) = self.home_for(store, at_home).await?;
        let home = (&*cluster, namespace.as_deref());
        versions.retain(|it| self.is_same(home_of_version(it), home));
        let record = self.record_at(home, store).await.ok();
        let around = Surroundings { model, versions, record, conflicts: conflicts.into() };
        self.refuse_lone_channel(push, &around)?;

        for _ in 0..MOST_ATTEMPTS {
            let seen = self.version(&name).await?;
            ensure!(
                mark.is_none_or(|mark| *mark == Mark::of(seen.as_ref())),
                "another run or a rollback changed {store} during this run; run it again"
            );
            if let Some(seen) = &seen {
                self.check_is_ours(store, seen)?;
                refuse_other_audience(push, seen)?;
                refuse_if_late(push, seen, &around)?;
            }
            let number = push.number(seen.as_ref(), &around, Timestamp::now().as_second());
            let edit = push.edit((seen.as_ref(), around.model.as_ref()), home, number)?;
            if self.write(&name, seen.as_ref(), edit.patch, dry_run).await? {
                return Ok(Applied {
                    number,
                    has_free_number: push.stated_number(&around).is_none(),
                    is_repeated: seen.is_some_and(|it| it.spec == edit.spec),
                    warnings: around.record.iter().flat_map(|record| steps_back(push, record)).collect(),
                });
            }
        }
        bail!("StoreVersion {name} keeps changing; stop what else writes it")
    }

    /// Empty for a store that has none yet.
    pub(super) async fn record_at(&self, home: Home<'_>, store: &str) -> Result<Record> {
        Ok(self.store_at(home, store).await?.map(|it| it.spec.record()).transpose()?.unwrap_or_default())
    }

    /// It would wait until its timeout, and the store's name is most likely misspelt.
    fn refuse_lone_channel(&self, push: &Push, around: &Surroundings) -> Result<()> {
        let serves_nothing = around.record.as_ref().is_some_and(|record| record.plan.serving.is_none());
        ensure!(
            push.channel.is_none() || around.model.is_some() || !serves_nothing,
            "store {} in {} serves nothing that a channel's version could be checked against; check its name, or push \
             without --channel first",
            push.store,
            self.place()
        );
        Ok(())
    }
}

pub(super) fn has_a_say(version: &StoreVersion) -> bool {
    !version.status.as_ref().is_some_and(|status| status.is_left_out())
}

/// The one that a promotion would edit, or else the highest that is for all readers.
fn model_among<'a>(
    store: &str,
    own: Option<&'a StoreVersion>,
    versions: &'a [StoreVersion],
) -> Option<&'a StoreVersion> {
    let fits = |it: &&StoreVersion| it.store() == store && it.spec.channel.is_none();
    own.filter(fits).or_else(|| versions.iter().filter(fits).max_by_key(|it| it.spec.version))
}

/// To take an object away from its readers would send them to another version.
fn refuse_other_audience(push: &Push, seen: &StoreVersion) -> Result<()> {
    let is_spent = seen.current_status().is_some_and(|status| status.phase == Some(Phase::Superseded));
    match (&seen.spec.channel, seen.name_any()) {
        (channel, _) if *channel == push.channel || is_spent => Ok(()),
        (Some(other), name) => bail!("StoreVersion {name} is for channel {other}; rename it, or delete it"),
        (None, name) => bail!(
            "StoreVersion {name} has no channel, and may be what all readers get; use another channel, or push a \
             higher version without --channel first"
        ),
    }
}

/// A push names every table, so the promotion of a channel undoes what other tables were given since it was opened.
fn steps_back(push: &Push, record: &Record) -> Vec<String> {
    let mut versions = record.served().map(|served| record.sources_of(served));
    let Some(serving) = versions.next().filter(|_| push.channel.is_none()) else { return Vec::new() };
    let earlier: Vec<_> = versions.flatten().collect();
    let warning = |now: &Source| {
        let (table, pushed) = push.tables.get_key_value(&now.table).filter(|_| !now.table.is_empty())?;
        let digest = pushed.digest.as_ref().filter(|&digest| *digest != now.digest)?;
        earlier.iter().any(|it| it.table == *table && it.digest == *digest).then(|| {
            format!(
                "warning: this push takes table {table} of {} back from {} to {}, whose data served before; if that is \
                 not meant, push again with the folder that it replaces",
                push.store,
                redact(&now.url),
                redact(&pushed.url)
            )
        })
    };
    serving.iter().filter_map(warning).collect()
}

/// A run that is late must not put older data back. A version that has failed bars no number, but what serves does.
fn refuse_if_late(push: &Push, seen: &StoreVersion, around: &Surroundings) -> Result<()> {
    let is_after = |last: &(i64, Folders)| push.is_before(last, around);
    let mut last = Some((seen.spec.version, folders_of(seen))).filter(|_| seen.spec.channel == push.channel);
    let has_failed =
        seen.current_status().is_some_and(|it| it.conditions.holding(ConditionType::Stalled).is_some());
    // One who may not read the Store keeps to the later version.
    if let Some(record) = around.record.as_ref().filter(|_| has_failed && last.as_ref().is_some_and(is_after))
    {
        let live = match &push.channel {
            Some(channel) => record.plan.channels.get(channel).map(|kept| Served::from(&kept.version)),
            None => record.served().next(),
        };
        last = live.map(|live| (live.number, folders_in(record.sources_of(live))));
    }
    let Some((number, folders)) = last.filter(is_after) else { return Ok(()) };
    let late = match push.stated_number(around) {
        Some(own) => format!("version {own}"),
        None if push.lone_source().is_some() => "this folder's number or date".into(),
        None => "each folder that this push changes".into(),
    };
    let store = &push.store;
    let (subject, remedy) = match &push.channel {
        Some(channel) => (push.audience(), format!("first run `lockstep close-channel {store} {channel}`")),
        None => (
            format!("store {store}"),
            format!("if it has served, use `lockstep rollback {store} --to VERSION`"),
        ),
    };
    bail!(
        "{subject} is at version {number}, from {}, and {late} comes before that; to serve it all the same, give it \
         a higher --version, or {remedy}",
        listed(&folders),
    )
}
