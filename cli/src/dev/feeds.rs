//! The operator's part for StoreFeeds, with a child process in place of each Job.
//!
//! It reads and writes the followed folder as the commands do.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use kube::ResourceExt;
use lockstep_operator::resources::{ConditionType, FEED_LABEL, StoreFeed, StoreFeedStatus};
use lockstep_operator::{Action, Needed, Run, RunState, Step, Task, World, step};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tempfile::NamedTempFile;
use tokio::process::Child;
use tokio::sync::watch;

use super::folder::{Feeds, replace_file};
use super::nodes::Program;
use super::remote::Remote;

const POLL: Duration = Duration::from_millis(200);

/// What the API server would keep.
#[derive(Serialize, Deserialize)]
struct Saved {
    uid: String,
    #[serde(flatten)]
    status: StoreFeedStatus,
}

#[derive(Default)]
struct Follower {
    /// With its process, and the files for its report and its log.
    run: Option<(Run, Child, [NamedTempFile; 2])>,
    shown: Vec<String>,
}

/// `port` tells this cluster from another that follows the folder, and that runs its feeds.
pub async fn follow(
    program: Program,
    folder: PathBuf,
    port: u16,
    mut wanted: watch::Receiver<Feeds>,
) -> Result<()> {
    let (mut followers, mut remote) = (BTreeMap::<String, Follower>::new(), None);
    loop {
        let feeds = wanted.borrow_and_update().clone();
        if feeds.is_empty() && followers.is_empty() {
            wanted.changed().await?;
            continue;
        }
        tokio::time::sleep(POLL).await;
        remote = remote.or_else(|| Remote::open(&folder).ok());
        let Some(remote) = remote.as_ref().filter(|it| it.run().is_ok_and(|run| run.port == port)) else {
            continue;
        };
        for (name, _) in followers.extract_if(.., |name, _| !feeds.contains_key(name)) {
            forget(remote, &name).unwrap_or_else(|error| eprintln!("feed {name}: {error:#}"));
        }
        for (name, feed) in feeds {
            let follower = followers.entry(name.clone()).or_default();
            let lines =
                follower.pass(&program, remote, feed).unwrap_or_else(|error| vec![format!("{error:#}")]);
            lines
                .iter()
                .filter(|line| !follower.shown.contains(line))
                .for_each(|line| println!("feed {name}: {line}"));
            follower.shown = lines;
        }
    }
}

fn status_file(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!(".{name}.feed"))
}

/// As Kubernetes deletes what a feed owns.
fn forget(remote: &Remote, name: &str) -> Result<()> {
    // There is none if the feed never had a pass.
    fs::remove_file(status_file(&remote.path, name)).ok();
    let mut owned =
        remote.versions()?.into_iter().filter(|it| it.labels().get(FEED_LABEL).is_some_and(|it| it == name));
    owned.try_for_each(|version| remote.delete(&version.name_any(), None))
}

impl Follower {
    /// Gives the lines that say where the feed stands.
    fn pass(&mut self, program: &Program, remote: &Remote, mut feed: StoreFeed) -> Result<Vec<String>> {
        let (path, name, store) =
            (status_file(&remote.path, &feed.name_any()), feed.owned_name(), feed.store());
        let saved: Option<Saved> = fs::read(&path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let (uid, status) = saved.map(|it| (it.uid, it.status)).unzip();
        // Never one that its file gives: with that of a cluster's feed, it would prune that feed's folders.
        let uid = uid.unwrap_or_else(|| format!("{:08x}", fastrand::u32(..)));
        (feed.metadata.uid, feed.status) = (Some(uid.clone()), status);
        let (versions, stores) = (remote.versions()?, remote.stores()?);
        let version = versions.iter().find(|version| version.name_any() == name);
        let is_own = version.is_none_or(|it| it.labels().get(FEED_LABEL) == Some(&feed.name_any()));
        ensure!(
            is_own,
            "StoreVersion {name} exists and is not this feed's; delete it, or give the feed another name"
        );
        let rivals = versions.iter().filter(|it| it.store() == store && it.spec.channel.is_none());
        let record =
            stores.iter().find(|it| it.spec.store == store).map(|it| it.spec.record()).transpose()?;
        // Until the store's first pass, its history and its bars are not known.
        if record.is_none() && rivals.clone().next().is_some() {
            return Ok(self.shown.clone());
        }
        let (record, now) =
            (record.unwrap_or_default(), Timestamp::from_second(Timestamp::now().as_second())?);
        let (run, highest_version) =
            (self.look()?, rivals.filter(|it| it.name_any() != name).map(|it| it.spec.version).max());
        let world = World { now, run, version, highest_version, record: &record };
        let (Step { status, version: wanted, action, .. }, upheld) = (step(&feed, world), world.upheld());

        if feed.status.as_ref() != Some(&status) {
            replace_file(&path, format!("{:#}\n", json!(Saved { uid, status: status.clone() })).as_bytes())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let lines = lines(&status, feed.status.as_ref());
        feed.status = Some(status);
        if let Some(wanted) = wanted {
            remote.write(&name, version, &json!(wanted))?;
        }
        match action {
            Action::Wait => {}
            Action::Clear => self.run = None,
            Action::Start { number, revision } => {
                let task = Task::new(&feed, number, (&record, upheld), &Needed::by(&versions, &stores)?);
                let [report, log] = [NamedTempFile::new()?, NamedTempFile::new()?];
                let mut command = program.command()?;
                command
                    .args(["feed-run", "--exit-with-stdin", &json!(task).to_string(), "--report"])
                    .arg(report.path());
                let child = command.stderr(log.reopen()?).spawn().context("cannot start a run")?;
                self.run = Some((
                    Run { number, revision, started: now, state: RunState::Running },
                    child,
                    [report, log],
                ));
            }
        }
        Ok(lines)
    }

    fn look(&mut self) -> Result<Option<&Run>> {
        let Some((run, child, [report, log])) = &mut self.run else { return Ok(None) };
        if let Some(end) = child.try_wait()?.filter(|_| run.state == RunState::Running) {
            let log = fs::read_to_string(log)?;
            let lost =
                format!("the run was ended ({end}): {}", log.lines().last().unwrap_or("it left no message"));
            run.state =
                serde_json::from_slice(&fs::read(report)?).map_or(RunState::Lost(lost), RunState::Reported);
            log.lines()
                .filter(|line| line.starts_with("note: ") || line.starts_with("bad rows"))
                .for_each(|line| println!("{line}"));
        }
        Ok(Some(run))
    }
}

fn lines(status: &StoreFeedStatus, before: Option<&StoreFeedStatus>) -> Vec<String> {
    let conditions =
        [status.conditions.get(ConditionType::Ready), status.conditions.holding(ConditionType::Stale)];
    let mut lines: Vec<_> =
        conditions.into_iter().flatten().map(|it| format!("{}: {}", it.reason, it.message)).collect();
    let failure = status
        .last_failure
        .as_ref()
        .filter(|&it| before.is_none_or(|before| before.last_failure.as_ref() != Some(it)));
    let unsaid = failure.filter(|it| lines.iter().all(|line| !line.ends_with(&it.cause)));
    lines.extend(unsaid.map(|it| it.cause.clone()));
    lines
}
