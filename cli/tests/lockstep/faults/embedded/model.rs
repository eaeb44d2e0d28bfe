//! A store with tables, and ways to look at its copies.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use lockstep_client::{Client, Error, Store};
use lockstep_embedded::{Embed, EmbeddedStore, Options};
use lockstep_nemesis::harness::Cluster;

use super::LONG;
use crate::faults::scene::{STORE, build, eventually, keys, run, value};

/// Each with the number that it is built under.
pub type Tables<'a> = &'a [(&'a str, i64)];

pub const RESHAPED: &str = "checks: {allowSchemaChange: true}";

/// Builds the tables that are new, and gives the StoreVersion.
pub fn manifest(cluster: &Cluster, version: i64, tables: Tables<'_>, more: &str) -> String {
    for (table, built) in tables {
        let name = format!("{STORE}/{table}");
        if !cluster.source(&name, *built).exists() {
            build(cluster, &name, *built, 2);
        }
    }
    let tables: Vec<_> = tables.iter().map(|&(table, built)| (table, built, "")).collect();
    cluster.manifest_of_tables(STORE, version, &tables, more)
}

pub fn push_tables(cluster: &Cluster, version: i64, tables: Tables<'_>, more: &str) {
    cluster.save(STORE, &manifest(cluster, version, tables, more));
    cluster.wait_until_serving(STORE, version);
}

/// A handle on a new client, as another process would have.
pub fn remote(cluster: &Cluster, token: Option<&str>) -> Store {
    let client = Client::builder(format!("127.0.0.1:{}", cluster.port(0))).timeout(Duration::from_secs(3));
    let client = token.into_iter().fold(client, |client, token| client.token(token));
    run(async { client.connect_lazily() }).unwrap().store(STORE)
}

/// With no names, all tables.
pub fn copy(store: &Store, folder: &Path, tables: &[&str]) -> Result<EmbeddedStore, Error> {
    run(async {
        let local = match tables {
            [] => store.embed(folder)?,
            _ => store.embed_tables(folder, tables.iter().copied(), Options::default())?,
        };
        local.wait_until_local(LONG).await.map(|()| local)
    })
}

/// The version that answers for a table, and the number that all its values were built under.
#[track_caller]
pub fn read(local: &EmbeddedStore, table: &str) -> (i64, i64) {
    let batch = run(local.table(table).batch_get(keys())).unwrap();
    let values: Vec<_> = batch.values.iter().map(|value| str::from_utf8(value.unwrap()).unwrap()).collect();
    let built = values[0].split(' ').next().unwrap().parse().unwrap();
    assert!(keys().iter().map(|key| value(&format!("{STORE}/{table}"), built, key)).eq(values));
    (batch.origin.version, built)
}

#[track_caller]
pub fn reaches(local: &EmbeddedStore, version: i64) {
    eventually("the copy to follow", || {
        let status = local.status();
        status.is_local && status.origin.is_some_and(|origin| origin.version == version)
    });
}

/// The tables whose manifests a folder has, as `users 2`.
pub fn tables_in(cluster: &Cluster, folder: &Path) -> BTreeSet<String> {
    let list = |folder: &Path| std::fs::read_dir(folder).into_iter().flatten().map(|it| it.unwrap().path());
    let here: Vec<_> = list(&folder.join("manifests")).filter_map(|path| std::fs::read(path).ok()).collect();
    let built = list(cluster.source(STORE, 0).parent().unwrap()).flat_map(|table| list(&table));
    let copied =
        built.filter(|it| std::fs::read(it.join("manifest.json")).is_ok_and(|it| here.contains(&it)));
    let name = |path: &Path| path.file_name().unwrap().display().to_string();
    copied.map(|path| format!("{} {}", name(path.parent().unwrap()), name(&path))).collect()
}

#[track_caller]
pub fn comes_to_hold(cluster: &Cluster, folder: &Path, tables: &[&str]) {
    eventually(&format!("{tables:?} alone"), || tables_in(cluster, folder).iter().eq(tables));
}
