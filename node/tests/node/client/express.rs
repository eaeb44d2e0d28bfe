//! Express connections: the client's end through a proxy, and the node's end frame by frame.

use std::fs;
use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use futures::future::join_all;
use lockstep_client::{Client, ErrorKind, Store};
use lockstep_control::Address;
use lockstep_proto::express::{BATCH_GET, GREETING, Head, LONGEST_IDLE, MOST_ASKED_BYTES, WORKING, frame};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{BatchGetRequest, BatchGetResponse};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::Code;

use super::read;
use crate::bucket::{key, keys};
use crate::cluster::{Cluster, STORE, eventually};
use crate::host::Host;
use crate::proxy::{Proxy, ShortCuts};
use crate::security::write_certificate;

async fn behind_a_proxy() -> (Cluster, Arc<Proxy>, Client) {
    let mut cluster = Cluster::prepare(&[""]).await;
    let proxy = boot_behind_a_proxy(&mut cluster).await;
    let client = Client::connect(&proxy.address).await.unwrap();
    (cluster, proxy, client)
}

/// Its one node then serves, and its placement names the proxy.
async fn boot_behind_a_proxy(cluster: &mut Cluster) -> Arc<Proxy> {
    cluster.hosts[0].options.advertise = Some([127, 0, 0, 2].into());
    cluster.boot().await;
    let node = cluster.hosts[0].address();
    // In TLS, it is the connection that does not offer HTTP/2.
    let is_express = |first: &[u8]| {
        first[0] == GREETING || first[0] == 0x16 && !first.windows(5).any(|it| it == b"\x00\x03\x02h2")
    };
    let proxy =
        Proxy::start(&node.client.replace("127.0.0.1", "127.0.0.2"), node.client.clone(), is_express).await;
    cluster.control.set_addresses([Address { client: proxy.address.clone(), ..node }]);
    eventually("the address book to arrive", async || cluster.control.push_addresses().await).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    proxy
}

async fn expect_express(proxy: &Proxy, store: &Store) {
    let keys = keys();
    eventually("an express read", async || proxy.writes_during(read(store, &keys[..9])).await == [0, 1])
        .await;
}

#[tokio::test]
async fn frequent_reads_of_every_kind_go_express_and_are_refused_there_as_calls_are() {
    let (_cluster, proxy, client) = behind_a_proxy().await;
    let (store, calling) = (client.store(STORE), Client::builder(&proxy.address).direct(false));
    let calling = calling.connect().await.unwrap().store(STORE);
    expect_express(&proxy, &store).await;

    let many = async {
        let batches = client.read_many([(&store, [key(1)]), (&store, ["absent".into()])]).await.unwrap();
        assert_eq!(batches.iter().map(|it| it.values.get(0).is_some()).collect::<Vec<_>>(), [true, false]);
    };
    assert_eq!(proxy.writes_during(many).await[1], 1);
    let refusals = async |store: &Store| {
        let errors =
            [store.rows([key(1)]).await.unwrap_err(), store.clone().version(9).get("a").await.unwrap_err()];
        errors.map(|error| (error.kind(), error.to_string()))
    };
    let expected = refusals(&calling).await;
    assert_eq!(expected.each_ref().map(|(kind, _)| *kind), [ErrorKind::Invalid, ErrorKind::UnknownVersion]);
    assert_eq!(proxy.writes_during(async { assert_eq!(refusals(&store).await, expected) }).await[1], 2);

    let long = vec!["k".repeat(60_000); 5];
    assert_eq!(proxy.writes_during(async { store.batch_get(&long).await.unwrap() }).await[1], 0);
}

#[tokio::test]
async fn a_client_that_keeps_to_its_addresses_only_makes_calls() {
    let (_cluster, proxy, _) = behind_a_proxy().await;
    let store = Client::builder(&proxy.address).direct(false).connect().await.unwrap().store(STORE);
    for _ in 0..20 {
        assert_eq!(proxy.writes_during(read(&store, &[key(1)])).await[1], 0);
    }
}

#[tokio::test]
async fn reads_go_on_as_calls_when_an_express_connection_is_cut_or_falls_silent() {
    let (_cluster, proxy, client) = behind_a_proxy().await;
    let store = client.store(STORE);
    for fault in [ShortCuts::Cut, ShortCuts::Swallow] {
        expect_express(&proxy, &store).await;
        proxy.treat(fault);
        assert_eq!(proxy.writes_during(read(&store, &[key(1)])).await[1], 1);
        proxy.treat(ShortCuts::Pass);
    }
}

#[tokio::test]
async fn a_proxy_that_refuses_the_greeting_is_not_greeted_at_each_read() {
    let (_cluster, proxy, client) = behind_a_proxy().await;
    proxy.treat(ShortCuts::Cut);
    let reads = async {
        for _ in 0..100 {
            read(&client.store(STORE), &[key(1)]).await;
        }
    };
    assert_eq!(proxy.writes_during(reads).await[1], 1);
}

#[tokio::test]
async fn reads_that_are_cancelled_open_at_most_one_connection_a_second() {
    let (_cluster, proxy, client) = behind_a_proxy().await;
    let (store, started) = (client.store(STORE), Instant::now());
    expect_express(&proxy, &store).await;
    let cancelled = async {
        for _ in 0..50 {
            let _ = store.get("a").now_or_never();
            read(&store, &[key(1)]).await;
        }
    };
    // Each has a greeting, and up to two requests.
    let writes = proxy.writes_during(cancelled).await[1] as u64;
    assert!(writes <= 3 * (started.elapsed().as_secs() + 1), "{writes}");
}

#[tokio::test]
async fn many_reads_at_once_get_four_express_connections_and_each_its_own_answer() {
    let (cluster, _proxy, client) = behind_a_proxy().await;
    let (store, keys) = (client.store(STORE), keys());
    // These are never merged into one request.
    let one = async |key: &String| {
        let batches = client.read_many([(&store, [key]), (&store, [key])]).await.unwrap();
        assert_eq!(batches[1].values.get(0), Some(crate::bucket::value(1, key).as_bytes()));
    };
    let open = async || {
        join_all(keys[..12].iter().map(one)).await;
        cluster.hosts[0].metric("express_connections").await
    };
    eventually("four of them", async || open().await >= 4).await;
    for _ in 0..10 {
        assert_eq!(open().await, 4);
    }
}

#[tokio::test]
async fn an_express_connection_has_the_clients_tls_and_token_and_ends_its_reads_when_that_is_revoked() {
    let mut cluster = Cluster::prepare(&[""]).await;
    let [tls, tokens] = ["tls", "tokens"].map(|name| cluster.root.path().join(name));
    let pem = write_certificate(&tls, 2050);
    fs::create_dir(&tokens).unwrap();
    fs::write(tokens.join("shop"), "secret\n*").unwrap();
    cluster.configure(|config| (config.tls_folder, config.tokens_folder) = (Some(tls), Some(tokens.clone())));
    let proxy = boot_behind_a_proxy(&mut cluster).await;
    let client = Client::builder(&proxy.address).ca_certificate(pem).server_name("127.0.0.1").token("secret");
    let store = client.connect().await.unwrap().store(STORE);
    expect_express(&proxy, &store).await;

    fs::write(tokens.join("shop"), "other\n*").unwrap();
    eventually("a refusal", async || store.get("a").await.is_err_and(|it| it.kind() == ErrorKind::Denied))
        .await;
}

struct Link(TcpStream);

impl Link {
    /// `None` if the node does not take it.
    async fn open(host: &Host) -> Option<Self> {
        let mut link = Self(TcpStream::connect(host.port(0)).await.unwrap());
        link.send(&frame(GREETING, &[])).await;
        (link.receive().await? == (GREETING, Vec::new())).then_some(link)
    }

    async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    async fn ask_for_all_keys(&mut self) {
        let (keys, pin) = (keys().iter().collect(), Some(To::MinEpoch(0).into()));
        let request = BatchGetRequest { store: STORE.into(), keys, pin, ..Default::default() };
        self.send(&frame(BATCH_GET, &request.encode_to_vec())).await;
    }

    /// `None` once the node has closed.
    async fn receive(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut head = [0; Head::BYTES];
        self.0.read_exact(&mut head).await.ok()?;
        let Head { kind, length } = Head::parse(head);
        let mut payload = vec![0; length];
        self.0.read_exact(&mut payload).await.unwrap();
        Some((kind, payload))
    }

    async fn answer(&mut self) -> Option<(Code, Vec<u8>)> {
        loop {
            match self.receive().await? {
                (WORKING, _) => {}
                (kind, payload) => return Some((Code::from_i32(kind.into()), payload)),
            }
        }
    }
}

#[tokio::test]
async fn a_node_says_that_it_is_working_and_stops_when_the_client_leaves() {
    let mut cluster = Cluster::start(2).await;
    cluster.serve(&cluster.bucket.build(1).with(|wish| wish.tables[0].replicas = Some(1))).await;
    let (mut patient, mut leaving) =
        (Link::open(&cluster.hosts[0]).await.unwrap(), Link::open(&cluster.hosts[0]).await.unwrap());
    let frozen = cluster.hosts[1].freeze();
    for link in [&mut patient, &mut leaving] {
        link.ask_for_all_keys().await;
        assert_eq!(link.receive().await.unwrap().0, WORKING);
    }
    leaving.0.shutdown().await.unwrap();
    assert_eq!(leaving.answer().await, None);
    drop(frozen);
    let (code, payload) = patient.answer().await.unwrap();
    assert_eq!((code, BatchGetResponse::decode(&*payload).unwrap().values.hits()), (Code::Ok, keys().len()));
}

#[tokio::test]
async fn a_bad_request_is_refused_and_one_that_is_too_large_or_stalls_loses_its_connection() {
    let mut cluster = Cluster::start_with(&[""], |config| config.stall_seconds = 1).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let mut link = Link::open(&cluster.hosts[0]).await.unwrap();
    for (bad, code) in
        [(frame(99, &[]), Code::Unimplemented), (frame(BATCH_GET, &[0xff]), Code::InvalidArgument)]
    {
        link.send(&bad).await;
        assert_eq!(link.answer().await.unwrap().0, code);
    }
    link.ask_for_all_keys().await;
    assert_eq!(link.answer().await.unwrap().0, Code::Ok);
    // The node may close before it has all of it.
    let _ = link.0.write_all(&frame(BATCH_GET, &vec![0; MOST_ASKED_BYTES + 1])).await;
    assert_eq!(link.answer().await, None);

    let mut link = Link::open(&cluster.hosts[0]).await.unwrap();
    link.send(&frame(BATCH_GET, &[0; 9])[..7]).await;
    assert_eq!(link.answer().await, None);
}

#[tokio::test]
async fn express_connections_give_way_when_half_of_a_nodes_connections_are_taken() {
    let mut cluster = Cluster::start_with(&[""], |config| config.max_connections = 20).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let host = &cluster.hosts[0];
    let (opened, mut link) = (Instant::now(), Link::open(host).await.unwrap());
    let _others = join_all((0..10).map(|_| TcpStream::connect(host.port(2)))).await;
    eventually("the others to be counted", async || host.metric("connections").await > 11).await;
    assert!(Link::open(host).await.is_none());
    eventually("the idle one to close", async || host.metric("express_connections").await == 0).await;
    // Long before it would be closed for being idle.
    assert!(opened.elapsed() < LONGEST_IDLE && link.answer().await.is_none());
}

#[tokio::test]
async fn a_client_that_does_not_read_its_refusals_loses_its_connection() {
    let cluster = Cluster::start_with(&[""], |config| config.stall_seconds = 1).await;
    let mut link = Link::open(&cluster.hosts[0]).await.unwrap();
    let unknown = BatchGetRequest { store: "s".repeat(60), ..Default::default() };
    let requests = frame(BATCH_GET, &unknown.encode_to_vec()).repeat(1000);
    let flood = async { while link.0.write_all(&requests).await.is_ok() {} };
    timeout(2 * LONGEST_IDLE, flood).await.unwrap();
}

#[tokio::test]
async fn many_megabytes_of_rows_arrive_whole() {
    let (mut cluster, proxy, client) = behind_a_proxy().await;
    let table = crate::rows::table(3000);
    cluster.serve_store("wide", &crate::rows::typed(&cluster, 3, &table, &[]).wish).await;
    let (store, keys) =
        (client.store("wide"), Vec::from_iter((0..table.num_rows()).map(|key| key.to_string())));
    let read = async || {
        assert_eq!(store.rows(&keys).await.unwrap().batch["taste"].as_ref(), table["taste"].as_ref())
    };
    eventually("an express read", async || proxy.writes_during(read()).await == [0, 1]).await;
}
