//! Values that take the slow path: measured first, then read on another thread or asked for again.

use std::collections::BTreeMap;

use lockstep_proto::v1::{BatchGetRequest, Partial, Range, ScanRequest, Transform};
use lockstep_proto::{Keys, Values};
use tonic::{Code, Status};

use crate::cluster::{Cluster, STORE};
use crate::host::{Host, web};

const LARGE_ITEMS: usize = 30_000;

/// JSON lists of 100-byte items. The few that are large are far above the average.
fn records() -> BTreeMap<String, String> {
    let list = |key: &str, items| {
        let items: Vec<_> = (0..items).map(|item| format!("\"{key:-<10}{item:087}\"")).collect();
        (key.to_owned(), format!("[{}]", items.join(",")))
    };
    let small = (0..2000).map(|number| list(&format!("small{number}"), 2));
    small.chain((0..4).map(|number| list(&format!("large{number}"), LARGE_ITEMS))).collect()
}

/// Two nodes, each of which must forward some keys.
async fn serving(compress: bool) -> Cluster {
    let mut cluster = Cluster::start(2).await;
    let built = cluster.bucket.build_from(1, records(), |options| options.compress = compress);
    cluster.serve(&built.with(|wish| wish.tables[0].replicas = Some(1))).await;
    cluster
}

async fn read(host: &Host, keys: &[&str], transform: Option<Transform>) -> Result<Values, Status> {
    let request = BatchGetRequest {
        store: STORE.into(),
        keys: Keys::from_iter(keys),
        pin: None,
        transform,
        partial: None,
    };
    Ok(host.grpc().batch_get(request).await?.into_inner().values)
}

#[tokio::test]
async fn large_values_among_small_repeated_and_absent_ones_arrive_in_their_places() {
    let records = records();
    let keys = ["small1", "large0", "no", "large1", "small2", "large0", "large2", "no", "small1", "large3"];
    for compress in [false, true] {
        for host in &serving(compress).await.hosts {
            let values = read(host, &keys, None).await.unwrap();
            assert!(values.iter().eq(keys.map(|key| records.get(key).map(String::as_bytes))));

            let (mut pages, mut scanned) = (host.grpc(), BTreeMap::new());
            let request = ScanRequest { store: STORE.into(), ..ScanRequest::default() };
            let mut pages = pages.scan(request).await.unwrap().into_inner();
            while let Some(page) = pages.message().await.unwrap() {
                let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
                for record in page.records {
                    assert_eq!(scanned.insert(text(&record.key), text(&record.value)), None);
                }
            }
            assert!(scanned == records);
        }
    }
}

#[tokio::test]
async fn the_limit_counts_the_parts_of_all_nodes_together_and_after_the_transform() {
    // 72 MB, of which neither node need hold more than the limit.
    let keys = ["large0", "large1", "large2", "large3"].repeat(6);
    let last = Range { offset: LARGE_ITEMS as u64 - 1, limit: None };
    for compress in [false, true] {
        for host in &serving(compress).await.hosts {
            let refusal = read(host, &keys, None).await.map(drop).unwrap_err();
            assert!(
                refusal.code() == Code::InvalidArgument && refusal.message().contains("64 MiB"),
                "{refusal}"
            );

            let transform = Transform { items: Some(last), ..Transform::default() };
            let values = read(host, &keys, Some(transform)).await.unwrap();
            let expected = keys.iter().map(|key| format!("[\"{key:-<10}{:087}\"]", last.offset).into_bytes());
            assert!(values.iter().map(|value| value.unwrap().to_vec()).eq(expected));
        }
    }
}

#[tokio::test]
async fn a_batch_whose_json_is_six_times_its_values_is_answered_whole() {
    let mut cluster = Cluster::start(1).await;
    let value = "\u{1}".repeat(5000);
    cluster.serve(&cluster.bucket.build_from(1, [("k", &value)], |_| {}).wish).await;
    let request = web().post(cluster.hosts[0].url("/v1/stores/recs/batch")).body(r#"{"keys": ["k", "k"]}"#);
    let answer: serde_json::Value = request.send().await.unwrap().json().await.unwrap();
    assert_eq!(answer["records"][1]["value"], value);
}

#[tokio::test]
async fn a_partial_batch_gives_each_key_its_value_or_a_gap_and_always_gets_further() {
    let (records, mut random) = (records(), fastrand::Rng::with_seed(1));
    let names: Vec<_> = records.keys().take(12).map(String::as_str).chain(["no"]).collect();
    let but_the_first = Transform { items: Some(Range { offset: 1, limit: None }), ..Transform::default() };
    for compress in [false, true] {
        let cluster = serving(compress).await;
        for round in 0..12 {
            let transform = (round % 4 == 3).then(|| but_the_first.clone());
            let expected = |key: &str| {
                let list = records.get(key)?;
                Some(if transform.is_some() {
                    format!("[{}", list.split_once(',').unwrap().1)
                } else {
                    list.clone()
                })
            };
            let mut open: Vec<_> = (0..8).map(|_| names[random.usize(..names.len())]).collect();
            let max_bytes = 1 << random.u32(..24);
            while !open.is_empty() {
                let (keys, partial) = (open.iter().collect(), Some(Partial { max_bytes, prompt: false }));
                let request = BatchGetRequest {
                    store: STORE.into(),
                    keys,
                    pin: None,
                    transform: transform.clone(),
                    partial,
                };
                let answer =
                    cluster.hosts[random.usize(..2)].grpc().batch_get(request).await.unwrap().into_inner();
                let longest = answer.values.iter().flatten().map(<[u8]>::len).max().unwrap_or(0) as u64;
                assert!(answer.values.total_bytes() as u64 <= 2 * max_bytes.max(longest) + (8 << 10));
                for (position, key) in open.iter().enumerate() {
                    match answer.gaps.iter().find(|gap| gap.position as usize == position) {
                        None => assert!(
                            answer.values.get(position) == expected(key).as_deref().map(str::as_bytes)
                        ),
                        Some(gap) => assert!(
                            gap.code == 0
                                && [0, expected(key).unwrap_or_default().len()]
                                    .contains(&(gap.length as usize))
                        ),
                    }
                }
                assert!(answer.gaps.len() < open.len(), "{max_bytes}: {:?}", answer.gaps);
                open = answer.gaps.iter().map(|gap| open[gap.position as usize]).collect();
            }
        }
    }
}

#[tokio::test]
async fn a_value_that_a_transform_does_not_fit_fails_only_its_own_key_of_a_partial_batch() {
    let mut cluster = Cluster::start(2).await;
    let value =
        |number: usize| if number.is_multiple_of(3) { "text".into() } else { format!("[{number},0]") };
    let built =
        cluster.bucket.build_from(1, (0..30).map(|number| (number.to_string(), value(number))), |_| {});
    cluster.serve(&built.with(|wish| wish.tables[0].replicas = Some(1))).await;
    let request = BatchGetRequest {
        store: STORE.into(),
        keys: (0..30).map(|number| number.to_string()).collect(),
        pin: None,
        transform: Some(Transform {
            items: Some(Range { offset: 0, limit: Some(1) }),
            ..Transform::default()
        }),
        partial: Some(Partial { max_bytes: 1 << 20, prompt: false }),
    };
    let answer = cluster.hosts[0].grpc().batch_get(request).await.unwrap().into_inner();
    assert!(answer.gaps.iter().map(|gap| gap.position).eq((0..30).step_by(3)));
    for gap in &answer.gaps {
        assert!(
            gap.code == Code::InvalidArgument as i32
                && gap.message.contains(&format!("\"{}\"", gap.position))
        );
    }
    for number in (0..30).filter(|number| number % 3 > 0) {
        assert_eq!(answer.values.get(number), Some(format!("[{number}]").as_bytes()));
    }
}
