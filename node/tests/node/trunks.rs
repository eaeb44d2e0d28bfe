//! Reads between nodes, through a proxy that tells a trunk by its handshake.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use lockstep_control::Credentials;
use lockstep_control::{Address, Control};
use lockstep_control::{Lane, trunk};
use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{BatchGetRequest, Range, Transform};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::bucket::{Built, key, keys, value};
use crate::cluster::{Cluster, DAY, STORE, eventually};

#[derive(Clone, Copy, PartialEq)]
enum Trunks {
    Pass,
    Swallow,
    Cut,
}

struct Scene {
    cluster: Cluster,
    built: Built,
    control: Control,
    trunks: watch::Sender<Trunks>,
    /// How often the asker has sent something for calls, and on trunks.
    writes: Arc<[AtomicUsize; 2]>,
}

async fn pass(
    asker: TcpStream,
    node: String,
    trunks: watch::Receiver<Trunks>,
    writes: Arc<[AtomicUsize; 2]>,
) {
    let (mut from_node, mut to_node) = TcpStream::connect(node).await.unwrap().into_split();
    let ((mut from_asker, mut to_asker), mut bytes, mut is_trunk) =
        (asker.into_split(), vec![0; 1 << 20], false);
    let up = async {
        while let Ok(read @ 1..) = from_asker.read(&mut bytes).await {
            is_trunk |= bytes[..read].windows(trunk::PROTOCOL.len()).any(|name| name == trunk::PROTOCOL);
            writes[usize::from(is_trunk)].fetch_add(1, SeqCst);
            let mode = if is_trunk { *trunks.borrow() } else { Trunks::Pass };
            if mode == Trunks::Cut || mode == Trunks::Pass && to_node.write_all(&bytes[..read]).await.is_err()
            {
                break;
            }
        }
    };
    tokio::select! {
        () = up => {}
        _ = tokio::io::copy(&mut from_node, &mut to_asker) => {}
    }
}

impl Scene {
    /// Node 0 of two holds half of the keys, and has a trunk to it.
    async fn start() -> Self {
        let mut cluster = Cluster::start(2).await;
        let built = cluster.bucket.build(1);
        cluster.serve(&built.with(|wish| wish.tables[0].replicas = Some(1))).await;
        let (listener, node) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), cluster.hosts[0].address());
        let control = Control::new(cluster.credentials.clone());
        control
            .set_addresses([Address { control: listener.local_addr().unwrap().to_string(), ..node.clone() }]);
        let ((trunks, mode), writes) = (watch::channel(Trunks::Pass), Arc::<[AtomicUsize; 2]>::default());
        let counts = writes.clone();
        tokio::spawn(async move {
            while let Ok((asker, _)) = listener.accept().await {
                tokio::spawn(pass(asker, node.control.clone(), mode.clone(), counts.clone()));
            }
        });
        let scene = Self { cluster, built, control, trunks, writes };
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
        ReadRequest { node: 0, batch: Some(batch), max_answer_bytes: 1 << 20, rows: false, takes_gaps: true }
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

    async fn writes_during(&self, work: impl Future) -> [usize; 2] {
        let before = self.writes.each_ref().map(|count| count.load(SeqCst));
        work.await;
        [0, 1].map(|kind| self.writes[kind].load(SeqCst) - before[kind])
    }

    async fn expect_trunk(&self) {
        let key = &self.held_keys()[0];
        eventually("a read on the trunk", async || self.writes_during(self.read(key)).await == [0, 1]).await;
    }
}

#[tokio::test]
async fn reads_that_wait_for_one_peer_leave_together_and_each_gets_its_own_answer() {
    let scene = Scene::start().await;
    let [_, on_trunk] =
        scene.writes_during(join_all(scene.held_keys().iter().map(|key| scene.read(key)))).await;
    assert!((1..10).contains(&on_trunk), "{on_trunk} writes for {} reads", scene.held_keys().len());

    // More than may be open at once, so that calls take the rest.
    let many = vec![scene.held_keys().remove(0); trunk::MOST_OPEN + 100];
    assert!(scene.writes_during(join_all(many.iter().map(|key| scene.read(key)))).await[0] > 0);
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
        assert_eq!(scene.writes_during(compare).await[1], 1);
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
        assert_eq!(scene.writes_during(read).await[1], 0);
    }
}

#[tokio::test]
async fn reads_go_on_as_calls_when_a_trunk_is_cut_or_falls_silent() {
    let scene = Scene::start().await;
    let key = &scene.held_keys()[0];
    scene.trunks.send_replace(Trunks::Cut);
    scene.read(key).await;
    scene.trunks.send_replace(Trunks::Pass);
    scene.expect_trunk().await;

    scene.trunks.send_replace(Trunks::Swallow);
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
