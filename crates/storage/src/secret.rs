//! Whether a source's Secret says who reads the source. A client that finds no credentials, or half of them,
//! takes the pod's identity, which may be allowed to read much more. Pure.

use crate::location::Service;
use crate::variables::{Variables, credential_names, under_one_name};

/// Set to `workload` by a Secret that holds settings alone, such as a region.
const IDENTITY: &str = "LOCKSTEP_STORAGE_IDENTITY";
const AUTHORIZATION: &str = "LOCKSTEP_STORAGE_AUTHORIZATION";
const AZURE_CLIENT: &str = "AZURE_STORAGE_CLIENT_ID";
const AZURE_TENANT: &str = "AZURE_TENANT_ID";

/// A way to get in.
struct Way {
    /// A Secret means this way if it has one of these.
    named_by: &'static [&'static str],
    /// These may also come from the pod, as a role's token does.
    needs: &'static [&'static str],
    may_use: &'static [&'static str],
}

const fn way(named_by: &'static [&'static str], needs: &'static [&'static str]) -> Way {
    Way { named_by, needs, may_use: &[] }
}

const AWS_KEYS: &[&str] = &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];

/// Each in the order in which its client tries them.
const S3: &[Way] = &[
    way(AWS_KEYS, AWS_KEYS),
    way(&["AWS_ROLE_ARN"], &["AWS_WEB_IDENTITY_TOKEN_FILE"]),
    way(&["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"], &[]),
    way(&["AWS_CONTAINER_CREDENTIALS_FULL_URI"], &["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"]),
];
const GCS: &[Way] = &[way(
    &[
        "GOOGLE_OAUTH_ACCESS_TOKEN",
        "GOOGLE_BEARER_TOKEN",
        "GOOGLE_SERVICE_ACCOUNT_KEY",
        "GOOGLE_SERVICE_ACCOUNT",
        "GOOGLE_SERVICE_ACCOUNT_PATH",
        "GOOGLE_APPLICATION_CREDENTIALS",
    ],
    &[],
)];
const AZURE: &[Way] = &[
    way(
        &["AZURE_FABRIC_SESSION_TOKEN"],
        &["AZURE_FABRIC_TOKEN_SERVICE_URL", "AZURE_FABRIC_WORKLOAD_HOST", "AZURE_FABRIC_CLUSTER_IDENTIFIER"],
    ),
    way(&["AZURE_STORAGE_TOKEN", "AZURE_STORAGE_MASTER_KEY"], &[]),
    way(&["AZURE_STORAGE_CLIENT_SECRET"], &[AZURE_CLIENT, AZURE_TENANT]),
    way(&["AZURE_STORAGE_SAS_TOKEN"], &[]),
    Way { named_by: &[AZURE_CLIENT], needs: &[], may_use: &["AZURE_FEDERATED_TOKEN_FILE"] },
    way(&["AZURE_OBJECT_ID", "AZURE_MSI_RESOURCE_ID"], &[]),
];
const HTTP: &[Way] = &[way(&[AUTHORIZATION], &[])];

/// What may show through the Secret of the pod's own variables. The error says what the Secret lacks.
pub(crate) fn below_secret(
    service: Service,
    mut pod: Variables,
    secret: &Variables,
) -> Result<Variables, String> {
    let secret = under_one_name(secret.clone());
    match secret.get(IDENTITY).map(String::as_str) {
        Some("workload") => return Ok(pod),
        Some(_) => return Err(format!("{IDENTITY} can only be `workload`")),
        None => {}
    }
    let skips = |name: &str| secret.get(name).is_some_and(|value| is_true(value));
    let (ways, usual, is_anonymous) = match service {
        Service::File => return Ok(pod),
        Service::S3 => (S3, "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", skips("AWS_SKIP_SIGNATURE")),
        Service::Gcs => (GCS, "GOOGLE_SERVICE_ACCOUNT_KEY", skips("GOOGLE_SKIP_SIGNATURE")),
        Service::Azure => (
            AZURE,
            "AZURE_STORAGE_KEY, AZURE_STORAGE_SAS_TOKEN or AZURE_STORAGE_CONNECTION_STRING",
            skips("AZURE_SKIP_SIGNATURE"),
        ),
        Service::Http | Service::Https => {
            let has_settings = secret.keys().any(|name| name.starts_with("LOCKSTEP_STORAGE_"));
            (HTTP, AUTHORIZATION, has_settings && !pod.contains_key(AUTHORIZATION))
        }
        Service::Hdfs => {
            return Err(
                "HDFS takes its user from the pod alone; put HADOOP_USER_NAME in pod.env, and remove \
                        the source's secretRef"
                    .into(),
            );
        }
    };
    if is_anonymous {
        return Ok(pod);
    }
    let named = ways
        .iter()
        .find_map(|way| Some((way, way.named_by.iter().find(|name| secret.contains_key(**name))?)));
    let Some((way, name)) = named else {
        return Err(format!(
            "it has no credentials for this source; give it {usual}, in upper case and not empty. To use the \
             pod's own identity, remove the source's secretRef or add {IDENTITY}=workload"
        ));
    };
    if let Some(lacking) =
        way.needs.iter().find(|name| !secret.contains_key(**name) && !pod.contains_key(**name))
    {
        return Err(format!("it has {name}, which is of no use without {lacking}"));
    }
    for other in credential_names().filter(|name| !way.needs.contains(name) && !way.may_use.contains(name)) {
        pod.remove(other);
    }
    Ok(pod)
}

/// As object_store reads a switch.
fn is_true(value: &str) -> bool {
    ["1", "true", "on", "yes", "y"].iter().any(|word| value.eq_ignore_ascii_case(word))
}
