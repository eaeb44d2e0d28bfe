//! Readers that check every value, over gRPC, through our client or over the Redis protocol.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lockstep_client::{Client, Store};
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use lockstep_proto::v1::{BatchGetRequest, GetRequest, pin};
use tokio::task::JoinSet;
use tonic::Request;
use tonic::transport::Channel;

use crate::data::{Dataset, Key, Pattern};
use crate::machine::block_on;
use crate::nodes::STORE;
use crate::peers::{redis, shards};

/// gRPC readers share connections, as the threads of one program do.
const READERS_PER_CHANNEL: usize = 16;
const ROUND_SECONDS: f64 = 1.2;
/// Before requests at a fixed rate, where one that is slow would count against many.
const WARM_UP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub enum Wire {
    Grpc,
    /// One `lockstep-client` for all readers.
    Client,
    Redis,
    /// A `GET` for each key, all sent at once.
    Pipeline,
    /// `MGET` through the cluster client of the crate `redis`, which splits it by slot.
    Shards,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub wire: Wire,
    pub port: u16,
    pub dataset: Dataset,
    pub pattern: Pattern,
    /// 1 uses the call for a single key.
    pub batch_keys: usize,
    /// Each waits for its answer, then for `pause`.
    pub readers: usize,
    pub pause: Duration,
    /// In place of a pause, a reader's requests are due so far apart. One that starts late is timed from when it was due.
    pub interval: Option<Duration>,
    /// Pins gRPC batches.
    pub version: Option<i64>,
    /// Not for `Wire::Client`.
    pub token: Option<&'static str>,
}

/// The time that each request took, shortest first.
pub struct Latencies(pub Vec<Duration>);

impl Latencies {
    pub fn count(&self) -> f64 {
        self.0.len() as f64
    }

    pub fn milliseconds_at(&self, share: f64) -> f64 {
        self.0[((self.count() - 1.0) * share) as usize].as_secs_f64() * 1e3
    }
}

enum Connection {
    Grpc(ReadServiceClient<Channel>),
    Client(Store),
    Redis(redis::Connection),
    Shards(::redis::cluster_async::ClusterConnection),
}

impl Load {
    /// One gRPC reader of single keys.
    pub fn new(port: u16, dataset: Dataset) -> Self {
        let (pattern, pause) = (Pattern::Uniform, Duration::ZERO);
        Self {
            wire: Wire::Grpc,
            port,
            dataset,
            pattern,
            batch_keys: 1,
            readers: 1,
            pause,
            interval: None,
            version: None,
            token: None,
        }
    }

    pub fn run_for(self, seconds: f64) -> Result<Latencies> {
        let end = Instant::now() + Duration::from_secs_f64(seconds);
        self.run_until(move || Instant::now() > end)
    }

    /// How many keys it reads in one round of a contest.
    pub fn keys_of_a_round(self) -> Result<f64> {
        Ok(self.run_for(ROUND_SECONDS)?.count() * self.batch_keys as f64)
    }

    pub fn run_until(self, is_over: impl Fn() -> bool + Clone + Send + 'static) -> Result<Latencies> {
        block_on(async {
            let mut readers = JoinSet::new();
            let client = Client::builder(format!("127.0.0.1:{}", self.port)).connect_lazily()?;
            for first in (0..self.readers).step_by(READERS_PER_CHANNEL) {
                let channel = Channel::from_shared(format!("http://127.0.0.1:{}", self.port))?.connect_lazy();
                for _ in first..self.readers.min(first + READERS_PER_CHANNEL) {
                    let connection = match self.wire {
                        Wire::Grpc => Connection::Grpc(ReadServiceClient::new(channel.clone())),
                        Wire::Client => Connection::Client(client.store(STORE)),
                        Wire::Shards => {
                            Connection::Shards(shards::client(self.port)?.get_async_connection().await?)
                        }
                        Wire::Redis | Wire::Pipeline => {
                            Connection::Redis(redis::Connection::open_with(self.port, self.token).await?)
                        }
                    };
                    readers.spawn(self.read(connection, is_over.clone()));
                }
            }
            let mut latencies = readers.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat();
            ensure!(!latencies.is_empty(), "no request ended in time");
            latencies.sort();
            Ok(Latencies(latencies))
        })
    }

    async fn read(self, mut connection: Connection, is_over: impl Fn() -> bool) -> Result<Vec<Duration>> {
        let (mut random, mut latencies) = (fastrand::Rng::new(), Vec::new());
        self.request(&mut connection, &self.pattern.keys(self.dataset, 1, &mut random)).await?;
        // A client that splits batches connects to most servers only now.
        let warm_at = Instant::now() + self.interval.map_or(Duration::ZERO, |_| WARM_UP);
        while Instant::now() < warm_at {
            self.request(&mut connection, &self.pattern.keys(self.dataset, self.batch_keys, &mut random))
                .await?;
        }
        let first = Instant::now();
        while !is_over() {
            let keys = self.pattern.keys(self.dataset, self.batch_keys, &mut random);
            let started =
                self.interval.map_or_else(Instant::now, |apart| first + apart * latencies.len() as u32);
            // A timer would be up to a millisecond late.
            while Instant::now() < started {
                tokio::task::yield_now().await;
            }
            self.request(&mut connection, &keys).await?;
            latencies.push(started.elapsed());
            if !self.pause.is_zero() {
                tokio::time::sleep(self.pause).await;
            }
        }
        Ok(latencies)
    }

    fn signed<T>(self, message: T) -> Result<Request<T>> {
        let mut request = Request::new(message);
        if let Some(token) = self.token {
            request.metadata_mut().insert("authorization", format!("Bearer {token}").parse()?);
        }
        Ok(request)
    }

    async fn request(self, connection: &mut Connection, keys: &[Key]) -> Result<()> {
        match (connection, keys) {
            (Connection::Redis(connection), keys) if matches!(self.wire, Wire::Pipeline) => {
                connection.check_pipeline(self.dataset, keys).await
            }
            (Connection::Redis(connection), keys) => connection.check(self.dataset, keys).await,
            (Connection::Shards(connection), keys) => {
                let mut command = ::redis::cmd("MGET");
                keys.iter().for_each(|key| _ = command.arg(key));
                let values: Vec<Option<Vec<u8>>> = command.query_async(connection).await?;
                ensure!(values.len() == keys.len(), "{} values for {} keys", values.len(), keys.len());
                keys.iter().zip(values).try_for_each(|(key, value)| self.dataset.check(key, value.as_deref()))
            }
            (Connection::Client(store), keys) => {
                let values = store.batch_get(keys).await?.values;
                ensure!(values.len() == keys.len(), "{} values for {} keys", values.len(), keys.len());
                keys.iter().zip(values.iter()).try_for_each(|(key, value)| self.dataset.check(key, value))
            }
            (Connection::Grpc(client), [key]) => {
                let request =
                    GetRequest { store: STORE.into(), key: key.to_vec().into(), ..Default::default() };
                let answer = client.get(self.signed(request)?).await?.into_inner();
                self.dataset.check(key, answer.found.then_some(&answer.value))
            }
            (Connection::Grpc(client), keys) => {
                let request = BatchGetRequest {
                    store: STORE.into(),
                    keys: keys.iter().collect(),
                    pin: self.version.map(|number| pin::To::Version(number).into()),
                    ..Default::default()
                };
                let values = client.batch_get(self.signed(request)?).await?.into_inner().values;
                ensure!(values.len() == keys.len(), "{} values for {} keys", values.len(), keys.len());
                keys.iter().zip(values.iter()).try_for_each(|(key, value)| self.dataset.check(key, value))
            }
        }
    }
}
