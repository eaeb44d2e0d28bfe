//! `lockstep operator`

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;

use super::proxy;
use crate::addresses::everywhere;
use crate::signals::stop_requested;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    options: lockstep_operator::Options,

    /// Serves /healthz, /readyz and /metrics [default: port 8080 of every address]
    #[arg(long)]
    listen: Option<SocketAddr>,
}

pub async fn run(Arguments { options, listen }: Arguments) -> anyhow::Result<()> {
    let listen = listen.unwrap_or_else(|| SocketAddr::new(everywhere(None), 8080));
    lockstep_storage::choose_tls_provider();
    let mut config = proxy::as_kubectl(kube::Config::infer().await.context("cannot find the API server")?);
    config.connect_timeout = Some(Duration::from_secs(5));
    lockstep_operator::run(config.try_into()?, options, listen, stop_requested(false)?).await?;
    Ok(())
}
