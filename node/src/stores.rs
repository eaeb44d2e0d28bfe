//! Each store's [`Follower`], with the disk and the clock around it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use lockstep_format::split_name;
use lockstep_rollout::{Accepted, Cause, Follower, Instruction, NodeId, Reason, Release};
use lockstep_shelf::Volume;
use tokio::sync::{Mutex, mpsc, watch};

use crate::metrics::Metrics;
use crate::plan_file::{self, PlanFile};
use crate::settings::Settings;
use crate::state::{State, TableState};

/// How long a new plan waits for the disk before the node follows it from memory.
const SLOW_SAVE: Duration = Duration::from_secs(1);
/// A disk that takes this long has failed.
const LONGEST_SAVE: Duration = Duration::from_secs(20);

/// Each store as it becomes fenced.
pub type Fenced = mpsc::UnboundedReceiver<Arc<Store>>;

pub struct Store {
    pub name: String,
    state: ArcSwap<State>,
    file: Arc<PlanFile>,
    changed: watch::Sender<()>,
    /// Orders changes to `state`.
    changing: Mutex<()>,
}

impl Store {
    fn new(follower: Follower, volume: &Arc<Volume>) -> Arc<Self> {
        let name = follower.instruction().store.clone();
        Arc::new(Self {
            state: ArcSwap::from_pointee(State::new(follower, None)),
            file: PlanFile::new(volume.clone(), &name),
            changed: watch::Sender::new(()),
            changing: Mutex::default(),
            name,
        })
    }

    pub fn state(&self) -> Arc<State> {
        self.state.load_full()
    }

    pub fn follower(&self) -> Arc<Follower> {
        self.state.load().follower.clone()
    }

    /// Whether no read can name any version of it.
    pub fn is_removed(&self) -> bool {
        self.state.load().versions.is_empty()
    }
}

pub struct Stores {
    pub node: NodeId,
    /// The volume was empty, or an instruction on it was unreadable: stores may exist that it does not name.
    pub started_blank: bool,
    by_name: ArcSwap<BTreeMap<String, Arc<Store>>>,
    changed: watch::Sender<()>,
    swapped: watch::Sender<()>,
    fenced: mpsc::UnboundedSender<Arc<Store>>,
    volume: Arc<Volume>,
    settings: Arc<Settings>,
    metrics: Arc<Metrics>,
    started: Instant,
}

impl Stores {
    pub fn load(
        node: NodeId,
        volume: Arc<Volume>,
        settings: Arc<Settings>,
        metrics: Arc<Metrics>,
    ) -> io::Result<(Self, Fenced)> {
        let (instructions, (fenced, receiver)) = (plan_file::read_all(&volume)?, mpsc::unbounded_channel());
        let started_blank = instructions.is_empty() || instructions.contains(&None);
        let mut by_name = BTreeMap::new();
        for instruction in instructions.into_iter().flatten() {
            let store = Store::new(Follower::restore(node, instruction, 0), &volume);
            let _ = fenced.send(store.clone());
            by_name.insert(store.name.clone(), store);
        }
        let stores = Self {
            node,
            started_blank,
            by_name: ArcSwap::from_pointee(by_name),
            changed: watch::Sender::new(()),
            swapped: watch::Sender::new(()),
            fenced,
            volume,
            settings,
            metrics,
            started: Instant::now(),
        };
        Ok((stores, receiver))
    }

    /// The followers' clock.
    pub fn now_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// Tells of each new state of any store.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Tells of each new epoch of any store, once no read gets the one before.
    pub fn swaps(&self) -> watch::Receiver<()> {
        self.swapped.subscribe()
    }

    /// Tells of each new state of one store, or of any while that one is unknown.
    pub fn changes_of(&self, name: &str) -> watch::Receiver<()> {
        self.get(name).map_or_else(|| self.changes(), |store| store.changed.subscribe())
    }

    #[inline]
    pub fn state_of(&self, store: &str) -> Option<Arc<State>> {
        self.by_name.load().get(store).map(|store| store.state.load_full())
    }

    /// By the name that readers give it.
    pub fn table(&self, name: &str) -> Option<Arc<TableState>> {
        let (store, table) = split_name(name);
        self.state_of(store)?.tables.get(table).cloned()
    }

    pub fn tables(&self) -> Vec<Arc<TableState>> {
        let states: Vec<_> = self.by_name.load().values().map(|store| store.state()).collect();
        states.iter().flat_map(|state| state.tables.values().cloned()).collect()
    }

    pub fn get(&self, name: &str) -> Option<Arc<Store>> {
        self.by_name.load().get(name).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Store>> {
        self.by_name.load().values().cloned().collect()
    }

    /// The tables that have had hits, each with its share of them.
    pub fn by_traffic(&self) -> Vec<(Arc<TableState>, f64)> {
        let read = self.tables().into_iter().filter(|table| !table.hits.is_empty());
        let mut weighed: Vec<_> = read.map(|table| (table.clone(), table.hits.weight() as f64)).collect();
        let total: f64 = weighed.iter().map(|(_, weight)| weight).sum();
        weighed.iter_mut().for_each(|(_, weight)| *weight /= total);
        weighed
    }

    /// Also of those whose first version is still being fetched.
    pub fn names_with_versions(&self) -> Vec<String> {
        let mut stores = self.all();
        stores.retain(|store| store.follower().instruction().plan.kept().next().is_some());
        stores.iter().map(|store| store.name.clone()).collect()
    }

    pub fn followers(&self) -> Vec<Arc<Follower>> {
        self.by_name.load().values().map(|store| store.follower()).collect()
    }

    pub fn follower(&self, store: &str) -> Arc<Follower> {
        let unknown = || Arc::new(Follower::new(self.node, store));
        self.get(store).map_or_else(unknown, |store| store.follower())
    }

    /// Takes an instruction from the coordinator or a peer.
    pub async fn accept(self: &Arc<Self>, instruction: Instruction) {
        let store = self.get(&instruction.store).unwrap_or_else(|| {
            let new = Store::new(Follower::new(self.node, &instruction.store), &self.volume);
            let before = self.by_name.rcu(|by_name| {
                let mut by_name = BTreeMap::clone(by_name);
                by_name.entry(new.name.clone()).or_insert_with(|| new.clone());
                by_name
            });
            before.get(&new.name).cloned().unwrap_or(new)
        });
        let grace_ms = self.settings.config().grace_seconds.saturating_mul(1000);
        let stores = self.clone();
        // A task of its own, so that a caller who gives up cannot part the stored state from the published.
        let change = async move {
            stores.change(&store, |follower| follower.accept(&instruction, stores.now_ms(), grace_ms)).await
        };
        let _ = tokio::spawn(change).await;
    }

    /// A disk that fails delays a plan, and never keeps the node from following it.
    pub async fn change(&self, store: &Arc<Store>, change: impl FnOnce(&mut Follower) -> Accepted) {
        let _changing = store.changing.lock().await;
        let before = store.follower();
        let mut follower = Follower::clone(&before);
        match change(&mut follower) {
            Accepted::Nothing => return,
            Accepted::NewPlan => {
                store.file.set(follower.instruction());
                // A disk that is known to hang must not make the node miss the coordinator's deadline.
                let patience = if before.unsaved().is_some() { SLOW_SAVE / 5 } else { SLOW_SAVE };
                let slow = || Cause::new(Reason::WaitingForNode, "is slow to write the plan to its volume");
                let saved = store.file.write(patience).await;
                follower
                    .note_save(saved.unwrap_or_else(|| Err(before.unsaved().cloned().unwrap_or_else(slow))));
            }
            Accepted::Released => {
                store.file.set(follower.instruction());
                let file = store.file.clone();
                // If this fails, a restart finds the fence, and the peers release it.
                tokio::spawn(async move { file.write(LONGEST_SAVE).await });
            }
        }
        self.note_swap(store, &before, &follower);
        let is_fenced = follower.fence_deadline_ms().is_some();
        self.publish(store, follower);
        if is_fenced {
            let _ = self.fenced.send(store.clone());
        }
    }

    /// Tries again to store a plan that the node follows from memory.
    pub async fn save_again(&self, store: &Store) {
        let tried = store.follower();
        let saved = store.file.write(LONGEST_SAVE).await;
        let saved = saved.unwrap_or_else(|| Err(plan_file::disk_error("it does not answer")));
        let _changing = store.changing.lock().await;
        let mut follower = Follower::clone(&store.follower());
        if follower.instruction().plan == tried.instruction().plan
            && follower.unsaved() != saved.as_ref().err()
        {
            follower.note_save(saved);
            self.publish(store, follower);
        }
    }

    /// Ends the grace periods that are over.
    pub async fn expire(&self, store: &Store) {
        let _changing = store.changing.lock().await;
        let mut follower = Follower::clone(&store.follower());
        if follower.expire(self.now_ms()) {
            self.publish(store, follower);
        }
    }

    fn publish(&self, store: &Store, follower: Follower) {
        if let Some(cause) = follower.unsaved().filter(|&cause| store.follower().unsaved() != Some(cause)) {
            tracing::error!(store = store.name, "the node {}", cause.message);
        }
        let epoch = follower.instruction().plan.epoch;
        let state = State::new(follower, Some(&store.state()));
        if store.state.swap(Arc::new(state)).follower.instruction().plan.epoch != epoch {
            self.swapped.send_replace(());
        }
        store.changed.send_replace(());
        self.changed.send_replace(());
    }

    fn note_swap(&self, store: &Store, before: &Follower, after: &Follower) {
        let Instruction { plan, release, .. } = after.instruction();
        let deadline_ms = before.fence_deadline_ms();
        if *release != Release::Fence
            && (deadline_ms.is_some() || before.instruction().plan.epoch < plan.epoch)
        {
            let version = plan.serving.as_ref().map(|kept| kept.version.number);
            tracing::info!(store = store.name, version, epoch = plan.epoch, ?release, "switched");
            let held_ms = deadline_ms
                .map_or(0, |deadline_ms| self.now_ms() + lockstep_rollout::FENCE_BOUND_MS - deadline_ms);
            self.metrics.swapped(&store.name, *release, Duration::from_millis(held_ms));
        }
    }
}
