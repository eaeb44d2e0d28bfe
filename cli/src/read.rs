//! `lockstep get` and `lockstep dump`: from a cluster, or straight from a version.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use lockstep_client::{Client, Store};

use crate::data;

/// Where `lockstep dev` listens.
const DEFAULT_ENDPOINT: &str = "127.0.0.1:7400";

#[derive(clap::Args)]
#[command(
    override_usage = "lockstep get [OPTIONS] <STORE> <KEY>...\n       lockstep get --from <URL> <KEY>..."
)]
pub struct Get {
    /// The store, then the keys; with --from, the keys alone
    #[arg(required = true, value_name = "KEY")]
    words: Vec<OsString>,

    /// Read a version's folder instead of a cluster
    #[arg(long, value_name = "URL", conflicts_with_all = ["endpoint", "version", "ca_file"])]
    from: Option<String>,

    #[command(flatten)]
    cluster: Cluster,
}

#[derive(clap::Args)]
pub struct Dump {
    /// A version's folder; with --endpoint, a store
    #[arg(value_name = "URL|STORE")]
    what: String,

    #[command(flatten)]
    cluster: Cluster,
}

#[derive(clap::Args)]
struct Cluster {
    /// The gRPC port of the cluster's Service, or of any node
    #[arg(long, value_name = "HOST:PORT")]
    endpoint: Option<String>,

    /// Read this version, held or retained, instead of the one that serves
    #[arg(long, value_name = "N")]
    version: Option<i64>,

    /// The token, if the cluster asks for one
    #[arg(long, env = "LOCKSTEP_TOKEN", hide_env_values = true)]
    token: Option<String>,

    /// Use TLS, trusting the certificates in this file
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Cluster {
    async fn open(&self, endpoint: &str, store: &str) -> anyhow::Result<Store> {
        // A terminal is seldom on the pods' network.
        let mut builder = Client::builder(endpoint).direct(false).timeout(Duration::from_secs(15));
        if let Some(token) = &self.token {
            builder = builder.token(token);
        }
        if let Some(path) = &self.ca_file {
            let pem =
                std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
            builder = builder.ca_certificate(pem);
        }
        let store = builder.connect().await?.store(store);
        Ok(self.version.into_iter().fold(store, Store::version))
    }
}

pub async fn get(Get { words, from, cluster }: Get) -> anyhow::Result<ExitCode> {
    let mut keys: Vec<Vec<u8>> = words.into_iter().map(OsString::into_encoded_bytes).collect();
    if let Some(url) = from {
        return data::get::from_version(url, keys).await;
    }
    let store = String::from_utf8_lossy(&keys.remove(0)).into_owned();
    if keys.is_empty() {
        bail!("give a store and at least one key: lockstep get STORE KEY...");
    }
    let endpoint = cluster.endpoint.as_deref().unwrap_or(DEFAULT_ENDPOINT);
    let batch = cluster.open(endpoint, &store).await?.batch_get(&keys).await?;
    Ok(data::get::print_values(&keys, batch.values.iter())?)
}

pub async fn dump(Dump { what, cluster }: Dump) -> anyhow::Result<ExitCode> {
    let Some(endpoint) = &cluster.endpoint else {
        if cluster.version.is_some() || cluster.ca_file.is_some() {
            bail!("--version and --ca-file are for a cluster: give --endpoint too");
        }
        return data::dump::from_version(what).await;
    };
    let (mut scan, mut lines) = (cluster.open(endpoint, &what).await?.scan(), Vec::new());
    while let Some(page) = scan.next_page().await? {
        lines.clear();
        page.records.iter().try_for_each(|(key, value)| data::dump::write_record(&mut lines, key, value))?;
        io::stdout().write_all(&lines)?;
    }
    Ok(ExitCode::SUCCESS)
}
