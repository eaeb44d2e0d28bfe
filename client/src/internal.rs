//! What the crate `lockstep-embedded` and the Python package need of a client. None of it is promised to anyone else.

use std::time::Duration;

use bytes::Bytes;
use lockstep_format::KeyHash;
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, ReadFileRequest, WaitForVersionsRequest, WaitForVersionsResponse};
use tonic::Response;

use crate::connection::Trust;
pub use crate::floor::Seen;
use crate::gather::ask_in_turn;
pub use crate::many::check_reads;
use crate::{Answer, Batch, Error, Origin, Page, Store, Values};

/// A node may queue a piece, fetch it from a peer, and pace it.
const PIECE_TIMEOUT: Duration = Duration::from_secs(9);

/// `STORE` or `STORE/TABLE`.
pub fn name(store: &Store) -> &str {
    &store.router.name
}

/// As a read would send it now.
pub fn pin(store: &Store) -> v1::Pin {
    store.pin()
}

pub fn addresses(store: &Store) -> String {
    store.shared.pool.addresses()
}

#[inline]
pub fn transform(store: &Store) -> Option<&v1::Transform> {
    store.transform.as_ref()
}

/// The lowest epoch that the handle was given, and the latest that its client has seen; `None` if it is pinned.
pub fn lowest_epochs(store: &Store) -> Option<(u64, Seen)> {
    match store.pin {
        None => Some((0, store.router.floor.get())),
        Some(To::MinEpoch(given)) => Some((given, store.router.floor.get())),
        Some(_) => None,
    }
}

/// As if the client had read this epoch.
pub fn note(store: &Store, seen: Seen) {
    store.router.floor.raise(seen);
}

pub fn pinned(store: &Store, digest: &str) -> Store {
    Store { pin: Some(To::Digest(digest.into())), ..store.clone() }
}

/// One attempt, of about a second if nothing differs from the answer that had the mark `request.known`.
pub async fn wait_for_versions(
    store: &Store,
    request: WaitForVersionsRequest,
    attempt: usize,
) -> Result<WaitForVersionsResponse, Error> {
    let request = store.shared.pool.request(request);
    let connection = store.any_node(attempt).await;
    let answer = connection.attempt(connection.service().wait_for_versions(request)).await;
    answer.map(Response::into_inner).map_err(|status| Error::from_status(&status))
}

/// Asks the partition's replicas, and then nodes that would have to ask those.
pub async fn read_file(
    store: &Store,
    digest: &str,
    file: &str,
    offset: u64,
    (partition, count): (u32, u32),
) -> Result<Bytes, Error> {
    let hash = KeyHash::last_of(partition, count);
    let request =
        &ReadFileRequest { store: name(store).into(), digest: digest.into(), name: file.into(), offset };
    let routes = &store.router.routes(&store.shared, [hash], store.timeout).await;
    let nodes = (0..).map_while(|attempt| routes.candidate(hash, attempt));
    let ask = |id| async move {
        routes.connection(id).service().read_file(store.shared.pool.request(request.clone())).await
    };
    let answer =
        ask_in_turn(nodes, PIECE_TIMEOUT, ask, |id| routes.connection(id).set_trust(Trust::Distrusted)).await;
    answer.map(|answer| answer.into_inner().data).map_err(|status| Error::from_status(&status))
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
