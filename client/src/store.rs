//! Reads from one store.

use std::sync::Arc;
use std::time::Duration;

use lockstep_format::{join_name, split_name};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{self, DescribeStoreRequest};
use lockstep_proto::{Keys, Values};
use tonic::Status;

use crate::connection::Connection;
use crate::floor::Seen;
use crate::read::Form;
use crate::retry::retry;
use crate::router::Router;
use crate::routers::Routers;
use crate::rows::LastShape;
use crate::shared::Shared;
use crate::{Answer, Batch, Description, Error, Origin, Transform};

/// One store or one of its tables, and how to read it. Cheap to clone.
#[derive(Clone)]
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    pub(crate) routers: Arc<Routers>,
    pub(crate) router: Arc<Router>,
    pub(crate) transform: Option<v1::Transform>,
    pub(crate) timeout: Duration,
    pub(crate) last_shape: Arc<LastShape>,
    pub(crate) pin: Option<To>,
}

impl Store {
    pub(crate) fn new(shared: Arc<Shared>, routers: Arc<Routers>, name: &str) -> Self {
        let (router, timeout) = (routers.get(name, "", &shared), shared.timeout);
        Self { shared, routers, router, transform: None, timeout, last_shape: Arc::default(), pin: None }
    }

    /// A table of the same store, read with this handle's pin, channel, transform and deadline. An empty name
    /// gives the store itself.
    pub fn table(&self, table: &str) -> Self {
        let name = join_name(split_name(&self.router.name).0, table);
        let router = self.routers.get(&name, &self.router.channel, &self.shared);
        Self { router, last_shape: Arc::default(), ..self.clone() }
    }

    /// Reads the version on this channel, or the one that serves while the channel has none. A pinned version
    /// takes precedence.
    pub fn channel(self, channel: &str) -> Self {
        Self { router: self.routers.get(&self.router.name, channel, &self.shared), ..self }
    }

    /// Reads a version that the nodes keep, whatever they keep it for.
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
        Self {
            transform,
            pin,
            timeout: self.timeout,
            ..client.store(&self.router.name).channel(&self.router.channel)
        }
    }

    /// Pins later calls, in every table, to the version that a read gets now. It lasts while the nodes keep that
    /// version.
    pub async fn snapshot(&self) -> Result<Self, Error> {
        Ok(self.snapshot_with_origin().await?.0)
    }

    #[doc(hidden)]
    pub async fn snapshot_with_origin(&self) -> Result<(Self, Origin), Error> {
        let origin = self.describe().await?.origin;
        Ok((Self { pin: Some(To::Digest(origin.digest.clone())), ..self.clone() }, origin))
    }

    /// Whether one call must answer both handles from one version.
    #[doc(hidden)]
    pub fn shares_version(&self, other: &Self) -> bool {
        let is_same_store = match Arc::ptr_eq(&self.shared, &other.shared) {
            true => Arc::ptr_eq(&self.router.floor, &other.router.floor),
            // As when Python has unpickled one of them.
            false => {
                split_name(&self.router.name).0 == split_name(&other.router.name).0
                    && self.shared.pool.addresses() == other.shared.pool.addresses()
            }
        };
        is_same_store
            && match (&self.pin, &other.pin) {
                (None | Some(To::MinEpoch(_)), None | Some(To::MinEpoch(_))) => {
                    self.router.channel == other.router.channel
                }
                (own, others) => own == others,
            }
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
        let (origin, values) = match keys.is_empty() {
            true => (self.describe().await?.origin, Values::default()),
            false => self.read(keys, Form::Values).await.map(|found| (found.origin, found.values))?,
        };
        Ok(Batch { values: crate::Values(values), origin })
    }

    pub async fn describe(&self) -> Result<Description, Error> {
        let describe = |attempt| async move {
            let connection = self.any_node(attempt).await;
            let request = DescribeStoreRequest { store: self.router.name.clone(), pin: Some(self.pin()) };
            let (mut service, request) = (connection.service(), self.shared.pool.request(request));
            let mut answer = connection.attempt(service.describe_store(request)).await?.into_inner();
            let origin = self.note(answer.origin.take().unwrap_or_default())?;
            Ok(Description::new(answer, origin))
        };
        retry(self.timeout, describe).await
    }

    /// For calls that any node can answer.
    pub(crate) async fn any_node(&self, attempt: usize) -> Arc<Connection> {
        self.router.routes(&self.shared, [], self.timeout).await.any(attempt)
    }

    pub(crate) fn pin(&self) -> v1::Pin {
        let Seen { cluster, epoch } = self.router.floor.get();
        let (epoch, cluster) = match &self.pin {
            Some(To::MinEpoch(given)) if *given >= epoch => (*given, 0),
            None | Some(To::MinEpoch(_)) => (epoch, cluster),
            Some(pin) => return pin.clone().into(),
        };
        v1::Pin { to: Some(To::MinEpoch(epoch)), cluster, channel: self.router.channel.clone() }
    }

    /// Fails if a new cluster, in ignoring the epoch that this client saw, went below the one that it was given.
    pub(crate) fn note(&self, origin: v1::Origin) -> Result<Origin, Status> {
        self.router.floor.raise(Seen { cluster: origin.cluster, epoch: origin.epoch });
        match self.pin {
            Some(To::MinEpoch(given)) if (1..given).contains(&origin.epoch) => {
                Err(Status::unavailable("the cluster has not reached the epoch that the read asks for"))
            }
            _ => Ok(Origin::new(origin)),
        }
    }
}
