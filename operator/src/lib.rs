//! The Kubernetes resources and their controllers.
//!
//! `cluster` turns a StoreCluster into pods. `store` gives one store's StoreVersions to the rollout code,
//! and keeps its record in a `Store`. `feed` runs a StoreFeed's Jobs and writes its StoreVersion. All stand on
//! `context` and `owned`, which know none of them. `tenure` says
//! whose StoreVersions count, and `status` is the one place that writes conditions and Events.

mod cache;
mod cluster;
mod context;
mod definitions;
mod feed;
mod lease;
mod member;
mod monitor;
mod needed;
mod owned;
mod queue;
pub mod resources;
mod seen;
mod status;
mod store;
mod tenancy;
mod tenure;
mod term;

use std::net::SocketAddr;
use std::sync::Arc;

use kube::Client;

use crate::context::Context;
pub use crate::definitions::definitions;
pub use crate::feed::step::{Action, Step, step};
pub use crate::feed::task::{Finding, Pruning, RunReport, Task, Unwanted};
pub use crate::feed::world::{Run, RunState, World};
use crate::lease::Election;
use crate::monitor::Monitor;
pub use crate::needed::Needed;
pub use crate::owned::pod_template::pod_template;
pub use crate::store::verdicts::fill_statuses;
pub use crate::tenancy::{Exclusion, Tenancy};

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The image that nodes run, unless their StoreCluster names another
    #[arg(long)]
    pub node_image: String,

    /// The pull policy for --node-image
    #[arg(long, value_parser = ["Always", "IfNotPresent", "Never"])]
    pub node_image_pull_policy: Option<String>,

    /// Where the operator keeps its Lease and the clusters' certificate authorities
    #[arg(long, env = "POD_NAMESPACE")]
    pub namespace: String,

    /// Watch only this namespace; may be repeated [default: all]
    #[arg(long, value_name = "NAMESPACE", value_delimiter = ',')]
    pub watch: Vec<String>,

    /// The Lease that replicas take turns on
    #[arg(long, default_value = "lockstep-operator")]
    pub lease: String,

    /// This replica's name in the Lease
    #[arg(long, env = "POD_NAME")]
    pub identity: String,

    /// How long a cluster's certificate authority is valid; it is renewed half way
    #[arg(long, default_value_t = 730, value_parser = clap::value_parser!(u64).range(1..=36_500))]
    pub authority_days: u64,
}

/// Why a pass ends early.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Kubernetes(#[from] kube::Error),
    #[error(transparent)]
    Certificate(#[from] lockstep_control::CertificateError),
    /// The user must act. After any other error, the pass is tried again.
    #[error("{}", .0.message)]
    Stalled(status::Standing),
    #[error("the pass did not end in time")]
    TimedOut,
    #[error("another store of the tenant took the disk first")]
    Outrun,
}

impl Error {
    /// Whether someone else wrote first, which the next pass settles.
    pub(crate) fn is_race(&self) -> bool {
        matches!(self, Self::Outrun)
            || matches!(self, Self::Kubernetes(kube::Error::Api(status)) if matches!(status.code, 404 | 409))
    }
}

/// Runs the controllers whenever this process leads, until `stop` ends. `listen` is for probes and metrics.
///
/// # Errors
/// Only if it cannot listen. Trouble with the API server is logged and retried.
pub async fn run(
    client: Client,
    options: Options,
    listen: SocketAddr,
    stop: impl Future<Output = ()>,
) -> std::io::Result<()> {
    let monitor = Arc::new(Monitor::default());
    let mut election = Election::new(client.clone(), &options.namespace, &options.lease, &options.identity);
    let terms = async {
        loop {
            election.win(|| monitor.note_ready()).await;
            tracing::info!(identity = options.identity, "leading");
            // Nothing in memory outlives a term: another leader may have changed anything since.
            let context = Arc::new(Context::new(client.clone(), options.clone()));
            monitor.lead(&context);
            tokio::select! {
                () = term::run(&context) => {}
                () = election.hold() => tracing::warn!("lost the lead"),
            }
        }
    };
    tokio::select! {
        () = terms => {}
        () = stop => {}
        failure = monitor.serve(listen) => failure?,
    }
    election.resign().await;
    Ok(())
}
