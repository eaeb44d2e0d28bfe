//! A firewall that forgets the standing connections: it drops what they carry, and tells neither end.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use futures::future::join_all;
use lockstep_client::Client;
use lockstep_control::{Address, Control};
use lockstep_proto::control::v1::{PageRequest, ReadRequest};
use lockstep_proto::v1::BatchGetRequest;
use lockstep_proto::v1::pin::To;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::bucket::{key, value};
use crate::cluster::{Cluster, STORE};

/// How long a node waits for its peers.
const READ_LIMIT: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Firewall {
    forgotten: Notify,
    drops_new_connections: AtomicBool,
    connections: AtomicUsize,
}

impl Firewall {
    /// Gives the address that leads through it.
    async fn guard(self: &Arc<Self>, node: String) -> String {
        let (listener, firewall) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), self.clone());
        let address = listener.local_addr().unwrap().to_string();
        tokio::spawn(async move {
            while let Ok((asker, _)) = listener.accept().await {
                tokio::spawn(firewall.clone().pass(asker, TcpStream::connect(&node).await.unwrap()));
            }
        });
        address
    }

    async fn pass(self: Arc<Self>, mut asker: TcpStream, mut node: TcpStream) {
        self.connections.fetch_add(1, SeqCst);
        if !self.drops_new_connections.load(SeqCst) {
            tokio::select! {
                biased;
                () = self.forgotten.notified() => {}
                _ = tokio::io::copy_bidirectional(&mut asker, &mut node) => return,
            }
        }
        std::future::pending().await
    }
}

struct Scene {
    cluster: Cluster,
    digest: String,
    firewall: Arc<Firewall>,
    control: Control,
}

impl Scene {
    /// With a trunk and both lanes standing.
    async fn start() -> Self {
        let mut cluster = Cluster::start(1).await;
        let built = cluster.bucket.build(1);
        cluster.serve(&built.wish).await;
        let (firewall, node) = (Arc::<Firewall>::default(), cluster.hosts[0].address());
        let control = Control::new(cluster.credentials.clone());
        control.set_addresses([Address { control: firewall.guard(node.control.clone()).await, ..node }]);
        let scene = Self { cluster, digest: built.manifest.digest().into(), firewall, control };
        scene.control.page(0, &scene.page()).await.unwrap();
        for _ in 0..10 {
            assert!(scene.reads_within(READ_LIMIT).await);
            sleep(Duration::from_millis(50)).await;
        }
        scene
    }

    async fn reads_within(&self, limit: Duration) -> bool {
        let (keys, pin) = ([key(1)], Some(To::Digest(self.digest.clone()).into()));
        let batch = BatchGetRequest {
            store: STORE.into(),
            keys: keys.iter().collect(),
            pin,
            transform: None,
            partial: None,
        };
        let request = ReadRequest { batch: Some(batch), max_answer_bytes: 1 << 20, ..Default::default() };
        let Ok(Ok(answer)) = timeout(limit, self.control.read(0, &request)).await else { return false };
        answer.batch.unwrap().values.get(0) == Some(value(1, &key(1)).as_bytes())
    }

    fn page(&self) -> PageRequest {
        let (store, digest) = (STORE.into(), self.digest.clone());
        PageRequest { store, digest, max_record_bytes: 1 << 20, ..Default::default() }
    }
}

#[tokio::test]
async fn reads_that_meet_forgotten_connections_are_answered_over_new_ones() {
    let scene = Scene::start().await;
    scene.firewall.forgotten.notify_waiters();
    // More than a trunk takes, so that some are calls.
    // A busy machine takes long over so many. The next test has the deadline.
    let read = |_| scene.reads_within(10 * READ_LIMIT);
    let answered = join_all((0..lockstep_control::trunk::MOST_OPEN + 10).map(read)).await;
    assert_eq!(answered.iter().filter(|is_answered| !**is_answered).count(), 0);
    assert!(scene.firewall.connections.load(SeqCst) <= 6);
}

#[tokio::test]
async fn a_lone_read_gets_past_a_forgotten_trunk_and_then_a_forgotten_channel() {
    let scene = Scene::start().await;
    scene.firewall.forgotten.notify_waiters();
    assert!(scene.reads_within(READ_LIMIT).await);
}

#[tokio::test]
async fn a_page_that_meets_a_forgotten_connection_is_answered_over_a_new_one() {
    let scene = Scene::start().await;
    scene.firewall.forgotten.notify_waiters();
    let page = timeout(READ_LIMIT, scene.control.page(0, &scene.page())).await.unwrap().unwrap();
    assert!(!page.records.is_empty());
}

#[tokio::test]
async fn a_peer_that_stays_silent_gets_few_connections_however_many_reads_wait() {
    let scene = Scene::start().await;
    scene.firewall.drops_new_connections.store(true, SeqCst);
    scene.firewall.forgotten.notify_waiters();
    let read_later = async |turn: u64| {
        sleep(Duration::from_millis(10 * turn)).await;
        scene.reads_within(READ_LIMIT).await
    };
    assert!(!join_all((0..300).map(read_later)).await.contains(&true));
    let connections = scene.firewall.connections.load(SeqCst);
    assert!(connections < 20, "{connections} connections");
}

#[tokio::test]
async fn the_client_gets_past_a_forgotten_connection_within_its_default_deadline() {
    let Scene { cluster, firewall, .. } = Scene::start().await;
    let address = firewall.guard(cluster.hosts[0].port(0)).await;
    let client = Client::builder(address).direct(false).connect().await.unwrap();
    client.get(STORE, key(1)).await.unwrap();
    firewall.forgotten.notify_waiters();
    let answer = client.get(STORE, key(1)).await.unwrap();
    assert_eq!(answer.value.as_deref(), Some(value(1, &key(1)).as_bytes()));
}
