//! A client's connections, one for each address. It finds out which of them answer.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use lockstep_proto::v1::DescribeStoreRequest;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tonic::Request;
use tonic::metadata::AsciiMetadataValue;

use crate::connection::{Connection, Trust};
use crate::error::Error;
use crate::tls::Tls;

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// Between two probes of one node, however many reads and stores want it.
const PROBE_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Pool {
    pub seeds: Vec<Arc<Connection>>,
    /// The one that drives the connections.
    pub runtime: Handle,
    tls: Option<Tls>,
    token: Option<AsciiMetadataValue>,
    /// The placements own these, so a connection ends when none of them names its address.
    by_address: Mutex<HashMap<String, Weak<Connection>>>,
}

impl Pool {
    pub fn new(seeds: &[String], tls: Option<Tls>, token: Option<AsciiMetadataValue>) -> Result<Self, Error> {
        let mut pool =
            Self { seeds: Vec::new(), runtime: Handle::current(), tls, token, by_address: Mutex::default() };
        pool.seeds = seeds.iter().map(|seed| pool.connection(seed, true)).collect::<Result<_, _>>()?;
        Ok(pool)
    }

    pub fn addresses(&self) -> String {
        self.seeds.iter().map(|seed| &*seed.address).collect::<Vec<_>>().join(",")
    }

    pub fn connection(&self, address: &str, is_seed: bool) -> Result<Arc<Connection>, Error> {
        let mut by_address = self.by_address.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = by_address.get(address).and_then(Weak::upgrade) {
            return Ok(known);
        }
        let new = Arc::new(Connection::new(address, self.tls.as_ref(), &self.runtime, is_seed)?);
        by_address.retain(|_, connection| connection.strong_count() > 0);
        by_address.insert(address.into(), Arc::downgrade(&new));
        Ok(new)
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(token) = &self.token {
            request.metadata_mut().insert("authorization", token.clone());
        }
        request
    }

    /// Has the connection trusted if it can describe the store. The receiver, which may be dropped, tells
    /// when that is known. `None` if it is being probed, or just was.
    pub fn probe(&self, connection: &Arc<Connection>, store: &str) -> Option<oneshot::Receiver<()>> {
        if connection.is_being_probed.load(Relaxed) || connection.is_being_probed.swap(true, Relaxed) {
            return None;
        }
        let ((done, is_done), connection) = (oneshot::channel(), connection.clone());
        let request = self.request(DescribeStoreRequest { store: store.into(), pin: None });
        self.runtime.spawn(async move {
            let answer = timeout(PROBE_TIMEOUT, connection.service().describe_store(request)).await;
            connection.set_trust(if matches!(answer, Ok(Ok(_))) {
                Trust::Trusted
            } else {
                Trust::Distrusted
            });
            drop(done);
            // A client that is dropped meanwhile closes it at once.
            let paused = Arc::downgrade(&connection);
            drop(connection);
            sleep(PROBE_PAUSE).await;
            paused.upgrade().inspect(|connection| connection.is_being_probed.store(false, Relaxed));
        });
        Some(is_done)
    }
}
