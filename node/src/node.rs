//! The node's parts, its start and its end.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use lockstep_control::config::CONTROL_PORT_OFFSET;
use lockstep_control::{Address, Control};
use lockstep_rollout::Start;
use lockstep_shelf::{Shelf, Volume};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::budget::Budget;
use crate::loops::greetings::Greeter;
use crate::loops::samples::Samples;
use crate::loops::shares::{Fetcher, sweep};
use crate::loops::{plans, reload, shares};
use crate::metrics::Metrics;
use crate::peers::Peers;
use crate::process;
use crate::read::{Copies, Reader};
use crate::serve::{self, Controlled, Ports, Routes, Site};
use crate::settings::{Options, Settings};
use crate::sources::Sources;
use crate::status::Status;
use crate::stores::{Fenced, Stores};
use crate::troubles::TroubleBook;
use crate::warming::Warming;

/// How long a stopping node waits for requests in flight.
const LAST_REQUESTS: Duration = Duration::from_secs(5);

/// Why a node cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("cannot use the volume at {}: {cause}", path.display())]
    Volume { path: PathBuf, cause: io::Error },
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("port {0} is too high for the three that follow it")]
    Port(u16),
    #[error("{0}")]
    Settings(io::Error),
}

/// Runs a node until `stop` completes, then lets its readers go gracefully.
pub async fn run(options: Options, stop: impl Future<Output = ()>) -> Result<(), StartError> {
    process::raise_descriptor_limit();
    process::return_large_buffers();
    let (node, fenced) = Node::open(&options)?;
    node.status.publish_readiness().await;

    let mut tasks = JoinSet::new();
    serve::listen(node.ports(), options.listen, options.port, &mut tasks)
        .map_err(|(address, cause)| StartError::Listen { address, cause })?;
    let address = SocketAddr::new(options.listen, options.port);
    tracing::info!(node = options.ordinal, %address, "listening");
    node.start_loops(fenced, &mut tasks);
    tokio::select! {
        () = stop => {}
        // These tasks never end. A node that has lost one must be restarted, not limp on.
        Some(Err(error)) = tasks.join_next() => std::panic::resume_unwind(error.into_panic()),
    }
    tracing::info!(node = options.ordinal, "stopping");
    node.stop(tasks).await;
    Ok(())
}

/// No part knows of this: each is handed the others that it uses.
struct Node {
    settings: Arc<Settings>,
    metrics: Arc<Metrics>,
    shelf: Arc<Shelf>,
    stores: Arc<Stores>,
    peers: Arc<Peers>,
    troubles: Arc<TroubleBook>,
    sources: Arc<Sources>,
    status: Arc<Status>,
    samples: Arc<Samples>,
    warming: Arc<Warming>,
    greeter: Arc<Greeter>,
    budget: Arc<Budget>,
    closing: CancellationToken,
    connections: TaskTracker,
}

impl Node {
    fn open(options: &Options) -> Result<(Self, Fenced), StartError> {
        let own = own_address(options)?;
        let (settings, credentials) = Settings::load(options).map_err(StartError::Settings)?;
        let (settings, metrics) = (Arc::new(settings), Arc::new(Metrics::new()));
        let unusable = |cause| StartError::Volume { path: options.data.clone(), cause };
        let volume = Arc::new(Volume::open(&options.data).map_err(unusable)?);
        let (stores, fenced) =
            Stores::load(options.ordinal, volume.clone(), settings.clone(), metrics.clone())
                .map_err(unusable)?;
        let peers = Peers::load(volume.clone(), Control::new(credentials), Start::new(stores.started_blank));
        let shelf = Arc::new(Shelf::load(volume, settings.shelf_limits()).map_err(unusable)?);
        let (stores, peers, troubles) = (Arc::new(stores), Arc::new(peers), Arc::<TroubleBook>::default());
        let pattern = options.peer_pattern.clone();
        let greeter = Greeter::new(own, pattern, settings.clone(), stores.clone(), peers.clone());
        let sources =
            Sources { any_source: options.any_source, settings: settings.clone(), shelf: shelf.clone() };
        let warming = Arc::new(Warming::new(stores.clone(), shelf.clone()));
        let status =
            Status::new(stores.clone(), peers.clone(), shelf.clone(), troubles.clone(), warming.clone());
        let node = Self {
            status: Arc::new(status),
            samples: Arc::new(Samples::load(&options.data, stores.clone(), shelf.clone())),
            warming,
            greeter: Arc::new(greeter),
            sources: Arc::new(sources),
            budget: Arc::new(Budget::new(settings.clone())),
            closing: CancellationToken::new(),
            connections: TaskTracker::new(),
            settings,
            metrics,
            shelf,
            stores,
            peers,
            troubles,
        };
        Ok((node, fenced))
    }

    fn ports(&self) -> Ports {
        let Self { settings, metrics, shelf, stores, peers, status, budget, closing, .. } = self;
        let reader = Arc::new(Reader::new(
            settings.clone(),
            stores.clone(),
            peers.clone(),
            shelf.clone(),
            metrics.clone(),
            closing.clone(),
        ));
        let site = Site {
            reader: reader.clone(),
            metrics: metrics.clone(),
            status: status.clone(),
            stores: stores.clone(),
            peers: peers.clone(),
            shelf: shelf.clone(),
            budget: budget.clone(),
        };
        let controlled = Controlled {
            reader: reader.clone(),
            status: status.clone(),
            greeter: self.greeter.clone(),
            sources: self.sources.clone(),
            stores: stores.clone(),
            peers: peers.clone(),
            shelf: shelf.clone(),
            closing: closing.clone(),
        };
        let copies = Copies::new(reader.clone(), self.sources.clone());
        Ports {
            grpc: Routes::new(&reader, copies, status.health.clone()),
            http: Arc::new(site),
            redis: reader,
            control: Arc::new(controlled),
            settings: settings.clone(),
            budget: budget.clone(),
            closing: closing.clone(),
            connections: self.connections.clone(),
        }
    }

    fn start_loops(&self, fenced: Fenced, tasks: &mut JoinSet<()>) {
        let Self { shelf, stores, peers, troubles, .. } = self;
        let fetcher = Arc::new(Fetcher {
            stores: stores.clone(),
            shelf: shelf.clone(),
            peers: peers.clone(),
            sources: self.sources.clone(),
            troubles: troubles.clone(),
            metrics: self.metrics.clone(),
            lanes: Default::default(),
            news: Default::default(),
            sweeper: Default::default(),
            sweep_due: Default::default(),
        });
        tasks.spawn(plans::run(fenced, stores.clone(), peers.control.clone()));
        tasks.spawn(self.greeter.clone().run());
        tasks.spawn(shares::run(fetcher.clone(), self.status.clone(), self.warming.clone()));
        tasks.spawn(self.samples.clone().run());
        tasks.spawn(lockstep_shelf::keep_indexes(shelf.clone()));
        tasks.spawn(sweep::run(fetcher));
        tasks.spawn(self.budget.clone().shed());
        tasks.spawn(lockstep_shelf::scrub(shelf.clone()));
        tasks.spawn(reload::run(self.settings.clone(), peers.control.clone(), shelf.clone()));
    }

    async fn stop(self, mut tasks: JoinSet<()>) {
        self.status.stopping.cancel();
        self.status.publish_readiness().await;
        let drained = tokio::time::sleep(Duration::from_secs(self.settings.config().drain_seconds));
        let _ = tokio::join!(drained, tokio::time::timeout(LAST_REQUESTS, self.samples.save(|_| true)));
        tasks.shutdown().await;
        self.closing.cancel();
        self.connections.close();
        let _ = tokio::time::timeout(LAST_REQUESTS, self.connections.wait()).await;
    }
}

fn own_address(options: &Options) -> Result<Option<Address>, StartError> {
    let control_port = options.port.checked_add(CONTROL_PORT_OFFSET).ok_or(StartError::Port(options.port))?;
    let host = options.advertise.or(Some(options.listen)).filter(|host| !host.is_unspecified());
    Ok(host.map(|host| Address {
        node: options.ordinal,
        zone: String::new(),
        control: SocketAddr::new(host, control_port).to_string(),
        client: SocketAddr::new(host, options.port).to_string(),
    }))
}
