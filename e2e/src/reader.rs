//! Plain gRPC reads through a Service, each checked. They share no code with Lockstep's own client.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use lockstep_proto::v1::read_service_client::ReadServiceClient;
use lockstep_proto::v1::{
    BatchGetRequest, BatchGetResponse, Pin, ReadManyRequest, TableRead, WatchPlacementRequest, pin,
    table_answer, table_read,
};
use tokio::runtime::{Builder, Runtime};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use crate::model::edition;
use crate::{TABLES, eventually};

/// How many keys each made-up version has.
pub const KEYS: usize = 3000;
const BATCH: usize = 50;
const PAUSE: Duration = Duration::from_millis(40);
/// A new connection lands on any pod.
const BATCHES_PER_CONNECTION: usize = 10;
/// With one pod of three cut off, this many attempts all miss the others once in 500,000 reads.
const MOST_ATTEMPTS: usize = 12;

pub fn key(index: usize) -> String {
    format!("key-{index}")
}

/// Names its version, so that a batch that mixes two shows it.
pub fn value(version: i64, index: usize) -> String {
    format!("version {version} of {index:0>200}")
}

/// One batch, on a connection of its own.
pub fn batch_get(
    address: &str,
    store: &str,
    keys: &[String],
    pin: Option<pin::To>,
) -> Result<BatchGetResponse, Status> {
    let request = BatchGetRequest {
        store: store.into(),
        keys: keys.iter().collect(),
        pin: pin.map(Into::into),
        transform: None,
        partial: None,
    };
    runtime().block_on(async { Ok(connect(address).batch_get(request).await?.into_inner()) })
}

/// The best key's score, by the inner product.
pub fn top_score(address: &str, store: &str, keys: &[String], vector: &[f32]) -> Result<f32, Status> {
    let batch = BatchGetRequest { store: store.into(), keys: keys.iter().collect(), ..Default::default() };
    let request = lockstep_proto::v1::TopRequest { batch, vector: vector.into(), ..Default::default() };
    runtime().block_on(async { Ok(connect(address).top(request).await?.into_inner().scores[0]) })
}

/// The zones of each partition's replicas, as the nodes tell clients.
pub fn replica_zones(address: &str, store: &str) -> Vec<Vec<String>> {
    let placement = runtime().block_on(async {
        let watch = connect(address)
            .watch_placement(WatchPlacementRequest { store: store.into(), channel: String::new() })
            .await;
        watch.unwrap().into_inner().message().await.unwrap().unwrap()
    });
    let zone =
        |holder: &u32| placement.nodes.iter().find(|node| node.ordinal == *holder).unwrap().zone.clone();
    placement.holders.chunks(placement.replicas as usize).map(|row| row.iter().map(zone).collect()).collect()
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn connect(address: &str) -> ReadServiceClient<Channel> {
    let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
    let endpoint = endpoint.connect_timeout(Duration::from_secs(3)).timeout(Duration::from_secs(15));
    ReadServiceClient::new(endpoint.connect_lazy())
}

/// Reads batches of the store `recs` until it is finished. A wrong value, a missing key, a batch of two
/// versions or an epoch that goes back fails the test.
pub struct Reader {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Tally>>,
}

/// What a reader asks for.
#[derive(Clone, Copy)]
enum Subject {
    Store,
    /// The same, where the values name an edition of the data and not their version.
    Editions,
    /// Every table of the model in one request.
    Model {
        channel: &'static str,
    },
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    version: AtomicI64,
    batches: AtomicI64,
}

#[derive(Debug, Default)]
struct Tally {
    batches: usize,
    /// The errors that were retried.
    retried: Vec<String>,
    /// In the order seen.
    versions: Vec<i64>,
    epoch: u64,
}

impl Reader {
    /// Any failed read fails the test.
    pub fn strict(address: &str) -> Self {
        Self::start(address, Subject::Store, 1)
    }

    /// The same for versions whose numbers the test did not choose. It reports the editions that their values name.
    pub fn of_editions(address: &str) -> Self {
        Self::start(address, Subject::Editions, 1)
    }

    /// The same across the [`TABLES`], on a channel unless that is empty.
    pub fn of_model(address: &str, channel: &'static str) -> Self {
        Self::start(address, Subject::Model { channel }, 1)
    }

    /// Tries a failed read again at once on a new connection, a few times.
    pub fn retrying(address: &str) -> Self {
        Self::start(address, Subject::Store, MOST_ATTEMPTS)
    }

    fn start(address: &str, subject: Subject, attempts: usize) -> Self {
        let (shared, address) = (Arc::<Shared>::default(), address.to_owned());
        let theirs = shared.clone();
        let thread =
            std::thread::spawn(move || runtime().block_on(read(&address, subject, attempts, &theirs)));
        let reader = Self { shared, thread: Some(thread) };
        reader.reads_on();
        reader
    }

    /// Waits for enough more batches to reach every key and, most likely, every pod.
    #[track_caller]
    pub fn reads_on(&self) {
        let goal = self.shared.batches.load(Ordering::Relaxed) + (KEYS / BATCH) as i64;
        self.wait("more batches are read", || self.shared.batches.load(Ordering::Relaxed) >= goal);
    }

    #[track_caller]
    pub fn sees(&self, version: i64) {
        self.wait(&format!("version {version} is read"), || {
            self.shared.version.load(Ordering::Relaxed) == version
        });
    }

    #[track_caller]
    fn wait(&self, what: &str, holds: impl Fn() -> bool) {
        eventually(what, || {
            assert!(self.thread.as_ref().is_some_and(|thread| !thread.is_finished()), "the reader failed");
            holds()
        });
    }

    /// Gives the versions that were seen.
    #[track_caller]
    pub fn finish(mut self) -> Vec<i64> {
        self.reads_on();
        self.shared.stop.store(true, Ordering::Relaxed);
        let tally = self.thread.take().unwrap().join().expect("the reader failed");
        println!("{tally:?}");
        tally.versions
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
    }
}

async fn read(address: &str, subject: Subject, attempts: usize, shared: &Shared) -> Tally {
    let (mut tally, mut client) = (Tally::default(), connect(address));
    while !shared.stop.load(Ordering::Relaxed) {
        if tally.batches % BATCHES_PER_CONNECTION == 0 {
            client = connect(address);
        }
        let indexes: Vec<usize> = (0..BATCH).map(|offset| (tally.batches * BATCH + offset) % KEYS).collect();
        let request = BatchGetRequest {
            store: "recs".into(),
            keys: indexes.iter().map(|&index| key(index)).chain(["absent".into()]).collect(),
            pin: Some(pin::To::MinEpoch(tally.epoch).into()),
            transform: None,
            partial: None,
        };
        let mut failures = Vec::new();
        let answers = loop {
            match subject.ask(&mut client, request.clone()).await {
                Ok(answers) => break answers,
                Err(status) => {
                    assert_ne!(status.code(), Code::NotFound, "{status}");
                    failures.push(status.to_string());
                }
            }
            assert!(failures.len() < attempts, "a read was lost: {failures:#?}");
            tokio::time::sleep(PAUSE * failures.len() as u32).await;
            client = connect(address);
        };
        tally.retried.extend(failures);
        tally.check(subject, &indexes, &answers);
        shared.version.store(tally.versions[tally.versions.len() - 1], Ordering::Relaxed);
        shared.batches.fetch_add(1, Ordering::Relaxed);
        tokio::time::sleep(PAUSE).await;
    }
    tally
}

impl Subject {
    /// One answer for each table.
    async fn ask(
        self,
        client: &mut ReadServiceClient<Channel>,
        batch: BatchGetRequest,
    ) -> Result<Vec<BatchGetResponse>, Status> {
        let Self::Model { channel } = self else {
            return Ok(vec![client.batch_get(batch).await?.into_inner()]);
        };
        let pin = batch.pin.clone().map(|pin| Pin { channel: channel.into(), ..pin });
        let read = |table| {
            let batch = BatchGetRequest { store: format!("recs/{table}"), pin: pin.clone(), ..batch.clone() };
            TableRead { read: Some(table_read::Read::Values(batch)) }
        };
        let answers =
            client.read_many(ReadManyRequest { reads: TABLES.map(read).into() }).await?.into_inner().answers;
        assert_eq!(answers.len(), TABLES.len());
        let values = answers.into_iter().map(|it| match it.answer {
            Some(table_answer::Answer::Values(values)) => values,
            other => panic!("{other:?} is no answer to a read of values"),
        });
        Ok(values.collect())
    }
}

impl Tally {
    fn check(&mut self, subject: Subject, indexes: &[usize], answers: &[BatchGetResponse]) {
        let origin = answers[0].origin.as_ref().expect("an answer names its version");
        assert!(origin.epoch >= self.epoch, "epoch {} came after {}", origin.epoch, self.epoch);
        let named = || str::from_utf8(answers[0].values.get(0)?).ok()?.split(' ').nth(1)?.parse().ok();
        let version = match subject {
            Subject::Editions => named().expect("a value names its edition"),
            _ => origin.version,
        };
        for (place, answer) in answers.iter().enumerate() {
            let number = match subject {
                Subject::Store | Subject::Editions => version,
                Subject::Model { .. } => edition(place, origin.version),
            };
            let expected = indexes.iter().map(|&index| Some(value(number, index))).chain([None]);
            let found = answer
                .values
                .iter()
                .map(|value| value.map(|bytes| String::from_utf8_lossy(bytes).into_owned()));
            assert_eq!(found.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
        }
        if self.versions.last() != Some(&version) {
            self.versions.push(version);
        }
        self.epoch = origin.epoch;
        self.batches += 1;
    }
}
