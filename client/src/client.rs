//! A client's settings and connections.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures::future::select_ok;
use lockstep_proto::v1::ListStoresRequest;
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use tokio::time::{sleep, timeout};
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Uri};
use tonic::{Code, Request, Status};

use crate::gather::{Hedging, is_final};
use crate::routes::Router;
use crate::{Answer, Batch, Error, ErrorKind, Store};

const DEFAULT_PORT: u16 = 7400;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const KEEPALIVE: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(5);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

/// Settings for a [`Client`].
#[derive(Clone)]
pub struct Builder {
    addresses: String,
    token: Option<String>,
    authority: Option<String>,
    server_name: Option<String>,
    pub(crate) zone: Option<String>,
    pub(crate) direct: bool,
    pub(crate) timeout: Duration,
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
        let Shared { seeds, settings, .. } = &*client.0;
        let greet = |seed: &Arc<Connection>| {
            let (mut service, request) = (seed.service(), client.0.request(ListStoresRequest {}));
            Box::pin(async move { service.list_stores(request).await })
        };
        let error = match timeout(settings.timeout, select_ok(seeds.iter().map(greet))).await {
            Ok(Ok(_)) => return Ok(client.clone()),
            Ok(Err(status)) => Error::from_status(&status),
            Err(_) => Error::new(ErrorKind::Unavailable, "no answer"),
        };
        Err(Error::new(error.kind(), format!("cannot connect to {}: {error}", settings.addresses)))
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
            let tls = ClientTlsConfig::new().domain_name(name);
            tls.ca_certificate(Certificate::from_pem(pem)).timeout(CONNECT_TIMEOUT)
        });
        let token =
            self.token.as_ref().map(|token| format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>());
        let mut token = token.transpose().map_err(|_| invalid("the token has a control character".into()))?;
        token.iter_mut().for_each(|token| token.set_sensitive(true));
        let seed =
            |(host, port): &(String, u16)| Connection::new(&format!("{host}:{port}"), tls.as_ref(), true);
        let seeds = hosts.iter().map(seed).collect::<Result<_, _>>()?;
        let hedging = Hedging::after(self.hedge_after);
        Ok(Client(Arc::new(Shared {
            settings: self,
            tls,
            token,
            seeds,
            hedging,
            routers: ArcSwap::default(),
        })))
    }
}

/// Clones share their connections, and the epochs that they have seen.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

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

    /// A handle for reads with a pin, a transform or another deadline, and for scans.
    pub fn store(&self, name: &str) -> Store {
        let routers = &self.0.routers;
        let router = routers.load().get(name).cloned().unwrap_or_else(|| {
            let new = Arc::new(Router::new(name));
            let before = routers.rcu(|routers| {
                let mut routers = BTreeMap::clone(routers);
                routers.entry(name.into()).or_insert_with(|| new.clone());
                routers
            });
            before.get(name).cloned().unwrap_or(new)
        });
        Store::new(self.0.clone(), router)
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

    /// The stores that this client may read.
    pub async fn stores(&self) -> Result<Vec<String>, Error> {
        let Shared { seeds, settings, .. } = &*self.0;
        let list = |attempt: usize| async move {
            seeds[attempt % seeds.len()].service().list_stores(self.0.request(ListStoresRequest {})).await
        };
        Ok(retry(settings.timeout, list).await?.into_inner().stores)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Client").field(&self.0.settings.addresses).finish()
    }
}

pub(crate) struct Shared {
    pub settings: Builder,
    pub tls: Option<ClientTlsConfig>,
    pub seeds: Vec<Arc<Connection>>,
    pub hedging: Hedging,
    token: Option<AsciiMetadataValue>,
    routers: ArcSwap<BTreeMap<String, Arc<Router>>>,
}

impl Shared {
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(token) = &self.token {
            request.metadata_mut().insert("authorization", token.clone());
        }
        request
    }
}

pub(crate) struct Connection {
    pub address: String,
    channel: Channel,
    trusted: AtomicBool,
}

impl Connection {
    pub fn new(address: &str, tls: Option<&ClientTlsConfig>, trusted: bool) -> Result<Arc<Self>, Error> {
        let endpoint = match tls {
            Some(tls) => Endpoint::from_shared(format!("https://{address}"))
                .and_then(|plain| plain.tls_config(tls.clone())),
            None => Endpoint::from_shared(format!("http://{address}")),
        };
        let channel = endpoint
            .map_err(|error| Error::new(ErrorKind::Invalid, format!("cannot use {address}: {error:?}")))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .max_frame_size(1 << 18)
            .connect_lazy();
        Ok(Arc::new(Self { address: address.into(), channel, trusted: trusted.into() }))
    }

    pub fn service(&self) -> ReadServiceClient<Channel> {
        ReadServiceClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    /// Whether it answered when it was last asked.
    pub fn is_trusted(&self) -> bool {
        self.trusted.load(Relaxed)
    }

    /// Distrusts a connection whose call timed out, and gives the error for it.
    pub fn silent(&self) -> Status {
        self.set_trusted(false);
        Status::unavailable(format!("{} does not answer", self.address))
    }

    pub fn set_trusted(&self, trusted: bool) {
        self.trusted.store(trusted, Relaxed);
    }
}

/// Repeats a call, with the attempt's number, until it succeeds, is refused for good or runs out of time.
pub(crate) async fn retry<T, F: Future<Output = Result<T, Status>>>(
    limit: Duration,
    mut call: impl FnMut(usize) -> F,
) -> Result<T, Error> {
    let mut last = None;
    let attempts = async {
        let (mut attempt, mut backoff) = (0, FIRST_BACKOFF);
        loop {
            match call(attempt).await {
                Ok(answer) => return Ok(answer),
                Err(status) if is_final(&status) || status.code() == Code::FailedPrecondition => {
                    return Err(Error::from_status(&status));
                }
                Err(status) => last = Some(Error::from_status(&status)),
            }
            sleep(backoff.mul_f64(0.5 + fastrand::f64())).await;
            (attempt, backoff) = (attempt + 1, (backoff * 2).min(LONGEST_BACKOFF));
        }
    };
    let outcome = timeout(limit, attempts).await;
    outcome.unwrap_or_else(|_| {
        let cause = last.map(|error| format!(": {error}")).unwrap_or_default();
        Err(Error::new(ErrorKind::Unavailable, format!("no answer within {limit:?}{cause}")))
    })
}
