//! One node on a thread of its own, so that it can be killed and frozen like a process.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread::JoinHandle;

use lockstep_control::Address;
use lockstep_format::FileInfo;
use lockstep_node::{Options, StartError};
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tonic::transport::{Channel, Endpoint};

use crate::cluster::eventually;

type Thread = JoinHandle<Result<(), StartError>>;

enum Signal {
    Stop,
    /// Until the sender is dropped.
    Freeze(mpsc::Sender<()>, mpsc::Receiver<()>),
}

pub struct Host {
    pub options: Options,
    pub zone: String,
    running: Option<(UnboundedSender<Signal>, Thread)>,
}

/// Four free ports in a row, below the range that outgoing connections take theirs from.
pub fn free_ports() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    loop {
        let base = 10_000 + ((std::process::id() % 10) as u16 * 500 + NEXT.fetch_add(1, SeqCst)) % 5000 * 4;
        if (base..base + 4).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok()) {
            return base;
        }
    }
}

impl Host {
    pub fn new(root: &Path, ordinal: u16, zone: &str) -> Self {
        let options = Options {
            ordinal,
            data: root.join(format!("node-{ordinal}")),
            listen: [127, 0, 0, 1].into(),
            port: free_ports(),
            advertise: None,
            credentials: root.join("credentials"),
            peer_pattern: None,
            config: Some(root.join("config.json")),
            any_source: false,
        };
        Self { options, zone: zone.into(), running: None }
    }

    pub async fn start(&mut self) {
        let (sender, mut signals) = unbounded_channel();
        let options = self.options.clone();
        let run = async move {
            let stop = tokio::sync::Notify::new();
            let killed = async {
                while let Some(signal) = signals.recv().await {
                    match signal {
                        Signal::Stop => stop.notify_one(),
                        Signal::Freeze(frozen, thawed) => drop((frozen.send(()), thawed.recv())),
                    }
                }
            };
            tokio::select! {
                outcome = lockstep_node::run(options, stop.notified()) => outcome,
                () = killed => Ok(()),
            }
        };
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let thread = std::thread::spawn(move || runtime().block_on(run));
        eventually("the node to listen", async || {
            thread.is_finished() || self.get("/healthz").await.is_some()
        })
        .await;
        assert!(!thread.is_finished(), "{:?}", thread.join());
        self.running = Some((sender, thread));
    }

    pub async fn kill(&mut self) {
        let (signals, thread) = self.running.take().unwrap();
        drop(signals);
        self.wait_for(thread).await;
    }

    pub async fn stop(&mut self) {
        let (signals, thread) = self.running.take().unwrap();
        signals.send(Signal::Stop).ok().unwrap();
        self.wait_for(thread).await;
    }

    async fn wait_for(&self, thread: Thread) {
        let is_unlocked = || fs::File::open(self.options.data.join("layout")).unwrap().try_lock().is_ok();
        eventually("the node to end", async || thread.is_finished() && is_unlocked()).await;
        thread.join().unwrap().unwrap();
    }

    /// The node thaws when this is dropped.
    pub fn freeze(&self) -> impl Sized + use<> {
        let ((frozen, is_frozen), (thaw, thawed)) = (mpsc::channel(), mpsc::channel());
        self.running.as_ref().unwrap().0.send(Signal::Freeze(frozen, thawed)).ok().unwrap();
        is_frozen.recv().unwrap();
        thaw
    }

    pub fn port(&self, offset: u16) -> String {
        format!("127.0.0.1:{}", self.options.port + offset)
    }

    pub fn address(&self) -> Address {
        Address {
            node: self.options.ordinal,
            zone: self.zone.clone(),
            control: self.port(3),
            client: self.port(0),
        }
    }

    pub fn channel(&self) -> Channel {
        Endpoint::from_shared(format!("http://{}", self.port(0))).unwrap().connect_lazy()
    }

    /// A client that neither routes nor retries.
    pub fn grpc(&self) -> ReadServiceClient<Channel> {
        ReadServiceClient::new(self.channel()).max_decoding_message_size(usize::MAX)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.port(1))
    }

    pub async fn get(&self, path: &str) -> Option<(u16, String)> {
        let response = web().get(self.url(path)).send().await.ok()?;
        Some((response.status().as_u16(), response.text().await.ok()?))
    }

    pub async fn is_ready(&self) -> bool {
        matches!(self.get("/readyz").await, Some((200, _)))
    }

    pub async fn ready(&self) {
        eventually("the node to be ready", async || self.is_ready().await).await;
    }

    /// The sum of the series that start with `lockstep_` and `name`.
    pub async fn metric(&self, name: &str) -> u64 {
        let (text, start) = (self.get("/metrics").await.unwrap().1, format!("lockstep_{name}"));
        let lines = text.lines().filter(|line| line.starts_with(&start));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64).sum()
    }

    pub fn file(&self, file: FileInfo) -> PathBuf {
        self.options.data.join(format!("files/{}-{}", file.md5, file.size))
    }

    pub fn list(&self, area: &str) -> Vec<PathBuf> {
        let mut paths: Vec<_> =
            fs::read_dir(self.options.data.join(area)).unwrap().map(|e| e.unwrap().path()).collect();
        paths.sort();
        paths
    }

    pub fn bytes_in(&self, area: &str) -> u64 {
        self.list(area).iter().filter_map(|path| path.metadata().ok()).map(|found| found.len()).sum()
    }
}

pub fn web_builder() -> reqwest::ClientBuilder {
    #[allow(deprecated, reason = "the only provider that is compiled in")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy()
}

pub fn web() -> reqwest::Client {
    web_builder().tls_certs_only([]).build().unwrap()
}
