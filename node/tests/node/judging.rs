//! What nodes measure of a version beside the serving one.

use lockstep_proto::v1::pin::To;
use lockstep_rollout::{Phase, Sampled};

use crate::bucket::{Built, key, value};
use crate::cluster::{Cluster, read};

const MANY: usize = 50_000;
const HOT: usize = 200;

fn build(
    cluster: &Cluster,
    version: i64,
    numbers: impl Iterator<Item = usize> + Send,
    partitions: u32,
) -> Built {
    let records = numbers.map(key).map(|key| (key.clone(), value(version, &key)));
    cluster.bucket.build_from(version, records, |options| options.partitions = Some(partitions))
}

async fn measure(cluster: &mut Cluster, built: &Built) -> Sampled {
    let held = built.with(|wish| wish.hold = true);
    let outcome = cluster.drive(&held, |outcome| {
        let verdict = &outcome.verdicts[0];
        verdict.phase == Phase::Staged && verdict.comparison.as_ref().is_some_and(|it| it.sampled.is_some())
    });
    outcome.await.verdicts.remove(0).comparison.unwrap().sampled.unwrap()
}

#[tokio::test]
async fn losing_the_hot_keys_counts_for_all_and_churn_for_little() {
    let mut cluster = Cluster::start(3).await;
    cluster.serve(&build(&cluster, 1, 0..MANY, 6).wish).await;
    let without_hot = |version| build(&cluster, version, HOT..MANY, 7);
    let (quiet, busy) = (without_hot(2), without_hot(3));
    let churned = build(&cluster, 4, (0..MANY + 1_500).filter(|number| number % 33 != 32), 6);

    let lost = measure(&mut cluster, &quiet).await.lost_keys;
    assert!(!lost.is_of_traffic && lost.sample == 2_048 && !lost.share.exceeds(1), "{lost:?}");

    for host in &cluster.hosts {
        read(&mut host.grpc(), (0..HOT).map(key).collect(), To::MinEpoch(0)).await.unwrap();
        // Reads of a held version are no traffic.
        read(&mut host.grpc(), (HOT..5 * HOT).map(key).collect(), To::Version(2)).await.unwrap();
    }
    let lost = measure(&mut cluster, &busy).await.lost_keys;
    assert!(lost.is_of_traffic && lost.sample == 600 && lost.share.exceeds(99), "{lost:?}");
    let lost = measure(&mut cluster, &churned).await.lost_keys;
    assert!(lost.share.exceeds(2) && !lost.share.exceeds(4), "{lost:?}");

    let page = cluster.hosts[0].get("/page/stores/recs").await.unwrap().1;
    assert!(page.contains("of the keys that readers find") && !page.contains("key-"), "{page}");
    let metrics = cluster.hosts[0].get("/metrics").await.unwrap().1;
    for (version, count) in [(1, HOT), (2, 4 * HOT)] {
        let line = format!(
            r#"lockstep_version_keys_total{{store="recs",version="{version}",result="hit"}} {count}"#
        );
        assert!(metrics.contains(&line), "{metrics}");
    }
}

#[tokio::test]
async fn a_health_check_alone_does_not_vouch_for_a_version() {
    let (mut cluster, _) = Cluster::serving().await;
    read(&mut cluster.hosts[0].grpc(), vec![key(0); 500], To::MinEpoch(0)).await.unwrap();
    let emptied = build(&cluster, 2, 0..1, 6);
    let lost = measure(&mut cluster, &emptied).await.lost_keys;
    assert!(!lost.is_of_traffic && lost.share.exceeds(99), "{lost:?}");
}

#[tokio::test]
async fn null_and_missing_fields_count_alike_in_compressed_values_too() {
    let mut cluster = Cluster::start(2).await;
    let build = |version, value: fn(usize) -> &'static str| {
        let records = (0..1_000).map(|number| (key(number), value(number)));
        cluster.bucket.build_from(version, records, |options| options.compress = version % 2 == 0)
    };
    const WHOLE: &str =
        r#"{"a": 1, "b": {"c": 1}, "padding": "............................................"}"#;
    let first = build(1, |number| if number < 100 { r#"{"a":1,"padding":""}"# } else { WHOLE });
    let cases = [
        (
            build(2, |n| {
                [r#"{"a":1,"b":null,"padding":""}"#, r#"{"a":1,"padding":""}"#, WHOLE, WHOLE][n % 4]
            }),
            40.0,
            Some("b"),
        ),
        (build(3, |_| r#"{"a":1,"b":{"c":null},"new":null,"padding":""}"#), 0.0, None),
        (build(4, |number| if number < 250 { "null" } else { WHOLE }), 25.0, None),
    ];
    cluster.serve(&first.wish).await;
    for (built, points, field) in cases {
        let rise = measure(&mut cluster, &built).await.null_rise;
        assert_eq!((rise.points.as_f64(), rise.field.as_deref(), rise.sample), (points, field, 1_000));
    }
}

#[tokio::test]
async fn large_values_bound_what_is_read_and_not_how_many_keys_are_sampled() {
    let mut cluster = Cluster::start(1).await;
    let large = vec![b'x'; 200 << 10];
    let build =
        |version| cluster.bucket.build_from(version, (0..100).map(|number| (key(number), &large)), |_| {});
    let (first, second) = (build(1), build(2));
    cluster.serve(&first.wish).await;
    let Sampled { lost_keys, null_rise, .. } = measure(&mut cluster, &second).await;
    assert_eq!((lost_keys.sample, null_rise.sample), (100, 41));
}
