//! Reads from one store.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, DescribeStoreRequest};
use lockstep_proto::{Keys, Values};

use crate::connection::Connection;
use crate::read::Form;
use crate::retry::retry;
use crate::router::Router;
use crate::rows::LastShape;
use crate::shared::Shared;
use crate::{Answer, Batch, Description, Error, Origin, Transform};

/// How long one node may take over a call that any node could answer.
pub(crate) const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);

/// One store, and how to read it. Cheap to clone.
#[derive(Clone)]
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    pub(crate) router: Arc<Router>,
    pub(crate) transform: Option<v1::Transform>,
    pub(crate) timeout: Duration,
    pub(crate) last_shape: Arc<LastShape>,
    pub(crate) pin: Option<To>,
}

impl Store {
    pub(crate) fn new(shared: Arc<Shared>, router: Arc<Router>) -> Self {
        Self {
            timeout: shared.timeout,
            shared,
            router,
            transform: None,
            last_shape: Arc::default(),
            pin: None,
        }
    }

    /// Reads a version that the nodes keep, whether it serves, is held or is retained.
    pub fn version(self, version: i64) -> Self {
        Self { pin: Some(To::Version(version)), ..self }
    }

    /// Never reads an epoch before this one, which another client saw.
    pub fn min_epoch(self, epoch: u64) -> Self {
        Self { pin: Some(To::MinEpoch(epoch)), ..self }
    }

    pub fn transform(self, transform: Transform) -> Self {
        Self { transform: Some(transform.0), ..self }
    }

    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The same handle, on another client's connections.
    #[doc(hidden)]
    pub fn through(&self, client: &crate::Client) -> Self {
        let (transform, pin) = (self.transform.clone(), self.pin.clone());
        Self { transform, pin, timeout: self.timeout, ..client.store(&self.router.store) }
    }

    /// Pins later calls to the version that a read gets now. It lasts while the nodes keep that version.
    pub async fn snapshot(&self) -> Result<Self, Error> {
        let digest = self.describe().await?.origin.digest;
        Ok(Self { pin: Some(To::Digest(digest)), ..self.clone() })
    }

    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Answer, Error> {
        let Batch { values, origin } = self.batch_get([key]).await?;
        Ok(Answer { value: values.0.into_first(), origin })
    }

    /// Reads any number of keys, all from one version.
    pub async fn batch_get(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Batch, Error> {
        self.batch_of(&keys.into_iter().collect()).await
    }

    #[doc(hidden)]
    pub async fn batch_of(&self, keys: &Keys) -> Result<Batch, Error> {
        if keys.is_empty() {
            return Ok(Batch {
                values: crate::Values(Values::default()),
                origin: self.describe().await?.origin,
            });
        }
        let (origin, values, _) = self.read(keys, Form::Values).await?;
        Ok(Batch { values: crate::Values(values), origin })
    }

    pub async fn describe(&self) -> Result<Description, Error> {
        let describe = |attempt| async move {
            let connection = self.any_node(attempt).await;
            let request =
                DescribeStoreRequest { store: self.router.store.clone(), pin: Some(self.pin().into()) };
            let mut service = connection.service();
            let answer = tokio::time::timeout(
                ATTEMPT_TIMEOUT,
                service.describe_store(self.shared.pool.request(request)),
            );
            answer.await.map_err(|_| connection.silent())?
        };
        let mut answer = retry(self.timeout, describe).await?.into_inner();
        let origin = self.note(answer.origin.take().unwrap_or_default());
        Ok(Description::new(answer, origin))
    }

    /// For calls that any node can answer.
    pub(crate) async fn any_node(&self, attempt: usize) -> Arc<Connection> {
        self.router.routes(&self.shared, &Keys::default(), self.timeout).await.any(attempt)
    }

    pub(crate) fn pin(&self) -> To {
        let seen = self.router.epoch.load(SeqCst);
        match &self.pin {
            None => To::MinEpoch(seen),
            Some(To::MinEpoch(epoch)) => To::MinEpoch(seen.max(*epoch)),
            Some(pin) => pin.clone(),
        }
    }

    pub(crate) fn note(&self, origin: v1::Origin) -> Origin {
        self.router.epoch.fetch_max(origin.epoch, SeqCst);
        Origin::new(origin)
    }
}
