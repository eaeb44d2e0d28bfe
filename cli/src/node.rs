//! `lockstep node`.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use lockstep_control::config::DEFAULT_PORT;
use lockstep_node::Options;
use lockstep_rollout::MAX_NODES;

use crate::addresses::everywhere;
use crate::signals::stop_requested;

#[derive(clap::Args)]
pub struct Arguments {
    /// The node's number in its cluster [default: the end of --pod-name]
    #[arg(long, required_unless_present = "pod_name")]
    ordinal: Option<u16>,

    /// The pod's name, such as main-2
    #[arg(long, env = "POD_NAME")]
    pod_name: Option<String>,

    /// The folder for the node's files
    #[arg(long, value_name = "DIR")]
    data: PathBuf,

    /// The folder with the cluster's ca.crt, tls.crt and tls.key; reloaded when they change
    #[arg(long, value_name = "DIR")]
    credentials: PathBuf,

    /// The address to listen on [default: all]
    #[arg(long, value_name = "IP")]
    listen: Option<IpAddr>,

    /// The gRPC port; HTTP, Redis and control take the next three
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,

    /// Where peers and clients reach the node [default: --listen]
    #[arg(long, env = "POD_IP", value_name = "IP")]
    advertise: Option<IpAddr>,

    /// A peer's control address with {} for its ordinal, for when its last known address fails
    #[arg(long, value_name = "HOST:PORT")]
    peers: Option<String>,

    /// A JSON file with sources, rates and limits; reloaded when it changes
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Fetch from any URL, with the credentials of the environment
    #[arg(long, hide = true)]
    any_source: bool,

    /// Stop when standard input closes, so as not to outlive the parent process
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let from_name = || arguments.pod_name.as_ref()?.rsplit('-').next()?.parse().ok();
    let ordinal =
        arguments.ordinal.or_else(from_name).context("the pod's name ends in no number; give --ordinal")?;
    ensure!(ordinal < MAX_NODES, "a cluster has at most {MAX_NODES} nodes, so there is no node {ordinal}");
    let options = Options {
        ordinal,
        data: arguments.data,
        listen: arguments.listen.unwrap_or_else(|| everywhere(arguments.advertise)),
        port: arguments.port,
        // A node on one address is reached there, also within a pod that sets POD_IP.
        advertise: arguments.advertise.filter(|_| !arguments.listen.is_some_and(|host| host.is_loopback())),
        credentials: arguments.credentials,
        peer_pattern: arguments.peers,
        config: arguments.config,
        any_source: arguments.any_source,
    };
    lockstep_node::run(options, stop_requested(arguments.exit_with_stdin)?).await?;
    Ok(())
}
