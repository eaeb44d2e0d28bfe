//! A table in a REST catalog, and the credentials that the catalog hands out for it.
//!
//! `iceberg-catalog-rest` would drop those that come as `storage-credentials`, and does not escape names.

use std::collections::BTreeMap;

use backon::{ExponentialBuilder, Retryable};
use lockstep_storage::{Access, Location};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Client, RequestBuilder, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::input::lake::readers::files::{Grants, literal};
use crate::input::lake::{Catalog, Fault};

/// The table's properties, and the clouds' variables. Of two for one variable, the later counts.
const HANDED_OUT: [(&str, &str); 9] = [
    ("s3.access-key-id", "AWS_ACCESS_KEY_ID"),
    ("s3.secret-access-key", "AWS_SECRET_ACCESS_KEY"),
    ("s3.session-token", "AWS_SESSION_TOKEN"),
    ("s3.endpoint", ENDPOINT),
    ("client.region", "AWS_REGION"),
    ("s3.region", "AWS_REGION"),
    ("gcs.oauth2.token", "GOOGLE_OAUTH_ACCESS_TOKEN"),
    ("adls.sas-token", SAS_TOKEN),
    ("adls.token", "AZURE_STORAGE_TOKEN"),
];
/// It counts over `AWS_ENDPOINT_URL`.
const ENDPOINT: &str = "AWS_ENDPOINT_URL_S3";
const SAS_TOKEN: &str = "AZURE_STORAGE_SAS_TOKEN";

type Properties = BTreeMap<String, String>;

#[derive(Deserialize)]
struct Login {
    access_token: String,
}

#[derive(Deserialize)]
struct Settings {
    defaults: Properties,
    overrides: Properties,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Answer {
    metadata: Value,
    metadata_location: Option<String>,
    config: Option<Properties>,
    storage_credentials: Option<Vec<Credential>>,
}

#[derive(Deserialize)]
struct Credential {
    prefix: String,
    config: Properties,
}

pub(super) struct Loaded {
    pub metadata: Value,
    /// Where the metadata lies. The table's own `location` is its writer's to choose.
    pub home: String,
    pub grants: Grants,
}

pub(super) struct Entry {
    catalog: Catalog,
    /// Both escaped.
    namespace: Vec<String>,
    table: String,
    access: Access,
    client: Client,
}

impl Entry {
    pub fn new(mut catalog: Catalog, name: &str, access: &Access) -> Result<Self, Fault> {
        if !catalog.url.starts_with("http") {
            return Err("--catalog takes the http:// or https:// URL of an Iceberg REST catalog".into());
        }
        catalog.url = Location::parse_absolute(&catalog.url)?.to_string().trim_end_matches('/').into();
        let (namespace, table) = name
            .rsplit_once('.')
            .filter(|_| !name.contains('/'))
            .ok_or("with --catalog, an input is a table's name with its namespace, as in sales.features")?;
        let (namespace, table) = (namespace.split('.').map(escaped).collect(), escaped(table));
        Ok(Self { catalog, namespace, table, access: access.clone(), client: access.web_client()? })
    }

    /// It logs in anew each time, since the catalog's own token expires too.
    pub async fn load(&self) -> Result<Loaded, Fault> {
        let token = self.token().await?;
        let hiding =
            self.access.clone().with_variables(token.iter().map(|it| ("LOCKSTEP_CATALOG_TOKEN", it)));
        Ok(self.load_with(token.as_deref()).await.map_err(|fault| hiding.describe(&*fault))?)
    }

    async fn load_with(&self, token: Option<&str>) -> Result<Loaded, Fault> {
        let Catalog { url, warehouse } = &self.catalog;
        let get = |url: String| token.iter().fold(self.client.get(url), RequestBuilder::bearer_auth);
        let query =
            warehouse.as_ref().map(|name| format!("?warehouse={}", escaped(name))).unwrap_or_default();
        let Settings { defaults: mut properties, overrides } =
            ask(get(format!("{url}/v1/config{query}")), "check --catalog and --warehouse").await?;
        properties.extend(overrides);

        let prefix = properties.get("prefix").map(|prefix| format!("/{prefix}")).unwrap_or_default();
        let namespace =
            self.namespace.join(properties.get("namespace-separator").map_or("%1F", String::as_str));
        let request = get(format!("{url}/v1{prefix}/namespaces/{namespace}/tables/{}", self.table));
        let request = request.header("X-Iceberg-Access-Delegation", "vended-credentials");
        let Answer { metadata, metadata_location, config, storage_credentials } =
            ask(request, "it has no such table; check the name, and --warehouse").await?;

        let home = metadata_location.ok_or("the catalog does not say where its metadata is")?;
        properties.extend(config.into_iter().flatten());
        let for_all = Credential { prefix: String::new(), config: Properties::new() };
        let grant = |Credential { prefix, config }| {
            let (own, is_url) =
                (Properties::from_iter(properties.clone().into_iter().chain(config)), prefix.contains("://"));
            let access = self
                .access
                .clone()
                .with_variables(handed_out(&own, if prefix.contains('@') { &prefix } else { &home }));
            // Any other prefix, such as `s3`, names a scheme.
            let folder = literal(&prefix).ok().filter(|_| is_url);
            (folder.is_some() || home.starts_with(&prefix)).then_some((folder, access))
        };
        let grants = [for_all]
            .into_iter()
            .chain(storage_credentials.into_iter().flatten())
            .filter_map(grant)
            .collect();
        Ok(Loaded { metadata, grants, home })
    }

    async fn token(&self) -> Result<Option<String>, Fault> {
        let setting = |name: &str| self.access.get(&format!("LOCKSTEP_CATALOG_{name}"));
        let Some(credential) = setting("CREDENTIAL") else { return Ok(setting("TOKEN").map(Into::into)) };
        let (id, secret) =
            credential.split_once(':').ok_or("write LOCKSTEP_CATALOG_CREDENTIAL as ID:SECRET")?;
        let [id, secret, scope] = [id, secret, setting("SCOPE").unwrap_or("catalog")].map(escaped);
        let url = setting("OAUTH2_SERVER_URI")
            .map_or_else(|| format!("{}/v1/oauth/tokens", self.catalog.url), Into::into);
        let request = self.client.post(url).header("Content-Type", "application/x-www-form-urlencoded");
        let request = request.body(format!(
            "grant_type=client_credentials&client_id={id}&client_secret={secret}&scope={scope}"
        ));
        let remedy = "check LOCKSTEP_CATALOG_SCOPE and LOCKSTEP_CATALOG_OAUTH2_SERVER_URI";
        Ok(Some(ask::<Login>(request, remedy).await?.access_token))
    }
}

fn escaped(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// `remedy` is for a request that the catalog does not understand.
async fn ask<T: DeserializeOwned>(request: RequestBuilder, remedy: &str) -> Result<T, Fault> {
    let attempt = || async {
        let answer = request.try_clone().ok_or("the request is not valid")?.send().await?;
        let status = answer.status();
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            answer.error_for_status_ref()?;
        }
        Ok::<_, Fault>((status, answer.url().clone(), answer.bytes().await?))
    };
    let (status, url, body) = attempt.retry(ExponentialBuilder::new()).await?;
    let remedy = match status {
        // Its own error could quote a credential.
        _ if status.is_success() => {
            return serde_json::from_slice(&body)
                .map_err(|_| format!("{url} is no Iceberg REST catalog's; check --catalog").into());
        }
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
            "check LOCKSTEP_CATALOG_TOKEN or LOCKSTEP_CATALOG_CREDENTIAL"
        }
        _ => remedy,
    };
    let said: Value = serde_json::from_slice(&body).unwrap_or_default();
    let said =
        said["error"]["message"].as_str().or(said["error"].as_str()).map(|words| format!(" ({words:.200})"));
    Err(format!("{url} answers {status}{}; {remedy}", said.unwrap_or_default()).into())
}

fn handed_out<'a>(properties: &'a Properties, location: &str) -> Vec<(&'static str, &'a String)> {
    let usual =
        HANDED_OUT.into_iter().filter_map(|(property, variable)| Some((variable, properties.get(property)?)));
    // The user's own identity goes only to the user's own endpoint.
    let is_given = |name: &str| properties.get(name).is_some_and(|value| !value.trim().is_empty());
    let has_keys = is_given("s3.access-key-id") && is_given("s3.secret-access-key");
    let usual = usual.filter(move |(name, _)| *name != ENDPOINT || has_keys);
    // Azure's is named for the account, or for its host.
    let is_the_tables =
        |account: &str| location.contains(&format!("@{}.", account.split('.').next().unwrap_or(account)));
    let sas =
        properties.iter().filter(|(name, _)| name.strip_prefix("adls.sas-token.").is_some_and(is_the_tables));
    usual.chain(sas.map(|(_, token)| (SAS_TOKEN, token))).collect()
}
