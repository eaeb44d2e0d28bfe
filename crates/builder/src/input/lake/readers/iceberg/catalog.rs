//! A table in a REST catalog, and the credentials that the catalog hands out for it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use iceberg::io::MemoryStorageFactory;
use iceberg::spec::TableMetadataRef;
use iceberg::{Catalog as _, CatalogBuilder, ErrorKind, TableIdent};
use iceberg_catalog_rest::RestCatalogBuilder;
use lockstep_storage::{Access, Location};

use crate::input::lake::{Catalog, Fault};

const PATIENCE: Duration = Duration::from_secs(60);
/// Our variables, and the catalog's properties.
const LOGIN: [(&str, &str); 4] = [
    ("LOCKSTEP_CATALOG_TOKEN", "token"),
    ("LOCKSTEP_CATALOG_CREDENTIAL", "credential"),
    ("LOCKSTEP_CATALOG_SCOPE", "scope"),
    ("LOCKSTEP_CATALOG_OAUTH2_SERVER_URI", "oauth2-server-uri"),
];
/// The table's properties, and the clouds' variables. Of two for one variable, the later counts.
const HANDED_OUT: [(&str, &str); 9] = [
    ("s3.access-key-id", "AWS_ACCESS_KEY_ID"),
    ("s3.secret-access-key", "AWS_SECRET_ACCESS_KEY"),
    ("s3.session-token", "AWS_SESSION_TOKEN"),
    ("s3.endpoint", "AWS_ENDPOINT_URL"),
    ("client.region", "AWS_REGION"),
    ("s3.region", "AWS_REGION"),
    ("gcs.oauth2.token", "GOOGLE_OAUTH_ACCESS_TOKEN"),
    ("adls.sas-token", SAS_TOKEN),
    ("adls.token", "AZURE_STORAGE_TOKEN"),
];
const SAS_TOKEN: &str = "AZURE_STORAGE_SAS_TOKEN";

pub(super) struct Entry {
    catalog: Catalog,
    name: TableIdent,
    access: Access,
}

impl Entry {
    pub fn new(catalog: Catalog, name: &str, access: &Access) -> Result<Self, Fault> {
        if !catalog.url.starts_with("http") {
            return Err("--catalog takes the http:// or https:// URL of an Iceberg REST catalog".into());
        }
        Location::parse_absolute(&catalog.url)?;
        let name = TableIdent::from_strs(name.split('.')).ok().filter(|_| !name.contains('/'));
        let name = name
            .ok_or("with --catalog, an input is a table's name with its namespace, as in sales.features")?;
        Ok(Self { catalog, name, access: access.clone() })
    }

    /// Logs in anew each time, since the catalog's own token expires too.
    pub async fn load(&self) -> Result<(TableMetadataRef, Access), Fault> {
        let Catalog { url, warehouse } = &self.catalog;
        let login = LOGIN.into_iter().map(|(variable, property)| (property, self.access.get(variable)));
        let properties = login.chain([
            ("uri", Some(url.trim_end_matches('/'))),
            ("warehouse", warehouse.as_deref()),
            ("header.X-Iceberg-Access-Delegation", Some("vended-credentials")),
        ]);
        let properties = properties.filter_map(|(name, value)| Some((name.into(), value?.into()))).collect();
        lockstep_storage::choose_tls_provider();
        let builder = RestCatalogBuilder::default()
            .with_client(catalog_http::Client::builder().timeout(PATIENCE).build()?)
            .with_storage_factory(Arc::new(MemoryStorageFactory));
        let loaded = async { builder.load("catalog", properties).await?.load_table(&self.name).await };
        let table = loaded.await.map_err(|error| match error.kind() {
            ErrorKind::TableNotFound => {
                format!("the catalog {url} has no such table; check its name and --warehouse")
            }
            _ => format!("cannot load it from the catalog {url}: {}", explain(&error)),
        })?;
        let variables = handed_out(table.file_io().config().props(), table.metadata().location());
        Ok((table.metadata_ref(), self.access.clone().with_variables(variables)))
    }
}

/// The library puts a server's status and answer among an error's contexts, after its headers.
fn explain(error: &iceberg::Error) -> String {
    let words = error.to_string();
    let said = |label: &str| Some(words.split_once(label)?.1.split(" } => ").next()?.to_owned());
    let Some(status) = said("status: ").or_else(|| said("code: ")) else { return words };
    let status = status.split(',').next().unwrap_or_default();
    let remedy = match status.starts_with("401") || status.starts_with("403") {
        true => "check LOCKSTEP_CATALOG_TOKEN or LOCKSTEP_CATALOG_CREDENTIAL",
        false => "check --catalog and --warehouse",
    };
    format!("it answers {status}; {remedy}: {}", said("json: ").unwrap_or_else(|| error.message().into()))
}

fn handed_out<'a>(
    properties: &'a HashMap<String, String>,
    location: &str,
) -> Vec<(&'static str, &'a String)> {
    let usual =
        HANDED_OUT.into_iter().filter_map(|(property, variable)| Some((variable, properties.get(property)?)));
    // Azure's is named for the account, or for its host.
    let is_the_tables =
        |account: &str| location.contains(&format!("@{}.", account.split('.').next().unwrap_or(account)));
    let sas =
        properties.iter().filter(|(name, _)| name.strip_prefix("adls.sas-token.").is_some_and(is_the_tables));
    usual.chain(sas.map(|(_, token)| (SAS_TOKEN, token))).collect()
}
