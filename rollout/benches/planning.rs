//! Planning time and record size at the largest size that Lockstep is meant for.

use std::time::Instant;

use lockstep_rollout::{Kept, Placement, Plan, Record, Version};

const STORES: usize = 100;
const PARTITIONS: u32 = 4096;
const REPLICAS: u8 = 3;

fn zones(nodes: usize) -> Vec<String> {
    (0..nodes).map(|node| format!("zone-{}", node % 3)).collect()
}

fn plan_all(what: &str, nodes: usize, before: &[Placement]) -> Vec<Placement> {
    let zones = zones(nodes);
    let started = Instant::now();
    let plan =
        |store| Placement::plan(&format!("store-{store}"), PARTITIONS, REPLICAS, &zones, before.get(store));
    let after: Vec<Placement> = (0..STORES).map(plan).collect();
    let seconds = started.elapsed().as_secs_f64();
    let rows = before.iter().zip(&after).flat_map(|(old, new)| old.rows().zip(new.rows()));
    let moved: usize = rows.map(|(old, new)| new.iter().filter(|node| !old.contains(node)).count()).sum();
    println!("{what}: {seconds:.2} s for {STORES} stores, {} replicas moved in each", moved / STORES);
    after
}

fn main() {
    let first = plan_all("first placement on 500 nodes", 500, &[]);
    plan_all("500 to 501 nodes", 501, &first);
    let half = plan_all("500 to 250 nodes", 250, &first);
    plan_all("250 to 500 nodes", 500, &half);

    let (url, digest) = ("s3://datasets/recs/42".into(), format!("sha256:{:064}", 0));
    let version =
        Version { number: 42, url, digest, partitions: PARTITIONS, records: 1 << 40, bytes: 1 << 48 };
    let moving_to = Some(half[0].clone());
    let kept = Kept { version, placement: first[0].clone(), moving_to, replicas: None, staged: true };
    let mut record = Record::default();
    record.plan =
        Plan { serving: Some(kept.clone()), target: Some(kept.clone()), retained: vec![kept], ..record.plan };
    let bytes = serde_json::to_vec(&record).expect("a record serializes").len();
    println!("record of a store that pushes and rebalances at once: {} KiB", bytes / 1024);
}
