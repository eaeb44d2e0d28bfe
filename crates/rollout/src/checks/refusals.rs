//! The refusals that come before a swap, and the evidence that none applies.
//!
//! Only this file can make a check's evidence or a [`Clearance`], and a commit takes a clearance. So a check
//! that was skipped, or that no node answered, cannot be mistaken for one that passed.

use educe::Educe;

use crate::wording::some_of;
use crate::{Cause, Comparison, Inspection, Kept, Reason, Record, Sampled, Table, Version, Wish};

/// For how long samples that pass are evidence for a commit. A held version is thus judged again when released.
const FRESH_MS: u64 = 10_000;
/// No share exceeds it.
const OFF_PERCENT: u8 = 100;

/// The default is for a user who sets none. `lockstep dev` stores a hash of its JSON with each refusal.
#[derive(Clone, Debug, Educe, PartialEq, Eq, serde::Serialize)]
#[educe(Default)]
#[serde(rename_all = "camelCase")]
pub struct Checks {
    pub min_records: Option<u64>,
    pub max_shrink_percent: Option<u8>,
    pub max_growth_percent: Option<u32>,
    #[educe(Default = 50)]
    pub max_lost_keys_percent: u8,
    #[educe(Default = 50)]
    pub max_null_rise_percent: u8,
    pub probe_keys: Vec<String>,
    pub allow_schema_change: bool,
}

// Each is evidence that its check ran on this digest and found nothing, or that the wish does not ask for it.
#[derive(Clone, Debug)]
pub(crate) struct CountPassed(String);
#[derive(Clone, Debug)]
pub(crate) struct SchemaPassed(String);
pub(crate) struct ProbesPassed(String);
pub(crate) struct SamplesPassed(String);
/// All four.
pub(crate) struct TablePassed(String);
/// This one has the version's digest: it lacks no table that serves, and swaps no two.
#[derive(Clone, Debug)]
pub(crate) struct TablesStay(String);

/// Evidence that a digest may serve.
#[derive(Clone, Debug)]
pub(crate) struct Clearance {
    digest: String,
}

impl Clearance {
    /// A version that has served passed its checks then, and nothing may delay a rollback.
    pub fn of_served(record: &Record, version: &Version) -> Option<Self> {
        record.has_served(version).then(|| Self { digest: version.digest.clone() })
    }

    /// One that is on its channel passed them then, and no later push takes it off.
    pub fn of_channel(record: &Record, channel: &str, version: &Version) -> Option<Self> {
        record.plan.channels.get(channel)?.is(version).then(|| Self { digest: version.digest.clone() })
    }

    /// `None` unless there is evidence for each of the version's tables, in their order.
    pub fn of_tables(kept: &Kept, stay: &TablesStay, passed: &[TablePassed]) -> Option<Self> {
        let is_whole =
            kept.tables.iter().map(|placed| &placed.table.digest).eq(passed.iter().map(|it| &it.0));
        (is_whole && stay.0 == kept.version.digest).then(|| Self { digest: stay.0.clone() })
    }

    pub fn covers(&self, version: &Version) -> bool {
        self.digest == version.digest
    }
}

impl TablesStay {
    pub fn check(
        wish: &Wish,
        (version, tables): (&Version, &[Table]),
        serving: Option<&Kept>,
    ) -> Result<Self, Cause> {
        let names = serving.iter().flat_map(|kept| &kept.tables).map(|placed| &placed.table.name);
        let gone: Vec<String> = names.filter(|name| wish.table(name).is_none()).cloned().collect();
        let change = match gone.first() {
            _ if wish.may_remove_tables => None,
            Some(name) if name.is_empty() => Some("it has tables, and the serving one has none".into()),
            Some(_) => Some(format!("it lacks the serving version's table {}", some_of(&gone))),
            None => serving.and_then(|serving| swapped(tables, serving)),
        };
        change.map_or(Ok(Self(version.digest.clone())), |change: String| {
            refuse(format!(
                "the version would break readers: {change}; set checks.allowSchemaChange to accept that"
            ))
        })
    }
}

/// Two tables that each have the data which the other serves. Their types and keys may well pass every other check.
fn swapped(tables: &[Table], serving: &Kept) -> Option<String> {
    let has_data_of = |one: &Table, other: &Table| {
        serving.table(&other.name).is_some_and(|it| it.table.digest == one.digest)
    };
    let mut pairs = tables.iter().flat_map(|one| tables.iter().map(move |other| (one, other)));
    let (one, other) = pairs.find(|(one, other)| {
        one.digest != other.digest && has_data_of(one, other) && has_data_of(other, one)
    })?;
    Some(format!("the tables {} and {} have each other's data", one.name, other.name))
}

impl Checks {
    /// `None` if the evidence is not all about one digest.
    pub(crate) fn clear(
        &self,
        count: &CountPassed,
        schema: &SchemaPassed,
        probes: &ProbesPassed,
        samples: &SamplesPassed,
    ) -> Option<TablePassed> {
        // No `..`: a new field does not compile until it is listed here, beside its evidence.
        let Self {
            min_records: _,
            max_shrink_percent: _,
            max_growth_percent: _,
            allow_schema_change: _,
            probe_keys: _,
            max_lost_keys_percent: _,
            max_null_rise_percent: _,
        } = self;
        let digests = [&count.0, &schema.0, &probes.0, &samples.0];
        digests.iter().all(|digest| *digest == digests[0]).then(|| TablePassed(digests[0].clone()))
    }

    /// `serving` is absent for a table's first version.
    pub(crate) fn count(&self, table: &Table, serving: Option<&Table>) -> Result<CountPassed, Cause> {
        let (records, serving_records) = (table.records, serving.map(|serving| serving.records));
        let plural = if records == 1 { "" } else { "s" };
        if let Some(least) = self.min_records.filter(|&least| records < least) {
            return refuse(format!(
                "the version has {records} record{plural}, and checks.minRecords is {least}; \
                 to accept the version, lower that"
            ));
        }
        if let Some((percent, before)) = self.max_shrink_percent.zip(serving_records)
            && u128::from(before.saturating_sub(records)) * 100 > u128::from(before) * u128::from(percent)
        {
            return refuse(format!(
                "the version has {records} record{plural} and the serving one has {before}, \
                 which is a larger drop than checks.maxShrinkPercent ({percent}) allows; \
                 to accept the version, raise that"
            ));
        }
        // This needs no sample, so it holds for a store that is lost too.
        if records == 0 && serving_records > Some(0) && self.max_lost_keys_percent < OFF_PERCENT {
            let finding = "the version has no records, so it lacks 100% of the serving version's keys";
            return refuse(excess(finding, "maxLostKeysPercent", self.max_lost_keys_percent));
        }
        if let Some((limit, serving)) = self.max_growth_percent.zip(serving) {
            let Comparison { records_growth, bytes_growth, .. } = Comparison::of_manifests(table, serving, 0);
            if records_growth.max(bytes_growth).exceeds(limit) {
                return refuse(format!(
                    "records go from {} to {records} ({records_growth:+}%) and bytes from {} to {} ({bytes_growth:+}%), \
                     and checks.maxGrowthPercent is {limit}; to accept the version, raise that",
                    serving.records, serving.bytes, table.bytes
                ));
            }
        }
        Ok(CountPassed(table.digest.clone()))
    }

    /// The figures to judge by: those that the plan has noted, or new ones. A refusal stands, so that a quiet night
    /// lets nothing through. Where `measure` tells nothing new the noted ones stay, and with them the plan.
    pub(crate) async fn figures(
        &self,
        noted: Option<Sampled>,
        is_held: bool,
        now_ms: u64,
        measure: impl Future<Output = Result<Sampled, Cause>>,
    ) -> Result<Sampled, Cause> {
        let Some(noted) = noted else { return measure.await };
        if noted.lost_keys.share.exceeds(self.max_lost_keys_percent) {
            Ok(noted)
        } else if noted.may_remove_fields != self.allow_schema_change {
            measure.await
        } else if is_held || noted.null_rise.points.exceeds(self.max_null_rise_percent) {
            Ok(noted)
        } else if noted.lost_keys.sample == 0 {
            // A store that was lost a moment ago may be back.
            measure.await.map(|new| if new.lost_keys.sample == 0 { noted } else { new })
        } else if now_ms.abs_diff(noted.at_ms) < FRESH_MS {
            Ok(noted)
        } else {
            measure.await
        }
    }

    /// `sampled` is `None` when there is nothing to compare with, and otherwise the figures or why there are none.
    pub(crate) fn samples(
        &self,
        table: &Table,
        sampled: Option<Result<&Sampled, Cause>>,
    ) -> Result<SamplesPassed, Cause> {
        let (most_lost, most_nulls) = (self.max_lost_keys_percent, self.max_null_rise_percent);
        let is_on = most_lost.min(most_nulls) < OFF_PERCENT;
        let Some(Sampled { lost_keys, null_rise, .. }) = sampled.filter(|_| is_on).transpose()? else {
            return Ok(SamplesPassed(table.digest.clone()));
        };
        if lost_keys.share.exceeds(most_lost) {
            return refuse(excess(format!("the version lacks {lost_keys}"), "maxLostKeysPercent", most_lost));
        }
        if null_rise.points.exceeds(most_nulls) {
            return refuse(excess(null_rise, "maxNullRisePercent", most_nulls));
        }
        Ok(SamplesPassed(table.digest.clone()))
    }

    /// `inspect` reads a version's manifest, and `baseline` that of the serving one, if there is one to compare with.
    pub(crate) async fn schema(
        &self,
        table: &Table,
        baseline: impl Future<Output = Result<Option<Inspection>, Cause>>,
        inspect: impl Future<Output = Result<Inspection, Cause>>,
    ) -> Result<SchemaPassed, Cause> {
        if !self.allow_schema_change
            && let Some(before) = baseline.await?
        {
            let next = inspect.await?;
            let changes = next.breaks_since(&before);
            if changes.is_empty() {
                return Ok(SchemaPassed(next.digest));
            }
            return refuse(format!(
                "the value schema would break readers: {}; set checks.allowSchemaChange to accept that",
                some_of(&changes)
            ));
        }
        Ok(SchemaPassed(table.digest.clone()))
    }

    /// `absent` looks the keys up in the version.
    pub(crate) async fn probes(
        &self,
        table: &Table,
        absent: impl Future<Output = Result<Vec<String>, Cause>>,
    ) -> Result<ProbesPassed, Cause> {
        let absent = if self.probe_keys.is_empty() { Vec::new() } else { absent.await? };
        if absent.is_empty() {
            return Ok(ProbesPassed(table.digest.clone()));
        }
        let keys: Vec<String> = absent.iter().map(|key| format!("{key:?}")).collect();
        refuse(format!("the version lacks keys that checks.probeKeys asks for: {}", some_of(&keys)))
    }
}

fn excess(finding: impl std::fmt::Display, check: &str, limit: u8) -> String {
    format!(
        "{finding}, and checks.{check} is {limit}; \
         to accept the version, set checks.{check} to {OFF_PERCENT} in its StoreVersion"
    )
}

fn refuse<T>(message: String) -> Result<T, Cause> {
    Err(Cause::new(Reason::CheckFailed, message))
}
