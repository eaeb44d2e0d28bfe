//! Typed versions: as JSON on the old routes, and as rows.

use std::io::Cursor;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Int32Type};
use arrow_array::*;
use arrow_ipc::reader::StreamReader;
use lockstep_builder::Types;
use lockstep_client::{Client, ErrorKind, Metric};
use lockstep_proto::v1::{BatchGetRequest, TopRequest, Transform};
use lockstep_rollout::Reason;
use serde_json::json;

use crate::bucket::Built;
use crate::cluster::{Cluster, STORE};
use crate::host::{Host, web};

const ARROW: &str = "application/vnd.apache.arrow.stream";
const KEYS: i32 = 300;

pub fn table(vector_size: i32) -> RecordBatch {
    let rows = || 0..KEYS;
    let vectors = rows().map(|row| Some((0..vector_size).map(move |item| Some((row + item) as f32 / 8.0))));
    let columns: [(&str, ArrayRef); 5] = [
        ("id", Arc::new(Int32Array::from_iter_values(rows()))),
        ("age", Arc::new(Int32Array::from_iter(rows().map(|row| (row % 3 > 0).then_some(row))))),
        ("name", Arc::new(StringArray::from_iter_values(rows().map(|row| format!("\"{row}\""))))),
        (
            "taste",
            Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, vector_size)),
        ),
        (
            "ids",
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(
                rows().map(|row| Some([Some(row), None, Some(7)])),
            )),
        ),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn typed(cluster: &Cluster, version: i64, table: &RecordBatch, types: &[(&str, &str)]) -> Built {
    let types = Some(Types::new(types.iter().copied()).unwrap());
    cluster.bucket.build_table(version, table, types, |options| options.compress = version % 2 == 0)
}

/// Two nodes, each of which must forward some keys.
async fn serving(table: &RecordBatch) -> Cluster {
    let mut cluster = Cluster::start(2).await;
    cluster.serve(&typed(&cluster, 1, table, &[]).with(|wish| wish.tables[0].replicas = Some(1))).await;
    cluster
}

fn only_batch(stream: &[u8]) -> RecordBatch {
    let [batch] =
        Vec::from_iter(StreamReader::try_new(Cursor::new(stream), None).unwrap()).try_into().unwrap();
    batch.unwrap()
}

async fn over_http(host: &Host, query: &str, keys: &[i32]) -> Result<RecordBatch, String> {
    let request =
        web().post(host.url(&format!("/v1/stores/recs/batch?{query}"))).json(&json!({"keys": keys}));
    let answer = request.header("accept", format!("{ARROW};q=1, */*")).send().await.unwrap();
    match answer.headers()["content-type"] == ARROW {
        true => Ok(only_batch(&answer.bytes().await.unwrap())),
        false => Err(format!("{} {}", answer.status(), answer.text().await.unwrap())),
    }
}

#[tokio::test]
async fn a_store_turns_typed_without_a_change_in_any_byte_that_its_readers_get() {
    // Wide enough that the JSON of all rows takes the slow path.
    let (mut cluster, table) = (Cluster::start(2).await, table(1500));
    let mut answers = Vec::new();
    for version in 1..=3 {
        let built = match version {
            1 => cluster.bucket.build_table(1, &table, None, |_| {}),
            _ => typed(&cluster, version, &table, &[]),
        };
        cluster.serve(&built.with(|wish| wish.tables[0].replicas = Some(1))).await;
        let mut seen = Vec::new();
        for query in [
            "",
            "fields=name,no,age,name",
            "fields=ids,age,taste&items=1,2",
            "fields=no",
            "bytes=3,20",
            "items=1",
        ] {
            for key in 0..8 {
                seen.push(format!(
                    "{:?}",
                    cluster.hosts[0].get(&format!("/v1/stores/recs/keys/{key}?{query}")).await
                ));
            }
        }
        let store = Client::connect(cluster.hosts[1].port(0)).await.unwrap().store(STORE);
        let keys = (0..=KEYS).map(|key| key.to_string()).collect();
        let request = BatchGetRequest { store: STORE.into(), keys, ..Default::default() };
        let values = cluster.hosts[1].grpc().batch_get(request).await.unwrap().into_inner().values;
        let (mut scan, mut records) = (store.scan(), Vec::new());
        while let Some(page) = scan.next_page().await.unwrap() {
            records.extend(page.records);
        }
        let description = store.describe().await.unwrap();
        assert_eq!(
            (values.hits(), description.columns.len()),
            (KEYS as usize, if version == 1 { 0 } else { 4 })
        );
        answers.push((seen, values, records, description.schema, description.content_type));
    }
    assert!(answers[1] == answers[0] && answers[2] == answers[0]);
}

#[tokio::test]
async fn every_route_gives_one_batch_in_the_keys_order_with_nulls_for_an_absent_key() {
    let (table, keys) = (table(4), [5, -1, 299, 0, 5, 17]);
    let (cluster, names) = (serving(&table).await, keys.map(|key| key.to_string()));
    for (host, fields) in cluster.hosts.iter().zip([vec![], vec!["ids", "taste", "age"]]) {
        let query = if fields.is_empty() { String::new() } else { format!("fields={}", fields.join(",")) };
        let batch = over_http(host, &query, &keys).await.unwrap();
        let expected = if fields.is_empty() { vec!["age", "name", "taste", "ids"] } else { fields.clone() };
        assert!(batch.schema().fields().iter().map(|it| it.name()).eq(expected.iter().chain(&["_found"])));
        assert!(batch["_found"].as_boolean().iter().eq(keys.map(|key| Some(key >= 0))));
        for (name, (position, key)) in
            expected.iter().flat_map(|name| keys.into_iter().enumerate().map(move |it| (name, it)))
        {
            let cell = usize::try_from(key)
                .map_or(new_null_array(table[name].data_type(), 1), |row| table[name].slice(row, 1));
            assert_eq!(&batch[name].slice(position, 1), &cell);
        }

        let transform =
            Some(Transform { fields: fields.iter().map(|&it| it.into()).collect(), ..Transform::default() });
        let request = BatchGetRequest {
            store: STORE.into(),
            keys: names.iter().collect(),
            pin: None,
            transform,
            partial: None,
        };
        assert_eq!(only_batch(&host.grpc().batch_get_rows(request).await.unwrap().into_inner().arrow), batch);
        let client = Client::connect(host.port(0)).await.unwrap();
        let store = client.store(STORE).transform(lockstep_client::Transform::new().fields(fields));
        assert_eq!(store.rows(&names).await.unwrap().batch, batch);
        assert_eq!(store.rows(&names[..0]).await.unwrap().batch, batch.slice(0, 0));
        assert_eq!(over_http(host, &query, &[]).await.unwrap(), batch.slice(0, 0));
    }
}

#[tokio::test]
async fn a_read_of_rows_that_cannot_be_answered_says_why() {
    let mut cluster = serving(&table(4000)).await;
    let cases = [
        ("fields=Age", vec![1], "there is no column \\\"Age\\\"; the columns are age, name"),
        ("fields=ids&items=1", vec![1], "not to items or bytes"),
        ("", vec![-1; 10_000], "as Arrow, the rows exceed 72 MiB"),
        ("", vec![1; 10_000], "exceed 64 MiB"),
    ];
    for (query, keys, words) in cases {
        let refusal = over_http(&cluster.hosts[0], query, &keys).await.unwrap_err();
        assert!(refusal.starts_with("400") && refusal.contains(words), "{refusal}");
    }
    let plain = cluster.bucket.build_table(2, &table(1), None, |_| {});
    cluster.serve(&plain.with(|wish| wish.tables[0].checks.allow_schema_change = true)).await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    let error = store.rows(["1"]).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains("--typed"), "{error}");
    assert_eq!(store.version(1).rows(["1"]).await.unwrap().origin.version, 1);
}

#[tokio::test]
async fn the_client_splits_a_batch_that_is_too_large_for_one_answer() {
    let (table, mut cluster) = (table(4000), Cluster::start(1).await);
    cluster.serve(&typed(&cluster, 1, &table, &[]).wish).await;
    let client = Client::builder(cluster.hosts[0].port(0)).timeout(std::time::Duration::from_secs(60));
    let store = client.connect().await.unwrap().store(STORE);
    let batch = store.rows((0..6500).map(|key| (key % KEYS).to_string())).await.unwrap().batch;
    assert_eq!(&batch["taste"].slice(6000, KEYS as usize), &table["taste"]);
}

#[tokio::test]
async fn a_push_that_would_break_only_readers_of_rows_is_refused() {
    let table = table(2);
    let mut cluster = serving(&table).await;
    let mut nulled = table.columns().to_vec();
    nulled[1] = Arc::new(Int32Array::new_null(KEYS as usize));
    let nulled = typed(&cluster, 6, &RecordBatch::try_new(table.schema(), nulled).unwrap(), &[]);
    let cases = [
        (typed(&cluster, 2, &table, &[("age", "int64")]).wish, r#""age" changes from int32 to int64"#),
        (
            typed(&cluster, 3, &table, &[("taste", "list<float32>")]).wish,
            "from list<float32, 2> to list<float32>",
        ),
        (typed(&cluster, 4, &table.project(&[0, 2, 1, 3, 4]).unwrap(), &[]).wish, "change their order"),
        (cluster.bucket.build_table(5, &table, None, |_| {}).wish, "no longer typed"),
        (nulled.with(|wish| wish.tables[0].checks.max_null_rise_percent = 20), r#"nulls in "age" rise"#),
    ];
    for (wish, words) in cases {
        let cause = cluster.stall(&wish).await;
        assert!(cause.reason == Reason::CheckFailed && cause.message.contains(words), "{cause:?}");
    }
}

#[tokio::test]
async fn every_route_ranks_the_keys_of_all_nodes() {
    // Wide enough for the slow path.
    let (cluster, vector) = (serving(&table(4000)).await, [vec![8.0], vec![0.0; 3999]].concat());
    let keys = || (-2..KEYS).map(|key| key.to_string());
    for host in &cluster.hosts {
        let batch = BatchGetRequest { store: STORE.into(), keys: keys().collect(), ..Default::default() };
        let request = TopRequest { batch, vector: vector.clone(), k: Some(2), ..Default::default() };
        let top = host.grpc().top(request.clone()).await.unwrap().into_inner();
        assert_eq!(
            (top.positions, top.scores, top.origin.unwrap().version),
            (vec![301, 300], vec![299.0, 298.0], 1)
        );
        assert_eq!(top.keys, ["299", "298"]);
        for (wrong, words) in [
            (
                TopRequest { vector: vec![1.0], ..request.clone() },
                "has 4000 numbers, and the given one has 1",
            ),
            (TopRequest { metric: 9, ..request }, "no metric 9"),
        ] {
            let refusal = host.grpc().top(wrong).await.unwrap_err();
            assert!(refusal.message().contains(words), "{refusal}");
        }

        let store = Client::connect(host.port(0)).await.unwrap().store(STORE);
        let top = store.top(keys(), &vector, "taste", 2, Metric::L2).await.unwrap();
        assert_eq!(top.positions, [2, 3]);

        let body = json!({"keys_base64": ["/w==", "Nw==", "OQ=="], "vector": vector});
        let answer = web().post(host.url("/v1/stores/recs/top")).json(&body).send().await.unwrap();
        let answer: serde_json::Value = answer.json().await.unwrap();
        assert_eq!(
            (&answer["keys_base64"], &answer["scores"]),
            (&json!(["OQ==", "Nw=="]), &json!([9.0, 7.0]))
        );
    }
}

/// A node of release 0.1 does not see the score.
#[tokio::test]
async fn a_node_that_cannot_score_refuses_a_ranking() {
    let cluster = serving(&table(1)).await;
    let ranking = lockstep_proto::Ranking::new(&[1.0], "taste", None, Metric::Dot);
    let (keys, transform) =
        (["1"].into_iter().collect(), Some(Transform { score: None, ..ranking.transform }));
    let request = BatchGetRequest { store: STORE.into(), keys, transform, ..Default::default() };
    let refusal = cluster.hosts[0].grpc().batch_get_packed_rows(request).await.unwrap_err();
    assert!(refusal.message().contains("needs nodes of release 0.2"), "{refusal}");
}
