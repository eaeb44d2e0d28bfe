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
use crate::read::{Copies, Reader, Views};
use crate::serve::{self, Controlled, Ports, Routes, Site};
use crate::settings::{Options, Settings};
use crate::sources::Sources;
use crate::status::Status;
use crate::stores::Stores;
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
///
/// No part knows of the whole: each is handed the others that it uses.
pub async fn run(options: Options, stop: impl Future<Output = ()>) -> Result<(), StartError> {
    process::raise_descriptor_limit();
    process::return_large_buffers();
    let own = own_address(&options)?;
    let (settings, credentials) = Settings::load(&options).map_err(StartError::Settings)?;
    let (settings, metrics) = (Arc::new(settings), Arc::new(Metrics::new()));
    let (closing, connections) = (CancellationToken::new(), TaskTracker::new());

    // What the volume holds.
    let unusable = |cause| StartError::Volume { path: options.data.clone(), cause };
    let volume = Arc::new(Volume::open(&options.data).map_err(unusable)?);
    let (stores, fenced) =
        Stores::load(options.ordinal, volume.clone(), settings.clone(), metrics.clone()).map_err(unusable)?;
    let peers = Peers::load(volume.clone(), Control::new(credentials), Start::new(stores.started_blank));
    let (stores, peers) = (Arc::new(stores), Arc::new(peers));
    let shelf = Arc::new(Shelf::load(volume, settings.shelf_limits()).map_err(unusable)?);
    let samples = Arc::new(Samples::load(&options.data, stores.clone(), shelf.clone()));

    // What the ports and the loops share.
    let (troubles, budget) = (Arc::<TroubleBook>::default(), Arc::new(Budget::new(settings.clone())));
    let greeter =
        Arc::new(Greeter::new(own, options.peer_pattern, settings.clone(), stores.clone(), peers.clone()));
    let sources = Arc::new(Sources {
        any_source: options.any_source,
        settings: settings.clone(),
        shelf: shelf.clone(),
    });
    let warming = Arc::new(Warming::new(stores.clone(), shelf.clone()));
    let status = Arc::new(Status::new(
        stores.clone(),
        peers.clone(),
        shelf.clone(),
        troubles.clone(),
        warming.clone(),
    ));
    status.publish_readiness().await;

    let views = Views {
        stores: stores.clone(),
        peers: peers.clone(),
        shelf: shelf.clone(),
        settings: settings.clone(),
    };
    let reader = Arc::new(Reader::new(views, metrics.clone(), closing.clone()));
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
        greeter: greeter.clone(),
        sources: sources.clone(),
        stores: stores.clone(),
        peers: peers.clone(),
        shelf: shelf.clone(),
        closing: closing.clone(),
    };
    let ports = Ports {
        grpc: Routes::new(&reader, Copies::new(reader.clone(), sources.clone()), status.health.clone()),
        http: Arc::new(site),
        redis: reader,
        control: Arc::new(controlled),
        settings: settings.clone(),
        budget: budget.clone(),
        closing: closing.clone(),
        connections: connections.clone(),
    };
    let mut tasks = JoinSet::new();
    serve::listen(ports, options.listen, options.port, &mut tasks)
        .map_err(|(address, cause)| StartError::Listen { address, cause })?;
    let address = SocketAddr::new(options.listen, options.port);
    tracing::info!(node = options.ordinal, %address, "listening");

    tasks.spawn(plans::run(fenced, stores.clone(), peers.control.clone()));
    tasks.spawn(reload::run(settings.clone(), peers.control.clone(), shelf.clone()));
    tasks.spawn(greeter.run());
    tasks.spawn(samples.clone().run());
    tasks.spawn(budget.shed());
    tasks.spawn(lockstep_shelf::keep_indexes(shelf.clone()));
    tasks.spawn(lockstep_shelf::scrub(shelf.clone()));
    let fetcher = Arc::new(Fetcher {
        stores,
        shelf,
        peers,
        sources,
        troubles,
        metrics,
        lanes: Default::default(),
        news: Default::default(),
        sweeper: Default::default(),
        sweep_due: Default::default(),
    });
    tasks.spawn(shares::run(fetcher.clone(), status.clone(), warming));
    tasks.spawn(sweep::run(fetcher));
    tokio::select! {
        () = stop => {}
        // These tasks never end. A node that has lost one must be restarted, not limp on.
        Some(Err(error)) = tasks.join_next() => std::panic::resume_unwind(error.into_panic()),
    }

    tracing::info!(node = options.ordinal, "stopping");
    status.stopping.cancel();
    status.publish_readiness().await;
    let drained = tokio::time::sleep(Duration::from_secs(settings.config().drain_seconds));
    let _ = tokio::join!(drained, tokio::time::timeout(LAST_REQUESTS, samples.save(|_| true)));
    tasks.shutdown().await;
    closing.cancel();
    connections.close();
    let _ = tokio::time::timeout(LAST_REQUESTS, connections.wait()).await;
    Ok(())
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
