//! Where the other nodes are, and what has been heard from them. None of it needs the operator.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use lockstep_control::{Address, Control};
use lockstep_rollout::{MAX_NODES, NodeId, Start};
use lockstep_shelf::Volume;
use lockstep_shelf::threads::BACKGROUND;
use tokio::sync::{Mutex, Notify, watch};
use tonic::Status;

/// How often reads may try a peer that refuses connections, on average.
const KNOCK_MS: u64 = 700;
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
    /// Peers that failed or were slow: asked last, and greeted until they answer.
    suspects: Vec<AtomicBool>,
    /// How many greetings in a row each has not answered.
    missed_greetings: Vec<AtomicU8>,
    /// Those that are being probed, or just were.
    probed: Vec<AtomicBool>,
    /// For each peer that refuses connections, when a read may next try it; 0 for the others.
    knocks_ms: Vec<AtomicU64>,
    loaded: Instant,
    start: ArcSwap<Start>,
    changed: watch::Sender<()>,
    hurry: Notify,
    readdressed: Notify,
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
            suspects: (0..MAX_NODES).map(|_| false.into()).collect(),
            missed_greetings: (0..MAX_NODES).map(|_| 0.into()).collect(),
            probed: (0..MAX_NODES).map(|_| false.into()).collect(),
            knocks_ms: (0..MAX_NODES).map(|_| 0.into()).collect(),
            loaded: Instant::now(),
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

    pub fn is_suspect(&self, peer: NodeId) -> bool {
        self.suspects.get(usize::from(peer)).is_some_and(|flag| flag.load(Relaxed))
    }

    pub fn set_suspect(&self, peer: NodeId, suspect: bool) {
        if let Some(flag) = self.suspects.get(usize::from(peer)) {
            flag.store(suspect, Relaxed);
        }
    }

    pub fn note_greeting(&self, peer: NodeId, is_heard: bool) {
        self.set_suspect(peer, !is_heard);
        if let Some(missed) = self.missed_greetings.get(usize::from(peer)) {
            missed.update(Relaxed, Relaxed, |missed| if is_heard { 0 } else { missed.saturating_add(1) });
        }
    }

    /// No read waits for such a peer.
    pub fn is_silent(&self, peer: NodeId) -> bool {
        self.missed_greetings
            .get(usize::from(peer))
            .is_some_and(|it| it.load(Relaxed) >= GREETINGS_TO_SILENCE)
    }

    /// For a peer that a read has passed over. Its next greeting may be seconds away, and it may be back before.
    pub fn probe(self: &Arc<Self>, peer: NodeId) {
        if self.probed.get(usize::from(peer)).is_some_and(|flag| !flag.swap(true, Relaxed)) {
            let peers = self.clone();
            tokio::spawn(async move {
                match peers.control.stores(peer).await {
                    Some(_) => peers.note_greeting(peer, true),
                    None => tokio::time::sleep(Duration::from_millis(KNOCK_MS)).await,
                }
                peers.probed[usize::from(peer)].store(false, Relaxed);
            });
        }
    }

    /// A peer that starts again greets all the others, which ends this.
    pub fn set_refusing(&self, peer: NodeId, refusing: bool) {
        if let Some(knock_ms) = self.knocks_ms.get(usize::from(peer)) {
            let _ = knock_ms.try_update(Relaxed, Relaxed, |due_ms| {
                (refusing == (due_ms == 0)).then_some(refusing.into())
            });
        }
    }

    /// Before a read from a peer. Each call to a dead one would open a connection, so few are let through.
    pub fn knock(&self, peer: NodeId) -> Result<&Control, Status> {
        if let Some(knock_ms) = self.knocks_ms.get(usize::from(peer)).filter(|knock| knock.load(Relaxed) > 0)
        {
            let now_ms = self.loaded.elapsed().as_millis() as u64;
            let next_ms = now_ms + fastrand::u64(KNOCK_MS / 2..KNOCK_MS * 3 / 2);
            let knock = |due_ms| (1..=now_ms).contains(&due_ms).then_some(next_ms);
            if let Err(1..) = knock_ms.try_update(Relaxed, Relaxed, knock) {
                return Err(Status::unavailable(format!("node {peer} refuses connections")));
            }
        }
        Ok(&self.control)
    }

    /// A sort key: sound peers first, then those in the zone of `own`. `turn` spreads the load.
    pub fn preference(&self, own: NodeId, turn: u16) -> impl Fn(&NodeId) -> (bool, bool, u16) + use<'_> {
        let book = self.book();
        move |&peer| {
            let zone = |node| book.get(&node).map(|line| &line.zone);
            (self.is_suspect(peer), zone(peer) != zone(own), (peer ^ turn).wrapping_mul(0x9e37))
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
