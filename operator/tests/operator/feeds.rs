//! When a feed runs, and what it then says.

use jiff::{SignedDuration, Timestamp};
use lockstep_operator::resources::{ConditionType, Sighting, StoreFeed, StoreVersion};
use lockstep_operator::{Action, Finding, Needed, Run, RunReport, RunState, Task, World, step};
use lockstep_rollout::Record;
use serde_json::{Value, json};

/// A feed's surroundings, which do what each step says.
struct Stage {
    feed: StoreFeed,
    now: Timestamp,
    run: Option<Run>,
    version: Option<StoreVersion>,
    highest_version: Option<i64>,
    record: Record,
}

fn parse(more: Value) -> Result<StoreFeed, serde_json::Error> {
    let mut spec = json!({"cluster": "main", "input": {"url": "s3://lake/recs"}, "key": ["id"], "output": "s3://built/recs"});
    spec.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    let metadata = json!({"name": "recs", "uid": "0123abcd-4567", "generation": 1, "creationTimestamp": "2030-01-01T00:00:00Z"});
    serde_json::from_value(json!({"metadata": metadata, "spec": spec}))
}

fn built(data: &str) -> Finding {
    let snapshot = json!({"fingerprint": data, "time": "2029-12-31T23:00:00Z"});
    Finding::Built {
        snapshot: serde_json::from_value(snapshot).unwrap(),
        data: data.into(),
        digest: format!("sha256:{data}"),
    }
}

fn reported(finding: Finding) -> RunState {
    RunState::Reported(RunReport { finding, pruning_failure: None })
}

impl Stage {
    fn new(spec: Value) -> Self {
        let (feed, now) = (parse(spec).unwrap(), "2030-01-01T00:00:00Z".parse().unwrap());
        Self { feed, now, run: None, version: None, highest_version: None, record: Record::default() }
    }

    fn pass(&mut self) -> Action {
        let Self { now, highest_version, .. } = *self;
        let (run, version) = (self.run.as_ref(), self.version.as_ref());
        let step = step(&self.feed, World { now, run, version, highest_version, record: &self.record });
        self.feed.status = Some(step.status);
        self.version = step.version.or(self.version.take());
        match step.action.clone() {
            Action::Wait => {}
            Action::Clear => self.run = None,
            Action::Start { number, revision } => {
                assert_eq!(
                    self.run.replace(Run { number, revision, started: now, state: RunState::Running }),
                    None
                );
            }
        }
        step.action
    }

    /// The seconds until a run starts, if that is within two days.
    fn next_run(&mut self) -> Option<i64> {
        let start = self.now;
        while self.now.duration_since(start).as_hours() < 48 {
            match self.pass() {
                Action::Start { .. } => return Some(self.now.duration_since(start).as_secs()),
                Action::Clear => {}
                Action::Wait => {
                    let due = self.feed.status.as_ref().unwrap().next_run.filter(|&due| due > self.now);
                    self.now = due.unwrap_or(self.now + SignedDuration::from_hours(1));
                }
            }
        }
        None
    }

    fn end(&mut self, state: RunState) -> &mut Self {
        self.run.as_mut().unwrap().state = state;
        self.pass();
        self
    }

    /// As the store's pass would.
    fn judge(&mut self, condition: &str, reason: &str) -> &mut Self {
        let one = |kind: &str| {
            let status = if kind == condition { "True" } else { "False" };
            json!({"type": kind, "status": status, "reason": reason, "message": "set checks.x", "observedGeneration": 1, "lastTransitionTime": self.now})
        };
        let version = self.version.as_mut().unwrap();
        version.metadata.generation = Some(1);
        let status = json!({"observedGeneration": 1, "conditions": [one("Ready"), one(condition)]});
        version.status = Some(serde_json::from_value(status).unwrap());
        if condition == "Ready" {
            let (number, source) = (version.spec.version, version.spec.source.as_ref().unwrap());
            let entry = json!({"epoch": self.record.history.len(), "version": number, "url": source.url, "digest": source.digest, "change": "Push", "swap": "Atomic", "atMs": 0});
            self.record.history.insert(0, serde_json::from_value(entry).unwrap());
        }
        self.pass();
        self
    }

    fn standing(&self) -> String {
        let conditions = self.feed.status.iter().flat_map(|status| &status.conditions.0);
        let holding = conditions.filter(|it| json!(it.status) == "True");
        holding.map(|it| format!("{:?} {}", it.r#type, it.reason)).collect::<Vec<_>>().join(", ")
    }

    fn task(&self) -> Task {
        let Self { now, highest_version, ref record, .. } = *self;
        let upheld = World { now, run: None, version: None, highest_version, record }.upheld();
        Task::new(&self.feed, 7, (record, upheld), &Needed::default())
    }

    fn unwanted(&self) -> Vec<String> {
        self.task().unwanted.into_iter().map(|it| it.data.unwrap_or(it.url)).collect()
    }

    fn serving(spec: Value) -> Self {
        let mut stage = Self::new(spec);
        assert_eq!(stage.next_run(), Some(0));
        stage.end(reported(built("a"))).judge("Ready", "Serving");
        stage
    }
}

#[test]
fn it_runs_at_once_and_then_at_its_times() {
    for (spec, seconds) in [
        (json!({}), [300, 300]),
        (json!({"every": "1d2h"}), [93_600, 93_600]),
        (json!({"schedule": "30 2 * * *"}), [9_000, 86_400]),
        (json!({"schedule": "0 0 * * 3,4"}), [86_400, 86_400]),
    ] {
        let mut stage = Stage::serving(spec);
        assert_eq!(stage.next_run(), Some(seconds[0]));
        assert_eq!(stage.standing(), "Ready Serving", "a look is no news");
        assert_eq!(stage.end(reported(Finding::Unchanged)).next_run(), Some(seconds[1]));
    }
}

#[test]
fn failures_back_off_up_to_an_hour_and_an_edit_ends_the_pause() {
    let (mut stage, mut pauses) = (Stage::serving(json!({"every": "1s"})), Vec::new());
    stage.next_run();
    for _ in 0..40 {
        pauses.extend(stage.end(reported(Finding::Failed("bad row".into()))).next_run());
    }
    assert_eq!((&pauses[..4], &pauses[38..]), (&[10, 20, 40, 80][..], &[3600, 3600][..]));
    assert_eq!(stage.standing(), "Stalled BuildFailed");
    stage.end(reported(Finding::Failed("bad row".into()))).feed.spec.typed = true;
    assert_eq!(
        (stage.next_run(), &*stage.standing(), stage.task().last),
        (Some(0), "Reconciling Building", None)
    );
    assert_eq!(stage.end(reported(Finding::Unchanged)).next_run(), Some(1));
    assert_eq!(stage.feed.status.unwrap().last_failure.unwrap().cause, "bad row");
}

#[test]
fn only_a_third_killed_run_stalls() {
    let mut stage = Stage::serving(json!({}));
    for expected in ["Reconciling", "Reconciling", "Stalled"] {
        stage.next_run();
        assert_eq!(stage.end(RunState::Lost("evicted".into())).standing(), format!("{expected} BuildFailed"));
    }
}

#[test]
fn an_unfinished_input_is_looked_at_again_before_the_next_night() {
    let mut stage = Stage::serving(json!({"schedule": "@daily"}));
    stage.next_run();
    for seconds in [10, 20, 40] {
        assert_eq!(
            stage.end(reported(Finding::Unfinished("no _SUCCESS".into(), None))).next_run(),
            Some(seconds)
        );
        assert_eq!(stage.standing(), "Ready Serving");
    }
    assert_eq!(stage.end(RunState::Lost("evicted".into())).next_run(), Some(10));
    let sighting = Sighting { fingerprint: "b".into(), until: stage.now + SignedDuration::from_mins(5) };
    stage.end(reported(Finding::Unfinished("it rests".into(), Some(sighting.clone()))));
    assert_eq!((stage.next_run(), stage.task().sighting), (Some(300), Some(sighting)));
}

#[test]
fn a_pod_that_does_not_end_stalls_the_feed() {
    let mut stage = Stage::serving(json!({}));
    stage.end(RunState::Leaving(Some("its machine is gone".into())));
    assert_eq!((stage.next_run(), &*stage.standing()), (None, "Stalled JobBlocked"));
}

#[test]
fn no_run_starts_beside_another_or_while_a_push_has_no_verdict() {
    let mut stage = Stage::serving(json!({"every": "1s"}));
    stage.next_run();
    assert_eq!(stage.next_run(), None);
    assert_eq!(stage.end(reported(built("b"))).next_run(), None);
    assert_eq!(stage.judge("Reconciling", "Fetching").next_run(), None);
    assert_eq!(stage.judge("Stalled", "CheckFailed").next_run(), Some(0));
    let status = stage.feed.status.as_ref().unwrap();
    assert!(status.conditions.get(ConditionType::Ready).unwrap().message.ends_with("set template.checks.x"));
    assert_eq!(status.snapshot.as_deref(), Some("a"));
    assert_eq!(stage.task().base.unwrap(), "s3://built/recs/1893456000-0123abcd");
}

#[test]
fn suspending_ends_a_run_and_a_template_does_not() {
    let mut stage = Stage::serving(json!({}));
    stage.next_run();
    stage.feed.spec.template = serde_json::from_value(json!({"replicas": 3})).unwrap();
    assert_eq!((stage.pass(), stage.version.as_ref().unwrap().spec.replicas), (Action::Wait, Some(3)));
    stage.judge("Ready", "Serving").feed.spec.suspend = true;
    stage.end(reported(built("b")));
    assert_eq!((stage.run.is_none(), stage.next_run(), &*stage.standing()), (true, None, "Ready Suspended"));
    assert_eq!(stage.feed.status.as_ref().unwrap().builds.len(), 1);
    stage.feed.spec.suspend = false;
    assert_eq!(stage.next_run(), Some(0));
}

#[test]
fn barred_data_is_neither_a_base_nor_wanted_again() {
    let mut stage = Stage::serving(json!({}));
    for data in ["b", "c"] {
        stage.next_run();
        stage.end(reported(built(data))).judge("Ready", "Serving");
    }
    assert_eq!(stage.unwanted(), ["c"]);
    for _ in 0..2 {
        let to = stage.record.predecessors().next().map(|it| it.number);
        stage.record.bars = Some(stage.record.roll_back(&[], to, 1).unwrap().bars);
        assert_eq!(stage.task().base, None);
        stage.record.history.remove(0);
    }
    stage.pass();
    assert_eq!(stage.feed.status.as_ref().unwrap().snapshot.as_deref(), Some("a"));
    stage.feed.spec.compress = Some("zstd".into());
    assert_eq!(stage.unwanted(), ["c", "b"]);
    stage.feed.status = None;
    assert_eq!(
        stage.unwanted(),
        ["s3://built/recs/1893456300-0123abcd", "s3://built/recs/1893456600-0123abcd"]
    );
}

#[test]
fn it_goes_back_to_the_rows_that_serve_unless_another_push_would_then_win() {
    for has_rival in [false, true] {
        let mut stage = Stage::serving(json!({}));
        let version = stage.version.as_ref().unwrap().spec.version;
        stage.highest_version = has_rival.then_some(version + 1);
        stage.next_run();
        stage.end(reported(built("b"))).judge("Stalled", "CheckFailed").next_run();
        assert_eq!(stage.unwanted().contains(&"a".into()), !has_rival);
        let Finding::Built { snapshot, .. } = built("a") else { unreachable!() };
        stage.end(reported(Finding::Repeated { snapshot, version }));
        assert_eq!(stage.version.as_ref().unwrap().spec.version == version, !has_rival);
        assert_eq!(stage.task().last.is_none(), has_rival, "it is built under a new number");
    }
}

#[test]
fn its_number_is_above_that_of_any_other_push() {
    let mut stage = Stage { highest_version: Some(20_300_101_000_000), ..Stage::new(json!({})) };
    assert!(matches!(stage.pass(), Action::Start { number: 20_300_101_000_001, .. }));
}

#[test]
fn it_is_stale_by_when_its_data_was_written_or_else_by_its_own_age() {
    let mut stage = Stage::serving(json!({"maxAge": "2h", "suspend": false}));
    stage.now += SignedDuration::from_mins(59);
    stage.pass();
    assert_eq!(stage.standing(), "Ready Serving");
    stage.now += SignedDuration::from_mins(1);
    stage.pass();
    assert_eq!(stage.standing(), "Ready Serving, Stale TooOld");

    let mut idle = Stage::new(json!({"maxAge": "2h"}));
    idle.now += SignedDuration::from_hours(2);
    idle.pass();
    assert_eq!(idle.standing(), "Reconciling Building, Stale TooOld");
}

#[test]
fn a_slip_in_the_spec_names_its_remedy() {
    for (spec, words) in [
        (json!({"every": "0s"}), "at least a second"),
        (json!({"every": "5"}), "such as 30s"),
        (json!({"schedule": "0 0 2 * * *"}), "minute, hour, day"),
        (json!({"schedule": "0 0 31 2 *"}), "names no time"),
        (json!({"schedule": "@daily", "every": "1h"}), "not both"),
        (json!({"flags": ["--output=/tmp"]}), "leave out --output"),
        (json!({"output": "s3://lake/recs/built"}), "within the input"),
        (json!({"input": {"url": "s3://built/*"}}), "within the input"),
        (json!({"output": "built"}), "spec.output"),
        (json!({"input": {"url": "s3://lake/*", "newest": true}}), "no pattern"),
    ] {
        let refusal =
            parse(spec).map_err(|error| error.to_string()).and_then(|it| it.spec.validate()).unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }
}
