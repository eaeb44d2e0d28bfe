//! One batch of keys: split among the replicas, and put together from one version.

use std::sync::{Mutex, PoisonError};

use lockstep_format::KeyHash;
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, BatchGetPackedRowsResponse, BatchGetRequest, BatchGetResponse, Partial};
use lockstep_proto::{Gaps, Keys, MAX_ANSWER_BYTES, Values, is_from_node};
use tonic::{Code, Status};

use crate::connection::{READS_PER_CHANNEL, Service, Trust};
use crate::gather::{Replicas, Terms, Turn, gather, is_final};
use crate::retry::retry;
use crate::routes::Routes;
use crate::{Error, Origin, Store};

/// What a node may answer a first request with. It comes soon enough to be hedged like a small one.
const FIRST_ANSWER_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Form {
    Values,
    Rows,
}

impl Store {
    /// Gives the version, the values, and for rows their columns. There must be a key.
    pub(crate) async fn read(&self, keys: &Keys, form: Form) -> Result<(Origin, Values, String), Error> {
        let _underway = self.router.batcher.reads.clone();
        retry(self.timeout, |_| self.read_once(keys, form)).await
    }

    async fn read_once(&self, keys: &Keys, form: Form) -> Result<(Origin, Values, String), Status> {
        let mut values = Values::default();
        let (origins, mut columns) = self.gather(keys, form, self.pin(), &mut values).await?;
        let latest = origins.iter().max_by_key(|origin| origin.epoch).cloned();
        let latest = latest.ok_or_else(|| Status::internal("an answer names no version"))?;
        if origins.iter().any(|origin| origin.digest != latest.digest) {
            // A swap came between the parts. The later version served during this call, so it answers all.
            let again = self.gather(keys, form, To::Digest(latest.digest.clone()).into(), &mut values).await;
            (_, columns) = again.map_err(start_over)?;
        }
        let columns = columns.into_iter().find(|(digest, _)| *digest == latest.digest).unwrap_or_default().1;
        Ok((self.note(latest)?, values, columns))
    }

    /// Gives the versions that answered, and the columns by digest.
    async fn gather(
        &self,
        keys: &Keys,
        form: Form,
        pin: v1::Pin,
        values: &mut Values,
    ) -> Result<(Vec<v1::Origin>, Vec<(String, String)>), Status> {
        values.reset(keys.len());
        let routes = self.router.routes(&self.shared, keys.iter().map(KeyHash::of), self.timeout).await;
        let read = Read { store: self, routes, keys, form, pin, columns: Mutex::default() };
        let (terms, all) =
            (Terms { partial: None, max_bytes: usize::MAX, deadline: None }, (keys, 0..keys.len()));
        let origins = gather(&read, &self.shared.hedging, terms, all, values, &mut Gaps::default()).await?;
        Ok((origins, read.columns.into_inner().unwrap_or_else(PoisonError::into_inner)))
    }
}

/// For a part that was pinned to the version of the others, which may have left since.
fn start_over(status: Status) -> Status {
    if is_final(&status) { status } else { Status::unavailable(status.message()) }
}

struct Read<'a> {
    store: &'a Store,
    routes: Routes,
    keys: &'a Keys,
    form: Form,
    pin: v1::Pin,
    columns: Mutex<Vec<(String, String)>>,
}

impl Read<'_> {
    fn unpack(&self, answer: BatchGetPackedRowsResponse) -> Result<BatchGetResponse, Status> {
        let BatchGetPackedRowsResponse { origin, columns, spans, rows, gaps } = answer;
        let values = Values::from_packed(&spans, rows)
            .ok_or_else(|| Status::internal("a row lies outside its answer"))?;
        let digest = origin.as_ref().map(|origin| origin.digest.clone()).unwrap_or_default();
        self.columns.lock().unwrap_or_else(PoisonError::into_inner).push((digest, columns));
        Ok(BatchGetResponse { origin, values, gaps })
    }
}

impl Replicas for Read<'_> {
    type Id = usize;

    fn candidate(&self, position: usize, attempt: usize) -> Option<usize> {
        self.routes.candidate(KeyHash::of(self.keys.get(position)), attempt)
    }

    async fn ask(&self, replica: usize, keys: Keys, turn: Turn) -> Result<BatchGetResponse, Status> {
        let Store { shared, router, transform, .. } = self.store;
        let max_bytes = match turn {
            // A value that did not fit would be made twice.
            _ if keys.len() == 1 => MAX_ANSWER_BYTES,
            Turn::Rest { bytes } => bytes.max(FIRST_ANSWER_BYTES),
            _ => FIRST_ANSWER_BYTES,
        } as u64;
        let request = shared.pool.request(BatchGetRequest {
            store: router.name.clone(),
            keys,
            pin: Some(self.pin.clone()),
            transform: transform.clone(),
            partial: Some(Partial { max_bytes, prompt: false }),
        });
        let connection = self.routes.connection(replica);
        let answer = match self.form {
            Form::Values => router.batcher.batch_get(connection, request, turn == Turn::First).await,
            Form::Rows => {
                let service = connection.service_among(READS_PER_CHANNEL);
                let answer = Service::clone(&service).batch_get_packed_rows(request).await;
                answer.and_then(|answer| self.unpack(answer.into_inner()))
            }
        };
        answer.inspect_err(|status| {
            if is_from_node(status) && !is_final(status) && status.code() != Code::FailedPrecondition {
                self.routes.avoid(replica);
            }
        })
    }

    fn distrust(&self, replica: usize, _: bool) {
        // A node that gave a reason is within reach, and other stores may go on using it.
        if !self.routes.is_avoided(replica) {
            self.routes.connection(replica).set_trust(Trust::Distrusted);
        }
    }
}
