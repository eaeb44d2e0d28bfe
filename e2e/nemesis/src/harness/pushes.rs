//! Builds a cluster's versions, applies them, and waits for its records to show them.

use std::fs;
use std::path::PathBuf;

use lockstep_rollout::{Record, Swap};

use super::cluster::Cluster;
use super::process::wait_for;
use super::versions::{build, save_manifest, store_version, store_version_of_tables};

impl Cluster {
    /// Where [`Self::build`] puts a version. For a table, `store` is `STORE/TABLE`.
    pub fn source(&self, store: &str, version: i64) -> PathBuf {
        self.folder().join(format!("versions/{store}/{version}"))
    }

    pub fn build(
        &self,
        store: &str,
        version: i64,
        partitions: u32,
        records: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) {
        build(&self.source(store, version), partitions, records);
    }

    /// The StoreVersion of a version from [`Self::build`], for [`Self::save`]. See [`store_version`].
    pub fn manifest(&self, store: &str, version: i64, more: &str) -> String {
        store_version(store, version, self.source(store, version).to_str().unwrap(), more)
    }

    /// The same for tables, each with its name, the number that `STORE/TABLE` was built under, and further fields.
    pub fn manifest_of_tables(
        &self,
        store: &str,
        version: i64,
        tables: &[(&str, i64, &str)],
        more: &str,
    ) -> String {
        let url = |table, built| self.source(&format!("{store}/{table}"), built).display().to_string();
        let tables = tables.iter().map(|&(table, built, more)| (table, url(table, built), more));
        store_version_of_tables(store, version, &Vec::from_iter(tables), more)
    }

    /// Replaces the manifest file `name`, which may hold many StoreVersions.
    pub fn save(&self, name: &str, text: &str) {
        save_manifest(self.folder(), name, text);
    }

    pub fn delete(&self, name: &str) {
        fs::remove_file(self.folder().join(format!("{name}.yaml"))).unwrap();
    }

    /// Makes this the only StoreVersion in the file that is named for the store.
    pub fn apply(&self, store: &str, version: i64, more: &str) {
        self.save(store, &self.manifest(store, version, more));
    }

    /// The same for tables, which are given as to [`Self::manifest_of_tables`].
    pub fn apply_tables(&self, store: &str, version: i64, tables: &[(&str, i64, &str)], more: &str) {
        self.save(store, &self.manifest_of_tables(store, version, tables, more));
    }

    /// The folder of the coordinator's records, each `STORE.json`.
    pub fn records(&self) -> PathBuf {
        self.folder().join("data/stores")
    }

    pub fn record(&self, store: &str) -> Option<Record> {
        let bytes = fs::read(self.records().join(format!("{store}.json"))).ok()?;
        Some(serde_json::from_slice(&bytes).unwrap())
    }

    /// The record, if it shows the swap to `version` as over.
    pub fn serving(&self, store: &str, version: i64) -> Option<Record> {
        let record = self.record(store)?;
        let last = record.swaps().next()?;
        (last.version == version && last.swap != Swap::Pending).then_some(record)
    }

    #[track_caller]
    pub fn wait_until_serving(&self, store: &str, version: i64) -> Record {
        wait_for(&format!("version {version} of {store}"), || self.serving(store, version))
    }

    /// Waits until the record shows the channel with this version, or with none, and the swap as over.
    #[track_caller]
    pub fn wait_until_on_channel(&self, store: &str, channel: &str, version: Option<i64>) -> Record {
        wait_for(&format!("version {version:?} on channel {channel} of {store}"), || {
            let record = self.record(store)?;
            let on_channel = record.plan.channels.get(channel).map(|kept| kept.version.number);
            (on_channel == version && record.swap() != Some(Swap::Pending)).then_some(record)
        })
    }
}
