//! What the crate `lockstep-embedded` needs of a client. None of it is promised to anyone else.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lockstep_format::partition_of;
use lockstep_proto::Keys;
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, ReadFileRequest, WaitForVersionsRequest, WaitForVersionsResponse};
use tokio::time::timeout;
use tonic::{Code, Status};

use crate::connection::{Connection, Trust, is_from_node};
use crate::gather::is_final;
use crate::store::ATTEMPT_TIMEOUT;
use crate::{Answer, Batch, Description, Error, ErrorKind, Origin, Page, Store, Values};

/// A node may queue a piece, fetch it from a peer, and pace it.
const PIECE_TIMEOUT: Duration = Duration::from_secs(9);

pub fn name(store: &Store) -> &str {
    &store.router.store
}

pub fn addresses(store: &Store) -> String {
    store.shared.pool.seeds.iter().map(|seed| &*seed.address).collect::<Vec<_>>().join(",")
}

#[inline]
pub fn transform(store: &Store) -> Option<&v1::Transform> {
    store.transform.as_ref()
}

/// The lowest epoch that the handle reads; `None` if it is pinned to a version.
pub fn min_epoch(store: &Store) -> Option<u64> {
    if let Some(To::MinEpoch(epoch)) = store.pin().to { Some(epoch) } else { None }
}

pub fn pinned(store: &Store, digest: &str) -> Store {
    Store { pin: Some(To::Digest(digest.into())), ..store.clone() }
}

/// One attempt, of about a second if nothing differs from the answer that had the mark `known`.
pub async fn wait_for_versions(
    store: &Store,
    known: u64,
    attempt: usize,
) -> Result<WaitForVersionsResponse, Error> {
    let (connection, request) =
        (store.any_node(attempt).await, WaitForVersionsRequest { store: name(store).into(), known });
    let mut service = connection.service();
    let call = service.wait_for_versions(store.shared.pool.request(request));
    judge(&connection, timeout(ATTEMPT_TIMEOUT, call).await.ok()).map_err(|status| error_of(&status))
}

/// Asks the partition's replicas, and then nodes that would have to ask those.
pub async fn read_file(
    store: &Store,
    request: ReadFileRequest,
    (partition, count): (u32, u32),
) -> Result<Bytes, Error> {
    // Routes are by key, so any key of the partition leads to its replicas.
    let mut keys = (0_u32..).map(u32::to_le_bytes);
    let key = Keys::from_iter(keys.find(|key| partition_of(key, count) == partition));
    let routes = store.router.routes(&store.shared, &key, store.timeout).await;
    let mut failure = Status::unavailable("no node is known");
    for id in (0..).map_while(|attempt| routes.candidate(key.get(0), attempt)) {
        let mut service = routes.connection(id).service();
        let call = service.read_file(store.shared.pool.request(request.clone()));
        match judge(routes.connection(id), timeout(PIECE_TIMEOUT, call).await.ok()) {
            Ok(answer) => return Ok(answer.data),
            Err(status) if is_final(&status) => return Err(error_of(&status)),
            Err(status) => failure = status,
        }
    }
    Err(error_of(&failure))
}

fn judge<T>(
    connection: &Arc<Connection>,
    answer: Option<Result<tonic::Response<T>, Status>>,
) -> Result<T, Status> {
    match answer.ok_or_else(|| connection.silent())? {
        Ok(answer) => Ok(answer.into_inner()),
        Err(status) if !is_from_node(&status) => {
            connection.set_trust(Trust::Distrusted);
            Err(status)
        }
        Err(status) if status.code() == Code::Unimplemented => {
            Err(Status::unavailable("the node is of a release that gives no copies; upgrade it"))
        }
        Err(status) => Err(status),
    }
}

pub fn error(kind: ErrorKind, message: impl Into<String>) -> Error {
    Error::new(kind, message)
}

pub fn error_of(status: &Status) -> Error {
    Error::from_status(status)
}

pub fn origin(origin: v1::Origin) -> Origin {
    Origin::new(origin)
}

#[inline]
pub fn answer(value: Option<Bytes>, origin: Origin) -> Answer {
    Answer { value, origin }
}

pub fn batch(values: lockstep_proto::Values, origin: Origin) -> Batch {
    Batch { values: Values(values), origin }
}

pub fn page(records: Vec<(Bytes, Bytes)>, origin: Origin, cursor: Option<String>) -> Page {
    Page { records, origin, cursor }
}

pub fn description(answer: v1::DescribeStoreResponse, origin: Origin) -> Description {
    Description::new(answer, origin)
}
