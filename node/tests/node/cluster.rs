//! Nodes, a bucket and a coordinator.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use lockstep_control::{Config, Control, Credentials, Source};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use lockstep_proto::v1::{BatchGetRequest, Origin};
use lockstep_rollout::{Cause, Input, Ledger, Outcome, Placement, Record, State, Topology, Wish, reconcile};
use tempfile::TempDir;
use tonic::Status;
use tonic::transport::Channel;

use crate::bucket::{Bucket, Built, KEYS, key, keys, value};
use crate::host::Host;

pub const STORE: &str = "recs";
pub const DAY: Duration = Duration::from_secs(86_400);
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn eventually(what: &str, mut test: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !test().await {
        assert!(started.elapsed() < PATIENCE, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

pub struct Cluster {
    pub hosts: Vec<Host>,
    pub bucket: Arc<Bucket>,
    pub control: Control,
    pub credentials: Credentials,
    pub config: Config,
    pub topology: Topology,
    pub records: BTreeMap<String, Record>,
    pub root: TempDir,
}

struct Unshared;

impl Ledger for Unshared {
    type Error = Infallible;

    async fn save(&mut self, _: &Record) -> Result<(), Infallible> {
        Ok(())
    }
}

impl Cluster {
    pub async fn start(nodes: usize) -> Self {
        Self::start_with(&vec![""; nodes], |_| {}).await
    }

    pub async fn start_with(zones: &[&str], change: impl FnOnce(&mut Config)) -> Self {
        let mut cluster = Self::prepare(zones).await;
        cluster.configure(change);
        cluster.boot().await;
        cluster
    }

    /// Three nodes that serve version 1.
    pub async fn serving() -> (Self, Built) {
        let mut cluster = Self::start(3).await;
        let first = cluster.bucket.build(1);
        cluster.serve(&first.wish).await;
        (cluster, first)
    }

    pub async fn prepare(zones: &[&str]) -> Self {
        // Set RUST_LOG to see the nodes' logs.
        let _ = tracing_subscriber::fmt()
            .with_env_filter(std::env::var("RUST_LOG").unwrap_or("off".into()))
            .try_init();
        // Not in /tmp, which may be a tmpfs, where every page is always in memory.
        let (root, bucket) = (TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), Bucket::start().await);
        let credentials = Credentials::generate(DAY).unwrap();
        credentials.write(&root.path().join("credentials")).unwrap();
        let sources = vec![Source { prefix: bucket.url.clone(), ..Source::default() }];
        let mut cluster = Self {
            hosts: (0..).zip(zones).map(|(ordinal, zone)| Host::new(root.path(), ordinal, zone)).collect(),
            config: Config { sources, scrub_bytes_per_second: Some(0), ..Config::default() },
            topology: Topology {
                zones: zones.iter().map(|&zone| Some(zone.into())).collect(),
                running: zones.len() as u16,
            },
            control: Control::new(credentials.clone()),
            records: BTreeMap::new(),
            bucket,
            credentials,
            root,
        };
        cluster.configure(|_| {});
        cluster
    }

    pub async fn boot(&mut self) {
        for host in &mut self.hosts {
            host.start().await;
        }
        self.announce().await;
        for host in &self.hosts {
            eventually("the start to be confirmed", async || host.metric("confirmed").await == 1).await;
        }
    }

    pub async fn announce(&self) {
        self.control.set_addresses(self.hosts.iter().map(Host::address));
        eventually("the address book to arrive", async || self.control.push_addresses().await).await;
    }

    /// Running nodes notice within a second or so.
    pub fn configure(&mut self, change: impl FnOnce(&mut Config)) {
        change(&mut self.config);
        let draft = self.root.path().join("draft");
        fs::write(&draft, serde_json::to_vec(&self.config).unwrap()).unwrap();
        fs::rename(draft, self.root.path().join("config.json")).unwrap();
    }

    /// Adds a node that no store uses until `topology` names its zone.
    pub async fn add_host(&mut self) {
        let mut host = Host::new(self.root.path(), self.topology.running, "");
        host.start().await;
        self.hosts.push(host);
        self.topology.running += 1;
        self.announce().await;
    }

    pub async fn drive_store(
        &mut self,
        store: &str,
        wishes: &[Wish],
        until: impl Fn(&Outcome) -> bool,
    ) -> Outcome {
        let started = Instant::now();
        loop {
            let record = self.records.get(store).cloned().unwrap_or_default();
            let input = Input { store, record, wishes, topology: &self.topology, now_ms: 0 };
            let Ok(outcome) = reconcile(&self.control, &mut Unshared, input).await;
            self.records.insert(store.into(), outcome.record.clone());
            if until(&outcome) {
                return outcome;
            }
            assert!(
                started.elapsed() < PATIENCE,
                "stuck at {:#?} and {:#?}",
                outcome.verdicts,
                outcome.store
            );
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    }

    pub async fn drive(&mut self, wish: &Wish, until: impl Fn(&Outcome) -> bool) -> Outcome {
        self.drive_store(STORE, std::slice::from_ref(wish), until).await
    }

    pub async fn serve(&mut self, wish: &Wish) -> Outcome {
        self.serve_store(STORE, wish).await
    }

    pub async fn serve_store(&mut self, store: &str, wish: &Wish) -> Outcome {
        let is_done = |outcome: &Outcome| {
            assert!(!matches!(outcome.verdicts[0].state, State::Stalled(_)), "{:?}", outcome.verdicts[0]);
            outcome.verdicts[0].serving && outcome.verdicts[0].state == State::Ready
        };
        self.drive_store(store, std::slice::from_ref(wish), is_done).await
    }

    pub async fn stall(&mut self, wish: &Wish) -> Cause {
        let outcome =
            self.drive(wish, |outcome| matches!(outcome.verdicts[0].state, State::Stalled(_))).await;
        let State::Stalled(cause) = &outcome.verdicts[0].state else { unreachable!() };
        cause.clone()
    }

    pub fn placement(&self) -> Placement {
        self.records[STORE].plan.serving.as_ref().unwrap().tables[0].placement.clone()
    }

    pub async fn expect_version(&self, version: i64) {
        for host in &self.hosts {
            assert_eq!(read_all(host).await.unwrap().version, version);
        }
    }

    /// Reads without retries from these nodes, until it is finished.
    pub fn readers(&self, nodes: &[usize]) -> Readers {
        let (stop, reads) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let mut clients: Vec<_> = nodes.iter().map(|&node| self.hosts[node].grpc()).collect();
        let (stopped, count) = (stop.clone(), reads.clone());
        let task = tokio::spawn(async move {
            let mut epoch = 0;
            while !stopped.load(SeqCst) {
                for client in &mut clients {
                    let keys = (0..20).map(|_| key(fastrand::usize(..KEYS))).collect();
                    let origin = read(client, keys, To::MinEpoch(0)).await.unwrap();
                    assert!(origin.epoch >= epoch, "epoch {} came after {epoch}", origin.epoch);
                    epoch = origin.epoch;
                }
                count.fetch_add(1, SeqCst);
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        });
        Readers { stop, reads, task }
    }
}

pub struct Readers {
    stop: Arc<AtomicBool>,
    reads: Arc<AtomicUsize>,
    task: tokio::task::JoinHandle<()>,
}

impl Readers {
    pub async fn finish(self) {
        let before = self.reads.load(SeqCst);
        eventually("more reads", async || self.task.is_finished() || self.reads.load(SeqCst) > before + 2)
            .await;
        self.stop.store(true, SeqCst);
        self.task.await.unwrap();
    }
}

/// Checks that every value is that of the version which the answer names.
pub async fn read(
    client: &mut ReadServiceClient<Channel>,
    keys: Vec<String>,
    pin: To,
) -> Result<Origin, Status> {
    let request = BatchGetRequest {
        store: STORE.into(),
        keys: keys.iter().collect(),
        pin: Some(pin.into()),
        transform: None,
        partial: None,
    };
    let answer = client.batch_get(request).await?.into_inner();
    let origin = answer.origin.unwrap();
    assert_eq!(answer.values.len(), keys.len());
    for (key, found) in keys.iter().zip(answer.values.iter()) {
        assert_eq!(found.map(String::from_utf8_lossy).as_deref(), Some(&*value(origin.version, key)));
    }
    Ok(origin)
}

pub async fn read_all(host: &Host) -> Result<Origin, Status> {
    read(&mut host.grpc(), keys(), To::MinEpoch(0)).await
}
