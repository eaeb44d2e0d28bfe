//! The client of the control port, for the operator, `lockstep dev` and the nodes themselves.

use std::collections::{BTreeMap, HashMap};
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use lockstep_proto::control::v1::control_service_client::ControlServiceClient;
use lockstep_proto::control::v1::{CallRequest, PageRequest, PageResponse, ReadRequest, ReadResponse};
use lockstep_rollout::{Cause, Findings, Hits, Inspection, Instruction, NodeId, Nodes, Report, Survey};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{ConnectError, Response, Status};

use crate::call::{Address, Call};
use crate::credentials::{Credentials, SERVER_NAME};
use crate::trunk::Trunk;

pub const CALL_TIMEOUT: Duration = Duration::from_secs(1);
const INSTRUCT_TIMEOUT: Duration = Duration::from_millis(500);
/// Longer than the node itself waits for object storage, so that its reason gets through.
const INSPECT_TIMEOUT: Duration = Duration::from_secs(12);
/// Short, since every push asks. A node that is too slow has the pages in memory for the next try.
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A connection with open calls is pinged when it has been quiet for this long, and has as long to answer.
const PING_AFTER: Duration = Duration::from_secs(1);
/// The kernel keeps an idle connection known to firewalls, and wakes no process for it.
const TCP_KEEPALIVE: Duration = Duration::from_secs(10);
/// The second may still meet the broken connection, as that closes.
const ATTEMPTS: usize = 3;

/// Reaches the nodes of one cluster. Clones share their connections, which are made on first use.
#[derive(Clone)]
pub struct Control(Arc<Mutex<Directory>>);

struct Directory {
    credentials: Credentials,
    book: BTreeMap<NodeId, Address>,
    channels: HashMap<(String, Lane), Channel>,
    /// One that is dropped here finishes its reads, and closes when it has been idle.
    trunks: BTreeMap<NodeId, Arc<Trunk>>,
}

/// Copies have a connection of their own, so that reads and fences never queue behind them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Calls,
    Copies,
}

impl Control {
    pub fn new(credentials: Credentials) -> Self {
        let (book, channels, trunks) = Default::default();
        Self(Arc::new(Mutex::new(Directory { credentials, book, channels, trunks })))
    }

    /// Cheap when nothing changed. Calls under way finish on their old connections.
    pub fn set_credentials(&self, credentials: Credentials) {
        let mut directory = self.0.lock();
        if directory.credentials != credentials {
            directory.credentials = credentials;
            directory.channels.clear();
            directory.trunks.clear();
        }
    }

    /// Replaces this client's address book. A node that is not in it counts as silent.
    pub fn set_addresses(&self, addresses: impl IntoIterator<Item = Address>) {
        let Directory { book, channels, trunks, .. } = &mut *self.0.lock();
        let old = std::mem::replace(book, addresses.into_iter().map(|line| (line.node, line)).collect());
        for line in old.into_values() {
            if book.get(&line.node).is_none_or(|new| new.control != line.control) {
                channels.retain(|(address, _), _| *address != line.control);
                trunks.remove(&line.node);
            }
        }
    }

    pub fn addresses(&self) -> Vec<Address> {
        self.0.lock().book.values().cloned().collect()
    }

    /// Sends the address book to every node in it, and says whether all took it. Nodes keep the lines
    /// of peers that it leaves out, and store nothing when nothing changed.
    pub async fn push_addresses(&self) -> bool {
        let book = self.addresses();
        let call = Call::Addresses(book.clone());
        let answers = join_all(book.iter().map(|line| self.call::<()>(line.node, &call, CALL_TIMEOUT))).await;
        answers.iter().all(Option::is_some)
    }

    /// The stores of which a node keeps any version; `None` if it does not answer.
    pub async fn stores(&self, node: NodeId) -> Option<Vec<String>> {
        self.call(node, &Call::Stores, CALL_TIMEOUT).await
    }

    /// Why some of a node's settings are not in force; `None` if it does not answer.
    pub async fn faults(&self, node: NodeId) -> Option<Vec<String>> {
        self.call(node, &Call::Faults, CALL_TIMEOUT).await
    }

    fn address(&self, node: NodeId) -> Option<String> {
        self.0.lock().book.get(&node).map(|line| line.control.clone())
    }

    pub async fn call<T: DeserializeOwned>(&self, node: NodeId, call: &Call, limit: Duration) -> Option<T> {
        self.call_at(&self.address(node)?, node, call, limit).await
    }

    pub async fn call_at<T: DeserializeOwned>(
        &self,
        address: &str,
        node: NodeId,
        call: &Call,
        limit: Duration,
    ) -> Option<T> {
        let exchange = async {
            let json = serde_json::to_vec(call).map_err(|error| Status::internal(error.to_string()))?;
            let request = CallRequest { node: node.into(), json: json.into() };
            let send = || async { self.client(address, Lane::Calls)?.call(request.clone()).await };
            let answer = reconnecting(send).await?;
            serde_json::from_slice(&answer.json).map_err(|error| Status::internal(error.to_string()))
        };
        let answer = tokio::time::timeout(limit, exchange).await;
        let answer = answer.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer in time")));
        answer.inspect_err(|status| tracing::debug!(node, address, %status, "a control call failed")).ok()
    }

    /// Reads from a node's own files.
    pub async fn read(&self, node: NodeId, request: &ReadRequest) -> Result<ReadResponse, Status> {
        if let Some(answer) = self.trunk_to(node).and_then(|trunk| trunk.ask(request))
            && let Ok(answer) = answer.await
        {
            return answer;
        }
        // Boxed, so that the future of a read on the trunk stays small.
        Box::pin(reconnecting(|| async { self.client_of(node, Lane::Calls)?.read(request.clone()).await }))
            .await
    }

    /// Reads records of one partition from a node's own files.
    pub async fn page(&self, node: NodeId, request: &PageRequest) -> Result<PageResponse, Status> {
        reconnecting(|| async { self.client_of(node, Lane::Copies)?.page(request.clone()).await }).await
    }

    fn trunk_to(&self, node: NodeId) -> Option<Arc<Trunk>> {
        let Directory { credentials, book, trunks, .. } = &mut *self.0.lock();
        if trunks.get(&node).is_none_or(|trunk| trunk.is_over()) {
            trunks.insert(node, Trunk::open(book.get(&node)?.control.clone(), credentials.clone()));
        }
        trunks.get(&node).cloned()
    }

    pub fn client_of(&self, node: NodeId, lane: Lane) -> Result<ControlServiceClient<Channel>, Status> {
        let unknown = || Status::unavailable(format!("the address of node {node} is not known"));
        self.client(&self.address(node).ok_or_else(unknown)?, lane)
    }

    fn client(&self, address: &str, lane: Lane) -> Result<ControlServiceClient<Channel>, Status> {
        let mut directory = self.0.lock();
        let key = (address.to_owned(), lane);
        let channel = match directory.channels.get(&key) {
            Some(channel) => channel.clone(),
            None => {
                let channel = connect(address, &directory.credentials).map_err(|error| {
                    tracing::warn!(address, ?error, "the address or the cluster's credentials are not valid");
                    Status::unavailable(format!("cannot connect to {address}: {error}"))
                })?;
                directory.channels.entry(key).or_insert(channel).clone()
            }
        };
        Ok(ControlServiceClient::new(channel).max_decoding_message_size(usize::MAX))
    }
}

/// Sends a call again if its connection broke or fell silent, which is safe for every call of this port. A channel
/// makes one new connection for all of its calls, and a call that cannot get one is not repeated.
async fn reconnecting<T, F>(send: impl Fn() -> F) -> Result<T, Status>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    for _ in 1..ATTEMPTS {
        match send().await {
            Err(status) if has_lost_connection(&status) => {}
            outcome => return outcome.map(Response::into_inner),
        }
    }
    send().await.map(Response::into_inner)
}

/// What the node itself refuses has no cause attached.
fn has_lost_connection(status: &Status) -> bool {
    let mut causes = std::iter::successors(status.source(), |&cause| cause.source());
    status.source().is_some() && !causes.any(|cause| cause.is::<ConnectError>())
}

fn connect(address: &str, credentials: &Credentials) -> Result<Channel, tonic::transport::Error> {
    let tls = ClientTlsConfig::new()
        .domain_name(SERVER_NAME)
        .ca_certificate(Certificate::from_pem(&credentials.authorities))
        .identity(Identity::from_pem(&credentials.certificate, &credentials.key))
        .timeout(CONNECT_TIMEOUT);
    let endpoint = Endpoint::from_shared(format!("https://{address}"))?
        .tls_config(tls)?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_AFTER)
        .keep_alive_timeout(PING_AFTER)
        .tcp_keepalive(Some(TCP_KEEPALIVE))
        .tcp_keepalive_interval(Some(TCP_KEEPALIVE))
        .max_frame_size(1 << 18);
    Ok(endpoint.connect_lazy())
}

impl Nodes for Control {
    async fn report(&self, node: NodeId, store: &str) -> Option<Report> {
        self.call(node, &Call::Report { store: store.into() }, CALL_TIMEOUT).await
    }

    async fn instruction(&self, node: NodeId, store: &str) -> Option<Instruction> {
        self.call(node, &Call::Instruction { store: store.into() }, CALL_TIMEOUT).await
    }

    async fn instruct(&self, node: NodeId, instruction: &Instruction) -> Option<Report> {
        self.call(node, &Call::Instruct(instruction.clone().into()), INSTRUCT_TIMEOUT).await
    }

    async fn inspect(
        &self,
        node: NodeId,
        url: &str,
        digest: Option<&str>,
    ) -> Option<Result<Inspection, Cause>> {
        let call = Call::Inspect { url: url.into(), digest: digest.map(Into::into) };
        self.call(node, &call, INSPECT_TIMEOUT).await
    }

    async fn absent_keys(
        &self,
        node: NodeId,
        store: &str,
        digest: &str,
        keys: &[String],
    ) -> Option<Vec<String>> {
        let call = Call::AbsentKeys { store: store.into(), digest: digest.into(), keys: keys.to_vec() };
        self.call(node, &call, INSPECT_TIMEOUT).await
    }

    async fn hits(&self, node: NodeId, store: &str, digest: &str, most: u32) -> Option<Hits> {
        self.call(node, &Call::Hits { store: store.into(), digest: digest.into(), most }, SAMPLE_TIMEOUT)
            .await
    }

    async fn survey(&self, node: NodeId, survey: Survey) -> Option<Findings> {
        self.call(node, &Call::Survey(survey), SAMPLE_TIMEOUT).await
    }
}
