//! What nodes measure of a version beside the serving one.

use std::sync::Arc;

use arrow_array::types::Float32Type;
use arrow_array::{ArrayRef, FixedSizeListArray, Float64Array, Int64Array, RecordBatch, StringArray};
use lockstep_builder::Types;
use lockstep_proto::v1::pin::To;
use lockstep_rollout::{Phase, Reason, Sampled};

use crate::bucket::{Built, flip, key, value};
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
    let held = built.with(|wish| {
        (
            wish.hold,
            wish.tables[0].checks.max_lost_keys_percent,
            wish.tables[0].checks.max_null_rise_percent,
        ) = (true, 100, 100);
    });
    let outcome = cluster.drive(&held, |outcome| {
        let verdict = &outcome.verdicts[0];
        verdict.phase == Phase::Staged && verdict.comparisons.get("").is_some_and(|it| it.sampled.is_some())
    });
    outcome.await.verdicts.remove(0).comparisons.remove("").unwrap().sampled.unwrap()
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
async fn neither_a_health_check_nor_a_smoke_test_vouches_for_a_version() {
    for (keys, is_traffic) in [(1, false), (20, false), (99, false), (100, true)] {
        let mut cluster = Cluster::start(1).await;
        cluster.serve(&build(&cluster, 1, 0..1_000, 2).wish).await;
        let reads = (0..keys).cycle().take(200).map(key).collect();
        read(&mut cluster.hosts[0].grpc(), reads, To::MinEpoch(0)).await.unwrap();
        let emptied = build(&cluster, 2, 0..keys, 2);
        let lost = measure(&mut cluster, &emptied).await.lost_keys;
        assert_eq!((lost.is_of_traffic, lost.share.exceeds(85)), (is_traffic, !is_traffic), "{keys}");
    }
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
    let first = build(1, |number| if number < 100 { r#"{"a":1,"padding":"."}"# } else { WHOLE });
    let cases = [
        (
            build(2, |n| {
                [r#"{"a":1,"b":null,"padding":"."}"#, r#"{"a":1,"padding":"."}"#, WHOLE, WHOLE][n % 4]
            }),
            40.0,
            Some("b"),
        ),
        (build(3, |_| r#"{"a":1,"b":{"c":1,"d":null},"new":null,"padding":"."}"#), 0.0, None),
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

#[tokio::test]
async fn what_a_diverged_model_or_a_failed_join_leaves_is_null_however_it_is_spelled() {
    let mut cluster = Cluster::start(1).await;
    let null = [
        ("0.5", "NaN"),
        ("0.5", "-Infinity"),
        ("0.5", ""),
        ("[1,2]", r#"[1,"NaN"]"#),
        ("[1,2]", "[ 0.1  -inf ]"),
        ("[1,2]", "[null,null]"),
        (r#"{"a":1,"b":1}"#, r#"{"a":"Infinity","b":1}"#),
        (r#"{"a":1,"b":1}"#, r#"{"a": NaN, "b": 1}"#),
        (r#"{"a":"1"}"#, r#"{"a":"nan"}"#),
        (r#"{"a":"1"}"#, r#"{"a":""}"#),
        (r#"{"a":"[1]"}"#, r#"{"a":"[\"NaN\", 1]"}"#),
        (r#"{"a":[[1]]}"#, r#"{"a":[[1],[2,"NaN"]]}"#),
        (r#"{"a":[{"score":1}]}"#, r#"{"a":[{"name":"é\"","score":"NaN"}]}"#),
        ("[1,2]", "[0.64,null,null]"),
        ("[1,2]", "{0.64,NULL}"),
        ("[1,2]", "[]"),
        ("text", ""),
        ("text", " "),
        (r#"{"a":"[0.1, 0.5]"}"#, r#"{"a":"[0.1, None]"}"#),
        (r#"{"a":{"b":[[1]]}}"#, r#"{"a":{"b":[[1],[-2e3,null]],"c":1}}"#),
        (r#"{"f":{"a":1,"b":1}}"#, r#"{"f":{"a":null,"b":null}}"#),
        (r#"{"f":[{"a":1}]}"#, r#"{"f":[{"a":""},{"a":[]}]}"#),
        (r#"{"f":{"a":1}}"#, r#"{"f":{}}"#),
        (r#"{"f":{"a":1,"b":1}}"#, r#"{"f":{"a":0,"b":null}}"#),
        (r#"{"f":[{"item":1,"score":0.5}]}"#, r#"{"f":[{"item":1,"score":null}]}"#),
        (r#"[{"item":1,"score":0.5}]"#, r#"[{"item":1,"score":null},{"item":2,"score":null}]"#),
        (r#"{"f":{"a":1,"b":null}}"#, r#"{"f":null}"#),
        (r#"{"a":"Ann","b":1}"#, r#"{"a":"","b":1}"#),
        (r#"{"a":"true"}"#, r#"{"a":""}"#),
        (r#"{"a":"[0.1, 0.5]"}"#, r#"{"a":""}"#),
        (r#"{"a":"1"}"#, r#"{"a":"<NA>"}"#),
        (r#"{"a":"1"}"#, r##"{"a":"#N/A"}"##),
        (r#"{"a":"2024-01-01"}"#, r#"{"a":"NaT"}"#),
        (r#"{"a":"Ann"}"#, r#"{"a":"\\N"}"#),
        (r#"{"a":["Ann"]}"#, r#"{"a":["\\N"]}"#),
    ];
    let filled = [
        ("0.5", "banana"),
        ("text", "[deleted]"),
        ("[1,null]", "[null,2]"),
        ("[]", "[]"),
        ("[1,2]", r#"["Ann",null]"#),
        ("[1,2]", r#"["a:", "b"]"#),
        ("[1,2]", r#"["é"#),
        (r#"{"f":[{"a":1},{"a":1}]}"#, r#"{"f":[{"a":0},{"a":null}]}"#),
        (r#"{"f":{"item 1":0.5}}"#, r#"{"f":{"item 2":0.5}}"#),
        ("[1,2]", r#"["to infinity"]"#),
        (r#"{"a":1}"#, r#"{"a":1,"b":NaN}"#),
        (r#"{"a":{"b":1}}"#, r#"{"a":{"nan":1}}"#),
        (r#"{"a":"1"}"#, r#"{"a":"12e4567"}"#),
        (r#"{"a":"NaN"}"#, r#"{"a":null}"#),
    ];
    let cases = null.map(|case| (case, 100.0)).into_iter().chain(filled.map(|case| (case, 0.0)));
    for (number, ((before, after), points)) in (0..).zip(cases) {
        let build = |version, value| {
            let records = (0..5).map(|index| (key(index), value));
            cluster.bucket.build_from(version, records, |options| options.partitions = Some(1))
        };
        let (mut before, after, words) = (build(2 * number, before), build(2 * number + 1, after), after);
        before.wish.tables[0].checks.max_null_rise_percent = 100;
        cluster.serve(&before.wish).await;
        assert_eq!(measure(&mut cluster, &after).await.null_rise.points.as_f64(), points, "{words}");
    }
}

#[tokio::test]
async fn an_object_that_is_a_map_is_null_when_all_its_members_are() {
    let mut cluster = Cluster::start(1).await;
    let build = |version, score: &str| {
        let records = (0..50).map(|index| (key(index), format!(r#"{{"item{index}":{score}}}"#)));
        cluster.bucket.build_from(version, records, |_| {})
    };
    let (sound, ruined) = (build(1, "0.5"), build(2, "null"));
    cluster.serve(&sound.wish).await;
    let ruined =
        Built { wish: ruined.with(|wish| wish.tables[0].checks.allow_schema_change = true), ..ruined };
    assert_eq!(measure(&mut cluster, &ruined).await.null_rise.points.as_f64(), 100.0);
}

fn model(score: f64, item: impl Into<Option<f32>> + Copy, name: &str) -> RecordBatch {
    const ROWS: usize = 50;
    let vectors = (0..ROWS).map(|_| Some([Some(0.5), item.into()]));
    let columns: [(_, ArrayRef); 4] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..ROWS as i64))),
        ("score", Arc::new(Float64Array::from(vec![score; ROWS]))),
        ("vector", Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 2))),
        ("name", Arc::new(StringArray::from(vec![name; ROWS]))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

#[tokio::test]
async fn a_model_that_diverged_is_refused_by_default_whether_typed_or_not() {
    for types in [None, Some(Types::default())] {
        let mut cluster = Cluster::start(2).await;
        let bucket = cluster.bucket.clone();
        let build = |version, table| bucket.build_table(version, &table, types.clone(), |_| {});
        cluster.serve(&build(1, model(1.0, 1.0, "Ann")).wish).await;
        let diverged = [
            (2, model(f64::NAN, 1.0, "Ann"), "score"),
            (3, model(1.0, f32::INFINITY, "Ann"), "vector"),
            (4, model(1.0, None, "Ann"), "vector"),
            (5, model(1.0, 1.0, ""), "name"),
            (6, model(1.0, 1.0, "nan"), "name"),
        ];
        for (version, table, field) in diverged {
            let cause = cluster.stall(&build(version, table).wish).await;
            let words = format!("nulls in {field:?} rise by 100 points");
            assert!(cause.reason == Reason::CheckFailed && cause.message.contains(&words), "{cause:?}");
        }
        let mut narrower = build(7, model(1.0, 1.0, "Nancy").project(&[0, 2, 3]).unwrap()).wish;
        narrower.tables[0].checks.allow_schema_change = true;
        cluster.serve(&narrower).await;
    }
}

#[tokio::test]
async fn a_tiny_store_that_nobody_reads_may_lose_half_of_its_keys_and_no_more() {
    let mut cluster = Cluster::start(3).await;
    cluster.serve(&build(&cluster, 1, 0..4, 12).wish).await;
    let cause = cluster.stall(&build(&cluster, 2, 3..9, 12).wish).await;
    assert!(
        cause.message.contains("lacks 75% of the serving version's keys (in a sample of 4)"),
        "{cause:?}"
    );
    cluster.serve(&build(&cluster, 3, 2..4, 5).wish).await;
}

#[tokio::test]
async fn damage_that_no_read_has_found_neither_holds_up_a_push_nor_excuses_one() {
    let mut cluster = Cluster::start(1).await;
    cluster.serve(&build(&cluster, 1, 0..600, 1).wish).await;
    let data = cluster.hosts[0].list("files").into_iter().max_by_key(|path| path.metadata().unwrap().len());
    flip(&data.unwrap(), 1_000);
    let cause = cluster.stall(&build(&cluster, 2, 0..6, 1).wish).await;
    assert!(cause.message.contains("in a sample of 599"), "{cause:?}");
    cluster.serve(&build(&cluster, 3, 0..600, 1).wish).await;
}
