//! Amazon S3, and the services that speak its protocol.

use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, Checksum};

use super::{Clients, Connected, Network, Store};
use crate::Access;
use crate::identity::Identity;

/// AWS keeps this ending for the buckets of S3 Express, which have hosts and sessions of their own.
const DIRECTORY_BUCKET: &str = "--x-s3";

/// With the transport for asking an identity provider.
pub(super) fn builder(bucket: &str, access: &Access, network: &Network) -> AmazonS3Builder {
    let mut builder = AmazonS3Builder::new().with_retry(network.retry.clone());
    for (key, value) in access.settings("AWS_") {
        builder = builder.with_config(key, value);
    }
    if let Some(endpoint) = &access.endpoint {
        builder = builder.with_config(AmazonS3ConfigKey::S3Endpoint, endpoint);
    }
    let has_endpoint = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint]
        .iter()
        .any(|key| builder.get_config_value(key).is_some());
    if bucket.ends_with(DIRECTORY_BUCKET) && !has_endpoint && access.get("AWS_S3_EXPRESS").is_none() {
        builder = builder.with_s3_express(true);
    }
    builder.with_bucket_name(bucket).with_http_connector(network.transport.for_identity())
}

pub(super) fn connect(bucket: &str, access: &Access, network: Network) -> Connected<Clients> {
    let builder = builder(bucket, access, &network);
    let default = builder.clone().build()?;
    let builder = builder
        .with_credentials(Identity::around(default.credentials()))
        .with_http_connector(network.transport);
    let (plain, mut checksummed) = (Arc::new(builder.clone().build()?), None::<Store>);
    if builder.get_config_value(&AmazonS3ConfigKey::Checksum).is_none() {
        // It costs nothing, since the signature needs the same hash.
        checksummed = Some(Arc::new(builder.with_checksum_algorithm(Checksum::SHA256).build()?));
    }
    Ok(Clients { plain, checksummed, refuses_checksums: false.into() })
}
