use std::fs;

use lockstep_client::Client;
use lockstep_proto::v1::{BatchGetRequest, BatchGetResponse, Partial, ScanRequest};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::{Code, Request, Status};

use crate::bucket::{KEYS, key, keys, value};
use crate::cluster::{Cluster, STORE, eventually};
use crate::host::{Host, web};
use crate::redis::Redis;

/// Each reader's token is `NAME-token`, and may read the one store and one that does not exist.
async fn cluster(nodes: usize, readers: &[impl AsRef<str>], limits: &[(&str, u64)]) -> Cluster {
    let mut cluster = Cluster::prepare(&vec![""; nodes]).await;
    let folder = cluster.root.path().join("tokens");
    fs::create_dir(&folder).unwrap();
    for name in readers.iter().map(AsRef::as_ref) {
        fs::write(folder.join(name), format!("{name}-token\n{STORE}\ngone")).unwrap();
    }
    cluster.configure(|config| {
        config.tokens_folder = Some(folder);
        config.max_keys_per_second = limits.iter().map(|&(name, limit)| (name.into(), limit)).collect();
    });
    cluster.boot().await;
    cluster.serve(&cluster.bucket.build(1).with(|wish| wish.tables[0].replicas = Some(1))).await;
    cluster
}

fn from<T>(reader: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {reader}-token").parse().unwrap());
    request
}

fn all_keys() -> BatchGetRequest {
    BatchGetRequest { store: STORE.into(), keys: keys().iter().collect(), ..Default::default() }
}

async fn batch(host: &Host, reader: &str, request: BatchGetRequest) -> Result<BatchGetResponse, Status> {
    Ok(host.grpc().batch_get(from(reader, request)).await?.into_inner())
}

/// The number of pages, and how the scan ended.
async fn scan(host: &Host, reader: &str) -> (u64, Code) {
    let request = from(reader, ScanRequest { store: STORE.into(), ..Default::default() });
    let (mut pages, mut count) = (host.grpc().scan(request).await.unwrap().into_inner(), 0);
    loop {
        match pages.message().await {
            Ok(Some(_)) => count += 1,
            end => return (count, end.err().map_or(Code::Ok, |status| status.code())),
        }
    }
}

async fn http(host: &Host, reader: &str, path: &str) -> u16 {
    let url = host.url(&format!("/v1/stores/{path}"));
    let request = if path.ends_with("batch") { web().post(url).body("no JSON") } else { web().get(url) };
    request.bearer_auth(format!("{reader}-token")).send().await.unwrap().status().as_u16()
}

async fn count(host: &Host, name: &str, reader: &str) -> u64 {
    host.metric(&format!("reader_{name}_total{{reader=\"{reader}\"")).await
}

async fn refusals(host: &Host, reader: &str, reason: &str) -> u64 {
    host.metric(&format!("reader_refusals_total{{reader=\"{reader}\",reason=\"{reason}\"")).await
}

#[tokio::test]
async fn a_reader_past_its_limit_is_told_overloaded_on_every_protocol_and_only_by_the_node_that_it_asked() {
    let mut cluster = cluster(2, &["shop", "ads"], &[("shop", 1)]).await;
    let (host, other) = (&cluster.hosts[0], &cluster.hosts[1]);
    // Ten minutes' worth.
    batch(host, "shop", all_keys()).await.unwrap();

    let refusal = batch(host, "shop", all_keys()).await.unwrap_err();
    let message =
        "overloaded: reader shop is past its limit of 1 keys a second on this node; try again later";
    assert_eq!((refusal.code(), refusal.message()), (Code::ResourceExhausted, message));
    assert_eq!(scan(host, "shop").await, (0, Code::ResourceExhausted));
    assert_eq!(http(host, "shop", "recs/keys/key-1").await, 429);
    let replies = format!("+OK\r\n{}", format!("-TRYAGAIN {message}\r\n").repeat(3));
    Redis::connect(host)
        .await
        .check("AUTH shop-token; GET recs:key-1; MGET recs:key-1; SCAN 0", &replies)
        .await;
    assert_eq!(refusals(host, "shop", "OverLimit").await, 6);
    assert_eq!(count(host, "refusals", "shop").await + count(host, "errors", "shop").await, 6);
    assert_eq!(host.metric("read_errors").await, 0);
    batch(host, "ads", all_keys()).await.unwrap();

    // The other node has answered half of those keys. A scan's records count like keys.
    assert!(other.metric("peer_keys").await > 0);
    assert_eq!(other.metric("reader_keys").await, 0);
    assert_eq!(scan(other, "shop").await, (1, Code::ResourceExhausted));

    cluster.configure(|config| config.max_keys_per_second = [("ads".into(), 7)].into());
    let host = &cluster.hosts[0];
    eventually("the limit to go", async || batch(host, "shop", all_keys()).await.is_ok()).await;
    assert_eq!(host.metric("reader_max_keys_per_second").await, 7);
}

#[tokio::test]
async fn a_read_that_fails_does_not_count_against_a_limit() {
    let mut cluster = cluster(2, &["shop"], &[("shop", 1)]).await;
    cluster.hosts[1].stop().await;
    for _ in 0..2 {
        assert_eq!(batch(&cluster.hosts[0], "shop", all_keys()).await.unwrap_err().code(), Code::Unavailable);
    }
}

#[tokio::test]
async fn a_limit_judges_a_redis_command_over_two_stores_once() {
    let mut cluster = cluster(1, &["shop"], &[("shop", 1)]).await;
    cluster.serve_store("gone", &cluster.bucket.build_from(9, [("a", "b")], |_| {}).wish).await;
    // The first store's keys put the reader in debt.
    let command = format!("AUTH shop-token; EXISTS {}recs:key-1", "gone:a ".repeat(100));
    Redis::connect(&cluster.hosts[0]).await.check(&command, "+OK\r\n:101\r\n").await;
}

#[tokio::test]
async fn reads_errors_and_refusals_are_counted_by_reader() {
    let cluster = cluster(2, &["shop", "ads"], &[]).await;
    let host = &cluster.hosts[0];
    batch(host, "shop", all_keys()).await.unwrap();
    let (pages, _) = scan(host, "shop").await;
    assert_eq!(http(host, "shop", "recs/keys/absent").await, 404);
    Redis::connect(host).await.check("AUTH shop-token; EXISTS recs:key-1 recs:key-2", "+OK\r\n:2\r\n").await;
    assert_eq!(count(host, "reads", "shop").await, 3 + pages);
    assert_eq!(count(host, "keys", "shop").await, 2 * KEYS as u64 + 3);

    let paths = ["gone/keys/a", "gone", "other/keys/a", "other/batch", "recs/keys/a?version=9", "recs/batch"];
    for (path, status) in paths.into_iter().zip([404, 404, 403, 403, 410, 400]) {
        assert_eq!(http(host, "ads", path).await, status, "{path}");
    }
    assert_eq!([refusals(host, "ads", "UnknownStore").await, refusals(host, "ads", "Denied").await], [2, 2]);
    assert_eq!([count(host, "errors", "ads").await, count(host, "reads", "ads").await], [2, 0]);

    // Clients meet a bad token before their first read.
    Client::builder(host.port(0)).token("stale").connect().await.unwrap_err();
    Redis::connect(host).await.check("AUTH stale", "-WRONGPASS the token is not known\r\n").await;
    assert_eq!(http(host, "stale", "recs/keys/a").await, 401);
    assert_eq!(refusals(host, "(none)", "Unauthenticated").await, 3);
    assert_eq!(count(host, "refusals", "shop").await + count(host, "errors", "shop").await, 0);
}

#[tokio::test]
async fn only_so_many_readers_have_series_and_a_removed_one_has_none() {
    let names: Vec<String> = (0..300).map(|number| format!("r{number:03}")).collect();
    let cluster = cluster(1, &names, &[("r299", 1)]).await;
    let host = &cluster.hosts[0];
    let series = async |start: &str| host.get("/metrics").await.unwrap().1.matches(start).count();
    assert_eq!(series("\nlockstep_reader_").await, 9 * (256 + 2));
    for reader in ["r299", "r298", "r298"] {
        batch(host, reader, all_keys()).await.unwrap();
    }
    batch(host, "r299", all_keys()).await.unwrap_err();
    assert_eq!(
        [count(host, "reads", "(others)").await, refusals(host, "(others)", "OverLimit").await],
        [3, 1]
    );

    fs::remove_file(cluster.root.path().join("tokens/r000")).unwrap();
    eventually("its series to go", async || series("\"r000\"").await == 0).await;
}

#[tokio::test]
async fn a_batch_that_is_read_in_turns_has_the_same_answer() {
    let cluster = cluster(2, &["shop", "ads"], &[]).await;
    let host = &cluster.hosts[0];
    for max_bytes in [None, Some(1000), Some(20_000)] {
        batch(host, "ads", all_keys()).await.unwrap();
        let partial = max_bytes.map(|max_bytes| Partial { max_bytes, prompt: false });
        let before = count(host, "keys", "shop").await;
        let BatchGetResponse { values, gaps, .. } =
            batch(host, "shop", BatchGetRequest { partial, ..all_keys() }).await.unwrap();
        for (position, found) in values.iter().enumerate() {
            let is_left = gaps.iter().any(|gap| gap.position as usize == position && gap.code == 0);
            assert_eq!(found, (!is_left).then_some(value(1, &key(position)).as_bytes()), "{position}");
        }
        assert!(values.hits() > 0 && gaps.is_empty() == max_bytes.is_none());
        assert_eq!(count(host, "keys", "shop").await - before, values.hits() as u64);
    }
}

/// Logs in and reads a key, so that the node knows that the reader is there.
async fn present(host: &Host, reader: &str) -> TcpStream {
    let (mut stream, mut replies) = (TcpStream::connect(host.port(2)).await.unwrap(), [0; 10]);
    stream.set_nodelay(true).unwrap();
    stream.write_all(format!("AUTH {reader}-token\r\nGET recs:absent\r\n").as_bytes()).await.unwrap();
    stream.read_exact(&mut replies).await.unwrap();
    assert_eq!(&replies, b"+OK\r\n$-1\r\n");
    stream
}

/// The node is frozen while all arrive, the quiet reader last. `INFO` tells it how many keys were answered before its own.
#[tokio::test]
async fn a_quiet_reader_passes_many_connections_deep_pipelines_and_large_batches() {
    let many = |count| format!("MGET{}\r\n", " recs:key-1".repeat(count));
    for (connections, commands) in [(50, many(100)), (1, "GET recs:key-1\r\n".repeat(2000)), (1, many(2000))]
    {
        let cluster = cluster(1, &["flood", "quiet"], &[]).await;
        let (host, mut flood) = (&cluster.hosts[0], Vec::new());
        for _ in 0..connections {
            flood.push(present(host, "flood").await);
        }
        let (mut quiet, mut replies) = (present(host, "quiet").await, String::new());
        let frozen = host.freeze();
        for stream in &mut flood {
            stream.write_all(commands.as_bytes()).await.unwrap();
        }
        quiet.write_all(b"GET recs:absent\r\nINFO stats\r\nQUIT\r\n").await.unwrap();
        drop(frozen);
        quiet.read_to_string(&mut replies).await.unwrap();
        let hits = replies.lines().find_map(|line| line.strip_prefix("keyspace_hits:")).unwrap();
        assert!(hits.parse::<u32>().unwrap() <= 500, "{hits} keys of {commands:.20} went first");
        let all = (connections * commands.matches("key-1").count()) as u64;
        eventually("the flood's answers", async || {
            host.metric("keys_total{store=\"recs\",result=\"hit\"").await == all
        })
        .await;
    }
}

#[tokio::test]
async fn a_stores_disk_is_that_of_all_its_versions_with_shared_files_once() {
    let mut cluster = Cluster::start(1).await;
    let first = cluster.bucket.build(1);
    cluster.serve(&first.wish).await;
    cluster.serve(&cluster.bucket.build(2).wish).await;
    cluster.serve(&first.with(|wish| wish.number = 3)).await;
    let own = cluster.hosts[0].bytes_in("files");
    cluster.serve_store("other", &cluster.bucket.build_from(9, [("a", "b")], |_| {}).wish).await;
    let host = &cluster.hosts[0];
    assert_eq!(host.metric("store_disk_bytes{store=\"recs\"}").await, own);
    assert_eq!(host.metric("store_disk_bytes{store=\"other\"}").await, host.bytes_in("files") - own);
}
