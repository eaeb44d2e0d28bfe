//! Runs passes: one at a time for each key, and the keys side by side.
//!
//! kube's `Controller` wants an object for each key. A store has none while its `Store` is lost.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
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
type Pass<K> = dyn Fn(K) -> BoxFuture<'static, Next> + Send + Sync;

pub(crate) struct Queue<K> {
    /// A key's worker is the only receiver, so a closed channel is that of a key with no worker yet.
    wakers: Mutex<HashMap<K, watch::Sender<()>>>,
    added: Notify,
}

impl<K: Clone + Display + Eq + Hash + Send + Sync + 'static> Queue<K> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { wakers: Mutex::default(), added: Notify::new() })
    }

    /// Asks for a pass that starts after now.
    pub fn wake(&self, key: K) {
        if self.wakers.lock().entry(key).or_default().send(()).is_err() {
            self.added.notify_one();
        }
    }

    /// Runs until dropped, which stops every pass. A panic in a pass ends the process.
    pub async fn run(self: &Arc<Self>, pass: Arc<Pass<K>>) {
        let mut workers = JoinSet::new();
        loop {
            for (key, waker) in self.wakers.lock().iter().filter(|(_, waker)| waker.is_closed()) {
                let (queue, key, woken, pass) = (self.clone(), key.clone(), waker.subscribe(), pass.clone());
                workers.spawn(async move { queue.work(key, woken, &*pass).await });
            }
            tokio::select! {
                () = self.added.notified() => {}
                Some(ended) = workers.join_next() => ended.expect("a pass does not panic"),
            }
        }
    }

    async fn work(&self, key: K, mut woken: watch::Receiver<()>, pass: &Pass<K>) {
        let mut retry = FIRST_RETRY;
        loop {
            sleep(GATHER).await;
            woken.mark_unchanged();
            let pause = match timeout(LONGEST_PASS, pass(key.clone())).await.unwrap_or(Err(Error::TimedOut)) {
                Ok(Some(pause)) => {
                    retry = FIRST_RETRY;
                    pause
                }
                Ok(None) => {
                    let mut wakers = self.wakers.lock();
                    if woken.borrow().has_changed() {
                        continue;
                    }
                    wakers.remove(&key);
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
            let _ = timeout(pause, woken.changed()).await;
        }
    }
}
