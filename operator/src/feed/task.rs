//! What a feed tells a run, and what the run reports.

use kube::ResourceExt;
use lockstep_rollout::{Build, Record};
use lockstep_storage::is_within;
use serde::{Deserialize, Serialize};
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use crate::needed::Needed;
use crate::resources::{FeedBuild, FeedInput, RUN_ANNOTATION, Setback, Sighting, Snapshot, StoreFeed};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Task {
    pub input: FeedInput,
    pub flags: Vec<String>,
    /// The new version's.
    pub folder: String,
    /// The input's state that needs no more work.
    pub last: Option<Snapshot>,
    pub sighting: Option<Sighting>,
    /// The subfolder that serves. While it is written again, an earlier one must not take its place.
    pub floor: Option<String>,
    /// For patches.
    pub base: Option<String>,
    pub unwanted: Vec<Unwanted>,
    pub pruning: Pruning,
}

/// A version whose rows are not to be pushed again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unwanted {
    pub version: i64,
    pub url: String,
    /// Unless another built it, or the feed's status was lost.
    pub data: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pruning {
    pub output: String,
    pub suffix: String,
    pub keep: u16,
    /// URLs.
    pub in_use: Vec<String>,
    /// Digests.
    pub proven: Vec<String>,
}

/// It must fit the 4 KiB of a container's termination message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RunReport {
    pub finding: Finding,
    pub pruning_failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Finding {
    Unchanged,
    Unfinished(String, Option<Sighting>),
    /// The input has changed, and has the rows of this unwanted version.
    Repeated {
        snapshot: Snapshot,
        version: i64,
    },
    Built {
        snapshot: Snapshot,
        data: String,
        digest: String,
    },
    Failed(String),
}

impl Task {
    /// `upheld` is the version that the feed may go back to.
    pub fn new(
        feed: &StoreFeed,
        number: i64,
        (record, upheld): (&Record, Option<i64>),
        needed: &Needed,
    ) -> Self {
        let (spec, status) = (&feed.spec, feed.status.clone().unwrap_or_default());
        let (recipe, suffix) = (recipe(feed), feed.folder_suffix());
        let is_within_output = |url: &&String| is_within(url, &spec.output);
        let serving = record.serving_unbarred();
        let of_recipe = |build: &&FeedBuild| build.recipe == recipe;
        let served =
            status.builds.iter().filter(of_recipe).find(|it| Some(it.version) == serving.map(|it| it.number));

        let own = status.builds.first().filter(of_recipe).into_iter();
        let own = own
            .chain(status.builds.iter().filter(|build| is_barred(build, record)))
            .chain(served.filter(|&it| Some(it) != status.builds.first() && Some(it.version) == upheld));
        let mut unwanted = Vec::from_iter(own.map(|it| Unwanted {
            version: it.version,
            url: it.url.clone(),
            data: Some(it.data.clone()),
        }));
        let others =
            record.bars.iter().flat_map(|bars| &bars.barred).filter(|bar| is_within_output(&&bar.url));
        let others = others.filter(|bar| status.builds.iter().all(|build| build.version != bar.version));
        unwanted.extend(others.map(|bar| Unwanted {
            version: bar.version,
            url: bar.url.clone(),
            data: None,
        }));

        let last = status.last_run.clone().filter(|last| last.recipe == recipe);
        let sighting = last.iter().find_map(|last| match &last.setback {
            Some(Setback::Unfinished(_, sighting)) if last.revision == revision(feed) => sighting.clone(),
            _ => None,
        });
        // Once a bar is lifted, the snapshot that it held back needs work after all.
        let last = last.filter(|last| {
            last.repeats.is_none_or(|version| unwanted.iter().any(|it| it.version == version))
        });
        let in_use = needed.sources.iter().map(|(url, _)| url).chain(status.builds.first().map(|it| &it.url));
        let in_use =
            in_use.filter(is_within_output).filter(|url| url.trim_end_matches('/').ends_with(&suffix));
        let proven = status.builds.iter().filter(|build| needed.proven.contains(&build.digest));
        Self {
            input: spec.input.clone(),
            flags: spec.build_flags(),
            folder: feed.folder_of(number),
            last: last.and_then(|last| last.snapshot),
            sighting,
            floor: served.and_then(|build| build.snapshot.subfolder.clone()),
            base: serving.map(|serving| serving.url.to_owned()).filter(|url| is_within_output(&url)),
            unwanted,
            pruning: Pruning {
                output: spec.output.clone(),
                keep: spec.keep,
                in_use: in_use.cloned().collect(),
                proven: proven.map(|build| build.digest.clone()).collect(),
                suffix: suffix.clone(),
            },
        }
    }
}

pub(super) fn is_barred(build: &FeedBuild, record: &Record) -> bool {
    let FeedBuild { version, url, digest, .. } = build.clone();
    record.bar_on(&Build { version, url, digest: Some(digest) }).is_some()
}

pub(super) fn recipe(feed: &StoreFeed) -> String {
    let spec = &feed.spec;
    fingerprint(json!([spec.input.url, spec.input.table, spec.input.newest, spec.output, spec.build_flags()]))
}

/// A run of another revision is of no use.
pub(super) fn revision(feed: &StoreFeed) -> String {
    let (spec, request) = (&feed.spec, feed.annotations().get(RUN_ANNOTATION));
    let access = json!([spec.secret_ref, spec.service_account_name, spec.image_pull_secrets]);
    let pod = json!([spec.resources, spec.scratch, spec.timeout, spec.pod]);
    fingerprint(json!([recipe(feed), spec.input.quiet_for, request, access, pod]))
}

/// A field that a later release adds is null, and changes nothing.
fn fingerprint(value: serde_json::Value) -> String {
    format!("{:016x}", xxh3_64(crate::owned::without_nulls(value).to_string().as_bytes()))
}
