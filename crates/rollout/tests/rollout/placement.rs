use std::collections::BTreeSet;

use lockstep_rollout::Placement;

fn zones(nodes: usize, zones: usize) -> Vec<String> {
    (0..nodes).map(|node| format!("zone-{}", node % zones)).collect()
}

fn loads(placement: &Placement) -> Vec<usize> {
    (0..placement.nodes()).map(|node| placement.partitions_of(node).count()).collect()
}

fn spread(loads: impl Iterator<Item = usize> + Clone) -> usize {
    loads.clone().max().unwrap() - loads.min().unwrap()
}

fn copies(before: &Placement, after: &Placement) -> usize {
    before
        .rows()
        .zip(after.rows())
        .map(|(old, new)| new.iter().filter(|node| !old.contains(node)).count())
        .sum()
}

/// The fewest copies that lead to an even table, by min-cost flow over every possible replica.
fn fewest_copies(before: &Placement, nodes: usize, replicas: usize) -> usize {
    let partitions = before.partitions() as usize;
    let (source, spare, sink) = (partitions + nodes, partitions + nodes + 1, partitions + nodes + 2);
    let mut edges: Vec<(usize, usize, usize, isize)> = Vec::new();
    let mut connect =
        |from, to, capacity, cost: isize| edges.extend([(from, to, capacity, cost), (to, from, 0, -cost)]);
    for (partition, row) in before.rows().enumerate() {
        connect(source, partition, replicas, 0);
        (0..nodes).for_each(|node| {
            connect(partition, partitions + node, 1, (!row.contains(&(node as u16))).into())
        });
    }
    for node in partitions..partitions + nodes {
        connect(node, sink, partitions * replicas / nodes, 0);
        connect(node, spare, 1, 0);
    }
    connect(spare, sink, partitions * replicas % nodes, 0);

    let mut total = 0;
    for _ in 0..partitions * replicas {
        let mut best = vec![(isize::MAX / 2, 0); sink + 1];
        best[source].0 = 0;
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for (edge, &(from, to, capacity, cost)) in edges.iter().enumerate() {
                if capacity > 0 && best[from].0 < isize::MAX / 2 && best[from].0 + cost < best[to].0 {
                    best[to] = (best[from].0 + cost, edge);
                    changed = true;
                }
            }
        }
        total += best[sink].0;
        let mut at = sink;
        while at != source {
            let edge = best[at].1;
            edges[edge].2 -= 1;
            edges[edge ^ 1].2 += 1;
            at = edges[edge].0;
        }
    }
    total as usize
}

#[test]
fn resizing_keeps_the_table_even_with_the_fewest_copies() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let partitions = random.u32(1..40);
        let mut before = Placement::plan("s", partitions, 1, &zones(1, 1), None);
        for _ in 0..6 {
            let nodes = random.usize(1..10);
            let replicas = random.usize(1..=nodes.min(3));
            let after = Placement::plan("s", partitions, replicas as u8, &zones(nodes, 1), Some(&before));
            assert!(
                after.rows().all(|row| row.iter().collect::<BTreeSet<_>>().len() == replicas),
                "{after:?}"
            );
            assert!(spread(loads(&after).into_iter()) <= 1, "{after:?}");
            assert_eq!(
                copies(&before, &after),
                fewest_copies(&before, nodes, replicas),
                "{before:?}\n{after:?}"
            );
            before = after;
        }
    }
}

#[test]
fn replicas_use_as_many_zones_as_there_are_and_each_zone_is_even() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut before = None;
    for _ in 0..500 {
        let (nodes, zone_count) = (random.usize(1..12), random.usize(1..5));
        let replicas = random.usize(1..=nodes.min(3));
        let after = Placement::plan("s", 32, replicas as u8, &zones(nodes, zone_count), before.as_ref());
        for row in after.rows() {
            let used: BTreeSet<_> = row.iter().map(|&node| usize::from(node) % zone_count).collect();
            assert_eq!(used.len(), replicas.min(zone_count), "{after:?} in {zone_count} zones");
        }
        for zone in 0..zone_count.min(nodes) {
            assert!(spread(loads(&after).into_iter().skip(zone).step_by(zone_count)) <= 1, "{after:?}");
        }
        before = Some(after);
    }
}

#[test]
fn planning_again_moves_nothing() {
    let first = Placement::plan("s", 64, 2, &zones(7, 3), None);
    assert_eq!(Placement::plan("s", 64, 2, &zones(7, 3), Some(&first)), first);
}

#[test]
fn small_stores_do_not_all_land_on_one_node() {
    let home =
        |store: u32| Placement::plan(&format!("store-{store}"), 1, 1, &zones(5, 1), None).holders(0)[0];
    assert_eq!((0..50).map(home).collect::<BTreeSet<_>>().len(), 5);
}

#[test]
fn a_table_survives_storage_and_a_damaged_one_is_refused() {
    let placement = Placement::plan("s", 9, 2, &zones(4, 2), None);
    assert_eq!(
        serde_json::from_value::<Placement>(serde_json::to_value(&placement).unwrap()).unwrap(),
        placement
    );
    for damaged in
        [r#""replicas":0,"table":"AAA=""#, r#""replicas":2,"table":"AAA=""#, r#""replicas":1,"table":"CQA=""#]
    {
        assert!(
            serde_json::from_str::<Placement>(&format!(r#"{{"nodes":4,{damaged}}}"#)).is_err(),
            "{damaged}"
        );
    }
}

#[test]
fn copies_on_every_node_stop_where_the_table_would_outgrow_a_store() {
    for (nodes, partitions, expected) in [(5, 4096, 5), (200, 16, 200), (500, 16, 255), (500, 4096, 9)] {
        let replicas = Placement::most_replicas(nodes, partitions);
        assert_eq!(replicas, expected);
        let placement = Placement::plan("store", partitions, replicas, &zones(nodes, 3), None);
        assert!(placement.rows().all(|row| BTreeSet::from_iter(row).len() == usize::from(expected)));
    }
}
