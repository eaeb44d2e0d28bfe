//! One batch of keys: split among the replicas, and put together from one version.

use std::sync::{Mutex, PoisonError};

use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, BatchGetPackedRowsResponse, BatchGetRequest, BatchGetResponse};
use lockstep_proto::{FEWER_KEYS, Keys, Values};
use tonic::{Code, Status};

use crate::connection::{Trust, is_from_node};
use crate::gather::{Replicas, gather, is_final};
use crate::retry::retry;
use crate::routes::Routes;
use crate::{Error, Origin, Store};

#[derive(Clone, Copy)]
pub(crate) enum Form {
    Values,
    Rows,
}

impl Store {
    /// Gives the version, the values, and for rows their columns. There must be a key.
    pub(crate) async fn read(&self, keys: &Keys, form: Form) -> Result<(Origin, Values, String), Error> {
        let _underway = self.router.batcher.begin();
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
        let routes = self.router.routes(&self.shared, keys, self.timeout).await;
        let read = Read { store: self, routes, keys, form, pin, columns: Mutex::default() };
        let origins = gather(&read, &self.shared.hedging, keys, 0..keys.len(), values).await?;
        Ok((origins, read.columns.into_inner().unwrap_or_else(PoisonError::into_inner)))
    }
}

/// For a part that was pinned to the version of the others, which may have left since.
fn start_over(status: Status) -> Status {
    if is_final(&status) { status } else { Status::unavailable(status.message()) }
}

fn is_too_large(status: &Status) -> bool {
    status.code() == Code::InvalidArgument && status.message().ends_with(FEWER_KEYS)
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
    async fn call(&self, replica: usize, keys: Keys, pin: v1::Pin) -> Result<BatchGetResponse, Status> {
        let Store { shared, router, transform, .. } = self.store;
        let request = BatchGetRequest {
            store: router.store.clone(),
            keys,
            pin: Some(pin),
            transform: transform.clone(),
        };
        let (connection, request) = (self.routes.connection(replica), shared.pool.request(request));
        let answer = match self.form {
            Form::Values => router.batcher.batch_get(connection, request).await,
            Form::Rows => connection
                .service()
                .batch_get_packed_rows(request)
                .await
                .and_then(|it| self.unpack(it.into_inner())),
        };
        match answer {
            Err(status) if is_from_node(&status) && status.code() == Code::Unimplemented => {
                Err(Status::invalid_argument("the nodes are of a release without typed rows; upgrade them"))
            }
            Err(status)
                if is_from_node(&status)
                    && !is_final(&status)
                    && status.code() != Code::FailedPrecondition =>
            {
                self.routes.avoid(replica);
                Err(status)
            }
            answer => answer,
        }
    }

    fn unpack(&self, answer: BatchGetPackedRowsResponse) -> Result<BatchGetResponse, Status> {
        let BatchGetPackedRowsResponse { origin, columns, spans, rows } = answer;
        let values = Values::from_packed(&spans, rows)
            .ok_or_else(|| Status::internal("a row lies outside its answer"))?;
        let digest = origin.as_ref().map(|origin| origin.digest.clone()).unwrap_or_default();
        self.columns.lock().unwrap_or_else(PoisonError::into_inner).push((digest, columns));
        Ok(BatchGetResponse { origin, values })
    }

    /// For keys whose values are too large for one answer. The first part chooses the version.
    async fn call_in_parts(&self, replica: usize, keys: &Keys) -> Result<BatchGetResponse, Status> {
        let (mut whole, mut start, mut size) = (BatchGetResponse::default(), 0, keys.len().div_ceil(2));
        whole.values.reset(keys.len());
        while start < keys.len() {
            let part = start..keys.len().min(start + size);
            let pin = whole
                .origin
                .as_ref()
                .map_or(self.pin.clone(), |origin| To::Digest(origin.digest.clone()).into());
            match self.call(replica, part.clone().map(|position| keys.get(position)).collect(), pin).await {
                Err(status) if is_too_large(&status) && size > 1 => size = size.div_ceil(2),
                Err(status) => return Err(if start == 0 { status } else { start_over(status) }),
                Ok(answer) if answer.values.len() != part.len() => {
                    return Err(Status::internal("an answer has the wrong number of values"));
                }
                Ok(BatchGetResponse { origin, values }) => {
                    (whole.origin, start) = (whole.origin.or(origin), part.end);
                    whole.values.adopt(values, part);
                }
            }
        }
        Ok(whole)
    }
}

impl Replicas for Read<'_> {
    type Id = usize;

    fn candidate(&self, position: usize, attempt: usize) -> Option<usize> {
        self.routes.candidate(self.keys.get(position), attempt)
    }

    async fn ask(&self, replica: usize, keys: Keys) -> Result<(BatchGetResponse, Vec<u32>), Status> {
        let answer = match self.call(replica, keys.clone(), self.pin.clone()).await {
            Err(status) if is_too_large(&status) && keys.len() > 1 => {
                Box::pin(self.call_in_parts(replica, &keys)).await?
            }
            answer => answer?,
        };
        Ok((answer, Vec::new()))
    }

    fn distrust(&self, replica: usize) {
        // A node that gave a reason is within reach, and other stores may go on using it.
        if !self.routes.is_avoided(replica) {
            self.routes.connection(replica).set_trust(Trust::Distrusted);
        }
    }
}
