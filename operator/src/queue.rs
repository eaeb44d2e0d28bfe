//! Runs passes: one at a time for each key, and the keys side by side.
//!
//! kube's `Controller` wants an object for each key. A store has none while its `Store` is lost.

use std::collections::hash_map::{Entry, HashMap};
use std::fmt::Display;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Error;

/// Lets a burst of changes share one pass.
const GATHER: Duration = Duration::from_millis(10);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(10);
/// No pass hangs for ever on a connection that died silently.
const LONGEST_PASS: Duration = Duration::from_secs(180);

/// When to come again, or `None` if the key has nothing left to look after.
pub(crate) type Next = Result<Option<Duration>, Error>;

pub(crate) struct Queue<K> {
    waiting: Mutex<Waiting<K>>,
    added: Notify,
}

struct Waiting<K> {
    wakers: HashMap<K, Arc<Notify>>,
    unstarted: Vec<K>,
}

impl<K: Clone + Display + Eq + Hash + Send + Sync + 'static> Queue<K> {
    pub fn new() -> Arc<Self> {
        let waiting = Waiting { wakers: HashMap::new(), unstarted: Vec::new() };
        Arc::new(Self { waiting: Mutex::new(waiting), added: Notify::new() })
    }

    /// Asks for a pass that starts after now.
    pub fn wake(&self, key: K) {
        let Waiting { wakers, unstarted } = &mut *self.waiting.lock();
        match wakers.entry(key) {
            Entry::Occupied(entry) => entry.get().notify_one(),
            Entry::Vacant(entry) => {
                unstarted.push(entry.key().clone());
                entry.insert(Arc::default());
                self.added.notify_one();
            }
        }
    }

    /// Runs until dropped, which stops every pass. A panic in a pass ends the process.
    pub async fn run(self: &Arc<Self>, pass: impl Fn(K) -> BoxFuture<'static, Next> + Send + Sync + 'static) {
        let pass = Arc::new(pass);
        let mut workers = JoinSet::new();
        loop {
            for key in std::mem::take(&mut self.waiting.lock().unstarted) {
                let (queue, pass) = (self.clone(), pass.clone());
                workers.spawn(async move { queue.work(key, &*pass).await });
            }
            tokio::select! {
                () = self.added.notified() => {}
                Some(ended) = workers.join_next() => ended.expect("a pass does not panic"),
            }
        }
    }

    async fn work(&self, key: K, pass: &(impl Fn(K) -> BoxFuture<'static, Next> + Sync)) {
        let waker = self.waiting.lock().wakers[&key].clone();
        let mut retry = FIRST_RETRY;
        loop {
            sleep(GATHER).await;
            take_permit(&waker);
            let pause = match timeout(LONGEST_PASS, pass(key.clone())).await.unwrap_or(Err(Error::TimedOut)) {
                Ok(Some(pause)) => {
                    retry = FIRST_RETRY;
                    pause
                }
                Ok(None) => {
                    let mut waiting = self.waiting.lock();
                    if take_permit(&waker) {
                        continue;
                    }
                    waiting.wakers.remove(&key);
                    return;
                }
                Err(error) => {
                    if !error.is_race() || retry == LAST_RETRY {
                        tracing::warn!(%key, "will try again: {error}");
                    }
                    let doubled = LAST_RETRY.min(retry * 2);
                    std::mem::replace(&mut retry, doubled)
                }
            };
            let _ = timeout(pause, waker.notified()).await;
        }
    }
}

fn take_permit(waker: &Notify) -> bool {
    futures::FutureExt::now_or_never(waker.notified()).is_some()
}
