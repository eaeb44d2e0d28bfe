//! Google Cloud Storage.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fs};

use object_store::StaticCredentialProvider;
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder, GoogleConfigKey};

use super::{Connected, Network};
use crate::Access;
use crate::identity::Identity;

const GCLOUD_LOGIN: &str = ".config/gcloud/application_default_credentials.json";

pub(super) fn connect(bucket: &str, access: &Access, network: Network) -> Connected {
    let mut builder = GoogleCloudStorageBuilder::new().with_retry(network.retry);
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
    let builder = builder.with_bucket_name(bucket);
    let default = builder.clone().with_http_connector(network.transport.for_identity()).build();
    let default = default.map_err(|error| {
        unsupported_kind(&builder).map_or(Box::from(error), Box::<dyn std::error::Error>::from)
    })?;
    let builder = builder.with_credentials(Identity::around(default.credentials()));
    Ok(Arc::new(builder.with_http_connector(network.transport).build()?))
}

/// Says so if the credentials are sound, but of a kind that the client does not know.
fn unsupported_kind(builder: &GoogleCloudStorageBuilder) -> Option<String> {
    let setting = |key| builder.get_config_value(&key);
    let json = setting(GoogleConfigKey::ServiceAccountKey).or_else(|| {
        let named =
            setting(GoogleConfigKey::ServiceAccount).or(setting(GoogleConfigKey::ApplicationCredentials));
        let login = || Some(Path::new(&env::var_os("HOME")?).join(GCLOUD_LOGIN));
        fs::read_to_string(named.map(PathBuf::from).or_else(login)?).ok()
    })?;
    let credentials: serde_json::Value = serde_json::from_str(&json).ok()?;
    let kind =
        credentials["type"].as_str().filter(|kind| !["service_account", "authorized_user"].contains(kind))?;
    Some(format!(
        "Google credentials of type {kind} are not supported. For a build, set \
         GOOGLE_OAUTH_ACCESS_TOKEN=$(gcloud auth application-default print-access-token). For nodes, use GKE's \
         workload identity, or put a service account's key in the source's Secret as GOOGLE_SERVICE_ACCOUNT_KEY"
    ))
}
