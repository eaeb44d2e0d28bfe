//! One Redis connection's reads.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use lockstep_proto::v1::{Origin, Transform};
use lockstep_proto::{Keys, MAX_ANSWER_BYTES, MAX_BATCH_KEYS, Values};
use lockstep_rollout::{Pin, Start};
use tokio::sync::watch;
use tonic::Status;

use super::ask::Ask;
use super::command::Command;
use super::link::Link;
use super::queue::Queue;
use super::reply::Replies;
use super::{KEPT_BYTES, naming};
use crate::budget::{Account, Budget, Hold};
use crate::read::{Query, Reader, View, Wanted, presence};
use crate::tokens::Token;

/// Pipelined commands of one key are looked up together, up to this many.
pub const MOST_PENDING: usize = 64;
/// Replies are sent once they reach this size.
const BUFFER_BYTES: usize = 128 << 10;
/// More than one store's entry in `readings` takes.
const READING_BYTES: usize = 384;

/// How a connection reads one store.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// The latest epoch seen, so that the connection never goes back.
    pub epoch: u64,
    pub version: Option<i64>,
}

pub struct Session<'a> {
    pub reader: &'a Reader,
    pub budget: &'a Budget,
    pub link: Link,
    pub replies: Replies,
    /// For `replies`, `keys` and `values`.
    pub hold: Hold,
    pub is_over: bool,
    pub token: Option<Token>,
    pub name: Option<Vec<u8>>,
    pub readings: BTreeMap<String, Reading>,
    readings_hold: Hold,
    /// The store and the version of the last read.
    pub origin: Option<(String, Origin)>,
    pub queue: Option<Queue>,
    /// The swaps, while the client caches what it reads.
    pub tracking: Option<watch::Receiver<()>>,
    /// While a transaction runs: what it reads of each store, by the version that was pinned.
    pub views: Option<BTreeMap<(String, Option<i64>), View>>,
    /// Fixed once a transaction has given a key to the default store, so that no new store takes the next one.
    pub serving: OnceLock<BTreeSet<String>>,
    /// The store of `keys`, which between commands are those of `asks`.
    store: String,
    is_default: bool,
    pub keys: Keys,
    /// The commands that have no reply yet.
    pub asks: Vec<Ask>,
    pub values: Values,
}

impl<'a> Session<'a> {
    pub fn new(reader: &'a Reader, budget: &'a Budget, link: Link, account: &Arc<Account>) -> Self {
        let mut readings_hold = account.hold();
        readings_hold.idle();
        Self {
            reader,
            budget,
            link,
            replies: Replies::default(),
            hold: account.hold(),
            is_over: false,
            token: None,
            name: None,
            readings: BTreeMap::new(),
            readings_hold,
            origin: None,
            queue: None,
            tracking: None,
            views: None,
            serving: OnceLock::new(),
            store: String::new(),
            is_default: false,
            keys: Keys::default(),
            asks: Vec::new(),
            values: Values::default(),
        }
    }

    /// Sends the replies. A connection that fails is over.
    pub async fn send(&mut self) {
        self.hold.set(self.replies.bytes.len());
        self.is_over |= self.link.send(&self.replies.bytes).await.is_err();
        self.replies.bytes.clear();
        if self.replies.bytes.capacity() > KEPT_BYTES {
            self.replies.bytes = Vec::new();
        }
        self.hold.set(0);
        self.readings_hold.set(self.readings.len() * READING_BYTES);
    }

    #[inline]
    pub async fn send_if_full(&mut self) {
        if self.replies.bytes.len() >= BUFFER_BYTES && self.views.is_none() {
            Box::pin(self.send()).await;
        }
    }

    pub async fn end(&mut self, error: &str) {
        self.answer_pending().await;
        self.replies.error(error);
        self.is_over = true;
    }

    pub async fn run(&mut self, command: Command<'_>) {
        let Some(name) = command.name() else { return };
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        if self.queue.is_some() || is("multi") {
            return Box::pin(self.transact(name, command)).await;
        }
        let (key, count) = (command.rest().next().unwrap_or_default(), command.rest().len());
        if is("get") && count == 1 {
            return self.ask(key, Ask::Get).await;
        }
        let reads_many = count > 0 && (is("mget") || is("exists"));
        match if reads_many { None } else { Ask::parse(name, command) } {
            Some(Ok(ask)) => return self.ask(key, ask).await,
            Some(Err(reply)) => {
                self.answer_pending().await;
                return self.replies.error(&reply);
            }
            None => self.answer_pending().await,
        }
        if !reads_many {
            return Box::pin(self.converse(name, command)).await;
        }
        match self.read_all(command, is("exists").then(presence).as_ref()).await {
            Err(status) => self.replies.refusal(&status),
            Ok(()) if is("mget") => {
                self.replies.array(count);
                self.replies.values(&self.values);
            }
            Ok(()) => self.replies.count(self.values.hits()),
        }
        self.release();
    }

    pub fn release(&mut self) {
        if self.values.total_bytes() + self.keys.total_bytes() > KEPT_BYTES || self.keys.len() > MOST_PENDING
        {
            (self.keys, self.values) = Default::default();
        }
        self.keys.clear();
        self.asks.clear();
        self.hold.set(self.replies.bytes.len());
    }

    /// Reads a command's keys into `values`; those of each store from one version.
    async fn read_all(&mut self, command: Command<'_>, transform: Option<&Transform>) -> Result<(), Status> {
        if command.rest().len() > MAX_BATCH_KEYS {
            return Err(Status::invalid_argument(format!("a command reads at most {MAX_BATCH_KEYS} keys")));
        }
        self.hold.grow_to(self.replies.bytes.len() + 2 * command.bytes.len()).await?;
        let mut keys = command.rest();
        keys.next().map_or(Ok(()), |first| self.begin(first))?;
        if keys.all(|key| self.join(key)) {
            self.read(transform).await
        } else {
            Box::pin(self.read_mixed(command, transform)).await
        }
    }

    async fn read_mixed(
        &mut self,
        command: Command<'_>,
        transform: Option<&Transform>,
    ) -> Result<(), Status> {
        let mut by_store: BTreeMap<String, (Vec<usize>, Keys)> = BTreeMap::new();
        let default_store = self.reader.settings.config().default_store.clone();
        for (position, key) in command.rest().enumerate() {
            let (store, key) = self.split(key, default_store.as_deref())?;
            let (positions, keys) = by_store.entry(store.into()).or_default();
            positions.push(position);
            keys.push(key);
        }
        let mut all = Values::default();
        all.reset(command.rest().len());
        for (store, (positions, keys)) in by_store {
            (self.store, self.keys) = (store, keys);
            self.read(transform).await?;
            if all.total_bytes() + self.values.total_bytes() > MAX_ANSWER_BYTES {
                return Err(Status::invalid_argument(
                    "the values exceed 64 MiB; ask for fewer keys at a time",
                ));
            }
            for (position, value) in positions.into_iter().zip(std::mem::take(&mut self.values).iter()) {
                value.into_iter().for_each(|value| all.set(position, value));
            }
        }
        self.values = all;
        Ok(())
    }

    /// The digest of the version that this connection reads of a store.
    pub async fn choose_version(&mut self, store: &str) -> Result<String, Status> {
        store.clone_into(&mut self.store);
        self.read(None).await?;
        Ok(self.origin.as_ref().map(|(_, origin)| origin.digest.clone()).unwrap_or_default())
    }

    pub async fn read(&mut self, transform: Option<&Transform>) -> Result<(), Status> {
        let Self { reader, store, keys, values, hold, .. } = self;
        let Reading { epoch, version } = self.readings.get(store).copied().unwrap_or_default();
        let pin = version.map_or(Pin::Serving { min_epoch: epoch }, Pin::Version);
        let query = Query { token: self.token, store, pin, wanted: Wanted::values(transform) };
        let origin = match self.views.as_mut().map(|views| views.entry((store.clone(), version))) {
            None => reader.read(&query, keys, values, hold).await?.origin,
            Some(Entry::Vacant(entry)) => {
                entry.insert(reader.read(&query, keys, values, hold).await?).origin.clone()
            }
            Some(Entry::Occupied(entry)) if version.is_none() && entry.get().origin.epoch < epoch => {
                return Err(Status::unavailable("the transaction began before the epoch that it asks for"));
            }
            Some(Entry::Occupied(entry)) => {
                reader.read_more(entry.get(), &query, keys, values, hold).await?;
                entry.get().origin.clone()
            }
        };
        if origin.epoch > epoch {
            self.readings.insert(self.store.clone(), Reading { epoch: origin.epoch, version });
        }
        let mut store = self.origin.take().map(|(store, _)| store).unwrap_or_default();
        store.clone_from(&self.store);
        self.origin = Some((store, origin));
        Ok(())
    }

    /// Makes a key the first of `keys`. Which stores there are is asked anew here, for each batch.
    pub fn begin(&mut self, key: &[u8]) -> Result<(), Status> {
        let config = self.reader.settings.config();
        let (store, key) = self.split(key, config.default_store.as_deref())?;
        self.is_default = Some(store) == config.default_store.as_deref();
        store.clone_into(&mut self.store);
        self.keys.push(key);
        Ok(())
    }

    /// Adds a key to `keys` if it is of the same store.
    #[inline]
    pub fn join(&mut self, key: &[u8]) -> bool {
        let key = match key.strip_prefix(self.store.as_bytes()) {
            _ if self.keys.is_empty() => return false,
            Some([b':', rest @ ..]) => rest,
            _ if !self.is_default => return false,
            _ => match self.split(key, Some(&self.store)) {
                Ok((store, whole)) if store == self.store => &key[key.len() - whole.len()..],
                _ => return false,
            },
        };
        self.keys.push(key);
        true
    }

    #[inline]
    pub fn split<'k>(
        &self,
        key: &'k [u8],
        default_store: Option<&'k str>,
    ) -> Result<(&'k str, &'k [u8]), Status> {
        let split = naming::split(key, default_store, |store| self.is_store(store));
        split.or_else(|status| self.reader.settings.authorize(self.token, None).and(Err(status)))
    }

    /// Also a store that does not serve, or no longer, if this connection has a version of it in hand.
    fn is_store(&self, name: &str) -> Result<bool, Status> {
        let views = &self.reader.views;
        let is_pinned = || self.readings.get(name).is_some_and(|reading| reading.version.is_some());
        let is_in_transaction = || self.views.iter().flat_map(BTreeMap::keys).any(|(store, _)| store == name);
        // First, so that the stores are no older than the word that they are complete.
        let start = views.peers.start();
        let serves =
            || self.serving.get().map_or_else(|| views.stores.serves(name), |names| names.contains(name));
        if serves() || is_pinned() || is_in_transaction() {
            return Ok(true);
        }
        // Taking it for a key of the default store could answer "absent" for one that is there.
        expect_every_store_known(start)?;
        Ok(self.views.is_some() && self.serving.get_or_init(|| views.stores.serving()).contains(name))
    }
}

pub fn expect_every_store_known(start: Start) -> Result<(), Status> {
    match start.were_peers_asked() && start.knows_every_store() {
        true => Ok(()),
        false => Err(Status::unavailable("the node has just started, and has yet to hear from its peers")),
    }
}
