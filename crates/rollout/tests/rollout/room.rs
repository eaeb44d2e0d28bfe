//! A record fits in a `Store`, whatever is pushed. The nodes are state machines in memory, which stage at once.

use std::convert::Infallible;
use std::sync::Mutex;

use futures::executor::block_on;
use lockstep_rollout::{
    Bars, Build, Cause, Findings, Follower, Hits, Input, Inspection, Instruction, Ledger, MAX_TABLES, NodeId,
    Nodes, Progress, Reason, Record, Report, State, Survey, TableWish, Topology, Wish, reconcile,
};

const LONGEST_URL: usize = 1024;
const LONGEST_NAME: usize = 63;

struct Followers(Vec<Mutex<Follower>>);

impl Nodes for Followers {
    async fn report(&self, node: NodeId, _: &str) -> Option<Report> {
        Some(self.0[usize::from(node)].lock().ok()?.report(0, |_, _| Progress::Staged, |_, _| true))
    }

    async fn instruction(&self, node: NodeId, _: &str) -> Option<Instruction> {
        Some(self.0[usize::from(node)].lock().ok()?.instruction().clone())
    }

    async fn instruct(&self, node: NodeId, instruction: &Instruction) -> Option<Report> {
        let mut follower = self.0[usize::from(node)].lock().ok()?;
        follower.accept(instruction, 0, 0);
        follower.expire(0);
        Some(follower.report(0, |_, _| Progress::Staged, |_, _| true))
    }

    async fn hits(&self, _: NodeId, _: &str, _: &str, _: u32) -> Option<Hits> {
        Some(Hits::default())
    }

    async fn survey(&self, _: NodeId, survey: Survey) -> Option<Findings> {
        Some(Findings { drawn: survey.draws.iter().map(|&it| it.into()).collect(), ..Findings::default() })
    }

    /// A URL begins with its count of partitions.
    async fn inspect(&self, _: NodeId, url: &str, _: Option<&str>) -> Option<Result<Inspection, Cause>> {
        Some(Ok(Inspection {
            digest: lockstep_format::digest_of(url.as_bytes()),
            partitions: url.split('/').next()?.parse().ok()?,
            records: 1 << 40,
            bytes: 1 << 48,
            fields: Default::default(),
            content_type: "application/json".into(),
            columns: None,
        }))
    }

    async fn absent_keys(&self, _: NodeId, _: &str, _: &str, _: &[String]) -> Option<Vec<String>> {
        Some(Vec::new())
    }
}

/// Fails the test for a record that is too large.
struct Store;

impl Ledger for Store {
    type Error = Infallible;

    async fn save(&mut self, record: &Record) -> Result<(), Infallible> {
        let bytes = serde_json::to_vec(record).unwrap().len();
        assert!(bytes <= 1 << 20, "a record has {bytes} bytes");
        Ok(())
    }
}

struct Cluster {
    nodes: Followers,
    size: u16,
    record: Record,
}

impl Cluster {
    fn new() -> Self {
        let nodes = Followers((0..4).map(|node| Follower::new(node, "recs").into()).collect());
        Self { nodes, size: 3, record: Record::default() }
    }

    /// Gives the state of the first wish.
    fn apply(&mut self, wishes: &[Wish]) -> State {
        let (record, topology) = (self.record.clone(), Topology::flat(self.size));
        let input = Input { store: "recs", record, wishes, topology: &topology, now_ms: 1 << 41 };
        let Ok(mut outcome) = block_on(reconcile(&self.nodes, &mut Store, input));
        self.record = outcome.record;
        outcome.verdicts.swap_remove(0).state
    }

    #[track_caller]
    fn assert_refuses(&mut self, wishes: &[Wish], words: &str) {
        let state = self.apply(wishes);
        let is_it = |cause: &Cause| cause.reason == Reason::TooManyFiles && cause.message.contains(words);
        assert!(matches!(&state, State::Stalled(cause) if is_it(cause)), "{state:?}");
    }
}

/// With the most tables, the longest names and the most retained versions that a StoreVersion may have.
fn wide(number: i64, partitions: u32, url_length: usize) -> Wish {
    let table = |table| TableWish {
        name: format!("{table:0LONGEST_NAME$}"),
        url: format!("{:/<url_length$}", format!("{partitions}/{number}/{table}")),
        ..TableWish::default()
    };
    Wish { number, tables: (0..MAX_TABLES).map(table).collect(), retain: 10, ..Wish::default() }
}

fn largest(number: i64, partitions: u32) -> Wish {
    wide(number, partitions, LONGEST_URL)
}

#[test]
fn sixty_four_usual_tables_fit_with_ten_retained_versions_and_a_shorter_history() {
    let mut cluster = Cluster::new();
    for number in 1..14 {
        assert_eq!(cluster.apply(&[wide(number, 16, 80)]), State::Ready);
    }
    assert_eq!((cluster.record.plan.retained.len(), cluster.record.history.len()), (10, 7));
}

#[test]
fn a_version_whose_partitions_have_too_many_replicas_is_refused() {
    Cluster::new()
        .assert_refuses(&[largest(1, 289)], "36992 replicas together, and a version may have 36864");
}

#[test]
fn the_largest_version_fits_beside_any_other_with_a_full_history_and_all_bars_while_both_move() {
    let build = |version| Build { version, url: "u".repeat(LONGEST_URL), digest: Some("d".repeat(71)) };
    let bars = Some(Bars { at_ms: 1, to: 0, barred: (100..200).map(build).collect(), ..Bars::default() });
    let mut cluster = Cluster::new();
    for number in 1..4 {
        let wish = Wish { retain: 0, bars: bars.clone(), ..largest(number, 289 - number as u32) };
        assert_eq!(cluster.apply(&[wish]), State::Ready);
    }
    let canary = Wish { channel: Some("canary".into()), ..largest(4, 288) };
    assert_eq!(cluster.apply(std::slice::from_ref(&canary)), State::Ready);
    cluster.size = 4;
    (0..2).for_each(|_| drop(cluster.apply(std::slice::from_ref(&canary))));
    assert!(cluster.record.plan.live_tables().all(|placed| placed.placement.nodes() == 4));
}

#[test]
fn a_version_that_the_store_has_no_room_for_is_refused_with_a_remedy_and_a_rollback_never_is() {
    let mut cluster = Cluster::new();
    (1..5).for_each(|number| assert_eq!(cluster.apply(&[largest(number, 256)]), State::Ready));
    let before = cluster.record.plan.clone();
    let held = Wish { hold: true, ..largest(5, 256) };
    let canary = Wish { channel: Some("canary".into()), ..largest(5, 256) };
    for refused in [largest(5, 256), held, canary] {
        cluster.assert_refuses(&[refused, largest(4, 256)], "a Store has room for 640.0 KiB; lower retain");
        assert_eq!(cluster.record.plan, before);
    }
    let mut more_replicas = largest(4, 256);
    more_replicas.tables.iter_mut().for_each(|table| table.replicas = Some(3));
    cluster.assert_refuses(&[more_replicas], "lower retain or replicas");

    assert_eq!(cluster.apply(&[largest(2, 256)]), State::Ready);
    assert_eq!(cluster.apply(&[Wish { retain: 1, ..largest(5, 256) }]), State::Ready);
}
