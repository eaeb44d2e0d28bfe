//! The way to one node, which all stores share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use lockstep_proto::is_from_node;
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use prost::Message;
use tokio::runtime::Handle;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status};

use crate::error::{Error, ErrorKind};
use crate::express::Express;
use crate::tls::Tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long one node may take over a call that any node could answer.
pub(crate) const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
const KEEPALIVE: Duration = Duration::from_secs(2);
/// A node allows 1,024 streams on a connection, and a watch keeps its own. The rest are for reads.
pub(crate) const WATCHES_PER_CHANNEL: usize = 512;
/// With the watches. Reads that wait for a silent node must not keep others from starting.
const READS_PER_CHANNEL: usize = 1000;

pub(crate) type Service = ReadServiceClient<Channel>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trust {
    /// It answered when it was last asked.
    Trusted,
    /// No read has needed it yet. It may be out of this client's reach.
    Untried,
    Distrusted,
}

/// Opens with its first call, and closes when it is dropped.
pub(crate) struct Connection {
    pub address: String,
    /// Whether the user gave this address.
    pub is_seed: bool,
    pub is_being_probed: AtomicBool,
    pub express: Arc<Express>,
    trust: AtomicU8,
    endpoint: Endpoint,
    service: Arc<Service>,
    /// Further channels, for the watches and reads that the first has no stream for. Each holds a reference.
    overflow: Mutex<Vec<Weak<Service>>>,
}

impl Connection {
    pub fn new(address: &str, tls: Option<&Tls>, runtime: &Handle, is_seed: bool) -> Result<Self, Error> {
        let endpoint = match tls {
            Some(tls) => Endpoint::from_shared(format!("https://{address}"))
                .and_then(|plain| plain.tls_config(tls.for_calls.clone().timeout(CONNECT_TIMEOUT))),
            None => Endpoint::from_shared(format!("http://{address}")),
        };
        let endpoint = endpoint
            .map_err(|error| Error::new(ErrorKind::Invalid, format!("cannot use {address}: {error:?}")))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .max_frame_size(1 << 18);
        let trust = if is_seed { Trust::Trusted } else { Trust::Untried };
        Ok(Self {
            address: address.into(),
            is_seed,
            is_being_probed: false.into(),
            express: Express::new(address, tls.cloned(), runtime.clone()),
            trust: (trust as u8).into(),
            service: Arc::new(open(&endpoint)),
            overflow: Mutex::default(),
            endpoint,
        })
    }

    pub fn service(&self) -> Service {
        Service::clone(&self.service)
    }

    /// On a channel of its own: the pages of a paused scan fill HTTP/2's window for the whole connection.
    pub fn service_for_scan(&self) -> Service {
        open(&self.endpoint)
    }

    /// On a channel that has no more than so many others. It counts as one for as long as the reference is held.
    pub fn service_among(&self, most: usize) -> Arc<Service> {
        if Arc::strong_count(&self.service) <= most {
            return self.service.clone();
        }
        let mut overflow = self.overflow.lock().unwrap_or_else(PoisonError::into_inner);
        overflow.retain(|service| service.strong_count() > 0);
        overflow
            .iter()
            .filter_map(Weak::upgrade)
            .find(|service| Arc::strong_count(service) <= most)
            .unwrap_or_else(|| {
                let service = Arc::new(open(&self.endpoint));
                overflow.push(Arc::downgrade(&service));
                service
            })
    }

    /// On an express connection if one is free, and otherwise by `call`.
    pub async fn read<M: Message, A: Message + Default, F: Future<Output = Result<Response<A>, Status>>>(
        &self,
        method: u8,
        request: Request<M>,
        call: impl FnOnce(Service, Request<M>) -> F,
    ) -> Result<A, Status> {
        if let Some(answer) = self.express.ask(method, &request).await {
            return answer;
        }
        let service = self.service_among(READS_PER_CHANNEL);
        // Boxed, so that the future of an express read stays small.
        Ok(Box::pin(call(Service::clone(&service), request)).await?.into_inner())
    }

    pub fn trust(&self) -> Trust {
        [Trust::Trusted, Trust::Untried, Trust::Distrusted][usize::from(self.trust.load(Relaxed))]
    }

    pub fn set_trust(&self, trust: Trust) {
        self.trust.store(trust as u8, Relaxed);
    }

    /// Runs a call that any node could answer, and distrusts this one if it is silent or out of reach.
    pub async fn attempt<T>(&self, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        let answer = tokio::time::timeout(ATTEMPT_TIMEOUT, call).await;
        if !answer.as_ref().is_ok_and(|answer| answer.as_ref().err().is_none_or(is_from_node)) {
            self.set_trust(Trust::Distrusted);
        }
        answer.unwrap_or_else(|_| Err(Status::unavailable(format!("{} does not answer", self.address))))
    }
}

fn open(endpoint: &Endpoint) -> Service {
    Service::new(endpoint.connect_lazy()).max_decoding_message_size(usize::MAX)
}
