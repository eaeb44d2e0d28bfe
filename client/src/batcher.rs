//! Reads of one store that are made at the same moment go to each node as one request.
//!
//! A request costs a node as much as fifty keys do. A read that is alone is sent as it is, and none waits for a timer.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::future::join_all;
use lockstep_proto::Keys;
use lockstep_proto::v1::{BatchGetRequest, BatchGetResponse};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tonic::{Code, Request, Status};

use crate::connection::{Connection, is_from_node};

const MOST_KEYS: usize = 2_000;
/// Of keys, and of the values that are expected. More would leave a node's quick path.
const MOST_BYTES: usize = 256 << 10;

type Answer = Result<BatchGetResponse, Status>;

pub(crate) struct Batcher {
    /// The one that drives the connections.
    runtime: Handle,
    reads: AtomicUsize,
    /// Of a key's value in the last answer, and one more. 0 before the first.
    value_bytes: AtomicUsize,
    boarding: Mutex<Vec<Trip>>,
    turn: AtomicUsize,
}

struct Trip {
    connection: Arc<Connection>,
    request: Request<BatchGetRequest>,
    /// With the number of its keys.
    riders: Vec<(usize, oneshot::Sender<Answer>)>,
}

/// Counts a read for as long as it lasts.
pub(crate) struct Underway<'a>(&'a Batcher);

impl Drop for Underway<'_> {
    fn drop(&mut self) {
        self.0.reads.fetch_sub(1, Relaxed);
    }
}

impl Batcher {
    pub fn new(runtime: Handle) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            reads: 0.into(),
            value_bytes: 0.into(),
            boarding: Mutex::default(),
            turn: 0.into(),
        })
    }

    pub fn begin(&self) -> Underway<'_> {
        self.reads.fetch_add(1, Relaxed);
        Underway(self)
    }

    /// A random number, and the same for reads that leave together: they then choose the same replicas.
    pub fn turn(&self) -> usize {
        if self.boarding().is_empty() {
            self.turn.store(fastrand::usize(..), Relaxed);
        }
        self.turn.load(Relaxed)
    }

    pub async fn batch_get(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        request: Request<BatchGetRequest>,
    ) -> Answer {
        if let Some(answer) = self.board(connection, &request)
            && let Ok(answer) = answer.await
        {
            return answer;
        }
        self.call(connection, request).await
    }

    async fn call(&self, connection: &Connection, request: Request<BatchGetRequest>) -> Answer {
        let answer = connection.service().batch_get(request).await?.into_inner();
        self.value_bytes.store(answer.values.total_bytes() / answer.values.len().max(1) + 1, Relaxed);
        Ok(answer)
    }

    /// `None` if the request should go alone, and so it should if its answer is dropped.
    fn board(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        request: &Request<BatchGetRequest>,
    ) -> Option<oneshot::Receiver<Answer>> {
        let (own, value_bytes) = (request.get_ref(), self.value_bytes.load(Relaxed));
        let fit = |others: &Keys| {
            let count = others.len() + own.keys.len();
            count <= MOST_KEYS
                && others.total_bytes() + own.keys.total_bytes() + count * value_bytes <= MOST_BYTES
        };
        if self.reads.load(Relaxed) < 2 || value_bytes == 0 || !fit(&own.keys) {
            return None;
        }
        let ((sender, answer), mut boarding) = (oneshot::channel(), self.boarding());
        let is_bound_alike = |trip: &&mut Trip| {
            let BatchGetRequest { pin, transform, keys, .. } = trip.request.get_ref();
            Arc::ptr_eq(&trip.connection, connection)
                && *pin == own.pin
                && *transform == own.transform
                && fit(keys)
        };
        let rider = (own.keys.len(), sender);
        if let Some(trip) = boarding.iter_mut().rev().find(is_bound_alike) {
            trip.request.get_mut().keys.extend_from(&own.keys);
            trip.riders.push(rider);
            return Some(answer);
        }
        let (is_first, request) = (
            boarding.is_empty(),
            Request::from_parts(request.metadata().clone(), Default::default(), own.clone()),
        );
        boarding.push(Trip { connection: connection.clone(), request, riders: vec![rider] });
        drop(boarding);
        if is_first {
            // A task of its own, so that no read depends on another one's being polled.
            self.runtime.spawn(self.clone().depart());
        }
        Some(answer)
    }

    fn boarding(&self) -> MutexGuard<'_, Vec<Trip>> {
        self.boarding.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn depart(self: Arc<Self>) {
        // The reads that are ready to run get their turn first.
        tokio::task::yield_now().await;
        let trips = std::mem::take(&mut *self.boarding());
        join_all(trips.into_iter().map(|trip| self.travel(trip))).await;
    }

    async fn travel(&self, Trip { connection, request, mut riders }: Trip) {
        let count = request.get_ref().keys.len();
        let abandoned = async {
            for (_, rider) in &mut riders {
                rider.closed().await;
            }
        };
        let answer = tokio::select! {
            biased;
            answer = self.call(&connection, request) => answer,
            () = abandoned => return,
        };
        match answer {
            Ok(BatchGetResponse { origin, values }) if values.len() == count => {
                let mut start = 0;
                for (keys, rider) in riders {
                    let values = values.part(start..start + keys);
                    start += keys;
                    let _ = rider.send(Ok(BatchGetResponse { origin: origin.clone(), values }));
                }
            }
            // These may be the fault of one read's keys, which is not the others'.
            Ok(_) => {}
            Err(status)
                if matches!(status.code(), Code::InvalidArgument | Code::Unavailable)
                    && is_from_node(&status) => {}
            Err(status) => riders.into_iter().for_each(|(_, rider)| drop(rider.send(Err(status.clone())))),
        }
    }
}
