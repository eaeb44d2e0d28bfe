//! `lockstep operator`

use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;

use super::proxy;
use crate::addresses::everywhere;
use crate::signals::stop_requested;

#[derive(clap::Args)]
pub struct Arguments {
    /// The image that nodes run, unless their StoreCluster names another
    #[arg(long)]
    node_image: String,

    /// The pull policy for --node-image
    #[arg(long, value_parser = ["Always", "IfNotPresent", "Never"])]
    node_image_pull_policy: Option<String>,

    /// Where the operator keeps its Lease and the clusters' certificate authorities
    #[arg(long, env = "POD_NAMESPACE")]
    namespace: String,

    /// Watch only this namespace; may be repeated [default: all]
    #[arg(long, value_name = "NAMESPACE", value_delimiter = ',')]
    watch: Vec<String>,

    /// The Lease that replicas take turns on
    #[arg(long, default_value = "lockstep-operator")]
    lease: String,

    /// This replica's name in the Lease
    #[arg(long, env = "POD_NAME")]
    identity: String,

    /// How long a cluster's certificate authority is valid; it is renewed half way
    #[arg(long, default_value_t = 730, value_parser = clap::value_parser!(u64).range(1..=36_500))]
    authority_days: u64,

    /// Serves /healthz, /readyz and /metrics [default: port 8080 of every address]
    #[arg(long)]
    listen: Option<SocketAddr>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let options = lockstep_operator::Options {
        authority_lifetime: Duration::from_secs(arguments.authority_days * 86_400),
        namespace: arguments.namespace,
        watch: arguments.watch,
        lease: arguments.lease,
        identity: arguments.identity,
        node_image: arguments.node_image,
        node_image_pull_policy: arguments.node_image_pull_policy,
        listen: arguments.listen.unwrap_or_else(|| SocketAddr::new(everywhere(None), 8080)),
    };
    let mut config = proxy::as_kubectl(kube::Config::infer().await.context("cannot find the API server")?);
    config.connect_timeout = Some(Duration::from_secs(5));
    lockstep_operator::run(config.try_into()?, options, stop_requested()?).await?;
    Ok(ExitCode::SUCCESS)
}
