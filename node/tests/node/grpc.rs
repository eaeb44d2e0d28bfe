use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int32Array, RecordBatch};
use lockstep_proto::v1::*;
use lockstep_proto::{Keys, MAX_BATCH_KEYS};
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::bucket::{KEYS, key, value};
use crate::cluster::{Cluster, STORE, eventually, read_all};

fn batch(keys: Keys) -> BatchGetRequest {
    BatchGetRequest { store: STORE.into(), keys, ..Default::default() }
}

fn get(key: &'static str) -> GetRequest {
    GetRequest { store: STORE.into(), key: key.into(), ..Default::default() }
}

#[tokio::test]
async fn any_node_keeps_a_batchs_order_and_tells_absent_from_empty() {
    let mut cluster = Cluster::start(3).await;
    let large = vec![7; 5 << 20];
    let records: [(&[u8], &[u8]); 4] =
        [(b"empty", b""), (b"", b"no key"), (b"\xff\0", b"\xfe"), (b"large", &large)];
    let built = cluster.bucket.build_from(1, records, |_| {});
    cluster.serve(&built.with(|wish| wish.tables[0].replicas = Some(1))).await;
    for host in &cluster.hosts {
        let keys: [&[u8]; 6] = [b"\xff\0", b"absent", b"empty", b"", b"large", b"\xff\0"];
        let answer = host.grpc().batch_get(batch(keys.into_iter().collect())).await.unwrap().into_inner();
        let expected: [Option<&[u8]>; 6] =
            [Some(b"\xfe"), None, Some(b""), Some(b"no key"), Some(&large), Some(b"\xfe")];
        assert!(answer.values.iter().eq(expected));
        let origin =
            Origin { version: 1, digest: built.manifest.digest().into(), epoch: 1, ..Origin::default() };
        assert_eq!(answer.origin, Some(origin.clone()));
        for (key, value, found) in [("empty", "", true), ("absent", "", false), ("", "no key", true)] {
            let answer = host.grpc().get(get(key)).await.unwrap().into_inner();
            assert_eq!(answer, GetResponse { origin: Some(origin.clone()), value: value.into(), found });
        }
        assert!(host.grpc().batch_get(batch(Keys::default())).await.unwrap().into_inner().values.is_empty());
    }
}

#[tokio::test]
async fn requests_past_a_limit_get_a_refusal_that_names_it() {
    let mut cluster = Cluster::start(1).await;
    cluster.serve(&cluster.bucket.build_from(1, [("k", vec![0; 1 << 20])], |_| {}).wish).await;
    let mut client = cluster.hosts[0].grpc();
    let repeat = |key: &str, count| batch(std::iter::repeat_n(key, count).collect());
    client.batch_get(repeat("absent", MAX_BATCH_KEYS)).await.unwrap();
    let cases = [
        (repeat("", 1_000_000), Code::InvalidArgument, "at most 10000 keys"),
        (repeat(&"k".repeat(70_000), 1), Code::InvalidArgument, "at most 65536 bytes"),
        (repeat(&"k".repeat(60_000), 80), Code::OutOfRange, "4194304"),
        (repeat("k", 5000), Code::InvalidArgument, "exceed 64 MiB"),
        (
            BatchGetRequest { store: "nothing".into(), ..repeat("k", 1) },
            Code::NotFound,
            r#"no store "nothing""#,
        ),
    ];
    for (request, code, words) in cases {
        let refusal = client.batch_get(request).await.unwrap_err();
        assert!(refusal.code() == code && refusal.message().contains(words), "{refusal:?}");
    }
    eventually("the memory to be given back", async || cluster.hosts[0].metric("in_flight_bytes").await == 0)
        .await;
}

#[tokio::test]
async fn a_read_larger_than_the_budget_runs_alone_and_gives_way_when_it_stalls() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let mut cluster = Cluster::start_with(&[""], |config| config.max_in_flight_bytes = 1 << 20).await;
    cluster.serve(&cluster.bucket.build_from(1, [("k", vec![0; 1 << 20])], |_| {}).wish).await;
    let host = &cluster.hosts[0];
    let mut never_reads = tokio::net::TcpStream::connect(host.port(2)).await.unwrap();
    never_reads.write_all(format!("MGET{}\r\n", " recs:k".repeat(40)).as_bytes()).await.unwrap();
    eventually("the answer to be held", async || host.metric("in_flight_bytes").await > 32 << 20).await;
    assert!(!host.grpc().get(get("absent")).await.unwrap().into_inner().found);
    assert!(host.is_ready().await);

    eventually("a large answer", async || host.get("/v1/stores/recs/keys/k").await.unwrap().0 == 200).await;
    let mut taken = Vec::new();
    let _ = never_reads.read_to_end(&mut taken).await;
    assert!(taken.len() < 40 << 20, "the connection that stalled was kept");
}

#[tokio::test]
async fn connections_past_the_limit_are_told_so_and_probes_still_pass() {
    let mut cluster = Cluster::start_with(&[""], |config| config.max_connections = 2).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let (host, mut seated) = (&cluster.hosts[0], Vec::new());
    while seated.len() < 2 {
        let mut client = host.grpc();
        seated.extend(client.get(get("a")).await.is_ok().then_some(client));
    }
    assert_eq!(read_all(host).await.unwrap_err().message(), "the node has its limit of 2 connections");
    assert_eq!(host.get("/v1/stores").await.unwrap().0, 429);
    crate::redis::Redis::connect(host).await.expect("-ERR max number of clients reached\r\n").await;
    assert!(host.is_ready().await);
    drop(seated);
    eventually("an answer", async || read_all(host).await.is_ok()).await;
}

#[tokio::test]
async fn transforms_return_part_of_a_value_exactly_as_it_was_written() {
    let mut cluster = Cluster::start(1).await;
    let user = r#"{"id": 12345678901234567890.10, "a\"b": null, "tags": [1, {"x": 2}, 3]}"#;
    cluster
        .serve(
            &cluster
                .bucket
                .build_from(1, [("user", user), ("list", "[1,2,3]"), ("text", "hello")], |_| {})
                .wish,
        )
        .await;
    let range = |offset, limit| Some(Range { offset, limit });
    let fields = |names: &[&str]| Transform {
        fields: names.iter().map(|&name| name.into()).collect(),
        ..Default::default()
    };
    let cases = [
        ("user", fields(&["a\"b", "id", "id", "none"]), Ok(r#"{"a\"b":null,"id":12345678901234567890.10}"#)),
        (
            "user",
            Transform { items: range(1, Some(1)), ..fields(&["tags", "a\"b"]) },
            Ok(r#"{"tags":[{"x": 2}],"a\"b":null}"#),
        ),
        ("list", Transform { items: range(1, None), ..fields(&[]) }, Ok("[2,3]")),
        ("list", Transform { items: range(u64::MAX, Some(u64::MAX)), ..fields(&[]) }, Ok("[]")),
        ("text", Transform { bytes: range(1, Some(3)), ..fields(&[]) }, Ok("ell")),
        ("text", fields(&[]), Ok("hello")),
        ("absent", fields(&["id"]), Ok("")),
        (
            "text",
            fields(&["id"]),
            Err(r#"the transform needs a JSON object, and the value of "text" is not one"#),
        ),
        (
            "user",
            Transform { bytes: range(0, None), ..fields(&["id"]) },
            Err("a byte range cannot be combined with fields or items"),
        ),
    ];
    for (key, transform, expected) in cases {
        let answer = cluster.hosts[0].grpc().get(GetRequest { transform: Some(transform), ..get(key) }).await;
        let found = answer.as_ref().map(|answer| str::from_utf8(&answer.get_ref().value).unwrap());
        assert_eq!(found.map_err(|status| status.message()), expected);
    }
}

#[tokio::test]
async fn a_scan_resumes_on_another_node_in_the_version_that_it_began_with() {
    let (mut cluster, _) = Cluster::serving().await;
    let request =
        |cursor: &str| ScanRequest { store: STORE.into(), cursor: cursor.into(), ..Default::default() };
    let first = cluster.hosts[0]
        .grpc()
        .scan(request(""))
        .await
        .unwrap()
        .into_inner()
        .message()
        .await
        .unwrap()
        .unwrap();
    cluster.serve(&cluster.bucket.build(2).wish).await;
    let forged = first.cursor.replacen("/0/", "/9/", 1);
    assert_eq!(
        cluster.hosts[1].grpc().scan(request(&forged)).await.unwrap_err().code(),
        Code::InvalidArgument
    );
    let mut pages = cluster.hosts[1].grpc().scan(request(&first.cursor)).await.unwrap().into_inner();
    let mut records = first.records;
    while let Some(page) = pages.message().await.unwrap() {
        assert_eq!(page.origin.unwrap().version, 1);
        records.extend(page.records);
    }
    assert_eq!(records.len(), KEYS);
    let expected: BTreeMap<_, _> =
        (0..KEYS).map(|number| (key(number).into(), value(1, &key(number)).into())).collect();
    assert_eq!(
        records.into_iter().map(|record| (record.key, record.value)).collect::<BTreeMap<_, _>>(),
        expected
    );
}

#[tokio::test]
async fn a_store_describes_itself_and_its_placement_as_it_changes() {
    let mut cluster = Cluster::start_with(&["a", "b"], |_| {}).await;
    let one: ArrayRef = Arc::new(Int32Array::from(vec![1]));
    let table = RecordBatch::try_from_iter([("id", one.clone()), ("age", one)]).unwrap();
    let built = cluster.bucket.build_table(1, &table, None, |_| {});
    cluster.serve(&built.wish).await;
    let mut client = cluster.hosts[0].grpc();
    assert_eq!(client.list_stores(ListStoresRequest {}).await.unwrap().into_inner().stores, [STORE]);
    let found = client
        .describe_store(DescribeStoreRequest { store: STORE.into(), pin: None })
        .await
        .unwrap()
        .into_inner();
    assert_eq!((found.records, found.partitions, found.replicas, found.versions), (1, 6, 2, vec![1]));
    assert_eq!(
        (&*found.content_type, found.schema.into_keys().collect()),
        ("application/json", vec!["age".to_owned()])
    );

    let mut watch = client
        .watch_placement(WatchPlacementRequest { store: STORE.into(), channel: String::new() })
        .await
        .unwrap()
        .into_inner();
    let first = watch.message().await.unwrap().unwrap();
    assert_eq!(first.nodes[1], Node { ordinal: 1, address: cluster.hosts[1].port(0), zone: "b".into() });
    assert_eq!(first.holders.len(), 12);
    cluster
        .drive(&built.with(|wish| wish.tables[0].replicas = Some(1)), |outcome| {
            outcome.record.plan.epoch == 2
        })
        .await;
    assert_eq!(watch.message().await.unwrap().unwrap().holders.len(), 6);
}

#[tokio::test]
async fn grpc_health_follows_readiness() {
    let mut cluster = Cluster::prepare(&[""]).await;
    cluster.hosts[0].start().await;
    let mut health = HealthClient::new(cluster.hosts[0].channel());
    let mut status =
        async || health.check(HealthCheckRequest::default()).await.unwrap().into_inner().status();
    assert_eq!(status().await, ServingStatus::NotServing);
    cluster.announce().await;
    eventually("health", async || status().await == ServingStatus::Serving).await;
}

#[tokio::test]
async fn a_request_may_be_gzipped_and_has_the_same_limit_then() {
    let (cluster, _) = Cluster::serving().await;
    let call = async |keys: Keys| {
        let (message, mut packed) = (prost::Message::encode_to_vec(&batch(keys)), Vec::new());
        std::io::copy(
            &mut flate2::read::GzEncoder::new(&message[..], flate2::Compression::fast()),
            &mut packed,
        )
        .unwrap();
        let url = format!("http://{}/lockstep.v1.ReadService/BatchGet", cluster.hosts[0].port(0));
        let request = crate::host::web_builder().http2_prior_knowledge().build().unwrap().post(url);
        let body = [&[1][..], &(packed.len() as u32).to_be_bytes(), &packed].concat();
        request.header("grpc-encoding", "gzip").body(body).send().await.unwrap()
    };
    let answer = call([key(7)].iter().collect()).await.bytes().await.unwrap();
    assert!(String::from_utf8_lossy(&answer).contains(&value(1, &key(7))));
    let refusal = call(std::iter::repeat_n([0; 60_000], 80).collect()).await;
    assert_eq!(refusal.headers()["grpc-status"], (Code::OutOfRange as i32).to_string());
}
