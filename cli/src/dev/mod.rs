//! `lockstep dev`: real nodes and the real rollout code on one machine, following a folder of files.

pub mod coordinator;
mod feeds;
mod folder;
mod lines;
pub mod nodes;
mod refusals;
pub mod remote;
mod reports;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use lockstep_control::config::{DEFAULT_PORT, HTTP_PORT_OFFSET, REDIS_PORT_OFFSET};
use lockstep_control::{Config, Control};
use lockstep_operator::resources::{DeletionPolicy, StoreVersion};
use lockstep_rollout::Wish;
use tokio::sync::watch;
use tokio::task::JoinSet;

use self::coordinator::Coordinator;
use self::folder::{Folder, Wishes};
use self::nodes::{Cluster, Program};
use self::refusals::Refusals;
use self::reports::{Reporter, Signpost};
use crate::names::check_store_or_table;
use crate::signals::until_stopped;

const FOLDER_POLL: Duration = Duration::from_millis(25);
const REMOVAL_RETRY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder whose StoreVersion and StoreFeed files (.yaml, .yml, .json) are followed, whatever their cluster
    folder: PathBuf,

    /// How many nodes to run
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=32))]
    nodes: u16,

    /// Node N listens on loopback: gRPC on PORT + 10·N, then HTTP, Redis and control; 0 finds free ports
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(..=65_000))]
    port: u16,

    /// Keep the nodes' volumes here between runs [default: a temporary folder]
    #[arg(long, value_name = "FOLDER")]
    data: Option<PathBuf>,

    /// The store or STORE/TABLE that every Redis key belongs to, whole [default: none, and a key is STORE:KEY]
    #[arg(long, value_name = "STORE")]
    default_store: Option<String>,

    /// A store or table whose Redis keys are STORE:KEY although there is a default store; repeat it for more
    #[arg(long, value_name = "STORE", requires = "default_store")]
    prefixed_store: Vec<String>,

    /// Answer HTTP requests for this host name too, beside localhost and IP addresses
    #[arg(long, value_name = "NAME", value_parser = host_name)]
    allow_host: Vec<String>,

    /// Let web pages of this origin read over HTTP, such as http://localhost:3000
    #[arg(long, value_name = "ORIGIN")]
    allow_origin: Vec<String>,

    /// Coordinate nodes that someone else started, as tests that kill them do
    #[arg(long, hide = true, requires = "data")]
    attach: bool,

    /// Stop when standard input closes, so as not to outlive the parent process
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

fn host_name(text: &str) -> Result<String> {
    let is_name =
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    ensure!(is_name, "give one name with no scheme or port, such as host.docker.internal");
    Ok(text.into())
}

pub async fn run(program: Program, arguments: Arguments) -> Result<()> {
    arguments.default_store.as_deref().map_or(Ok(()), check_store_or_table).context("--default-store")?;
    arguments
        .prefixed_store
        .iter()
        .try_for_each(|name| check_store_or_table(name))
        .context("--prefixed-store")?;
    let folder = Folder::open(&arguments.folder)?;
    let scratch;
    let data = match &arguments.data {
        Some(data) => data,
        None => {
            scratch = tempfile::Builder::new().prefix("lockstep-dev-").tempdir()?;
            scratch.path()
        }
    };
    let mut cluster = Cluster::open(program, data, arguments.nodes, arguments.port)?;
    reports::clear(&cluster.data)?;
    let work = async {
        if !arguments.attach {
            let config = Config {
                default_store: arguments.default_store.clone(),
                prefixed_stores: arguments.prefixed_store.clone(),
                allowed_hosts: Some(arguments.allow_host.clone()),
                allowed_origins: arguments.allow_origin.clone(),
                ..Config::default()
            };
            cluster.start_nodes(config).await?;
        }
        let mut signpost = Signpost::put_up(&folder.path, &cluster);
        let (nodes, port) = (cluster.size, cluster.port);
        let redis_port = port + REDIS_PORT_OFFSET;
        println!("{nodes} nodes run. Node 0 has gRPC on 127.0.0.1:{port} and Redis on port {redis_port}.");
        println!("Its web page is at http://127.0.0.1:{}/", port + HTTP_PORT_OFFSET);
        println!("Following {}. Press Ctrl-C to stop.", arguments.folder.display());
        follow(folder, &mut signpost, &mut cluster).await
    };
    let result = until_stopped(arguments.exit_with_stdin, work).await;
    cluster.stop().await;
    result.map(drop)
}

async fn follow(mut folder: Folder, signpost: &mut Signpost, cluster: &mut Cluster) -> Result<()> {
    let mut stores: BTreeMap<String, watch::Sender<Wishes>> = BTreeMap::new();
    let mut tasks = JoinSet::new();
    tasks.spawn(keep_introducing(cluster.control.clone()));
    let (feeds, wanted) = watch::channel(Default::default());
    tasks.spawn(feeds::follow(cluster.program.clone(), folder.path.clone(), cluster.port, wanted));
    let mut names = Coordinator::stored(cluster)?;
    folder.read()?;
    loop {
        feeds.send_if_modified(|known| std::mem::replace(known, folder.feeds()) != *known);
        let mut specs = folder.wishes();
        names.extend(specs.keys().cloned());
        for name in &names {
            let specs = specs.remove(name).unwrap_or_default();
            if let Some(sender) = stores.get(name) {
                sender.send_if_modified(|known| std::mem::replace(known, specs) != *known);
            } else {
                let (sender, receiver) = watch::channel(specs);
                let coordinator = Coordinator::open(cluster, name)?;
                // Nodes that outlive this process still have what served, even if the record is lost.
                let starts_afresh = cluster.owns_nodes() && !coordinator.is_serving();
                let refusals = Refusals::open(&folder.path, name, starts_afresh);
                let reporter = Reporter::new(&cluster.data, name);
                tasks.spawn(follow_store(coordinator, refusals, reporter, folder.path.clone(), receiver));
                stores.insert(name.clone(), sender);
            }
        }
        tend_until_changed(&mut folder, signpost, cluster, &mut tasks).await?;
    }
}

/// Looks after the nodes and the signpost until the folder has changed.
async fn tend_until_changed(
    folder: &mut Folder,
    signpost: &mut Signpost,
    cluster: &mut Cluster,
    tasks: &mut JoinSet<Result<()>>,
) -> Result<()> {
    let mut is_lost = false;
    loop {
        if let Some(ended) = tasks.try_join_next() {
            ended.context("a store's coordinator stopped")??;
        }
        cluster.restart_ended_nodes()?;
        tokio::time::sleep(FOLDER_POLL).await;
        signpost.restore();
        let read = folder.read();
        match (std::mem::replace(&mut is_lost, read.is_err()), read) {
            (false, Err(error)) => eprintln!("{error:#}; what it last had still holds"),
            (_, Ok(true)) => return Ok(()),
            _ => {}
        }
    }
}

/// A node whose volume was emptied needs the addresses of its peers again.
async fn keep_introducing(control: Control) -> Result<()> {
    loop {
        let pause_ms = if control.push_addresses().await { 2_000 } else { 100 };
        tokio::time::sleep(Duration::from_millis(pause_ms)).await;
    }
}

async fn follow_store(
    mut coordinator: Coordinator,
    mut refusals: Refusals,
    mut reporter: Reporter,
    followed: PathBuf,
    mut specs: watch::Receiver<Wishes>,
) -> Result<()> {
    let mut shown = Vec::new();
    let mut policy = DeletionPolicy::Retain;
    loop {
        let (wishes, versions): (Vec<Wish>, Vec<StoreVersion>) =
            specs.borrow_and_update().iter().cloned().unzip();
        policy =
            DeletionPolicy::of_store(versions.iter().map(|it| &it.spec), Timestamp::now()).unwrap_or(policy);
        if wishes.is_empty() && policy == DeletionPolicy::Delete {
            if !coordinator.remove().await? {
                tokio::time::sleep(REMOVAL_RETRY).await;
                continue;
            }
            reporter.withdraw();
            folder::forget_bars(&followed, coordinator.store());
            println!("{}: removed", coordinator.store());
            specs.changed().await?;
            continue;
        }
        let outcome = refusals.pass(&mut coordinator, &wishes).await?;
        let line = |(wish, verdict)| lines::describe(coordinator.store(), wish, verdict, &outcome);
        let lines: Vec<String> = wishes.iter().zip(&outcome.verdicts).flat_map(line).collect();
        lines.iter().filter(|line| !shown.contains(*line)).for_each(|line| println!("{line}"));
        shown = lines;
        if let Err(error) = reporter.report(versions, policy, &outcome) {
            eprintln!("cannot write the status of {}: {error}", coordinator.store());
        }
        tokio::select! {
            changed = specs.changed() => changed?,
            () = tokio::time::sleep(Duration::from_millis(outcome.again_in_ms)) => {}
        }
    }
}
