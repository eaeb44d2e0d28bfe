//! Where the other nodes are, and what has been heard from them. None of it needs the operator.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16};
use std::time::Duration;

use arc_swap::ArcSwap;
use lockstep_control::{Address, Control};
use lockstep_rollout::{MAX_NODES, NodeId, Start};
use lockstep_shelf::Volume;
use lockstep_shelf::threads::BACKGROUND;
use tokio::sync::{Mutex, Notify, watch};
use tonic::Status;

/// After a probe that failed, however many reads want the peer.
const PROBE_PAUSE: Duration = Duration::from_millis(700);
/// These take about as long as a read would wait.
const GREETINGS_TO_SILENCE: u8 = 3;
const BOOK_FILE: &str = "peers.json";

pub struct Peers {
    pub control: Control,
    /// How many nodes the stored book named, if it named any peer.
    pub remembered: u16,
    volume: Arc<Volume>,
    book: ArcSwap<BTreeMap<NodeId, Address>>,
    changing_book: Mutex<()>,
    /// Apart from `changing_book`, so that a disk that hangs holds up no greeting.
    saving_book: Mutex<()>,
    announced: AtomicU16,
    health: Vec<Health>,
    start: ArcSwap<Start>,
    changed: watch::Sender<()>,
    hurry: Notify,
    readdressed: Notify,
}

#[derive(Default)]
struct Health {
    /// It failed or was slow: it is asked last, and greeted until it answers.
    is_suspect: AtomicBool,
    /// In a row.
    missed_greetings: AtomicU8,
    is_refusing: AtomicBool,
    /// It is being probed, or just was.
    is_probed: AtomicBool,
}

impl Peers {
    pub fn load(volume: Arc<Volume>, control: Control, start: Start) -> Self {
        let stored = std::fs::read(volume.root().join(BOOK_FILE)).unwrap_or_default();
        let lines: Vec<Address> = serde_json::from_slice(&stored).unwrap_or_default();
        control.set_addresses(lines.clone());
        Self {
            control,
            remembered: if lines.len() > 1 { size_of_book(&lines) } else { 0 },
            volume,
            book: ArcSwap::from_pointee(lines.into_iter().map(|line| (line.node, line)).collect()),
            changing_book: Mutex::default(),
            saving_book: Mutex::default(),
            announced: 0.into(),
            health: (0..=MAX_NODES).map(|_| Health::default()).collect(),
            start: ArcSwap::from_pointee(start),
            changed: watch::Sender::new(()),
            hurry: Notify::new(),
            readdressed: Notify::new(),
        }
    }

    pub fn book(&self) -> Arc<BTreeMap<NodeId, Address>> {
        self.book.load_full()
    }

    /// How many nodes the operator last named.
    pub fn announced(&self) -> u16 {
        self.announced.load(Relaxed)
    }

    #[inline]
    pub fn start(&self) -> Start {
        **self.start.load()
    }

    pub fn set_start(&self, start: Start) {
        if *self.start.swap(Arc::new(start)) != start {
            self.changed.send_replace(());
        }
    }

    /// Tells of each change to the book or the start.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Asks for a round of greetings soon, because this node seems to have missed something.
    pub fn hurry(&self) {
        self.hurry.notify_one();
    }

    pub async fn hurried(&self) {
        self.hurry.notified().await;
    }

    /// Waits until the operator has given other addresses.
    pub async fn readdressed(&self) {
        self.readdressed.notified().await;
    }

    /// All numbers that no node can have share one.
    fn health(&self, peer: NodeId) -> &Health {
        &self.health[usize::from(peer.min(MAX_NODES))]
    }

    pub fn is_suspect(&self, peer: NodeId) -> bool {
        self.health(peer).is_suspect.load(Relaxed)
    }

    pub fn suspect(&self, peer: NodeId) {
        self.health(peer).is_suspect.store(true, Relaxed);
    }

    pub fn note_greeting(&self, peer: NodeId, is_heard: bool) {
        let Health { is_suspect, missed_greetings, .. } = self.health(peer);
        is_suspect.store(!is_heard, Relaxed);
        missed_greetings.update(
            Relaxed,
            Relaxed,
            |missed| if is_heard { 0 } else { missed.saturating_add(1) },
        );
    }

    /// A peer that starts again greets all the others, which ends this.
    pub fn set_refusing(&self, peer: NodeId, refusing: bool) {
        self.health(peer).is_refusing.store(refusing, Relaxed);
    }

    /// Before a read from a peer. No read calls one that refuses connections, or waits for one that is silent.
    pub fn knock(self: &Arc<Self>, peer: NodeId) -> Result<&Control, Status> {
        let health = self.health(peer);
        if health.is_refusing.load(Relaxed) || health.missed_greetings.load(Relaxed) >= GREETINGS_TO_SILENCE {
            return Err(self.pass_over(peer));
        }
        Ok(&self.control)
    }

    /// Probes a peer that a read does without. Its next greeting may be seconds away, and it may be back before.
    pub fn pass_over(self: &Arc<Self>, peer: NodeId) -> Status {
        if !self.health(peer).is_probed.swap(true, Relaxed) {
            let peers = self.clone();
            tokio::spawn(async move {
                if peers.control.stores(peer).await.is_some() {
                    peers.note_greeting(peer, true);
                    peers.set_refusing(peer, false);
                } else {
                    tokio::time::sleep(PROBE_PAUSE).await;
                }
                peers.health(peer).is_probed.store(false, Relaxed);
            });
        }
        Status::unavailable(format!("node {peer} does not answer"))
    }

    /// A sort key: sound peers first, then those in the zone of `own`. `turn` spreads the load.
    pub fn preference(&self, own: NodeId, turn: u16) -> impl Fn(&NodeId) -> (bool, bool, u16) + use<'_> {
        let book = self.book();
        move |&peer| {
            let zone = |node| book.get(&node).map_or("", |line| &line.zone);
            (
                self.is_suspect(peer),
                !lockstep_format::is_same_name(zone(peer), zone(own)),
                (peer ^ turn).wrapping_mul(0x9e37),
            )
        }
    }

    /// Takes the operator's address book.
    pub async fn take_book(self: &Arc<Self>, lines: Vec<Address>) {
        let size = size_of_book(&lines);
        let changed =
            self.change_book(|book| book.extend(lines.into_iter().map(|line| (line.node, line)))).await;
        if self.announced.swap(size, Relaxed) != size || changed {
            self.readdressed.notify_one();
        }
    }

    async fn change_book(self: &Arc<Self>, change: impl FnOnce(&mut BTreeMap<NodeId, Address>)) -> bool {
        let _changing = self.changing_book.lock().await;
        let before = self.book();
        let mut book = BTreeMap::clone(&before);
        change(&mut book);
        if book == *before {
            return false;
        }
        self.control.set_addresses(book.values().cloned());
        book.keys().for_each(|&peer| self.set_refusing(peer, false));
        self.book.store(Arc::new(book));
        self.changed.send_replace(());
        let peers = self.clone();
        tokio::spawn(async move {
            let _saving = peers.saving_book.lock().await;
            let writer = peers.clone();
            let save = move || {
                let json = serde_json::to_vec(&writer.control.addresses())?;
                writer.volume.save(&writer.volume.root().join(BOOK_FILE), &json)
            };
            if let Err(error) = BACKGROUND.run(save).await {
                tracing::warn!(%error, "cannot store the address book");
            }
        });
        true
    }

    /// A node's own word about its address beats the book; hearsay only fills gaps.
    pub async fn learn(self: &Arc<Self>, own_word: Option<Address>, hearsay: Vec<Address>) {
        self.change_book(|book| {
            for line in hearsay {
                let known = book.entry(line.node).or_insert_with(|| line.clone());
                if known.zone.is_empty() {
                    known.zone = line.zone;
                }
            }
            if let Some(line) = own_word {
                let zone = book.remove(&line.node).map(|known| known.zone).unwrap_or_default();
                book.insert(line.node, Address { zone, ..line });
            }
        })
        .await;
    }
}

fn size_of_book(lines: &[Address]) -> u16 {
    lines.iter().map(|line| line.node.saturating_add(1)).max().unwrap_or(0)
}
