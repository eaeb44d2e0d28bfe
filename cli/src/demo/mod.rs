//! `lockstep demo`: the whole cycle on this machine, with every read checked.

mod readers;
mod words;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use lockstep_builder::{Options, build_records};
use lockstep_format::{FileKind, Manifest};
use lockstep_rollout::{Cause, Reason, State, Wish};

use self::readers::{BATCH_KEYS, Readers, Tally};
use self::words::Counts;
use crate::dev::coordinator::Coordinator;
use crate::dev::nodes::{Cluster, FREE_PORTS, Program};
use crate::signals::until_stopped;

const STORE: &str = "words";
const NODES: u16 = 3;
const STEP_LIMIT: Duration = Duration::from_secs(120);
/// How long the readers get with each state of the cluster.
const DWELL: Duration = Duration::from_millis(500);

pub async fn run(program: Program) -> Result<()> {
    let scratch = tempfile::Builder::new().prefix("lockstep-demo-").tempdir()?;
    let mut cluster = Cluster::open(program, &scratch.path().join("cluster"), NODES, FREE_PORTS)?;
    let tally = until_stopped(false, play(&mut cluster, &scratch.path().join("bucket"))).await;
    cluster.stop().await;
    let Tally { latencies, failed, wrong } = tally?.context("interrupted")?;

    let at = |share: f64| {
        latencies.get(((latencies.len() as f64 - 1.0) * share) as usize).copied().unwrap_or_default()
    };
    let batches = latencies.len();
    println!("\nRead {batches} batches of {BATCH_KEYS} keys meanwhile, from all nodes, with no retries");
    println!("  failed: {}", failed.len());
    println!("  wrong, mixed or out of order: {}", wrong.len());
    println!("  latency: median {:.2?}, p99 {:.2?}, slowest {:.2?}", at(0.5), at(0.99), at(1.0));
    if let Some(fault) = failed.iter().chain(&wrong).next() {
        bail!("a read went wrong: {fault}");
    }
    Ok(())
}

async fn play(cluster: &mut Cluster, bucket: &Path) -> Result<Tally> {
    let expected: BTreeMap<i64, Counts> = [1, 2].map(|version| (version, words::counts(version))).into();
    let wish = |version: i64| Wish::new(version, bucket.join(version.to_string()).display().to_string());
    for (&version, counts) in &expected {
        build(&wish(version), counts)?;
    }
    let manifest = build(&wish(3), &words::counts(3))?;
    let damaged = manifest.partitions()[0].data.name(0, FileKind::Data);
    flip_a_bit(&bucket.join("3").join(&damaged))?;
    println!("Flipped one bit in {damaged} of version 3");
    let shouted = words::counts(3).into_iter().map(|(word, count)| (word.to_uppercase(), count)).collect();
    build(&wish(4), &shouted)?;
    println!("Version 4 has sound files, but its words are in capitals. No version sets a check");

    cluster.start_nodes(Default::default()).await?;
    println!("\nStarted {NODES} node processes; each partition has 2 replicas");
    let mut coordinator = Coordinator::open(cluster, STORE)?;
    let (_, took) = serve(&mut coordinator, wish(1)).await?;
    println!("Version 1: fetched, verified and serving after {took:.1?}");
    let readers = Readers::start((0..NODES).map(|node| cluster.endpoint(node)), expected);
    tokio::time::sleep(DWELL).await;

    let (epoch, took) = serve(&mut coordinator, wish(2)).await?;
    println!("Version 2: fetched, verified and serving after {took:.1?}");
    dwell(&readers, epoch).await?;

    match apply(&mut coordinator, wish(3)).await? {
        Err(Cause { reason: Reason::ChecksumMismatch, message }) => println!("Version 3: refused. {message}"),
        other => bail!("the damaged version should have failed its checksum, but gave {other:?}"),
    }
    match apply(&mut coordinator, wish(4)).await? {
        Err(Cause { reason: Reason::CheckFailed, message }) => {
            println!("Version 4: refused, since {message}")
        }
        other => bail!("the version with other keys should have failed its check, but gave {other:?}"),
    }
    dwell(&readers, epoch).await?;

    fs::remove_dir_all(bucket)?;
    let (epoch, took) = serve(&mut coordinator, wish(1)).await?;
    println!("Version 1: rolled back after {took:.1?}, with object storage gone");
    dwell(&readers, epoch).await?;
    readers.stop().await
}

fn build(wish: &Wish, counts: &Counts) -> Result<Manifest> {
    let started = Instant::now();
    let manifest = build_records(&wish.url(), counts, &Options::default())?;
    let (words, kibibytes) = (manifest.records(), manifest.bytes() / 1024);
    let (number, took) = (wish.number, started.elapsed());
    println!("Built version {number} of a word count: {words} words, {kibibytes} KiB, in {took:.1?}");
    Ok(manifest)
}

fn flip_a_bit(path: &Path) -> Result<()> {
    let mut bytes = fs::read(path)?;
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    Ok(fs::write(path, bytes)?)
}

/// Gives the epoch in which the version serves, or why it was refused.
async fn apply(coordinator: &mut Coordinator, wish: Wish) -> Result<Result<u64, Cause>> {
    let started = Instant::now();
    loop {
        let mut outcome = coordinator.pass(std::slice::from_ref(&wish)).await?;
        match outcome.verdicts.remove(0).state {
            State::Ready => return Ok(Ok(outcome.record.plan.epoch)),
            State::Stalled(cause) => return Ok(Err(cause)),
            State::Reconciling(cause) => {
                ensure!(started.elapsed() < STEP_LIMIT, "gave up: {}", cause.message)
            }
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

async fn serve(coordinator: &mut Coordinator, wish: Wish) -> Result<(u64, Duration)> {
    let (started, number) = (Instant::now(), wish.number);
    match apply(coordinator, wish).await? {
        Ok(epoch) => Ok((epoch, started.elapsed())),
        Err(cause) => bail!("version {number} was refused: {}", cause.message),
    }
}

/// Also proves that the readers are at work, and see what the coordinator says that they should.
async fn dwell(readers: &Readers, epoch: u64) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < DWELL || readers.highest_epoch() != epoch {
        ensure!(started.elapsed() < STEP_LIMIT, "readers see epoch {}, not {epoch}", readers.highest_epoch());
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
