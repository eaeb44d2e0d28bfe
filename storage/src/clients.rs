//! One object_store client for each kind of URL.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use object_store::local::LocalFileSystem;
use object_store::{BackoffConfig, ObjectStore, RetryConfig, StaticCredentialProvider};

use crate::hdfs::Hdfs;
use crate::location::Service;
use crate::transport::Transport;
use crate::{Access, Location};

type Connected = Result<Arc<dyn ObjectStore>, Box<dyn std::error::Error>>;

const DEFAULT_TIMEOUT_SECONDS: u32 = 30;
const DEFAULT_RETRIES: u32 = 8;

/// A client for the root of the location's bucket or host.
pub(crate) fn connect(location: &Location, access: &Access) -> Connected {
    let number = |name, default| match access.get(name) {
        Some(text) => text.parse().map_err(|_| format!("{name} must be a whole number")),
        None => Ok(default),
    };
    let patience = number("LOCKSTEP_STORAGE_TIMEOUT_SECONDS", DEFAULT_TIMEOUT_SECONDS)?.max(1);
    let patience = Duration::from_secs(patience.into());
    let transport = Transport::new(patience);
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
    if let Some(endpoint) = access.endpoint.as_deref().or(access.get("AWS_ENDPOINT_URL"))
        && matches!(location.service, Service::S3 | Service::Gcs | Service::Azure)
        && !Location::parse_absolute(endpoint)
            .is_ok_and(|url| matches!(url.service, Service::Http | Service::Https))
    {
        return Err("the endpoint must be an http:// or https:// URL without a password or query".into());
    }
    let authority = &location.authority;
    match location.service {
        Service::File => Ok(Arc::new(LocalFileSystem::new())),
        Service::S3 => s3(authority, access, transport, retry),
        Service::Gcs => gcs(authority, access, transport, retry),
        Service::Azure => azure(authority, access, transport, retry),
        Service::Http => http(format!("http://{authority}"), access, transport, retry),
        Service::Https => http(format!("https://{authority}"), access, transport, retry),
        Service::Hdfs => Ok(Arc::new(Hdfs::new(authority, patience, retry))),
    }
}

fn s3(bucket: &str, access: &Access, transport: Transport, retry: RetryConfig) -> Connected {
    let mut builder = AmazonS3Builder::new();
    for (key, value) in access.settings("AWS_") {
        builder = builder.with_config(key, value);
    }
    if let Some(endpoint) = &access.endpoint {
        builder = builder.with_config(AmazonS3ConfigKey::S3Endpoint, endpoint);
    }
    Ok(Arc::new(builder.with_bucket_name(bucket).with_retry(retry).with_http_connector(transport).build()?))
}

fn gcs(bucket: &str, access: &Access, transport: Transport, retry: RetryConfig) -> Connected {
    let mut builder = GoogleCloudStorageBuilder::new();
    for (key, value) in access.settings("GOOGLE_") {
        builder = builder.with_config(key, value);
    }
    if let Some(bearer) = access.get("GOOGLE_OAUTH_ACCESS_TOKEN") {
        let credential = GcpCredential { bearer: bearer.to_owned() };
        builder = builder.with_credentials(Arc::new(StaticCredentialProvider::new(credential)));
    }
    if let Some(endpoint) = &access.endpoint {
        builder = builder.with_config(GoogleConfigKey::BaseUrl, endpoint.trim_end_matches('/'));
    }
    Ok(Arc::new(builder.with_bucket_name(bucket).with_retry(retry).with_http_connector(transport).build()?))
}

fn azure(authority: &str, access: &Access, transport: Transport, retry: RetryConfig) -> Connected {
    let mut builder = MicrosoftAzureBuilder::new();
    let connection = access.get("AZURE_STORAGE_CONNECTION_STRING").unwrap_or_default();
    let connection = connection.split(';').filter_map(|setting| setting.split_once('='));
    // The Azure command line's names, which object_store does not know.
    let variables = ["AZURE_STORAGE_ACCOUNT", "AZURE_STORAGE_KEY", "IDENTITY_ENDPOINT"];
    for (name, value) in
        connection.chain(variables.into_iter().filter_map(|name| Some((name, access.get(name)?))))
    {
        let key = match name {
            "AccountName" | "AZURE_STORAGE_ACCOUNT" => AzureConfigKey::AccountName,
            "AccountKey" | "AZURE_STORAGE_KEY" => AzureConfigKey::AccessKey,
            "SharedAccessSignature" => AzureConfigKey::SasKey,
            "BlobEndpoint" => AzureConfigKey::Endpoint,
            "IDENTITY_ENDPOINT" => AzureConfigKey::MsiEndpoint,
            _ => continue,
        };
        builder = builder.with_config(key, value);
    }
    for (key, value) in access.settings("AZURE_") {
        builder = builder.with_config(key, value);
    }
    if let Some(endpoint) = &access.endpoint {
        builder = builder.with_endpoint(endpoint.clone());
    }
    builder = match authority.contains('@') {
        true => builder.with_url(format!("abfss://{authority}")),
        false => builder.with_container_name(authority),
    };
    Ok(Arc::new(builder.with_retry(retry).with_http_connector(transport).build()?))
}

fn http(root: String, access: &Access, mut transport: Transport, retry: RetryConfig) -> Connected {
    if let Some(authorization) = access.get("LOCKSTEP_STORAGE_AUTHORIZATION") {
        transport = transport.with_authorization(authorization.parse()?);
    }
    Ok(Arc::new(HttpBuilder::new().with_url(root).with_retry(retry).with_http_connector(transport).build()?))
}
