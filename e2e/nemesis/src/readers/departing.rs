//! Readers that ask for much work and little output, and leave without the answer.

use std::time::Duration;

use lockstep_proto::v1::{BatchGetRequest, Range, ScanRequest, Transform};
use serde_json::json;
use tokio::time::{sleep, timeout};

use crate::wire::{self, Failure, Http, Redis};

/// Apart from the others, whose values are too small to be any work.
pub const STORE: &str = "lists";
const LONG_KEY: &str = "long";
const LONG_ITEMS: usize = 400_000;
const SHORT_LISTS: usize = 500;
const SHORT_ITEMS: usize = 2_000;

#[derive(Clone, Copy, Debug)]
pub enum Work {
    Transaction,
    Pipeline,
    RedisScans,
    HttpBatch,
    GrpcBatch,
    GrpcScan,
}

impl Work {
    pub const ALL: [Self; 6] = [
        Self::Transaction,
        Self::Pipeline,
        Self::RedisScans,
        Self::HttpBatch,
        Self::GrpcBatch,
        Self::GrpcScan,
    ];
}

#[derive(Clone, Copy, Debug)]
pub struct Departure {
    pub work: Work,
    pub port: u16,
    /// Of commands, or of keys.
    pub count: usize,
    /// How long the reader stays once it has asked.
    pub stay: Duration,
}

pub fn records() -> impl Iterator<Item = (String, String)> {
    let list = |items: usize| format!("[{}7]", "7,".repeat(items - 1));
    let short = (0..SHORT_LISTS).map(move |key| (key.to_string(), list(SHORT_ITEMS)));
    short.chain([(LONG_KEY.into(), list(LONG_ITEMS))])
}

/// Fails if the node turned the work down before the reader left.
pub async fn depart(Departure { work, port, count, stay }: Departure) -> Result<(), Failure> {
    // The last items, so that the node must go through the whole list.
    let tails = || vec![format!("LRANGE {STORE}:{LONG_KEY} -2 -1"); count];
    let keys = || Vec::from_iter((0..count).map(|key| (key % SHORT_LISTS).to_string()));
    let (store, offset) = (STORE.to_owned(), SHORT_ITEMS - 1);
    let transform = Some(Transform {
        items: Some(Range { offset: offset as _, limit: Some(1) }),
        ..Transform::default()
    });
    match work {
        Work::Transaction => {
            let mut redis = Redis::open(port).await?;
            redis.call("MULTI").await?.accepted()?;
            for commands in tails().chunks(500) {
                redis.pipeline(commands).await?.iter().try_for_each(|reply| reply.accepted().map(drop))?;
            }
            wait(stay, async { redis.call("EXEC").await?.accepted().map(drop) }).await
        }
        Work::Pipeline => send_and_leave(port, &tails(), stay).await,
        Work::RedisScans => {
            send_and_leave(port, &vec!["SCAN 0 MATCH *no*such*key COUNT 10000"; count], stay).await
        }
        Work::HttpBatch => {
            let (mut http, body) = (Http::open(port).await?, json!({"keys": keys()}).to_string());
            let path = format!("/v1/stores/{STORE}/batch?items={offset},1");
            wait(stay, async { http.post(&path, body.as_bytes()).await?.accepted().map(drop) }).await
        }
        Work::GrpcBatch => {
            let request =
                BatchGetRequest { store, keys: keys().iter().collect(), transform, ..Default::default() };
            let mut grpc = wire::grpc(port).await?;
            wait(stay, async { Ok(grpc.batch_get(request).await.map(drop)?) }).await
        }
        Work::GrpcScan => {
            let request = ScanRequest { store, cursor: String::new(), pin: None, transform };
            let _pages = wire::grpc(port).await?.scan(request).await?;
            sleep(stay).await;
            Ok(())
        }
    }
}

async fn send_and_leave(port: u16, commands: &[impl AsRef<str>], stay: Duration) -> Result<(), Failure> {
    let mut redis = Redis::open(port).await?;
    let unread = async {
        redis.send(commands).await?;
        std::future::pending().await
    };
    wait(stay, unread).await
}

async fn wait(stay: Duration, answer: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    timeout(stay, answer).await.unwrap_or(Ok(()))
}
