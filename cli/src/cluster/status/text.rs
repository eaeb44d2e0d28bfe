//! A report, for people.

use lockstep_format::join_name;
use lockstep_operator::resources::{Comparison, ConditionType, Conditions};
use lockstep_rollout::Phase;
use lockstep_storage::redact;

use super::{Cluster, Entry, Report, StoreEntry, Version};
use crate::cluster::table::{heading_if, or_dash, table};

impl Report {
    pub(super) fn text(&self, place: &str) -> String {
        let clusters = self.clusters.iter().map(|Cluster { name, nodes, status }| {
            [name.clone(), format!("{}/{nodes}", status.ready_nodes), summary(&status.conditions)]
        });
        let current = || self.versions.iter().filter(|it| it.entry.status.phase != Some(Phase::Superseded));
        let channels = heading_if(self.stores.iter().any(|it| !it.channels.is_empty()), "CHANNELS");
        let channel = heading_if(self.versions.iter().any(|it| it.channel.is_some()), "CHANNEL");
        let store_header = [
            "STORE", "CLUSTER", "SERVING", channels, "EPOCH", "SWAP", "RECORDS", "SIZE", "RETAINED", "STATUS",
        ];
        let version_header = ["STOREVERSION", "STORE", "VERSION", channel, "PHASE", "STAGED", "STATUS"];
        let tables = [
            table(["CLUSTER", "READY", "STATUS"], clusters),
            table(store_header, self.stores.iter().map(store_row)),
            table(version_header, self.versions.iter().map(version_row)),
            table(["STOREVERSION", "TABLE", "RECORDS", "SIZE", "URL"], current().flat_map(table_rows)),
            table(
                ["STOREVERSION", "AGAINST", "LOST", "RECORDS", "BYTES", "NULLS"],
                current().flat_map(comparison_rows),
            ),
        ];
        let tables: Vec<String> = tables.into_iter().filter(|table| table.lines().count() > 1).collect();
        if tables.is_empty() { format!("Nothing of Lockstep's in {place}.\n") } else { tables.join("\n") }
    }
}

fn store_row(
    StoreEntry { entry: Entry { cluster, store, status }, channels, .. }: &StoreEntry,
) -> [String; 10] {
    let list = |items: Vec<String>| or_dash((!items.is_empty()).then(|| items.join(",")));
    [
        store.clone(),
        cluster.clone(),
        or_dash(status.version),
        list(channels.iter().map(|(name, live)| format!("{name}={}", live.version)).collect()),
        or_dash(status.epoch),
        or_dash(status.swap.as_ref()),
        or_dash(status.records),
        or_dash(status.size.as_ref()),
        list(status.retained.iter().flatten().map(i64::to_string).collect()),
        summary(&status.conditions),
    ]
}

fn version_row(
    Version { name, version, channel, entry: Entry { store, status, .. }, .. }: &Version,
) -> [String; 7] {
    let percent = status.fetched_percent.map(|percent| format!(" {percent}%")).unwrap_or_default();
    [
        name.clone(),
        store.clone(),
        version.to_string(),
        or_dash(channel.as_ref()),
        or_dash(status.phase.map(|phase| format!("{phase:?}{percent}"))),
        or_dash(status.staged.as_ref()),
        summary(&status.conditions),
    ]
}

fn table_rows(Version { name, tables, entry, .. }: &Version) -> impl Iterator<Item = [String; 5]> {
    tables.iter().map(move |(table, url)| {
        let status = entry.status.tables.as_ref().and_then(|tables| tables.get(table));
        let (records, size) = status.map(|it| (it.records, &it.size)).unzip();
        [name.clone(), table.clone(), or_dash(records), or_dash(size), redact(url)]
    })
}

fn comparison_rows(Version { name, entry, .. }: &Version) -> impl Iterator<Item = [String; 6]> {
    let of_tables = entry.status.tables.iter().flatten();
    let of_tables = of_tables.filter_map(|(table, status)| Some((&**table, status.comparison.as_ref()?)));
    let all = entry.status.comparison.iter().map(|it| ("", it)).chain(of_tables);
    all.map(move |(table, comparison)| comparison_row(join_name(name, table), comparison))
}

fn comparison_row(name: String, it: &Comparison) -> [String; 6] {
    let sample = if it.key_sample.as_deref() == Some("Traffic") { "hits" } else { "keys" };
    let field = it.null_rise_field.as_ref().map(|field| format!(" in {field:?}")).unwrap_or_default();
    let lost = it.lost_keys_percent.zip(it.sampled_keys);
    [
        name,
        it.version.to_string(),
        or_dash(lost.map(|(lost, of)| format!("{lost}% of {of} {sample}"))),
        format!("{:+}%", it.records_growth_percent),
        format!("{:+}%", it.bytes_growth_percent),
        or_dash(it.null_rise_percent.map(|points| format!("{points:+} points{field}"))),
    ]
}

fn summary(conditions: &Conditions) -> String {
    let stalled = if conditions.holding(ConditionType::Stalled).is_some() { "Stalled, " } else { "" };
    match (conditions.holding(ConditionType::Ready), conditions.get(ConditionType::Ready)) {
        (Some(_), _) => "Ready".into(),
        (None, Some(unready)) => format!("{stalled}{}: {}", unready.reason, unready.message),
        (None, None) => "not seen by the operator yet".into(),
    }
}
