//! The coordinator's own time and its record's size, at the largest size that Lockstep is meant for.
//! The nodes are state machines in memory, which stage at once.

use std::convert::Infallible;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use futures::FutureExt;
use lockstep_rollout::{
    Cause, Findings, Follower, Hits, Input, Inspection, Instruction, Ledger, NodeId, Nodes, Progress, Record,
    Report, State, Survey, Topology, Wish, reconcile,
};

const STORES: usize = 100;
const PARTITIONS: u32 = 4096;
const MOST_NODES: NodeId = 501;

struct Followers(Vec<Mutex<Follower>>);

impl Nodes for Followers {
    async fn report(&self, node: NodeId, _: &str) -> Option<Report> {
        Some(self.0[usize::from(node)].lock().ok()?.report(0, |_, _| Progress::Staged, |_, _| true))
    }

    async fn instruction(&self, node: NodeId, _: &str) -> Option<Instruction> {
        Some(self.0[usize::from(node)].lock().ok()?.instruction().clone())
    }

    async fn instruct(&self, node: NodeId, instruction: &Instruction) -> Option<Report> {
        self.0[usize::from(node)].lock().ok()?.accept(instruction, 0, 0);
        self.report(node, &instruction.store).await
    }

    async fn hits(&self, _: NodeId, _: &str, _: &str, _: u32) -> Option<Hits> {
        Some(Hits::default())
    }

    async fn survey(&self, _: NodeId, survey: Survey) -> Option<Findings> {
        let drawn = survey.draws.iter().map(|&partition| partition.into()).collect();
        Some(Findings { drawn, ..Findings::default() })
    }

    async fn inspect(&self, _: NodeId, url: &str, _: Option<&str>) -> Option<Result<Inspection, Cause>> {
        let (digest, fields) = (format!("sha256:{url:0>64}"), Default::default());
        Some(Ok(Inspection {
            columns: None,
            digest,
            partitions: PARTITIONS,
            records: 1 << 40,
            bytes: 1 << 48,
            fields,
            content_type: "application/json".into(),
        }))
    }

    async fn absent_keys(&self, _: NodeId, _: &str, _: &str, _: &[String]) -> Option<Vec<String>> {
        Some(Vec::new())
    }
}

/// Notes the largest record that is saved.
struct Scales(usize);

impl Ledger for Scales {
    type Error = Infallible;

    async fn save(&mut self, record: &Record) -> Result<(), Infallible> {
        self.0 = self.0.max(serde_json::to_vec(record).expect("a record serializes").len());
        Ok(())
    }
}

fn main() {
    let steps = [
        ("first push to 500 nodes", 1, 500),
        ("next push", 2, 500),
        ("idle pass", 2, 500),
        ("rollback", 1, 500),
        ("500 to 501 nodes", 1, 501),
        ("501 to 250 nodes", 1, 250),
        ("250 to 500 nodes", 1, 500),
    ];
    let mut times = steps.map(|_| Duration::ZERO);
    let mut scales = Scales(0);
    for store in (0..STORES).map(|store| format!("store-{store}")) {
        let nodes = Followers((0..MOST_NODES).map(|node| Follower::new(node, &store).into()).collect());
        let mut record = Record::default();
        for (&(_, version, size), time) in steps.iter().zip(&mut times) {
            let mut wishes = [Wish::new(version, format!("s3://datasets/{version}"))];
            wishes[0].tables[0].replicas = Some(3);
            let zones = (0..size).map(|node| Some(format!("europe-west1-{}", node % 3))).collect();
            let topology = Topology { zones, running: record.nodes_needed().max(size) };
            let started = Instant::now();
            let input = Input { store: &store, record, wishes: &wishes, topology: &topology, now_ms: 0 };
            let Ok(outcome) = finish(reconcile(&nodes, &mut scales, input));
            *time += started.elapsed();
            assert_eq!(outcome.store.state, State::Ready);
            record = outcome.record;
        }
    }
    for ((what, ..), time) in steps.iter().zip(times) {
        println!("{what}: {:.2} s for {STORES} stores", time.as_secs_f64());
    }
    println!("largest record: {} KiB", scales.0 / 1024);
}

/// Nothing here waits, but a large join yields now and then.
fn finish<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    std::iter::repeat_with(|| work.as_mut().now_or_never()).flatten().next().expect("the search is endless")
}
