//! One batch of keys: split among the replicas, and put together from one version.

use std::sync::{Mutex, PoisonError};

use lockstep_format::KeyHash;
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, BatchGetPackedRowsResponse, BatchGetRequest, BatchGetResponse, Partial};
use lockstep_proto::{Gaps, Keys, MAX_ANSWER_BYTES, Values, express, is_from_node};
use tonic::{Code, Status};

use crate::connection::{Service, Trust};
use crate::gather::{Replicas, Terms, Turn, gather, is_final};
use crate::retry::retry;
use crate::routes::Routes;
use crate::{Error, Origin, Store};

/// What a node may answer a first request with. It comes soon enough to be hedged like a small one.
const FIRST_ANSWER_BYTES: usize = 4 << 20;
/// More keys leave hardly a node out.
const MOST_COVERED_KEYS: usize = 256;
/// The deadline is kept around the retries.
pub(crate) const ALL_KEYS: Terms = Terms { partial: None, max_bytes: usize::MAX, deadline: None };

#[derive(Clone, Copy)]
pub(crate) enum Form {
    Values,
    Rows,
}

/// What the nodes gave, which a swap may have split between versions.
pub(crate) struct Gathered {
    pub origins: Vec<v1::Origin>,
    values: Values,
    /// By digest.
    columns: Vec<(String, String)>,
}

impl Gathered {
    pub fn is_from(&self, version: &v1::Origin) -> bool {
        self.origins.iter().all(|origin| origin.digest == version.digest)
    }
}

/// What one version has for the keys.
pub(crate) struct Found {
    pub origin: Origin,
    pub values: Values,
    /// Only of rows.
    pub columns: String,
}

impl Store {
    /// There must be a key.
    pub(crate) async fn read(&self, keys: &Keys, form: Form) -> Result<Found, Error> {
        let _underway = self.router.batcher.reads.clone();
        retry(self.timeout, |_| self.read_once(keys, form)).await
    }

    async fn read_once(&self, keys: &Keys, form: Form) -> Result<Found, Status> {
        let mut gathered = self.gather(keys, form, self.pin()).await?;
        let version = latest(&gathered.origins)?;
        if !gathered.is_from(&version) {
            // A swap came between the parts. The later version served during this call, so it answers all.
            drop(gathered);
            gathered = self
                .gather(keys, form, To::Digest(version.digest.clone()).into())
                .await
                .map_err(start_over)?;
        }
        self.accept(gathered, version)
    }

    async fn gather(&self, keys: &Keys, form: Form, pin: v1::Pin) -> Result<Gathered, Status> {
        let (mut read, mut values) = (Read::start(self, keys, form, pin).await, Values::default());
        if (2..=MOST_COVERED_KEYS).contains(&keys.len()) && read.routes.order().len() > 1 {
            read.first = read.routes.cover(keys.iter().map(KeyHash::of));
        }
        values.reset(keys.len());
        let all = (keys, 0..keys.len());
        let origins =
            gather(&read, &self.shared.hedging, ALL_KEYS, all, &mut values, &mut Gaps::default()).await?;
        Ok(read.into_gathered(origins, values))
    }

    /// All the values must be this version's.
    pub(crate) fn accept(&self, gathered: Gathered, version: v1::Origin) -> Result<Found, Status> {
        let Gathered { values, columns, .. } = gathered;
        let columns = columns.into_iter().find(|(digest, _)| *digest == version.digest).unwrap_or_default().1;
        Ok(Found { origin: self.note(version)?, values, columns })
    }
}

pub(crate) fn latest<'a>(origins: impl IntoIterator<Item = &'a v1::Origin>) -> Result<v1::Origin, Status> {
    let latest = origins.into_iter().max_by_key(|origin| origin.epoch).cloned();
    latest.ok_or_else(|| Status::internal("an answer names no version"))
}

/// For a part that was pinned to the version of the others, which may have left since.
pub(crate) fn start_over(status: Status) -> Status {
    if is_final(&status) { status } else { Status::unavailable(status.message()) }
}

/// What a node may answer a request for so many keys with.
pub(crate) fn max_bytes(keys: usize, turn: Turn) -> u64 {
    let bytes = match turn {
        // A value that did not fit would be made twice.
        _ if keys == 1 => MAX_ANSWER_BYTES,
        Turn::Rest { bytes } => bytes.max(FIRST_ANSWER_BYTES),
        _ => FIRST_ANSWER_BYTES,
    };
    bytes as u64
}

/// One attempt at one table's keys.
pub(crate) struct Read<'a> {
    pub store: &'a Store,
    pub routes: Routes,
    pub keys: &'a Keys,
    pub form: Form,
    pin: v1::Pin,
    /// For each key, whom to ask first. Empty if that is its first candidate.
    first: Vec<usize>,
    columns: Mutex<Vec<(String, String)>>,
}

impl<'a> Read<'a> {
    pub async fn start(store: &'a Store, keys: &'a Keys, form: Form, pin: v1::Pin) -> Self {
        let routes = store.router.routes(&store.shared, keys.iter().map(KeyHash::of), store.timeout).await;
        Self { store, routes, keys, form, pin, first: Vec::new(), columns: Mutex::default() }
    }

    pub fn request(&self, keys: Keys, max_bytes: u64) -> BatchGetRequest {
        BatchGetRequest {
            store: self.store.router.name.clone(),
            keys,
            pin: Some(self.pin.clone()),
            transform: self.store.transform.clone(),
            partial: Some(Partial { max_bytes, prompt: false }),
        }
    }

    pub fn unpack(&self, answer: BatchGetPackedRowsResponse) -> Result<BatchGetResponse, Status> {
        let BatchGetPackedRowsResponse { origin, columns, spans, rows, gaps } = answer;
        let values = Values::from_packed(&spans, rows)
            .ok_or_else(|| Status::internal("a row lies outside its answer"))?;
        let digest = origin.as_ref().map(|origin| origin.digest.clone()).unwrap_or_default();
        self.columns.lock().unwrap_or_else(PoisonError::into_inner).push((digest, columns));
        Ok(BatchGetResponse { origin, values, gaps })
    }

    pub fn note_failure(&self, replica: usize, status: &Status) {
        if is_from_node(status) && !is_final(status) && status.code() != Code::FailedPrecondition {
            self.routes.avoid(replica);
        }
    }

    pub fn into_gathered(self, origins: Vec<v1::Origin>, values: Values) -> Gathered {
        Gathered {
            origins,
            values,
            columns: self.columns.into_inner().unwrap_or_else(PoisonError::into_inner),
        }
    }
}

impl Replicas for Read<'_> {
    type Id = usize;

    fn candidate(&self, position: usize, attempt: usize) -> Option<usize> {
        let hash = || KeyHash::of(self.keys.get(position));
        match (self.first.get(position), attempt.checked_sub(1)) {
            (None, _) => self.routes.candidate(hash(), attempt),
            (Some(&first), None) => Some(first),
            (Some(&first), Some(later)) => {
                self.routes.candidates(hash()).filter(|&id| id != first).nth(later)
            }
        }
    }

    async fn ask(&self, replica: usize, keys: Keys, turn: Turn) -> Result<BatchGetResponse, Status> {
        let (Store { shared, router, .. }, max_bytes) = (self.store, max_bytes(keys.len(), turn));
        let request = shared.pool.request(self.request(keys, max_bytes));
        let connection = self.routes.connection(replica);
        let answer = match self.form {
            Form::Values => router.batcher.batch_get(connection, request, turn == Turn::First).await,
            Form::Rows => {
                let call = async |mut service: Service, request| service.batch_get_packed_rows(request).await;
                let answer = connection.read(express::BATCH_GET_PACKED_ROWS, request, call).await;
                answer.and_then(|answer| self.unpack(answer))
            }
        };
        answer.inspect_err(|status| self.note_failure(replica, status))
    }

    fn distrust(&self, replica: usize, _: bool) {
        // A node that gave a reason is within reach, and other stores may go on using it.
        if !self.routes.is_avoided(replica) {
            self.routes.connection(replica).set_trust(Trust::Distrusted);
        }
    }
}
