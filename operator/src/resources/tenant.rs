//! An entry of a StoreCluster's `tenants`.

use lockstep_storage::is_within;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Bytes;
use super::fields::{DNS_LABEL, SOURCE_PREFIX};

const STORE_PATTERN: &str = r"^([a-z0-9]([-.a-z0-9]*[a-z0-9])?|([a-z0-9][-.a-z0-9]*)?\*)$";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tenant {
    /// Where the team's StoreVersions are. The operator must watch it.
    #[schemars(length(max = 63), regex(pattern = DNS_LABEL))]
    pub namespace: String,
    /// The names of its stores, each whole or with a `*` at its end. A new store that several tenants match is for the
    /// one with the longest match, and then for the first.
    #[schemars(length(min = 1, max = 64), inner(length(max = 64), regex(pattern = STORE_PATTERN)))]
    pub stores: Vec<String>,
    /// The folders that its versions may come from, within the cluster's `sources`.
    #[schemars(length(min = 1, max = 64), inner(length(max = 1024), regex(pattern = SOURCE_PREFIX)))]
    pub sources: Vec<String>,
    /// The most that its stores may take on all nodes together, with every replica of their serving, retained and
    /// staged versions. When absent there is no limit.
    pub storage: Option<Bytes>,
}

impl Tenant {
    /// How closely `stores` names a store, if it does: more is closer.
    pub fn closeness(&self, store: &str) -> Option<usize> {
        let closeness = |pattern: &String| match pattern.strip_suffix('*') {
            Some(start) => store.starts_with(start).then_some(start.len()),
            None => (pattern == store).then_some(usize::MAX),
        };
        self.stores.iter().filter_map(closeness).max()
    }

    pub fn may_read(&self, url: &str) -> bool {
        self.sources.iter().any(|prefix| is_within(url, prefix))
    }
}
