//! Readers that never retry and check every answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use lockstep_proto::v1::BatchGetRequest;
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use tokio::task::JoinSet;

use super::STORE;
use super::words::{Counts, word};

pub const BATCH_KEYS: usize = 20;

#[derive(Default)]
pub struct Tally {
    pub latencies: Vec<Duration>,
    pub failed: Vec<String>,
    pub wrong: Vec<String>,
}

pub struct Readers {
    shared: Arc<Shared>,
    tasks: JoinSet<Result<Tally>>,
}

struct Shared {
    /// The versions that may answer.
    expected: BTreeMap<i64, Counts>,
    highest_epoch: AtomicU64,
    stop: AtomicBool,
}

impl Readers {
    pub fn start(endpoints: impl Iterator<Item = String>, expected: BTreeMap<i64, Counts>) -> Self {
        let shared = Arc::new(Shared { expected, highest_epoch: 0.into(), stop: false.into() });
        Self { tasks: endpoints.map(|endpoint| read(endpoint, shared.clone())).collect(), shared }
    }

    pub fn highest_epoch(&self) -> u64 {
        self.shared.highest_epoch.load(Ordering::SeqCst)
    }

    pub async fn stop(self) -> Result<Tally> {
        self.shared.stop.store(true, Ordering::SeqCst);
        let mut total = Tally::default();
        for tally in self.tasks.join_all().await {
            let Tally { latencies, failed, wrong } = tally?;
            total.latencies.extend(latencies);
            total.failed.extend(failed);
            total.wrong.extend(wrong);
        }
        total.latencies.sort();
        Ok(total)
    }
}

async fn read(endpoint: String, shared: Arc<Shared>) -> Result<Tally> {
    let mut client = ReadServiceClient::connect(format!("http://{endpoint}")).await?;
    let mut random = fastrand::Rng::new();
    let mut tally = Tally::default();
    while !shared.stop.load(Ordering::SeqCst) {
        let words: Vec<String> = (0..BATCH_KEYS).map(|_| word(&mut random)).collect();
        let request =
            BatchGetRequest { store: STORE.into(), keys: words.iter().collect(), ..Default::default() };
        let (seen_epoch, started) = (shared.highest_epoch.load(Ordering::SeqCst), Instant::now());
        let answer = match client.batch_get(request).await {
            Ok(answer) => answer.into_inner(),
            Err(status) => {
                tally.failed.push(format!("{endpoint}: {}", status.message()));
                continue;
            }
        };
        tally.latencies.push(started.elapsed());

        let origin = answer.origin.clone().unwrap_or_default();
        shared.highest_epoch.fetch_max(origin.epoch, Ordering::SeqCst);
        let is_right = |counts: &Counts| {
            answer.values.iter().eq(words.iter().map(|word| counts.get(word).map(String::as_bytes)))
        };
        if !shared.expected.get(&origin.version).is_some_and(is_right) {
            tally.wrong.push(format!("{endpoint}: a batch is not that of version {}", origin.version));
        } else if origin.epoch < seen_epoch {
            tally.wrong.push(format!("{endpoint}: epoch {} after epoch {seen_epoch} was seen", origin.epoch));
        }
    }
    Ok(tally)
}
