//! `lockstep prune`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use indicatif::HumanBytes;
use lockstep_builder::{ABANDONED_MILLIS, Fate, InUse, Pruning, Stored, plan_prune};
use lockstep_storage::{Access, Location, redact};

use crate::cluster::{DEV_FOLDER_VARIABLE, in_use};

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder that holds the versions of a store or of one table, such as s3://datasets/recs
    url: String,

    /// How many stay of the newest versions, and of the newest that have served with different data; those that a
    /// cluster needs stay too, and 0 leaves only them
    #[arg(long, value_name = "N")]
    keep: usize,

    /// Delete; without it, only list
    #[arg(long)]
    yes: bool,

    /// No build is running, so delete what unfinished ones left now, and not after a week
    #[arg(long)]
    unfinished: bool,

    /// The kubeconfig context of each Kubernetes cluster that uses these versions [default: the current one]
    #[arg(long = "context", value_name = "CONTEXT")]
    contexts: Vec<String>,

    /// The namespace of these versions' store, if you may not ask all
    #[arg(short, long)]
    namespace: Option<String>,

    /// No cluster uses these versions, so ask none
    #[arg(long, conflicts_with_all = ["contexts", "namespace"])]
    no_cluster: bool,

    /// Also keep what the `lockstep dev` that follows this folder needs; Kubernetes is still asked
    #[arg(long, value_name = "FOLDER", env = DEV_FOLDER_VARIABLE)]
    dev_folder: Option<PathBuf>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    ensure!(
        arguments.keep > 0 || !arguments.no_cluster,
        "--keep 0 with --no-cluster would delete every version; keep at least 1, or ask a cluster"
    );
    let mut contexts: Vec<_> = arguments.contexts.iter().cloned().map(Some).collect();
    if contexts.is_empty() && !arguments.no_cluster {
        contexts.push(None);
    }
    let mut in_use = InUse::default();
    let folder = Location::parse(&arguments.url)?;
    for context in contexts {
        let asked =
            in_use::add_kubernetes(&mut in_use, context, arguments.namespace.as_deref(), &folder).await;
        asked.context("cannot learn which versions are in use (a tenant gives --namespace; --no-cluster says that none is)")?;
    }
    if let Some(followed) = &arguments.dev_folder {
        in_use::add_dev(&mut in_use, followed)?;
    }
    crate::data::blocking(move || prune(&arguments, &in_use)).await
}

fn prune(arguments: &Arguments, in_use: &InUse) -> anyhow::Result<()> {
    let now = jiff::Timestamp::now().as_millisecond();
    let idle_since = if arguments.unfinished { i64::MAX } else { now - ABANDONED_MILLIS };
    let Pruning { folders: versions, unlisted_uploads } =
        plan_prune((&arguments.url, ""), &Access::from_env(), arguments.keep, in_use, idle_since)?;
    ensure!(!versions.is_empty(), "no folder directly below {} holds a version", redact(&arguments.url));
    let width = versions.iter().map(|version| version.name.chars().count()).max().unwrap_or(0);
    for version in &versions {
        let fate = match version.fate {
            Fate::Recent => "keep    recent",
            Fate::InUse => "keep    in use",
            Fate::Proven => "keep    has served",
            Fate::Unfinished => "keep    unfinished",
            Fate::Old => "delete  old",
            Fate::Abandoned if arguments.unfinished => "delete  unfinished",
            Fate::Abandoned => "delete  unfinished for a week",
        };
        let leftovers = match version.doomed_count() {
            count @ 1.. if !version.fate.is_deleted() => {
                format!("; delete what other builds left ({count})")
            }
            _ => String::new(),
        };
        let size = HumanBytes(version.bytes).to_string();
        writeln!(io::stdout(), "{:width$}  {size:>11}  {fate}{leftovers}", version.name)?;
    }
    let size = HumanBytes(versions.iter().map(Stored::doomed_bytes).sum());
    if arguments.yes {
        versions.iter().try_for_each(Stored::prune)?;
        eprintln!("deleted {size}");
    } else if versions.iter().any(|version| version.doomed_count() > 0) {
        eprintln!("nothing was deleted; --yes deletes {size}");
    }
    if let Some(error) = unlisted_uploads {
        let message =
            format!("cannot look for unfinished uploads, which takes s3:ListBucketMultipartUploads: {error}");
        ensure!(!arguments.unfinished, message);
        eprintln!("{message}");
    }
    Ok(())
}
