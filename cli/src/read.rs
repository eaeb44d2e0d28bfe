//! `lockstep get` and `lockstep dump`: from a cluster, or straight from a version.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use lockstep_client::{Builder, Client, ErrorKind, Store};
use lockstep_control::config::DEFAULT_PORT;
use lockstep_format::split_name;
use lockstep_operator::resources::check_channel_name;
use tokio::net::TcpStream;

use crate::cluster::{DEV_FOLDER_VARIABLE, Target};
use crate::data;
use crate::kube::Scope;

/// Where `lockstep dev` listens.
const DEFAULT_ENDPOINT: &str = "127.0.0.1:7400";

#[derive(clap::Args)]
#[command(
    override_usage = "lockstep get [OPTIONS] <STORE> <KEY>...\n       lockstep get --from <URL> <KEY>..."
)]
pub struct Get {
    /// The store, or a table as STORE/TABLE, then the keys; with --from, the keys alone
    #[arg(required = true, value_name = "KEY")]
    words: Vec<OsString>,

    /// Read a version's folder instead of a cluster
    #[arg(long, value_name = "URL", conflicts_with_all = ["endpoint", "version", "channel", "ca_file", "Scope"])]
    from: Option<String>,

    #[command(flatten)]
    cluster: Cluster,
}

#[derive(clap::Args)]
pub struct Dump {
    /// A version's folder; with --endpoint or --namespace, a store, or a table as STORE/TABLE
    #[arg(value_name = "URL|STORE")]
    what: String,

    #[command(flatten)]
    cluster: Cluster,
}

#[derive(clap::Args)]
struct Cluster {
    /// The gRPC port of the cluster's Service, or of any node [default: `lockstep dev` if it runs, else a
    /// port forwarded from Kubernetes]
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "Scope")]
    endpoint: Option<String>,

    /// Read this version, held or retained, instead of the one that serves
    #[arg(long, value_name = "N")]
    version: Option<i64>,

    /// Read what this channel's readers get
    #[arg(long, value_name = "NAME", conflicts_with = "version", value_parser = channel_name)]
    channel: Option<String>,

    /// The token, if the cluster asks for one
    #[arg(long, env = "LOCKSTEP_TOKEN", hide_env_values = true)]
    token: Option<String>,

    /// Use TLS, trusting the certificates in this file
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,

    /// The name in the nodes' certificate [default: the endpoint's host, or CLUSTER.NAMESPACE.svc]
    #[arg(long, value_name = "NAME", requires = "ca_file")]
    server_name: Option<String>,

    #[command(flatten)]
    scope: Scope,
}

impl Cluster {
    async fn locate(&self, store: &str) -> anyhow::Result<Builder> {
        if let Some(endpoint) = &self.endpoint {
            Ok(Client::builder(endpoint))
        } else if self.scope.is_named() || dev_folder().is_some() {
            self.forward(store).await
        } else if TcpStream::connect(DEFAULT_ENDPOINT).await.is_ok() {
            eprintln!("reading from {DEFAULT_ENDPOINT}; give --namespace to read from Kubernetes");
            Ok(Client::builder(DEFAULT_ENDPOINT))
        } else {
            self.forward(store).await.with_context(|| {
                format!("no --endpoint is given, nothing listens on {DEFAULT_ENDPOINT}, and in Kubernetes")
            })
        }
    }

    async fn forward(&self, store: &str) -> anyhow::Result<Builder> {
        let session = Target { scope: self.scope.clone(), dev_folder: dev_folder() }.connect().await?;
        session.reach(&session.store(store).await?).await
    }

    async fn open(&self, name: &str) -> anyhow::Result<Store> {
        // A terminal is seldom on the pods' network.
        let mut builder =
            self.locate(split_name(name).0).await?.direct(false).timeout(Duration::from_secs(15));
        if let Some(name) = &self.server_name {
            builder = builder.server_name(name);
        }
        if let Some(token) = &self.token {
            builder = builder.token(token);
        }
        if let Some(path) = &self.ca_file {
            let pem =
                std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
            builder = builder.ca_certificate(pem);
        }
        let client = match builder.connect().await {
            Err(error) if error.kind() == ErrorKind::Unavailable && self.endpoint.is_some() => {
                bail!(
                    "{error}; --endpoint takes the gRPC port, which is {DEFAULT_PORT} unless it was changed"
                )
            }
            connected => connected?,
        };
        let store = self.channel.iter().fold(client.store(name), |store, channel| store.channel(channel));
        Ok(self.version.into_iter().fold(store, Store::version))
    }
}

fn channel_name(text: &str) -> Result<String, String> {
    check_channel_name(text).map(|()| text.into())
}

/// A pipeline that is rehearsed must not read the real cluster.
fn dev_folder() -> Option<PathBuf> {
    std::env::var_os(DEV_FOLDER_VARIABLE).filter(|folder| !folder.is_empty()).map(PathBuf::from)
}

pub async fn get(Get { words, from, cluster }: Get) -> anyhow::Result<ExitCode> {
    let mut keys: Vec<Vec<u8>> = words.into_iter().map(OsString::into_encoded_bytes).collect();
    if let Some(url) = from {
        return data::blocking(move || data::get::from_version(&url, &keys)).await;
    }
    let store = String::from_utf8_lossy(&keys.remove(0)).into_owned();
    if keys.is_empty() {
        bail!("give a store and at least one key: lockstep get STORE KEY...");
    }
    let batch = cluster.open(&store).await?.batch_get(&keys).await?;
    Ok(data::get::print_values(&keys, batch.values.iter())?)
}

pub async fn dump(Dump { what, cluster }: Dump) -> anyhow::Result<()> {
    if cluster.endpoint.is_none() && !cluster.scope.is_named() {
        if cluster.version.is_some() || cluster.channel.is_some() || cluster.ca_file.is_some() {
            bail!("--version, --channel and --ca-file are for a cluster: give --endpoint or --namespace too");
        }
        let may_be_store = !what.contains(':') && !Path::new(&what).exists();
        let dumped = data::blocking(move || data::dump::from_version(&what)).await;
        return dumped.map_err(|error| match may_be_store {
            true => anyhow!("{error:#}; to dump a store of a cluster, give --endpoint or --namespace"),
            false => error,
        });
    }
    let (mut scan, mut lines) = (cluster.open(&what).await?.scan(), Vec::new());
    while let Some(page) = scan.next_page().await? {
        lines.clear();
        page.records.iter().try_for_each(|(key, value)| data::dump::write_record(&mut lines, key, value))?;
        io::stdout().write_all(&lines)?;
    }
    Ok(())
}
