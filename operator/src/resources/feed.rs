//! StoreFeed: the wish that a store follow an input.

use std::collections::BTreeMap;

use jiff::Timestamp;
use kube::{CustomResource, ResourceExt};
use lockstep_storage::{Location, is_within, redact};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::fields::{CLUSTER_NAME, OBJECT_NAME};
use super::{Checks, Conditions, DeletionPolicy, LocalReference, Period, PodOptions, Raw, Schedule};

/// On a StoreFeed: each new value makes it look at its input now.
pub const RUN_ANNOTATION: &str = "lockstep.dev/run";
/// On what a StoreFeed owns; its value is the StoreFeed's name.
pub const FEED_LABEL: &str = "lockstep.dev/feed";
/// A Job's name is a label's value, and ends in `-feed`.
pub(crate) const LONGEST_FEED_NAME: usize = 58;

const ONE_TIMING: &str = "set every or schedule, not both";
/// The feed sets these itself.
const RESERVED_FLAGS: [&str; 6] = ["--base", "--catalog", "--deletes", "--merge", "--output", "-o"];

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "lockstep.dev", version = "v1alpha1", kind = "StoreFeed", namespaced)]
#[kube(status = "StoreFeedStatus", derive = "PartialEq", category = "lockstep", shortname = "sf")]
#[kube(
    doc = "Keeps a store following an input. It owns a Job and a StoreVersion, both named `<feed>-feed`. Its name has at most 58 characters."
)]
#[kube(printcolumn(name = "Version", type_ = "integer", json_path = ".status.version"))]
#[kube(printcolumn(name = "Snapshot", type_ = "string", json_path = ".status.snapshot"))]
#[kube(printcolumn(name = "Written", type_ = "date", json_path = ".status.snapshotTime"))]
#[kube(printcolumn(
    name = "Status",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Failed", type_ = "date", json_path = ".status.lastFailure.time"))]
#[kube(printcolumn(name = "Cause", type_ = "string", json_path = ".status.lastFailure.cause"))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{"rule": "!(has(self.every) && has(self.schedule))", "message": ONE_TIMING}]))]
pub struct StoreFeedSpec {
    /// The StoreCluster. It cannot change.
    #[schemars(length(max = 52), regex(pattern = CLUSTER_NAME))]
    pub cluster: String,
    /// The StoreCluster's namespace, if that is another, whose `tenants` must then list this one. It cannot change.
    #[schemars(length(max = 63), regex(pattern = OBJECT_NAME))]
    pub cluster_namespace: Option<String>,
    /// The name that readers use. When absent, this object's name. It cannot change.
    #[schemars(length(max = 63), regex(pattern = OBJECT_NAME))]
    pub store: Option<String>,
    /// Where the rows are.
    pub input: FeedInput,
    /// The folder below which versions are built, under one of the cluster's `sources`.
    #[schemars(length(min = 1, max = 960))]
    pub output: String,
    /// The key's columns, as `--key` of `lockstep build`.
    #[schemars(length(min = 1))]
    pub key: Vec<String>,
    /// As `--value`. When absent, all other columns.
    pub value: Option<Vec<String>>,
    /// As `--typed`.
    #[serde(default)]
    pub typed: bool,
    /// As `--type`, by column.
    pub types: Option<BTreeMap<String, String>>,
    /// As `--compress`.
    #[schemars(extend("enum" = ["zstd"]))]
    pub compress: Option<String>,
    /// As `--latest-by`.
    pub latest_by: Option<String>,
    /// Other flags of `lockstep build`, such as `--max-bad-rows=10`.
    pub flags: Option<Vec<String>>,
    /// How long after a run the next one starts, such as `30s` or `1h30m`. Without this or `schedule`, `5m`.
    pub every: Option<Period>,
    /// In place of `every`, the times of the runs in cron's five fields, in UTC.
    pub schedule: Option<Schedule>,
    /// The condition `Stale` is true while what serves was written longer ago than this, such as `2h` or `1d`.
    pub max_age: Option<Period>,
    /// How many of its versions stay in `output`, as `lockstep prune --keep` counts.
    #[serde(default = "three")]
    #[schemars(range(min = 1, max = 1000))]
    pub keep: u16,
    /// Ends a run that is under way, and starts none. What serves serves on.
    #[serde(default)]
    pub suspend: bool,
    /// Settings of the StoreVersion. A change also applies to the present one.
    pub template: Option<VersionTemplate>,
    /// A Secret with the cloud's usual variables, such as `AWS_ACCESS_KEY_ID`, which become the Job's environment.
    pub secret_ref: Option<LocalReference>,
    /// For a workload identity. The Job gets no token for the Kubernetes API.
    #[schemars(length(max = 253), regex(pattern = OBJECT_NAME))]
    pub service_account_name: Option<String>,
    /// As in a container. A build sorts in half of a memory limit, and without one in 512 MiB.
    pub resources: Option<Raw>,
    /// The source of a volume for temporary files, as in a pod. When absent, an `emptyDir`.
    pub scratch: Option<Raw>,
    /// A run that takes longer fails. When absent, `6h`.
    pub timeout: Option<Period>,
    /// As in a pod. The Job runs the operator's image.
    pub image_pull_secrets: Option<Vec<LocalReference>>,
    /// Additions to the Job's pod, with the fields of a StoreCluster's `pod`.
    pub pod: Option<PodOptions>,
}

fn three() -> u16 {
    3
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FeedInput {
    /// A Delta or Iceberg table, a folder, a file or a pattern. With `table`, an Iceberg REST catalog.
    #[schemars(length(min = 1, max = 1024))]
    pub url: String,
    /// The table's name in that catalog, such as `sales.features`.
    #[schemars(length(min = 1, max = 1024))]
    pub table: Option<String>,
    /// For a catalog that has several.
    #[schemars(length(min = 1, max = 1024))]
    pub warehouse: Option<String>,
    /// Each subfolder is a whole export, such as `day=2030-01-31`. Take the finished one whose name is last.
    #[serde(default)]
    pub newest: bool,
    /// How long files without a `_SUCCESS` must be seen unchanged before they count as finished. When absent, `5m`, and
    /// `2s` for a `url` that names one file.
    pub quiet_for: Option<Period>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VersionTemplate {
    /// As in a StoreVersion.
    pub checks: Option<Checks>,
    /// As in a StoreVersion.
    #[schemars(range(min = 1, max = 9))]
    pub replicas: Option<u8>,
    /// As in a StoreVersion.
    pub every_node: Option<bool>,
    /// As in a StoreVersion.
    #[schemars(range(max = 10))]
    pub retain: Option<u8>,
    /// As in a StoreVersion.
    #[schemars(range(max = 1024))]
    pub max_unavailable: Option<u16>,
    /// As in a StoreVersion.
    #[schemars(range(min = 1, max = 604_800))]
    pub progress_deadline_seconds: Option<u32>,
    /// As in a StoreVersion, which is deleted with its feed.
    pub deletion_policy: Option<DeletionPolicy>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StoreFeedStatus {
    /// The generation that this status describes; -1 until the operator has seen the object.
    pub observed_generation: i64,
    /// `Ready`, and `Reconciling` or `Stalled` while it is false. With `maxAge`, also `Stale`.
    pub conditions: Conditions,
    /// The version that serves, whoever pushed it.
    pub version: Option<i64>,
    /// The state of the input that it was built from, if this feed built it.
    pub snapshot: Option<String>,
    /// When that was written.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub snapshot_time: Option<Timestamp>,
    /// When the next run is due.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub next_run: Option<Timestamp>,
    /// It stays after the feed has recovered.
    pub last_failure: Option<Failure>,
    /// What the feed remembers of its last run. Its fields may change with any release.
    #[schemars(with = "Option<Raw>")]
    pub last_run: Option<LastRun>,
    /// The feed's latest version, and those that the store's history has or that are barred. Their fields may change
    /// with any release.
    #[schemars(with = "Vec<Raw>")]
    pub builds: Vec<FeedBuild>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Failure {
    /// When it was seen.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub time: Timestamp,
    /// The number of the run, which is also that of its version.
    pub run: i64,
    /// Why the run failed, or its version was refused.
    pub cause: String,
}

/// One state of an input.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Snapshot {
    /// With `newest`.
    pub subfolder: Option<String>,
    /// A table's own name for it.
    pub name: Option<String>,
    pub fingerprint: String,
    pub time: Timestamp,
    /// Of its latest `_SUCCESS`. Later states must then have one too.
    pub marked: Option<Timestamp>,
}

/// A state of an input that may be finished, if it stays as it is. Files' own times may be those of their making.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sighting {
    pub fingerprint: String,
    pub until: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LastRun {
    pub number: i64,
    pub started: Timestamp,
    pub ended: Timestamp,
    /// Of all that a run depends on.
    pub revision: String,
    /// Of all that a version's data depends on, beside the input's rows.
    pub recipe: String,
    /// The last that was dealt with under this recipe.
    pub snapshot: Option<Snapshot>,
    /// The earlier version whose data that snapshot has.
    pub repeats: Option<i64>,
    pub setback: Option<Setback>,
    /// How many runs in a row had one of its kind.
    pub setbacks: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Setback {
    Unfinished(String, Option<Sighting>),
    Failed(String),
    /// It left no result.
    Lost(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeedBuild {
    pub version: i64,
    pub url: String,
    pub digest: String,
    /// Of its rows. Unlike the digest, it does not depend on how they are stored.
    pub data: String,
    pub recipe: String,
    pub snapshot: Snapshot,
}

impl std::fmt::Display for Snapshot {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.subfolder.iter().try_for_each(|name| write!(out, "{name:.100}@"))?;
        out.write_str(self.name.as_ref().unwrap_or(&self.fingerprint))
    }
}

impl StoreFeed {
    pub fn store(&self) -> String {
        self.spec.store.clone().unwrap_or_else(|| self.name_any())
    }

    /// That of its Job and of its StoreVersion.
    pub fn owned_name(&self) -> String {
        format!("{}-feed", self.name_any())
    }

    /// The names of its folders end in this. It prunes no others, so no slip in `output` can cost another's data.
    pub fn folder_suffix(&self) -> String {
        format!("-{:.8}", self.metadata.uid.as_deref().unwrap_or_default())
    }

    pub fn folder_of(&self, number: i64) -> String {
        format!("{}/{number}{}", self.spec.output.trim_end_matches('/'), self.folder_suffix())
    }
}

impl StoreFeedSpec {
    pub fn validate(&self) -> Result<(), String> {
        for (field, url) in [("input.url", &self.input.url), ("output", &self.output)] {
            let root = url.split(['*', '?']).next().unwrap_or_default();
            Location::parse_absolute(root).map_err(|error| format!("spec.{field}: {error}"))?;
        }
        let fixed = self.input.url.split(['*', '?']).next().unwrap_or_default();
        let may_match = self.input.url.trim_end_matches('/').ends_with('*') && self.output.starts_with(fixed);
        let is_reserved =
            |flag: &&String| RESERVED_FLAGS.contains(&flag.split('=').next().unwrap_or_default());
        if let Some(flag) = self.flags.iter().flatten().find(is_reserved) {
            Err(format!("spec.flags: a feed chooses its own input, output and base; leave out {flag}"))
        } else if self.every.is_some() && self.schedule.is_some() {
            Err(format!("spec: {ONE_TIMING}"))
        } else if self.input.warehouse.is_some() && self.input.table.is_none() {
            Err("spec.input: a warehouse is a catalog's; give the catalog as url, and the table's name as table".into())
        } else if self.input.newest && self.input.table.is_some() {
            Err("spec.input: a table has no subfolders to choose from; leave out newest".into())
        } else if self.input.newest && self.input.url.contains(['*', '?']) {
            Err("spec.input: with newest, url is the folder above the exports, and no pattern".into())
        } else if is_within(&self.output, &self.input.url) || may_match {
            Err(format!(
                "spec.output lies within the input {}, and would be read as rows; choose a folder beside it",
                redact(&self.input.url)
            ))
        } else {
            Ok(())
        }
    }

    /// For `lockstep build`.
    pub fn build_flags(&self) -> Vec<String> {
        let types = self.types.iter().flatten().map(|(name, kind)| format!("--type={name}={kind}"));
        let mut flags: Vec<_> = self.key.iter().map(|column| format!("--key={column}")).collect();
        flags.extend(self.value.iter().flatten().map(|column| format!("--value={column}")).chain(types));
        flags.extend(self.input.table.iter().map(|_| format!("--catalog={}", self.input.url)));
        flags.extend(self.input.warehouse.iter().map(|name| format!("--warehouse={name}")));
        flags.extend(self.typed.then(|| "--typed".into()));
        flags.extend(self.compress.iter().map(|codec| format!("--compress={codec}")));
        flags.extend(self.latest_by.iter().map(|column| format!("--latest-by={column}")));
        flags.extend(self.flags.iter().flatten().cloned());
        flags
    }
}
