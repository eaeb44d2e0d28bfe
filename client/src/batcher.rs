//! Reads of one table that are made at the same moment go to each node as one request.
//!
//! A request costs a node as much as fifty keys do. A read that is alone is sent as it is, and none waits for a timer.
//! The node leaves a gap for each key that is large or slow, and its read then asks alone, so no read waits for another's.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::future::join_all;
use lockstep_proto::v1::{BatchGetRequest, BatchGetResponse, Gap, Partial};
use lockstep_proto::{Keys, express, is_from_node};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tonic::{Code, Request, Status};

use crate::connection::{Connection, Service};

const MOST_KEYS: usize = 2_000;
/// Of keys, and of the values that are expected. More would leave a node's quick path.
const MOST_BYTES: usize = 256 << 10;
const SHARED: Partial = Partial { max_bytes: 2 * MOST_BYTES as u64, prompt: true };

type Answer = Result<BatchGetResponse, Status>;

pub(crate) struct Batcher {
    /// The one that drives the connections.
    runtime: Handle,
    /// Beside this reference, each read holds one for as long as it lasts.
    pub reads: Arc<()>,
    /// Of a key's value in the last answer, and one more. 0 before the first.
    value_bytes: AtomicUsize,
    waiting: Mutex<Vec<SharedRequest>>,
    turn: AtomicUsize,
}

struct SharedRequest {
    connection: Arc<Connection>,
    request: Request<BatchGetRequest>,
    /// With the number of its keys.
    readers: Vec<(usize, oneshot::Sender<Answer>)>,
}

impl Batcher {
    pub fn new(runtime: Handle) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            reads: Arc::new(()),
            value_bytes: 0.into(),
            waiting: Mutex::default(),
            turn: 0.into(),
        })
    }

    /// A random number, and the same for reads that leave together: they then choose the same replicas.
    pub fn turn(&self) -> usize {
        if self.waiting().is_empty() {
            self.turn.store(fastrand::usize(..), Relaxed);
        }
        self.turn.load(Relaxed)
    }

    pub async fn batch_get(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        request: Request<BatchGetRequest>,
        may_share: bool,
    ) -> Answer {
        if may_share
            && let Some(answer) = self.join(connection, &request)
            && let Ok(answer) = answer.await
        {
            return answer;
        }
        self.call(connection, request).await
    }

    async fn call(&self, connection: &Connection, request: Request<BatchGetRequest>) -> Answer {
        let call = async |mut service: Service, request| service.batch_get(request).await;
        let answer = connection.read(express::BATCH_GET, request, call).await?;
        self.value_bytes.store(answer.values.total_bytes() / answer.values.len().max(1) + 1, Relaxed);
        Ok(answer)
    }

    /// `None` if the request should go alone, and so it should if its answer is dropped.
    fn join(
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
        let is_alone = Arc::strong_count(&self.reads) <= 2;
        if is_alone || value_bytes == 0 || !fit(&own.keys) {
            return None;
        }
        let ((sender, answer), mut waiting) = (oneshot::channel(), self.waiting());
        let is_alike = |shared: &&mut SharedRequest| {
            let BatchGetRequest { pin, transform, keys, .. } = shared.request.get_ref();
            Arc::ptr_eq(&shared.connection, connection)
                && *pin == own.pin
                && *transform == own.transform
                && fit(keys)
        };
        let reader = (own.keys.len(), sender);
        if let Some(shared) = waiting.iter_mut().rev().find(is_alike) {
            shared.request.get_mut().keys.extend_from(&own.keys);
            shared.readers.push(reader);
            return Some(answer);
        }
        let (is_first, request) = (
            waiting.is_empty(),
            Request::from_parts(
                request.metadata().clone(),
                Default::default(),
                BatchGetRequest { partial: Some(SHARED), ..own.clone() },
            ),
        );
        waiting.push(SharedRequest { connection: connection.clone(), request, readers: vec![reader] });
        drop(waiting);
        if is_first {
            // A task of its own, so that no read depends on another one's being polled.
            self.runtime.spawn(self.clone().send_all());
        }
        Some(answer)
    }

    fn waiting(&self) -> MutexGuard<'_, Vec<SharedRequest>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn send_all(self: Arc<Self>) {
        // The reads that are ready to run get their turn first.
        tokio::task::yield_now().await;
        let all = std::mem::take(&mut *self.waiting());
        join_all(all.into_iter().map(|shared| self.send(shared))).await;
    }

    async fn send(&self, SharedRequest { connection, request, mut readers }: SharedRequest) {
        let count = request.get_ref().keys.len();
        let abandoned = async {
            for (_, reader) in &mut readers {
                reader.closed().await;
            }
        };
        let answer = tokio::select! {
            biased;
            answer = self.call(&connection, request) => answer,
            () = abandoned => return,
        };
        match answer {
            Ok(BatchGetResponse { origin, values, gaps }) if values.len() == count => {
                let (mut start, mut gaps) = (0, gaps.into_iter().peekable());
                for (keys, reader) in readers {
                    let own =
                        std::iter::from_fn(|| gaps.next_if(|gap| (gap.position as usize) < start + keys));
                    let gaps = own
                        .map(|gap| Gap { position: gap.position.wrapping_sub(start as u32), ..gap })
                        .collect();
                    let values = values.part(start..start + keys);
                    start += keys;
                    let _ = reader.send(Ok(BatchGetResponse { origin: origin.clone(), values, gaps }));
                }
            }
            // These may be the fault of one read's keys, which is not the others'.
            Ok(_) => {}
            Err(status)
                if matches!(status.code(), Code::InvalidArgument | Code::Unavailable)
                    && is_from_node(&status) => {}
            Err(status) => readers.into_iter().for_each(|(_, reader)| drop(reader.send(Err(status.clone())))),
        }
    }
}
