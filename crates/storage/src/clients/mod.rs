//! One object_store client for each kind of URL.

mod azure;
mod gcs;
mod s3;
pub(crate) mod uploads;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use object_store::http::HttpBuilder;
use object_store::local::LocalFileSystem;
use object_store::{BackoffConfig, ObjectStore, RetryConfig};
use reqwest::Certificate;

use crate::hdfs::Hdfs;
use crate::location::Service;
use crate::transport::{Transport, client_builder};
use crate::{Access, Location};

pub(crate) type Store = Arc<dyn ObjectStore>;
type Connected<T = Store> = Result<T, Box<dyn std::error::Error>>;

pub(crate) struct Clients {
    pub plain: Store,
    /// A second one that adds a checksum to each upload, where the protocol has them.
    pub checksummed: Option<Store>,
    pub refuses_checksums: AtomicBool,
}

const DEFAULT_TIMEOUT_SECONDS: u32 = 30;
const DEFAULT_RETRIES: u32 = 8;

struct Network {
    transport: Transport,
    retry: RetryConfig,
}

impl Network {
    fn new(service: Service, access: &Access) -> Result<Self, String> {
        let (patience, retry) = persistence(access)?;
        Ok(Self { transport: Transport::new(patience, authorities(service, access)?), retry })
    }
}

impl Access {
    /// For a service beside the stores, with their authorities and their patience.
    pub fn web_client(&self) -> Result<reqwest::Client, String> {
        let builder = client_builder().tls_certs_merge(authorities(Service::Https, self)?);
        builder.read_timeout(persistence(self)?.0).build().map_err(|error| self.describe(&error))
    }
}

/// How long a server may be silent, and how a request is tried again.
fn persistence(access: &Access) -> Result<(Duration, RetryConfig), String> {
    let number = |name, default| match access.get(name) {
        Some(text) => text.parse().map_err(|_| format!("{name} must be a whole number")),
        None => Ok(default),
    };
    let patience = number("LOCKSTEP_STORAGE_TIMEOUT_SECONDS", DEFAULT_TIMEOUT_SECONDS)?.max(1);
    let patience = Duration::from_secs(patience.into());
    let retry = RetryConfig {
        backoff: BackoffConfig {
            init_backoff: Duration::from_millis(100),
            max_backoff: Duration::from_secs(10),
            base: 3.0,
        },
        max_retries: number("LOCKSTEP_STORAGE_RETRIES", DEFAULT_RETRIES)? as usize,
        // Retries reuse a signature, and may reuse a token that has five minutes left.
        retry_timeout: Duration::from_secs(280),
    };
    Ok((patience, retry))
}

/// Clients for the root of the location's bucket or host.
pub(crate) fn connect(location: &Location, access: &Access) -> Connected<Clients> {
    if let Some(endpoint) = access.endpoint.as_deref().or(access.get("AWS_ENDPOINT_URL"))
        && matches!(location.service, Service::S3 | Service::Gcs | Service::Azure)
        && !Location::parse_absolute(endpoint)
            .is_ok_and(|url| matches!(url.service, Service::Http | Service::Https))
    {
        return Err("the endpoint must be an http:// or https:// URL without a password or query".into());
    }
    let authority = &location.authority;
    let network = || Network::new(location.service, access);
    let plain: Store = match location.service {
        Service::File => Arc::new(LocalFileSystem::new()),
        Service::S3 => return s3::connect(authority, access, network()?),
        Service::Gcs => gcs::connect(authority, access, network()?)?,
        Service::Azure => azure::connect(authority, access, network()?)?,
        Service::Http => http(format!("http://{authority}"), access, network()?)?,
        Service::Https => http(format!("https://{authority}"), access, network()?)?,
        Service::Hdfs => {
            let (patience, retry) = persistence(access)?;
            Arc::new(Hdfs::new(authority, patience, retry))
        }
    };
    Ok(Clients { plain, checksummed: None, refuses_checksums: false.into() })
}

/// Those to trust beside the system's. A variable holds a path or, as in a Secret, the certificates themselves.
fn authorities(service: Service, access: &Access) -> Result<Vec<Certificate>, String> {
    let names =
        ["LOCKSTEP_STORAGE_CA_BUNDLE"].into_iter().chain((service == Service::S3).then_some("AWS_CA_BUNDLE"));
    let mut authorities = Vec::new();
    for (name, value) in names.filter_map(|name| Some((name, access.get(name)?))) {
        let pem = match value.contains("-----BEGIN") {
            true => value.into(),
            false => std::fs::read(value).map_err(|error| format!("cannot read {name}, {value}: {error}"))?,
        };
        let found = Certificate::from_pem_bundle(&pem).ok().filter(|found| !found.is_empty());
        authorities.extend(found.ok_or_else(|| {
            format!("{name} holds no certificate; it needs PEM text in ASCII, with a BEGIN CERTIFICATE line")
        })?);
    }
    Ok(authorities)
}

fn http(root: String, access: &Access, Network { mut transport, retry }: Network) -> Connected {
    if let Some(authorization) = access.get("LOCKSTEP_STORAGE_AUTHORIZATION") {
        transport = transport.with_authorization(authorization.parse()?);
    }
    Ok(Arc::new(HttpBuilder::new().with_url(root).with_retry(retry).with_http_connector(transport).build()?))
}
