//! StoreVersion: the wish that a store serve one built version.

use std::collections::BTreeMap;

use jiff::Timestamp;
use kube::api::ObjectMeta;
use kube::{CustomResource, ResourceExt};
use lockstep_rollout::{MAX_TABLES, Phase, TableWish, Wish};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::fields::{CLUSTER_NAME, DNS_LABEL, OBJECT_NAME};
use super::table::{check_channel_name, check_table_names, table_rules};
use super::{Checks, Comparison, ConditionType, Conditions, Limits, TableSpec, TableStatus, VersionSource};

/// Where `lockstep rollback` leaves its bars, as JSON. The operator copies them into the `Store`.
pub const BARS_ANNOTATION: &str = "lockstep.dev/rollback";

const ONE_FORM: &str =
    "set exactly one of source and tables: source for one built folder, tables for several";

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "lockstep.dev", version = "v1alpha1", kind = "StoreVersion", namespaced)]
#[kube(status = "StoreVersionStatus", derive = "PartialEq", category = "lockstep", shortname = "sv")]
#[kube(
    doc = "One built version of a store. A store serves the highest version among its StoreVersions that are not held and have no `channel`."
)]
#[kube(printcolumn(name = "Store", type_ = "string", json_path = ".status.store"))]
#[kube(printcolumn(name = "Version", type_ = "integer", json_path = ".spec.version"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Staged", type_ = "string", json_path = ".status.staged"))]
#[kube(printcolumn(name = "Records", type_ = "integer", json_path = ".status.records"))]
#[kube(printcolumn(name = "Size", type_ = "string", json_path = ".status.size"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Channel", type_ = "string", json_path = ".spec.channel"))]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster", priority = "1"))]
#[kube(printcolumn(
    name = "Message",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].message",
    priority = "1"
))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{"rule": "has(self.source) != has(self.tables)", "message": ONE_FORM}]))]
pub struct StoreVersionSpec {
    /// The StoreCluster. It cannot change.
    #[schemars(length(max = 52), regex(pattern = CLUSTER_NAME))]
    pub cluster: String,
    /// The StoreCluster's namespace, if that is another, whose `tenants` must then list this one. It cannot change.
    #[schemars(length(max = 63), regex(pattern = OBJECT_NAME))]
    pub cluster_namespace: Option<String>,
    /// The name that readers use. When absent, this object's name. It cannot change.
    #[schemars(length(max = 63), regex(pattern = OBJECT_NAME))]
    pub store: Option<String>,
    /// A counter or a timestamp. A number means one digest while it is in use or in the store's history.
    #[schemars(range(min = 0))]
    pub version: i64,
    /// Where `lockstep build` wrote the version. Set either this or `tables`.
    pub source: Option<VersionSource>,
    /// Up to 64 built folders that are checked, swapped and rolled back as one, and read as `<store>/<name>`. A name has
    /// up to 63 letters, digits, `-` and `_`.
    #[schemars(extend("maxProperties" = MAX_TABLES, "x-kubernetes-validations" = table_rules()))]
    pub tables: Option<BTreeMap<String, TableSpec>>,
    /// Serve only the readers who ask for this channel. Removing it promotes the version, if its number is the
    /// highest. Deleting the object sends those readers back.
    #[schemars(length(max = 63), regex(pattern = DNS_LABEL))]
    pub channel: Option<String>,
    /// How many nodes hold each partition. When absent, 2, or 1 on a one-node cluster.
    #[schemars(range(min = 1, max = 9))]
    pub replicas: Option<u8>,
    /// In place of `replicas`, keep a whole copy on every node, also as the cluster is scaled, so that no read is
    /// forwarded. It makes at most 255 copies, and 36,864 divided by the partition count.
    pub every_node: Option<bool>,
    /// How many earlier versions stay on the nodes, for rollbacks that need no fetch. One with the same data as a
    /// later one does not count.
    #[serde(default = "one")]
    #[schemars(range(max = 10))]
    pub retain: u8,
    /// How many nodes a swap may pass over because they are silent, refilling or unable to write, as long as
    /// every partition has a staged replica on the others. A rollback passes over any number.
    #[serde(default)]
    #[schemars(range(max = 1024))]
    pub max_unavailable: u16,
    /// Fetch and verify, but do not switch. Readers can reach a held version by naming it.
    #[serde(default)]
    pub hold: bool,
    /// Hold the version until this time, such as `2030-01-31T04:00:00Z`.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub activate_after: Option<Timestamp>,
    /// Refusals before the swap, for each table. A rollback, to a digest that has served under this number or URL, skips them.
    pub checks: Option<Checks>,
    /// How long a wait may go without progress before the version is `Stalled`. It keeps trying.
    #[serde(default = "ten_minutes")]
    #[schemars(range(min = 1, max = 604_800))]
    pub progress_deadline_seconds: u32,
    /// When the store's last StoreVersion is deleted: `Retain` keeps serving until the Store is deleted,
    /// and `Delete` removes the store from the nodes. It is ignored with `channel`, and a store that is left with only
    /// such versions is retained.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

fn one() -> u8 {
    1
}

fn ten_minutes() -> u32 {
    600
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

impl DeletionPolicy {
    /// The chosen version speaks for the store; while all are held, the highest does. Deleting a channel's version
    /// must not remove the store, so one that has no others is retained.
    pub fn of_store<'a>(specs: impl Iterator<Item = &'a StoreVersionSpec>, now: Timestamp) -> Option<Self> {
        let speaker = specs.max_by_key(|spec| (spec.channel.is_none(), !spec.is_held(now), spec.version))?;
        Some(if speaker.channel.is_none() { speaker.deletion_policy } else { Self::Retain })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StoreVersionStatus {
    /// The generation that this status describes; -1 until the operator has seen the object.
    pub observed_generation: i64,
    /// `Ready` and `Serving`, and `Reconciling` or `Stalled` while `Ready` is false. A version that is held,
    /// superseded or on a channel, and needs no more work, is Ready and not Serving.
    pub conditions: Conditions,
    /// Where the version stands.
    pub phase: Option<Phase>,
    /// The store's name.
    pub store: Option<String>,
    /// The digest in use. With `tables`, it is made from their names and digests.
    pub digest: Option<String>,
    /// From the manifests.
    pub records: Option<u64>,
    /// The size of one copy.
    pub size: Option<String>,
    /// Nodes that have verified their share, of those that have one, such as `2/3`.
    pub staged: Option<String>,
    /// How much of all replicas has arrived, while the version is being fetched.
    pub fetched_percent: Option<u8>,
    /// How the version differs from the one that served when it was pushed. With `tables`, each has its own.
    pub comparison: Option<Comparison>,
    /// Each of `spec.tables`, once all their manifests have been read.
    pub tables: Option<BTreeMap<String, TableStatus>>,
}

impl StoreVersion {
    pub fn store(&self) -> String {
        self.spec.store.clone().unwrap_or_else(|| self.name_any())
    }

    /// It has not come to rest yet, and is not stalled.
    pub fn is_under_way(&self) -> bool {
        self.current_status()
            .is_none_or(|status| status.conditions.holding(ConditionType::Reconciling).is_some())
    }

    /// What an earlier spec came to says nothing about this one.
    pub fn current_status(&self) -> Option<&StoreVersionStatus> {
        self.status.as_ref().filter(|status| Some(status.observed_generation) == self.metadata.generation)
    }
}

impl StoreVersionStatus {
    /// Whether the object has no say, since its store was another's when it came.
    pub fn is_left_out(&self) -> bool {
        self.conditions.is_stalled_for("StoreTaken")
    }
}

impl StoreVersionSpec {
    /// Each table's name and folder. That of `source` has the empty name.
    pub fn sources(&self) -> impl Iterator<Item = (&str, &VersionSource)> {
        let named = self.tables.iter().flatten().map(|(name, table)| (&**name, &table.source));
        self.source.iter().map(|source| ("", source)).chain(named)
    }

    pub fn sources_mut(&mut self) -> impl Iterator<Item = (&str, &mut VersionSource)> {
        let named = self.tables.iter_mut().flatten().map(|(name, table)| (&**name, &mut table.source));
        self.source.iter_mut().map(|source| ("", source)).chain(named)
    }

    /// Refuses what the API server does of `source`, `tables` and `channel`, where none has seen the object.
    pub fn validate(&self) -> Result<(), String> {
        if self.source.is_some() == self.tables.is_some() {
            return Err(format!("spec: {ONE_FORM}"));
        }
        let tables = self.tables.as_ref().map_or(Ok(()), |tables| check_table_names(tables.keys()));
        tables.map_err(|why| format!("spec.tables: {why}"))?;
        self.channel
            .as_deref()
            .map_or(Ok(()), check_channel_name)
            .map_err(|why| format!("spec.channel: {why}"))
    }

    /// What the rollout code is asked for.
    pub fn wish(&self, meta: &ObjectMeta, defaults: Option<&Limits>) -> Wish {
        let bars = meta.annotations.as_ref().and_then(|annotations| annotations.get(BARS_ANNOTATION));
        let of_cluster = Checks { limits: defaults.cloned().unwrap_or_default(), ..Checks::default() };
        let checks = self.checks.clone().unwrap_or_default().or(of_cluster);
        let table = |(name, table): (String, TableSpec)| TableWish {
            name,
            replicas: table.replicas_or(self.replicas, self.every_node),
            url: table.source.url,
            digest: table.source.digest,
            snapshot: table.source.snapshot,
            checks: table.checks.unwrap_or_default().or(checks.clone()).into(),
        };
        let nameless = self.source.clone().map(|source| (String::new(), source.into()));
        Wish {
            number: self.version,
            tables: nameless.into_iter().chain(self.tables.clone().unwrap_or_default()).map(table).collect(),
            may_remove_tables: checks.allow_schema_change.unwrap_or(false),
            channel: self.channel.clone(),
            retain: self.retain.into(),
            max_unavailable: self.max_unavailable,
            hold: self.hold,
            activate_after_ms: self.activate_after.map(unix_ms),
            progress_deadline_ms: u64::from(self.progress_deadline_seconds) * 1000,
            bars: bars.and_then(|json| serde_json::from_str(json).ok()),
            terms: None,
        }
    }

    pub fn is_held(&self, now: Timestamp) -> bool {
        self.wish(&ObjectMeta::default(), None).is_held(unix_ms(now))
    }
}

fn unix_ms(time: Timestamp) -> u64 {
    time.as_millisecond().try_into().unwrap_or(0)
}
