//! One Redis connection's reads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use lockstep_proto::v1::{Gap, Transform};
use lockstep_proto::{Keys, MAX_BATCH_KEYS, Values};
use tokio::sync::watch;
use tonic::Status;

use super::KEPT_BYTES;
use super::ask::Ask;
use super::command::Command;
use super::link::Link;
use super::queue::Queue;
use super::reply::Replies;
use super::versions::Versions;
use crate::budget::{Account, Budget, Hold};
use crate::naming::Naming;
use crate::read::{Filled, Manner, Part, Query, Reader, Unheard, View, Wanted, presence};
use crate::tokens::Token;

/// Pipelined commands of one key are looked up together, up to this many.
pub const MOST_PENDING: usize = 64;
/// Replies are sent once they reach this size.
const BUFFER_BYTES: usize = 128 << 10;
/// More than one store's entry in `readings` takes.
const READING_BYTES: usize = 384;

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
    pub versions: Versions,
    readings_hold: Hold,
    pub queue: Option<Queue>,
    /// The swaps, while the client caches what it reads.
    pub tracking: Option<watch::Receiver<()>>,
    /// When the last transaction began to run.
    pub began: Instant,
    /// Whether that has sent a byte ahead of its end.
    pub has_probed: bool,
    /// It changes only between commands, and so never within a transaction.
    pub naming: Arc<Naming>,
    pub renamed: watch::Receiver<Arc<Naming>>,
    /// The table of `keys`, which between commands are those of `asks`.
    store: String,
    pub keys: Keys,
    /// The commands that have no reply yet.
    pub asks: Vec<Ask>,
    pub values: Values,
    unheard: Unheard,
}

impl<'a> Session<'a> {
    pub fn new(reader: &'a Reader, budget: &'a Budget, link: Link, account: &Arc<Account>) -> Self {
        let mut readings_hold = account.hold();
        readings_hold.idle();
        let renamed = reader.settings.naming();
        let naming = renamed.borrow().clone();
        Self {
            reader,
            budget,
            link,
            replies: Replies::default(),
            hold: account.hold(),
            is_over: false,
            token: None,
            name: None,
            versions: Versions::default(),
            readings_hold,
            queue: None,
            tracking: None,
            began: Instant::now(),
            has_probed: false,
            naming,
            renamed,
            store: String::new(),
            keys: Keys::default(),
            asks: Vec::new(),
            values: Values::default(),
            unheard: Unheard::default(),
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
        self.readings_hold.set(self.versions.readings.len() * READING_BYTES);
    }

    /// A transaction's replies wait for its end.
    #[inline]
    pub async fn send_if_due(&mut self) {
        if self.versions.views.is_some() {
            self.probe_if_due().await;
        } else if self.replies.bytes.len() >= BUFFER_BYTES || self.link.departure.is_write_due() {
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
        for (position, key) in command.rest().enumerate() {
            let (store, key) = self.naming.split(key).map_err(|status| self.once_known(status))?;
            let (positions, keys) = by_store.entry(store.into()).or_default();
            positions.push(position);
            keys.push(key);
        }
        let mut parts = Vec::new();
        for (store, (_, keys)) in &by_store {
            let (pin, view) = self.versions.for_read(store)?;
            let query = Query { token: self.token, store, pin, wanted: Wanted::values(transform) };
            parts.push(Part { query, keys, partial: None, view });
        }
        let filled = self.reader.read_many(self.token, &parts, Some(&self.unheard), &mut self.hold).await?;
        let mut all = Values::default();
        all.reset(command.rest().len());
        for ((store, (positions, _)), Filled { view, values, .. }) in by_store.into_iter().zip(filled) {
            all.adopt(values, positions.into_iter());
            self.versions.note(&store, view);
        }
        self.values = all;
        Ok(())
    }

    /// The digest of the version that this connection reads of a table.
    pub async fn choose_version(&mut self, store: &str) -> Result<String, Status> {
        store.clone_into(&mut self.store);
        self.read(None).await?;
        Ok(self.versions.origin.as_ref().map(|(_, origin)| origin.digest.clone()).unwrap_or_default())
    }

    pub async fn read(&mut self, transform: Option<&Transform>) -> Result<(), Status> {
        self.read_as(Manner::default(), transform).await.map(drop)
    }

    /// Gives the gaps of a partial read, if it has any, with the version in which to fill them.
    pub async fn read_as(
        &mut self,
        Manner { view, partial, .. }: Manner<'_>,
        transform: Option<&Transform>,
    ) -> Result<Option<(View, Vec<Gap>)>, Status> {
        let Self { reader, store, keys, values, hold, unheard, .. } = self;
        let (pin, first_view) = self.versions.for_read(store)?;
        let query = Query { token: self.token, store, pin, wanted: Wanted::values(transform) };
        let manner = Manner { view: view.or(first_view), partial, unheard: Some(unheard) };
        let (view, gaps) = reader.read(manner, &query, keys, values, hold).await?;
        let open = (!gaps.is_empty()).then(|| (view.clone(), gaps));
        self.versions.note(store, view);
        Ok(open)
    }

    /// Makes a key the first of `keys`.
    pub fn begin(&mut self, key: &[u8]) -> Result<(), Status> {
        let (store, key) = self.naming.split(key).map_err(|status| self.once_known(status))?;
        store.clone_into(&mut self.store);
        self.keys.push(key);
        Ok(())
    }

    /// Adds a key to `keys` if it is of the same table.
    #[inline]
    pub fn join(&mut self, key: &[u8]) -> bool {
        match self.naming.split(key) {
            Ok((store, key)) if !self.keys.is_empty() && store == self.store => self.keys.push(key),
            _ => return false,
        }
        true
    }

    /// Counts a key that names no store. A client that has yet to give its token hears only of that.
    fn once_known(&self, status: Status) -> Status {
        let status = self.reader.settings.authorize(self.token, None).err().unwrap_or(status);
        self.reader.note_failure(self.token, &status);
        status
    }

    /// The tables of the versions that it reads, that the token may read, and that Redis keys can name.
    pub fn stores(&self) -> Result<Vec<String>, Status> {
        let pinned = |store: &str| self.versions.reading_of(store).version;
        let mut stores = self.reader.list_stores(self.token, &self.versions.channel, pinned)?;
        stores.retain(|store| self.naming.reaches(store));
        Ok(stores)
    }
}
