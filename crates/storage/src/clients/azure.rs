//! Azure Blob Storage.

use std::sync::Arc;

use object_store::azure::MicrosoftAzureBuilder;

use super::{Connected, Network};
use crate::Access;
use crate::identity::Identity;

pub(super) fn connect(authority: &str, access: &Access, network: Network) -> Connected {
    let mut builder = MicrosoftAzureBuilder::new().with_retry(network.retry);
    for (key, value) in access.settings("AZURE_") {
        builder = builder.with_config(key, value);
    }
    let suffix = access.get("AZURE_STORAGE_ENDPOINT_SUFFIX");
    let endpoint = access.endpoint.as_deref().or(access.get("AZURE_STORAGE_ENDPOINT"));
    let (container, host) =
        authority.split_once('@').map_or((authority, None), |(name, host)| (name, Some(host)));
    // A SAS names no account, and needs none beside its endpoint.
    let sas_host =
        access.get("AZURE_STORAGE_SAS_TOKEN").and(endpoint).and_then(|url| url.split("://").nth(1));
    let account = host.or(access.get("AZURE_STORAGE_ACCOUNT_NAME")).or(sas_host);
    let account = account.and_then(|name| name.split('.').next());
    builder =
        account.into_iter().fold(builder, MicrosoftAzureBuilder::with_account).with_container_name(container);

    let is_in_the_named_cloud = |host: &str| host.splitn(3, '.').nth(2) == suffix;
    if host.is_some_and(|host| suffix.is_none() || !is_in_the_named_cloud(host)) {
        builder = builder.with_url(format!("abfss://{authority}"));
    } else if let Some((account, suffix)) = account.zip(suffix) {
        builder = builder.with_endpoint(format!("https://{account}.blob.{suffix}"));
    }
    if let Some(endpoint) = endpoint {
        builder = builder.with_endpoint(endpoint.into());
    }
    let default = builder.clone().with_http_connector(network.transport.for_identity()).build()?;
    let builder = builder.with_credentials(Identity::around(default.credentials()));
    Ok(Arc::new(builder.with_http_connector(network.transport).build()?))
}
