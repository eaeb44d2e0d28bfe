//! A run as a Job: what is asked of Kubernetes, and what that says of it. Pure.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::Pod;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::task::Task;
use super::world::{Run, RunState};
use crate::Options;
use crate::owned::pod_template::{confined, followed_by, pod_spec};
use crate::owned::{labels_of, without_nulls};
use crate::resources::{FEED_LABEL, Period, StoreFeed};
use crate::seen::SeenJob;

const NUMBER_ANNOTATION: &str = "lockstep.dev/run-number";
const REVISION_ANNOTATION: &str = "lockstep.dev/run-revision";
const CONTAINER: &str = "build";
const SCRATCH_VOLUME: &str = "lockstep-scratch";
const SCRATCH_FOLDER: &str = "/var/lib/lockstep/scratch";
const USUAL_TIMEOUT: SignedDuration = SignedDuration::from_hours(6);
/// For a pod to start or to go. A machine may have to be added, and the image pulled.
const LONGEST_WAIT: SignedDuration = SignedDuration::from_mins(5);

/// `assigns_user_ids` is as for the nodes' pods.
pub(super) fn job(
    feed: &StoreFeed,
    (number, revision): (i64, &str),
    task: &Task,
    options: &Options,
    assigns_user_ids: bool,
) -> Value {
    let (spec, pod) = (&feed.spec, feed.spec.pod.clone().unwrap_or_default());
    // The kubelet would put a variable's value in the place of `$(NAME)`.
    let task = json!(task).to_string().replace('$', "\\u0024");
    let mut env = vec![json!({"name": "TMPDIR", "value": SCRATCH_FOLDER})];
    if !json!(spec.resources)["limits"]["memory"].is_null() {
        let limit = json!({"resourceFieldRef": {"resource": "limits.memory"}});
        env.push(json!({"name": "LOCKSTEP_MEMORY_LIMIT", "valueFrom": limit}));
    }
    let secret = spec.secret_ref.iter().map(|secret| json!({"secretRef": secret})).collect();
    let mut scratch = spec.scratch.as_ref().map_or(json!({"emptyDir": {}}), |source| json!(source));
    scratch["name"] = json!(SCRATCH_VOLUME);
    let container = json!({
        "name": CONTAINER,
        "image": options.node_image,
        "imagePullPolicy": options.node_image_pull_policy,
        "args": ["feed-run", "--report=/dev/termination-log", task],
        "env": followed_by(env, pod.env.clone()),
        "envFrom": followed_by(secret, pod.env_from.clone()),
        "resources": spec.resources,
        "volumeMounts": followed_by(vec![json!({"name": SCRATCH_VOLUME, "mountPath": SCRATCH_FOLDER})], pod.volume_mounts.clone()),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": confined(),
    });
    let labels = labels_of("feed", (FEED_LABEL, &feed.name_any()));
    let pod_labels = BTreeMap::from_iter(pod.labels.clone().into_iter().flatten().chain(labels.clone()));
    let pod_metadata = json!({"labels": pod_labels, "annotations": pod.annotations});
    let mut pod_spec = pod_spec(container, vec![scratch], pod, assigns_user_ids);
    pod_spec["restartPolicy"] = json!("Never");
    pod_spec["serviceAccountName"] = json!(spec.service_account_name);
    pod_spec["imagePullSecrets"] = json!(spec.image_pull_secrets);
    without_nulls(json!({
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {
            "name": feed.owned_name(),
            "labels": labels,
            "annotations": {NUMBER_ANNOTATION: number.to_string(), REVISION_ANNOTATION: revision},
            "ownerReferences": [feed.controller_owner_ref(&())],
        },
        "spec": {
            // The feed tries again itself, with what it knows by then.
            "backoffLimit": 0,
            "activeDeadlineSeconds": spec.timeout.as_ref().map_or(USUAL_TIMEOUT, Period::length).as_secs(),
            "template": {"metadata": pod_metadata, "spec": pod_spec},
        },
    }))
}

impl SeenJob {
    fn annotation(&self, name: &str) -> &str {
        self.meta.annotations.as_ref().and_then(|all| all.get(name)).map_or("", String::as_str)
    }

    pub(super) fn number(&self) -> i64 {
        self.annotation(NUMBER_ANNOTATION).parse().unwrap_or(0)
    }

    /// Selects its pods.
    pub(super) fn selector(&self) -> String {
        format!("batch.kubernetes.io/controller-uid={}", self.meta.uid.as_deref().unwrap_or_default())
    }

    /// That of an earlier feed of the same name is on its way out, and has built into that feed's folder.
    pub(super) fn run(&self, feed: &StoreFeed, pod: Option<&Pod>, now: Timestamp) -> Run {
        let is_own =
            self.meta.owner_references.iter().flatten().any(|it| Some(&it.uid) == feed.metadata.uid.as_ref());
        let started = self.meta.creation_timestamp.as_ref().map_or(now, |time| time.0);
        let revision = if is_own { self.annotation(REVISION_ANNOTATION) } else { "" }.into();
        Run { number: self.number(), revision, started, state: self.state(pod, started, now) }
    }

    /// From the container, since a sidecar may keep the Job from ending.
    fn state(&self, pod: Option<&Pod>, started: Timestamp, now: Timestamp) -> RunState {
        let name = self.meta.name.as_deref().unwrap_or_default();
        let status = pod.and_then(|pod| pod.status.as_ref());
        let containers = status.iter().flat_map(|status| status.container_statuses.iter().flatten());
        let state =
            containers.filter(|it| it.name == CONTAINER).find_map(|it| it.state.clone()).unwrap_or_default();
        let conditions = self.status["conditions"].as_array().into_iter().flatten();
        let mut ends = conditions.filter(|it| {
            it["status"] == "True"
                && ["Failed", "FailureTarget", "Complete"].map(Value::from).contains(&it["type"])
        });
        let (end, last_words) =
            (ends.next(), state.terminated.as_ref().and_then(|it| it.message.clone()).unwrap_or_default());
        let unscheduled = status
            .iter()
            .flat_map(|it| it.conditions.iter().flatten())
            .find(|it| it.type_ == "PodScheduled" && it.status == "False");

        if let Some(deleted) = &self.meta.deletion_timestamp {
            let remedy = "if its machine is gone, delete the pod with --force";
            let cause = format!("the pod of Job {name} does not end, and no run starts beside it; {remedy}");
            RunState::Leaving(Some(cause).filter(|_| now.duration_since(deleted.0) > LONGEST_WAIT))
        } else if let Ok(report) = serde_json::from_str(&last_words) {
            RunState::Reported(report)
        } else if end.is_some_and(|end| end["reason"] == "DeadlineExceeded") {
            RunState::Lost("the run did not end in time; raise spec.timeout".into())
        } else if let Some(eviction) =
            status.filter(|it| it.reason.is_some()).and_then(|it| it.message.as_ref())
        {
            RunState::Lost(format!("the run's pod was stopped: {eviction}"))
        } else if let Some(ended) = state.terminated {
            RunState::Lost(match ended.reason.as_deref() {
                Some("OOMKilled") => "the run was out of memory; raise spec.resources.limits.memory".into(),
                _ => format!(
                    "the run was ended with code {}: {:.500}",
                    ended.exit_code,
                    last_words.lines().last().unwrap_or("it left no message")
                ),
            })
        } else if end.is_some() {
            RunState::Lost("the run's pod was deleted".into())
        } else {
            let waiting = state.waiting.unwrap_or_default();
            let is_hopeless = waiting.reason.as_deref() == Some("CreateContainerConfigError");
            let cause = waiting.message.or_else(|| unscheduled?.message.clone());
            match state.running.is_none() && (is_hopeless || now.duration_since(started) > LONGEST_WAIT) {
                true => RunState::Blocked(format!(
                    "Job {name} cannot start: {}",
                    cause.unwrap_or(format!("see `kubectl describe job/{name}` and its pod"))
                )),
                false => RunState::Running,
            }
        }
    }
}
