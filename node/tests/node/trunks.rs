//! Reads between nodes, through a proxy that tells a trunk by its handshake.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use lockstep_control::Credentials;
use lockstep_control::{Address, Control};
use lockstep_control::{Lane, trunk};
use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{BatchGetRequest, Range, Transform};
use tokio::time::timeout;

use crate::bucket::{Built, key, keys, value};
use crate::cluster::{Cluster, DAY, STORE, eventually};
use crate::proxy::{Proxy, ShortCuts};

struct Scene {
    cluster: Cluster,
    built: Built,
    control: Control,
    proxy: Arc<Proxy>,
}

impl Scene {
    /// Node 0 of two holds half of the keys, and has a trunk to it.
    async fn start() -> Self {
        let mut cluster = Cluster::start(2).await;
        let built = cluster.bucket.build(1);
        cluster.serve(&built.with(|wish| wish.tables[0].replicas = Some(1))).await;
        let (node, control) = (cluster.hosts[0].address(), Control::new(cluster.credentials.clone()));
        let is_trunk =
            |hello: &[u8]| hello.windows(trunk::PROTOCOL.len()).any(|name| name == trunk::PROTOCOL);
        let proxy = Proxy::start("127.0.0.1:0", node.control.clone(), is_trunk).await;
        control.set_addresses([Address { control: proxy.address.clone(), ..node }]);
        let scene = Self { cluster, built, control, proxy };
        scene.expect_trunk().await;
        scene
    }

    fn request(&self, keys: &[String]) -> ReadRequest {
        let pin = Some(To::Digest(self.built.manifest.digest().into()).into());
        let batch = BatchGetRequest {
            store: STORE.into(),
            keys: keys.iter().collect(),
            pin,
            transform: None,
            partial: None,
        };
        ReadRequest { batch: Some(batch), max_answer_bytes: 1 << 20, takes_gaps: true, ..Default::default() }
    }

    fn held_keys(&self) -> Vec<String> {
        let placement = self.cluster.placement();
        let partition = |key: &String| lockstep_format::partition_of(key.as_bytes(), placement.partitions());
        keys().into_iter().filter(|key| placement.holders(partition(key)) == [0]).collect()
    }

    async fn read(&self, key: &str) {
        let ReadResponse { batch, .. } = self.control.read(0, &self.request(&[key.into()])).await.unwrap();
        assert_eq!(batch.unwrap().values.get(0), Some(value(1, key).as_bytes()));
    }

    async fn expect_trunk(&self) {
        let key = &self.held_keys()[0];
        eventually("a read on the trunk", async || self.proxy.writes_during(self.read(key)).await == [0, 1])
            .await;
    }
}

#[tokio::test]
async fn reads_that_wait_for_one_peer_leave_together_and_each_gets_its_own_answer() {
    let scene = Scene::start().await;
    let [_, on_trunk] =
        scene.proxy.writes_during(join_all(scene.held_keys().iter().map(|key| scene.read(key)))).await;
    assert!((1..10).contains(&on_trunk), "{on_trunk} writes for {} reads", scene.held_keys().len());

    // More than may be open at once, so that calls take the rest.
    let many = vec![scene.held_keys().remove(0); trunk::MOST_OPEN + 100];
    assert!(scene.proxy.writes_during(join_all(many.iter().map(|key| scene.read(key)))).await[0] > 0);
}

#[tokio::test]
async fn a_trunk_answers_and_refuses_as_the_call_does() {
    let scene = Scene::start().await;
    let with = |change: fn(&mut ReadRequest, &mut BatchGetRequest)| {
        let mut request = scene.request(&scene.held_keys());
        let mut batch = request.batch.take().unwrap();
        change(&mut request, &mut batch);
        ReadRequest { batch: Some(batch), ..request }
    };
    let cases = [
        (true, scene.request(&keys())),
        (true, scene.request(&(1000..1100).map(key).collect::<Vec<_>>())),
        (true, with(|request, _| request.max_answer_bytes = 100)),
        (true, with(|request, _| (request.max_answer_bytes, request.takes_gaps) = (100, false))),
        (
            true,
            with(|_, batch| {
                batch.transform.get_or_insert_default().bytes = Some(Range { offset: 2, limit: None })
            }),
        ),
        (
            false,
            with(|_, batch| {
                batch.transform = Some(Transform { fields: vec!["a".into()], ..Default::default() })
            }),
        ),
        (false, with(|_, batch| batch.pin = Some(To::Digest("other".into()).into()))),
        (false, with(|request, _| request.node = 1)),
    ];
    for (is_answered, request) in cases {
        let show = |status: tonic::Status| (status.code(), status.message().to_owned());
        let called = scene.control.client_of(0, Lane::Calls).unwrap().read(request.clone()).await;
        let called = called.map(|answer| answer.into_inner()).map_err(show);
        assert_eq!(called.is_ok(), is_answered, "{called:?}");
        // Only a node of the release before looks at that.
        let compare = async {
            let answer = scene.control.read(0, &request).await.map_err(show);
            assert_eq!(answer.map(|it| ReadResponse { transformed: it.batch.is_some(), ..it }), called);
        };
        assert_eq!(scene.proxy.writes_during(compare).await[1], 1);
    }
}

#[tokio::test]
async fn an_asker_that_takes_no_gaps_gets_all_values_or_all_lengths() {
    let (scene, call) = (Scene::start().await, |max_answer_bytes, request| ReadRequest {
        max_answer_bytes,
        takes_gaps: false,
        ..request
    });
    let (keys, mut client) = (scene.held_keys(), scene.control.client_of(0, Lane::Calls).unwrap());
    let lengths: Vec<_> = keys.iter().map(|key| value(1, key).len() as u32).collect();
    let total = lengths.iter().sum::<u32>().into();
    let answer = client.read(call(total - 1, scene.request(&keys))).await.unwrap().into_inner();
    assert_eq!(answer, ReadResponse { lengths, ..ReadResponse::default() });
    let answer = client.read(call(total, scene.request(&keys))).await.unwrap().into_inner();
    assert!(
        answer.transformed && answer.lengths.is_empty() && answer.batch.unwrap().values.hits() == keys.len()
    );
}

#[tokio::test]
async fn a_request_that_is_large_by_its_keys_or_its_fields_keeps_off_the_trunk() {
    let scene = Scene::start().await;
    let (long, mut by_fields) = (vec!["k".repeat(60_000); 50], scene.request(&["absent".into()]));
    by_fields.batch.as_mut().unwrap().transform =
        Some(Transform { fields: long.clone(), ..Default::default() });
    for request in [scene.request(&long), by_fields] {
        let read = async { scene.control.read(0, &request).await.unwrap() };
        assert_eq!(scene.proxy.writes_during(read).await[1], 0);
    }
}

#[tokio::test]
async fn reads_go_on_as_calls_when_a_trunk_is_cut_or_falls_silent() {
    let scene = Scene::start().await;
    let key = &scene.held_keys()[0];
    scene.proxy.treat(ShortCuts::Cut);
    scene.read(key).await;
    scene.proxy.treat(ShortCuts::Pass);
    scene.expect_trunk().await;

    scene.proxy.treat(ShortCuts::Swallow);
    timeout(Duration::from_secs(5), scene.read(key)).await.unwrap();
}

#[tokio::test]
async fn a_trunk_needs_the_clusters_certificate() {
    let scene = Scene::start().await;
    let foreign = Credentials::generate(DAY).unwrap();
    let authorities = scene.cluster.credentials.authorities.clone();
    scene.control.set_credentials(Credentials { authorities, ..foreign });
    for _ in 0..20 {
        scene.control.read(0, &scene.request(&keys())).await.unwrap_err();
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn a_peer_drops_the_reads_that_nobody_waits_for() {
    let mut scene = Scene::start().await;
    let (held, list) = (scene.held_keys().remove(0), format!("[{}7]", "7,".repeat(600_000)));
    let others = keys().into_iter().filter(|key| *key != held).map(|key| (key, "[1]".to_owned()));
    scene.built = scene.cluster.bucket.build_from(2, others.chain([(held.clone(), list)]), |_| {});
    scene.cluster.serve(&scene.built.with(|wish| wish.tables[0].replicas = Some(1))).await;
    let mut request = scene.request(&[held]);
    let last = Transform { items: Some(Range { offset: 600_000, limit: None }), ..Default::default() };
    request.batch.as_mut().unwrap().transform = Some(last);

    let (host, all) =
        (&scene.cluster.hosts[0], || join_all((0..28).map(|_| scene.control.read(0, &request))));
    let done = async || {
        eventually("the node to rest", async || host.metric("in_flight_bytes").await == 0).await;
        host.metric("peer_keys_total").await
    };
    let before = done().await;
    all().await;
    let awaited = done().await - before;
    // A busy machine may be slow to tell the peer.
    eventually("most of the abandoned reads to be left undone", async || {
        let nothing = scene.request(&[]);
        let is_on_trunk = scene.proxy.writes_during(scene.control.read(0, &nothing)).await == [0, 1];
        let before = done().await;
        let busy = eventually("the node to begin", async || host.metric("in_flight_bytes").await > 0);
        let abandon = async { drop(futures::future::select(all(), Box::pin(busy)).await) };
        // A call would be cancelled anyway.
        let [calls, _] = scene.proxy.writes_during(abandon).await;
        done().await - before < awaited * 3 / 4 && is_on_trunk && calls == 0
    })
    .await;
}
