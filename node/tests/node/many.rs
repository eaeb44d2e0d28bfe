//! Several reads in one request.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::{ArrayRef, Int32Array, RecordBatch};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lockstep_builder::Types;
use lockstep_proto::Values;
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::table_answer::Answer;
use lockstep_proto::v1::table_read::Read;
use lockstep_proto::v1::{BatchGetRequest, Partial, Pin, ReadManyRequest, TableRead, Transform};
use lockstep_rollout::{Instruction, Nodes, Phase, Plan, Release, Wish};
use serde_json::{Value, json};
use tonic::Code;

use crate::cluster::{Cluster, STORE};
use crate::host::web;
use crate::model::{LETTERS, batch, model, read_many};
use crate::redis::Redis;

fn unpinned(store: &str, keys: &[&str]) -> BatchGetRequest {
    batch(store, keys, Pin::default())
}

#[tokio::test]
async fn each_read_gets_what_its_own_call_would_with_its_own_fields() {
    let mut cluster = Cluster::start(2).await;
    let column = |step| Arc::new(Int32Array::from_iter_values((0..20).map(|row| row * step))) as ArrayRef;
    let rows =
        RecordBatch::try_from_iter([("id", column(1)), ("age", column(2)), ("rank", column(3))]).unwrap();
    let typed = cluster.bucket.build_table(1, &rows, Some(Types::new([("age", "int32")]).unwrap()), |_| {});
    cluster.serve(&model(1, &[("users", &typed)])).await;
    cluster.serve_store("plain", &cluster.bucket.build_from(9, [("a", "b")], |_| {}).wish).await;
    let of_field = |name: &str| BatchGetRequest {
        transform: Some(Transform { fields: vec![name.into()], ..Transform::default() }),
        ..unpinned("recs/users", &["1", "absent", "2", "3", "4", "5", "6"])
    };
    for host in &cluster.hosts {
        let reads = [
            Read::Rows(of_field("age")),
            Read::Values(unpinned("plain", &["a"])),
            Read::PackedRows(of_field("rank")),
            Read::Values(of_field("age")),
            Read::Values(unpinned("plain", &[])),
        ];
        let mut grpc = host.grpc();
        let request = ReadManyRequest {
            reads: reads.iter().map(|read| TableRead { read: Some(read.clone()) }).collect(),
        };
        let answers = grpc.read_many(request).await.unwrap().into_inner().answers;
        assert_eq!(answers.len(), reads.len());
        for (read, answer) in reads.into_iter().zip(answers) {
            let alone = match read {
                Read::Values(it) => Answer::Values(grpc.batch_get(it).await.unwrap().into_inner()),
                Read::Rows(it) => Answer::Rows(grpc.batch_get_rows(it).await.unwrap().into_inner()),
                Read::PackedRows(it) => {
                    Answer::PackedRows(grpc.batch_get_packed_rows(it).await.unwrap().into_inner())
                }
            };
            match (answer.answer.unwrap(), alone) {
                // Rows may lie in any order.
                (Answer::PackedRows(one), Answer::PackedRows(other)) => {
                    let rows =
                        [&one, &other].map(|it| Values::from_packed(&it.spans, it.rows.clone()).unwrap());
                    assert_eq!((one.origin, one.columns, &rows[0]), (other.origin, other.columns, &rows[1]));
                }
                (one, other) => assert_eq!(one, other),
            }
        }

        let body = json!({"reads": [
            {"store": "recs/users", "keys": [2, "absent"], "fields": ["rank"]},
            {"store": "plain", "keys_base64": ["YQ=="], "version": 9},
            {"store": "recs/users", "keys": [1, "absent", 2, 3, 4, 5, 6], "fields": ["age"], "rows": true},
        ]});
        let sent = web().post(host.url("/v1/read?version=1")).json(&body).send().await.unwrap();
        let answers = &sent.json::<Value>().await.unwrap()["answers"];
        assert_eq!(
            answers[0]["records"],
            json!([{"key": "2", "value": r#"{"rank":6}"#}, {"key": "absent", "value": null}])
        );
        assert_eq!((&answers[1]["version"], &answers[1]["records"][0]["value"]), (&json!(9), &json!("b")));
        let arrow = grpc.batch_get_rows(of_field("age")).await.unwrap().into_inner().arrow;
        assert_eq!(
            (&answers[2]["epoch"], &answers[2]["arrow_base64"]),
            (&json!(1), &json!(BASE64_STANDARD.encode(arrow)))
        );

        let words = "recs/users: there is no column";
        for keys in [&[][..], &["1"], &["2"], &["3"], &["4"]] {
            let wrong = BatchGetRequest { keys: keys.iter().collect(), ..of_field("z") };
            let reads = [Read::Values(unpinned("plain", &["a"])), Read::Rows(wrong)];
            let reads = reads.map(|read| TableRead { read: Some(read) }).into();
            let refusal = grpc.read_many(ReadManyRequest { reads }).await.unwrap_err();
            assert!(refusal.message().starts_with(words), "{refusal}");
            let body =
                json!({"reads": [{"store": "recs/users", "keys": keys, "fields": ["z"], "rows": true}]});
            let sent = web().post(host.url("/v1/read")).json(&body).send().await.unwrap();
            let text = sent.text().await.unwrap();
            assert!(text.contains(words) && text.matches("recs/users").count() == 1, "{text}");
        }
    }
}

#[tokio::test]
async fn a_request_fails_as_a_whole_and_says_why() {
    let mut cluster = Cluster::start(2).await;
    cluster.serve(&cluster.recommender(1)).await;
    let (host, users) = (&cluster.hosts[0], unpinned("recs/users", &LETTERS));
    assert_eq!(read_many(host, vec![users.clone(); 256]).await.unwrap().len(), 256);
    assert_eq!(host.metric("reader_reads_total").await, 1);
    assert_eq!(host.metric("reader_keys_total").await, 256 * 8);
    let not_json = Some(Transform { fields: vec!["x".into()], ..Transform::default() });
    for (batches, code, words) in [
        (vec![users.clone(); 257], Code::InvalidArgument, "at most 256 reads"),
        (vec![unpinned("recs/users", &["a"; 5001]); 2], Code::InvalidArgument, "at most 10000 keys"),
        (vec![users.clone(), unpinned("recs/ads", &["a"])], Code::NotFound, "no table"),
        (
            vec![users.clone(), batch("recs/items", &["a"], To::Version(7).into())],
            Code::FailedPrecondition,
            "keeps [1]",
        ),
        (
            vec![users.clone(), batch("recs/items", &["a"], To::MinEpoch(7).into())],
            Code::Unavailable,
            "epoch",
        ),
        (
            vec![users.clone(), BatchGetRequest { transform: not_json, ..users.clone() }],
            Code::InvalidArgument,
            "JSON",
        ),
    ] {
        let refusal = read_many(host, batches).await.unwrap_err();
        assert!(refusal.code() == code && refusal.message().contains(words), "{refusal}");
    }
    let empty = host.grpc().read_many(ReadManyRequest { reads: vec![TableRead::default()] }).await;
    assert_eq!(empty.unwrap_err().code(), Code::InvalidArgument);

    let read = json!({"store": "recs/users", "keys": ["a"]});
    for (query, body, words) in [
        ("", json!({"reads": vec![&read; 257]}), "at most 256 reads"),
        ("", json!({"reads": 1}), "send {"),
        ("", json!({"reads": [{"store": "recs/users"}]}), "one of the two"),
        ("", json!({"reads": [{"store": "recs/users", "keys": [], "feilds": []}]}), "unknown field"),
        (
            "",
            json!({"reads": [{"store": "recs/users", "keys": [], "version": 1, "min_epoch": 1}]}),
            "only one of",
        ),
        ("?version=1&channel=A", json!({"reads": [&read]}), "a channel's name"),
        ("?fields=a", json!({"reads": [read]}), "in each read"),
    ] {
        let answer = web().post(host.url(&format!("/v1/read{query}"))).json(&body).send().await.unwrap();
        let (status, text) = (answer.status(), answer.text().await.unwrap());
        assert!(status == 400 && text.contains(words), "{text}");
    }
    cluster.hosts[1].kill().await;
    assert_eq!(read_many(&cluster.hosts[0], vec![users]).await.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn all_reads_share_the_bytes_of_one_answer_however_unevenly_they_need_them() {
    let mut cluster = Cluster::start(2).await;
    // By the average, a key of `skewed` needs next to nothing.
    let small = (0..2000).map(|key| (key.to_string(), Vec::new()));
    let skewed = cluster.bucket.build_from(1, small.chain([("big".into(), vec![7; 4 << 20])]), |_| {});
    let even = cluster.bucket.build_from(2, [("big", vec![8; 4 << 20])], |_| {});
    cluster.serve(&model(1, &[("skewed", &skewed), ("even", &even)])).await;
    let both =
        |count: usize| vec![unpinned("recs/skewed", &vec!["big"; count]), unpinned("recs/even", &["big"; 8])];
    for host in &cluster.hosts {
        let answers = read_many(host, both(8)).await.unwrap();
        for (answer, byte) in answers.iter().zip([7, 8]) {
            let value = vec![byte; 4 << 20];
            assert!(answer.gaps.is_empty() && answer.values.iter().eq([Some(&value[..]); 8]));
        }
        let refusal = read_many(host, both(9)).await.unwrap_err();
        assert_eq!(refusal.message(), "the values exceed 64 MiB; ask for fewer keys at a time");

        let partial = Some(Partial { max_bytes: u64::MAX, prompt: false });
        let answers =
            read_many(host, both(9).into_iter().map(|it| BatchGetRequest { partial, ..it }).collect());
        let answers = answers.await.unwrap();
        assert!(
            answers
                .iter()
                .all(|it| it.values.hits() > 0 && it.values.hits() + it.gaps.len() == it.values.len())
        );
        assert!(answers.iter().map(|it| it.values.total_bytes()).sum::<usize>() <= 64 << 20);
    }
}

#[tokio::test]
async fn reads_that_are_larger_than_the_budget_only_together_do_not_wait_for_each_other() {
    let mut cluster = Cluster::start_with(&["", ""], |config| config.max_in_flight_bytes = 1 << 20).await;
    let (value, tables) = ("v".repeat(128 << 10), ["a", "b", "c", "d", "e", "f"]);
    let built = cluster.bucket.build_from(1, [("k", &value)], |options| options.partitions = Some(1));
    cluster.serve(&model(1, &tables.map(|name| (name, &built)))).await;
    let names = tables.map(|name| format!("recs/{name}"));
    for host in &cluster.hosts {
        let answers =
            read_many(host, names.iter().map(|name| unpinned(name, &["k"])).collect()).await.unwrap();
        assert!(answers.iter().map(|it| it.values.get(0)).eq([Some(value.as_bytes()); 6]));
        let replies = Redis::connect(host).await.words(&format!("MGET {}:k", names.join(":k "))).await;
        assert!(replies.iter().eq([&value; 6]), "{:.80}", replies[0]);
    }
}

#[tokio::test]
async fn tables_keep_their_version_when_it_is_replaced_while_the_request_waits_for_another_store() {
    let mut cluster = Cluster::start(1).await;
    cluster.serve(&cluster.recommender(1)).await;
    let plain = cluster.bucket.build_from(9, [("a", "b")], |_| {}).wish;
    let plain = cluster.serve_store("plain", &plain).await.record.plan;
    let held = Wish { hold: true, ..cluster.recommender(2) };
    let mut plan =
        cluster.drive(&held, |outcome| outcome.verdicts[0].phase == Phase::Staged).await.record.plan;
    plan.retained.extend(plan.serving.replace(plan.held.remove(0)));
    let next =
        |store, plan: Plan, release| Instruction::new(store, Plan { epoch: plan.epoch + 1, ..plan }, release);

    cluster.control.instruct(0, &next("plain", plain, Release::Fence)).await.unwrap();
    let reads = ["recs/users", "plain", "recs/items"].map(|store| unpinned(store, &["a"]));
    let swap = async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        cluster.control.instruct(0, &next(STORE, plan, Release::Confirmed)).await.unwrap();
    };
    let (answers, ()) = tokio::join!(read_many(&cluster.hosts[0], reads.into()), swap);
    let answers = answers.unwrap();
    assert_eq!(answers[0].origin, answers[2].origin);
}
