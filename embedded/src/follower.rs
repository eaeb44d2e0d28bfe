//! What every process does for its copy: listen to the cluster, and map the version that the record names.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use lockstep_client::{Error, ErrorKind, Origin, Store, internal};
use lockstep_proto::v1;
use lockstep_shelf::catch_sigbus;
use lockstep_shelf::threads::PROMPT;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::edition::{Edition, unix_ms};
use crate::folder::{Folder, POLL, Stamps};
use crate::options::Options;
use crate::record::{News, Record};
use crate::selection::Selection;
use crate::state::{Goal, State};

/// How long a new process waits for the cluster before it trusts the folder.
const MOMENT: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

pub fn backoff(failures: usize) -> Duration {
    (FIRST_BACKOFF * (1 << failures.min(8))).min(LONGEST_BACKOFF).mul_f64(0.75 + fastrand::f64() / 2.0)
}

pub struct Follower {
    pub folder: Folder,
    pub options: Options,
    pub selection: Arc<Selection>,
    /// Without a table.
    pub store: Store,
    pub state: ArcSwap<State>,
    /// Has the folder looked at before that is due.
    pub look_now: Notify,
    changes: watch::Sender<()>,
}

impl Follower {
    pub fn new(
        folder: Folder,
        options: Options,
        selection: Arc<Selection>,
        store: &Store,
        state: State,
    ) -> Self {
        let (store, state) = (store.table(""), ArcSwap::from_pointee(state));
        let (look_now, changes) = (Notify::new(), watch::Sender::new(()));
        Self { folder, options, selection, store, state, look_now, changes }
    }

    pub fn update(&self, change: impl Fn(&mut State)) {
        self.state.rcu(|before| {
            let mut state = State::clone(before);
            change(&mut state);
            state.conclude();
            if let Some(Edition { origin, confirmed_ms, .. }) = state.edition.as_deref() {
                let heard = state.news.iter().map(|news| (&news.lineup.digest, &state.confirmed_ms));
                let posted = state.contents.bulletin.confirmed_ms.iter().map(|(digest, ms)| (digest, ms));
                for (_, at_ms) in heard.chain(posted).filter(|(digest, _)| **digest == origin.digest) {
                    confirmed_ms.fetch_max(*at_ms, Relaxed);
                }
            }
            state
        });
        self.changes.send_replace(());
    }

    pub async fn until(&self, test: impl Fn(&State) -> bool) {
        let _ = self.changes.subscribe().wait_for(|()| test(&self.state.load())).await;
    }

    pub fn goal(&self) -> Option<Goal> {
        let state = self.state.load();
        state.goal(state.contents.record.as_ref())
    }

    pub fn refusal(&self) -> Option<Error> {
        self.state.load().is_foreign().then(|| {
            let path = self.folder.0.display();
            let message =
                format!("{path} holds a copy from another cluster; delete it, or choose another folder");
            Error::new(ErrorKind::Invalid, message)
        })
    }

    pub fn note_keeping<T>(&self, outcome: &io::Result<T>) {
        let trouble =
            outcome.as_ref().err().map(|error| format!("cannot keep {}: {error}", self.folder.0.display()));
        if trouble != self.state.load().cannot_keep {
            self.update(|state| state.cannot_keep.clone_from(&trouble));
        }
    }

    /// Waits for the disk. Calls must not overlap.
    pub fn look(&self, known: Stamps) -> Stamps {
        // Since the last look, the program may have installed a handler of its own.
        catch_sigbus();
        let stamps = self.folder.stamps();
        if stamps.may_differ_from(known) {
            let contents = self.folder.contents();
            self.update(|state| state.contents = contents.clone());
        }
        let state = self.state.load_full();
        let mapped = state.record_to_map().map(|record| self.map(record, state.edition.as_deref()));
        let trouble = match &mapped {
            Some(Err(error)) => Some(format!("cannot read {}: {error}", self.folder.0.display())),
            _ => None,
        };
        let edition = mapped.and_then(Result::ok).map(Arc::new);
        if edition.is_some() || trouble != state.cannot_map {
            self.update(|state| {
                state.edition = edition.clone().or(state.edition.take());
                state.cannot_map.clone_from(&trouble);
            });
        }
        stamps
    }

    fn map(&self, record: &Record, before: Option<&Edition>) -> io::Result<Edition> {
        let Record { version, lineup, epoch, repair, .. } = record.clone();
        let (digest, cluster) = (lineup.digest.clone(), record.seen().cluster);
        let origin = Origin::new(v1::Origin { version, digest, epoch, unconfirmed: false, cluster });
        let edition = Edition::open((&self.folder, &self.selection), (origin, lineup, repair), before);
        edition.inspect(|edition| edition.warm(before)).inspect_err(|_| self.folder.suspect(None))
    }

    /// What a node says at once.
    pub async fn ask(&self) -> Result<News, Error> {
        self.selection.news(internal::wait_for_versions(&self.store, self.selection.question(0), 0).await?)
    }

    /// Never ends.
    pub async fn run(self: Arc<Self>) {
        let watch = async {
            let mut stamps = Stamps::default();
            loop {
                let _ = timeout(POLL, self.look_now.notified()).await;
                let this = self.clone();
                stamps = PROMPT.start(move || this.look(stamps)).await.unwrap_or_default();
            }
        };
        let wait = async {
            sleep(MOMENT).await;
            self.update(|state| state.has_waited = true);
        };
        tokio::join!(self.listen(), watch, wait);
    }

    /// Each process asks for itself: its token may be another, and its folder may be unable to tell it anything.
    async fn listen(&self) {
        let (mut mark, mut failures) = (0, 0);
        loop {
            // The answer may be read much later than it was sent, as by a process that was frozen.
            let asked_ms = unix_ms();
            let answer =
                internal::wait_for_versions(&self.store, self.selection.question(mark), failures).await;
            let answer = answer.and_then(|answer| {
                mark = answer.mark;
                let is_confirmed = answer.origin.as_ref().is_some_and(|origin| !origin.unconfirmed);
                let confirmed_ms = is_confirmed.then_some(asked_ms + u64::from(answer.waited_ms));
                Ok((self.selection.news(answer)?, confirmed_ms))
            });
            self.update(|state| state.hear(answer.clone(), unix_ms()));
            if self.state.load().error.is_none() {
                failures = 0;
            } else {
                (mark, failures) = (0, failures + 1);
                sleep(backoff(failures)).await;
            }
        }
    }
}
