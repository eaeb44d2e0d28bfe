//! Which variables count when the environment and a Secret both have some.

use std::collections::BTreeMap;

pub(crate) type Variables = BTreeMap<String, String>;

const CONNECTION_STRING: &str = "AZURE_STORAGE_CONNECTION_STRING";

/// The name that is kept for a setting, then its other names, in order of precedence.
const ALIASES: [&[&str]; 9] = [
    &["AWS_REGION", "AWS_DEFAULT_REGION"],
    &["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT"],
    &[
        "AZURE_STORAGE_MASTER_KEY",
        "AZURE_STORAGE_ACCOUNT_KEY",
        "AZURE_STORAGE_ACCESS_KEY",
        "AZURE_STORAGE_KEY",
    ],
    &["AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY"],
    &["AZURE_STORAGE_CLIENT_SECRET", "AZURE_CLIENT_SECRET"],
    &["AZURE_STORAGE_CLIENT_ID", "AZURE_CLIENT_ID"],
    &["AZURE_TENANT_ID", "AZURE_STORAGE_TENANT_ID", "AZURE_STORAGE_AUTHORITY_ID", "AZURE_AUTHORITY_ID"],
    &["AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"],
    &["AZURE_MSI_ENDPOINT", "AZURE_IDENTITY_ENDPOINT", "IDENTITY_ENDPOINT"],
];

struct Cloud {
    /// The ways to get in. The variables of one way may come from both places, as a role and its token do.
    ways: &'static [&'static [&'static str]],
    /// What would make a client pass over the credentials that it is given.
    switches: &'static [&'static str],
}

static CLOUDS: [Cloud; 3] = [
    Cloud {
        ways: &[
            &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN"],
            &["AWS_ROLE_ARN", "AWS_WEB_IDENTITY_TOKEN_FILE"],
            &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
            &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
        ],
        switches: &["AWS_SKIP_SIGNATURE"],
    },
    Cloud {
        ways: &[
            &["GOOGLE_SERVICE_ACCOUNT_KEY"],
            &["GOOGLE_SERVICE_ACCOUNT"],
            &["GOOGLE_SERVICE_ACCOUNT_PATH"],
            &["GOOGLE_APPLICATION_CREDENTIALS"],
            &["GOOGLE_OAUTH_ACCESS_TOKEN"],
            &["GOOGLE_BEARER_TOKEN"],
        ],
        switches: &["GOOGLE_SKIP_SIGNATURE"],
    },
    Cloud {
        ways: &[
            &["AZURE_STORAGE_MASTER_KEY"],
            &["AZURE_STORAGE_SAS_TOKEN"],
            &["AZURE_STORAGE_TOKEN"],
            &["AZURE_STORAGE_CLIENT_SECRET"],
            &["AZURE_FEDERATED_TOKEN_FILE"],
            &["AZURE_FABRIC_SESSION_TOKEN"],
        ],
        switches: &["AZURE_SKIP_SIGNATURE", "AZURE_CREDENTIAL_TYPE"],
    },
];

/// Whether Lockstep reads it, whatever the clouds' clients do.
pub(crate) fn is_our_own(name: &str) -> bool {
    let ways = CLOUDS.iter().flat_map(|cloud| cloud.ways);
    let others: &[&str] = &[CONNECTION_STRING, "AWS_CA_BUNDLE", "AZURE_STORAGE_ENDPOINT_SUFFIX"];
    ALIASES.iter().chain(ways).chain([&others]).any(|names| names.contains(&name))
}

/// Lays `above` over `below`. If it has credentials for a cloud, none of another kind shows through, since
/// each client has its own order among them.
pub(crate) fn overlay(mut below: Variables, above: Variables) -> Variables {
    let above = under_one_name(above);
    let is_given = |way: &[&str]| way.iter().any(|name| above.contains_key(*name));
    for cloud in CLOUDS.iter().filter(|cloud| cloud.ways.iter().any(|way| is_given(way))) {
        let others = cloud.ways.iter().filter(|way| !is_given(way)).copied().flatten();
        for name in others.chain(cloud.switches) {
            below.remove(*name);
        }
    }
    if above.contains_key("AWS_ACCESS_KEY_ID") {
        below.remove("AWS_SESSION_TOKEN");
    }
    below.extend(above);
    below
}

/// Every variable that holds a cloud's credentials, or makes its client pass over them.
pub(crate) fn credential_names() -> impl Iterator<Item = &'static str> {
    CLOUDS.iter().flat_map(|cloud| cloud.ways.iter().copied().flatten().chain(cloud.switches)).copied()
}

pub(crate) fn under_one_name(mut variables: Variables) -> Variables {
    for names in ALIASES {
        let values: Vec<String> = names.iter().filter_map(|name| variables.remove(*name)).collect();
        variables.extend(values.into_iter().next().map(|value| (names[0].to_owned(), value)));
    }
    let connection = variables.remove(CONNECTION_STRING).unwrap_or_default();
    for (name, value) in connection.split(';').filter_map(|setting| setting.split_once('=')) {
        let name = match name.trim().to_ascii_lowercase().as_str() {
            "accountname" => "AZURE_STORAGE_ACCOUNT_NAME",
            "accountkey" => "AZURE_STORAGE_MASTER_KEY",
            "sharedaccesssignature" => "AZURE_STORAGE_SAS_TOKEN",
            "blobendpoint" => "AZURE_STORAGE_ENDPOINT",
            "endpointsuffix" => "AZURE_STORAGE_ENDPOINT_SUFFIX",
            _ => continue,
        };
        variables.entry(name.into()).or_insert_with(|| value.trim().into());
    }
    variables
}
