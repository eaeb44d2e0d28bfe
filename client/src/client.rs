//! A client and its settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::future::select_ok;
use lockstep_proto::v1::ListStoresRequest;
use tokio::sync::watch;
use tokio::time::timeout;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Uri;

use crate::connection::Connection;
use crate::gather::Hedging;
use crate::pool::Pool;
use crate::retry::retry;
use crate::routers::Routers;
use crate::shared::Shared;
use crate::tls::Tls;
use crate::{Answer, Batch, Error, ErrorKind, Store};

const DEFAULT_PORT: u16 = 7400;

/// Settings for a [`Client`].
#[derive(Clone)]
pub struct Builder {
    addresses: String,
    token: Option<String>,
    authority: Option<String>,
    server_name: Option<String>,
    zone: Option<String>,
    direct: bool,
    timeout: Duration,
    hedge_after: Duration,
}

impl Builder {
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Turns on TLS, trusting these PEM certificates. Every node must show the first address's host name.
    pub fn ca_certificate(self, pem: impl Into<String>) -> Self {
        Self { authority: Some(pem.into()), ..self }
    }

    /// The name that every node's certificate must show, if not the first address's host name.
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    /// Prefers replicas in this zone.
    pub fn zone(self, zone: impl Into<String>) -> Self {
        Self { zone: Some(zone.into()), ..self }
    }

    /// With `false`, talks only to the addresses that it was given, and lets those nodes forward.
    pub fn direct(self, direct: bool) -> Self {
        Self { direct, ..self }
    }

    /// The deadline of each call, retries included. 10 seconds unless set.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// When a slow request is also sent to another replica. 25 ms unless set.
    pub fn hedge_after(self, hedge_after: Duration) -> Self {
        Self { hedge_after, ..self }
    }

    /// Checks that one of the addresses answers.
    pub async fn connect(self) -> Result<Client, Error> {
        let client = self.connect_lazily()?;
        let Shared { pool, timeout: limit, .. } = &*client.shared;
        let greet = |seed: &Arc<Connection>| {
            let (mut service, request) = (seed.service(), pool.request(ListStoresRequest {}));
            Box::pin(async move { service.list_stores(request).await })
        };
        let error = match timeout(*limit, select_ok(pool.seeds.iter().map(greet))).await {
            Ok(Ok(_)) => return Ok(client.clone()),
            Ok(Err(status)) => Error::from_status(&status),
            Err(_) => Error::new(ErrorKind::Unavailable, "no answer"),
        };
        Err(Error::new(error.kind(), format!("cannot connect to {}: {error}", pool.addresses())))
    }

    /// Connects on first use. Must be called within a Tokio runtime.
    pub fn connect_lazily(self) -> Result<Client, Error> {
        let invalid = |message: String| Error::new(ErrorKind::Invalid, message);
        let mut hosts = Vec::new();
        for address in self.addresses.split(',').map(str::trim) {
            let uri = address.parse::<Uri>().ok().filter(|uri| uri.host().is_some());
            let uri =
                uri.ok_or_else(|| invalid(format!("{address:?} is not an address: write HOST:PORT")))?;
            if uri.scheme_str() == Some("https") && self.authority.is_none() {
                return Err(invalid(format!("{address} needs the certificate of the authority to trust")));
            }
            hosts.push((uri.host().unwrap_or_default().to_owned(), uri.port_u16().unwrap_or(DEFAULT_PORT)));
        }
        let tls = self.authority.as_ref().map(|pem| {
            let name = self.server_name.as_deref().unwrap_or(hosts[0].0.trim_matches(['[', ']']));
            Tls::new(pem, name).map_err(|error| invalid(format!("cannot use TLS: {error}")))
        });
        let token =
            self.token.as_ref().map(|token| format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>());
        let mut token = token.transpose().map_err(|_| invalid("the token has a control character".into()))?;
        token.iter_mut().for_each(|token| token.set_sensitive(true));
        let seeds: Vec<_> = hosts.iter().map(|(host, port)| format!("{host}:{port}")).collect();
        let shared = Arc::new(Shared {
            pool: Pool::new(&seeds, tls.transpose()?, token)?,
            hedging: Hedging::after(self.hedge_after),
            zone: self.zone,
            direct: self.direct,
            timeout: self.timeout,
            alive: watch::Sender::new(()),
        });
        Ok(Client { shared, routers: Arc::default() })
    }
}

/// Clones share their connections, and the epochs that they have seen.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    routers: Arc<Routers>,
}

impl Client {
    /// `addresses` is `HOST:PORT` of the cluster's Service or of any node, or several with commas.
    pub fn builder(addresses: impl Into<String>) -> Builder {
        Builder {
            addresses: addresses.into(),
            token: None,
            authority: None,
            server_name: None,
            zone: None,
            direct: true,
            timeout: Duration::from_secs(10),
            hedge_after: Duration::from_millis(25),
        }
    }

    pub async fn connect(addresses: impl Into<String>) -> Result<Self, Error> {
        Self::builder(addresses).connect().await
    }

    /// A handle for reads with a pin, a channel, a transform or another deadline, and for scans. The name is a
    /// store's, or a table's as in `recs/users`.
    pub fn store(&self, name: &str) -> Store {
        Store::new(self.shared.clone(), self.routers.clone(), name)
    }

    /// Takes over the epochs that another client has seen. It takes no lock, so a forked child may call it.
    #[doc(hidden)]
    pub fn continue_from(&self, other: &Self) {
        for router in other.routers.all() {
            self.store(&router.name).router.floor.raise(router.floor.get());
        }
    }

    pub async fn get(&self, store: &str, key: impl AsRef<[u8]>) -> Result<Answer, Error> {
        self.store(store).get(key).await
    }

    /// Reads any number of keys, all from one version.
    pub async fn batch_get(
        &self,
        store: &str,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Batch, Error> {
        self.store(store).batch_get(keys).await
    }

    /// The stores that this client may read: `STORE/TABLE` for each table of those that have tables.
    pub async fn stores(&self) -> Result<Vec<String>, Error> {
        let Shared { pool, timeout, .. } = &*self.shared;
        let list = |attempt: usize| async move {
            let seed = &pool.seeds[attempt % pool.seeds.len()];
            seed.service().list_stores(pool.request(ListStoresRequest {})).await
        };
        Ok(retry(*timeout, list).await?.into_inner().stores)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Client").field(&self.shared.pool.addresses()).finish()
    }
}
