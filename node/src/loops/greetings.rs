//! Greets the peers, to learn what this node has missed, and answers their greetings.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use lockstep_control::call::{Call, Greeting, News};
use lockstep_control::{Address, CALL_TIMEOUT};
use lockstep_rollout::{Gossip, NodeId, cluster_size, known_plans, news};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::peers::Peers;
use crate::settings::Settings;
use crate::stores::Stores;

pub struct Greeter {
    /// This node's address, without its zone, which only the operator knows.
    own: Option<Address>,
    /// A peer's control address, with `{}` for its ordinal.
    pattern: Option<String>,
    settings: Arc<Settings>,
    stores: Arc<Stores>,
    peers: Arc<Peers>,
    gossip: Mutex<Gossip>,
    /// The next round may be due sooner.
    heard: Notify,
}

impl Greeter {
    pub fn new(
        own: Option<Address>,
        pattern: Option<String>,
        settings: Arc<Settings>,
        stores: Arc<Stores>,
        peers: Arc<Peers>,
    ) -> Self {
        let gossip = Mutex::new(Gossip::new(stores.node, fastrand::u64(..)));
        Self { own, pattern, settings, stores, peers, gossip, heard: Notify::new() }
    }

    pub async fn answer(&self, greeting: Greeting) -> News {
        self.peers.learn(greeting.from.clone(), Vec::new()).await;
        greeting.from.iter().for_each(|from| self.heard_from(from.node));
        let (start, followers) = (self.peers.start(), self.stores.followers());
        let (vouches, instructions) = news(start, followers.iter().map(Arc::as_ref), &greeting.known);
        let book = if greeting.wants_book { self.peers.control.addresses() } else { Vec::new() };
        News { from: self.own.clone(), vouches, instructions, book }
    }

    /// Gives whether the peer vouches for its instructions, or `None` if it did not answer.
    async fn greet(self: Arc<Self>, peer: NodeId) -> Option<bool> {
        let call = Call::Greet(Greeting {
            from: self.own.clone(),
            known: known_plans(self.stores.followers().iter().map(Arc::as_ref)),
            wants_book: !self.peers.start().is_confirmed(),
        });
        let (control, started) = (&self.peers.control, Instant::now());
        let mut news: Option<News> = control.call(peer, &call, CALL_TIMEOUT).await;
        if news.is_none()
            && let Some(pattern) = &self.pattern
        {
            news =
                control.call_at(&pattern.replace("{}", &peer.to_string()), peer, &call, CALL_TIMEOUT).await;
        }
        self.peers.note_greeting(peer, news.is_some());
        // One that is only slow may be the last replica, and stays worth asking.
        self.peers.set_refusing(peer, news.is_none() && started.elapsed() < CALL_TIMEOUT / 2);
        let news = news?;
        self.peers.learn(news.from, news.book).await;
        self.heard_from(peer);
        join_all(news.instructions.into_iter().map(|instruction| self.stores.accept(instruction))).await;
        Some(news.vouches)
    }

    fn cluster_size(&self) -> u16 {
        let told = self.settings.config().nodes.max(self.peers.announced());
        cluster_size(self.stores.followers().iter().map(Arc::as_ref), told, self.peers.remembered)
    }

    fn is_instructed(&self) -> bool {
        self.stores.followers().iter().any(|follower| follower.is_instructed())
    }

    pub async fn run(self: Arc<Self>) {
        self.peers.learn(self.own.clone(), Vec::new()).await;
        let mut was_instructed = false;
        loop {
            self.wait_for_round(was_instructed).await;
            let (before, size) = (self.peers.start(), self.cluster_size());
            was_instructed = self.is_instructed();
            let is_suspect = |peer| self.peers.is_suspect(peer);
            let peers = self.gossip.lock().round(self.stores.now_ms(), before, size, is_suspect);
            let greetings: Vec<_> =
                peers.into_iter().map(|peer| tokio::spawn(self.clone().greet(peer))).collect();
            if before.is_confirmed() {
                continue;
            }
            let mut answers: Vec<_> =
                join_all(greetings).await.into_iter().map(|ended| ended.ok()?).collect();
            answers.resize((0..size).filter(|&peer| peer != self.stores.node).count(), None);
            let start = before.after_round(was_instructed, (size > 0).then_some(&answers));
            self.peers.set_start(start);
            if !before.were_peers_asked() || start.is_confirmed() {
                tracing::info!(confirmed = start.is_confirmed(), "asked the peers for their instructions");
            }
        }
    }

    async fn wait_for_round(&self, mut was_instructed: bool) {
        let mut plans = self.stores.changes();
        loop {
            if !was_instructed && self.is_instructed() {
                was_instructed = true;
                self.gossip.lock().start_over();
            }
            let pause_ms = self.gossip.lock().due_ms().saturating_sub(self.stores.now_ms());
            if pause_ms == 0 {
                return;
            }
            tokio::select! {
                () = tokio::time::sleep(Duration::from_millis(pause_ms)) => {}
                () = self.peers.hurried() => self.gossip.lock().hurry(),
                () = self.peers.readdressed() => self.gossip.lock().start_over(),
                () = self.heard.notified() => {}
                _ = plans.changed(), if !was_instructed => {}
            }
        }
    }

    fn heard_from(&self, peer: NodeId) {
        self.peers.set_refusing(peer, false);
        self.gossip.lock().heard_from(peer);
        self.heard.notify_one();
    }
}
