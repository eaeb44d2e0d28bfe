//! What a push is of.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use lockstep_builder::Version;
use lockstep_operator::resources::{StoreVersion, VersionSource, check_channel_name, check_table_name};
use lockstep_rollout::{MAX_TABLES, TableWish, Wish};
use lockstep_storage::{Access, redact};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::wish_of;
use crate::data::blocking;
use crate::names::check_store;

const MANIFESTS_AT_ONCE: usize = 8;

/// One built version, for one store.
#[derive(Deserialize)]
pub struct Push {
    pub store: String,
    /// A lone folder has the empty name. A digest may be absent until the manifests have been read.
    pub tables: BTreeMap<String, VersionSource>,
    pub channel: Option<String>,
    pub version: Option<i64>,
    /// Other fields of the spec.
    pub settings: Map<String, Value>,
}

impl Push {
    pub fn check_names(&self) -> Result<()> {
        check_store(&self.store)?;
        self.channel.as_deref().map_or(Ok(()), check_channel_name).map_err(anyhow::Error::msg)?;
        let count = self.tables.len();
        ensure!((1..=MAX_TABLES).contains(&count), "a version has 1 to {MAX_TABLES} tables, not {count}");
        let mut named = self.tables.keys().filter(|_| self.lone_source().is_none());
        named.try_for_each(|name| check_table_name(name)).map_err(anyhow::Error::msg)
    }

    /// Takes each digest that is absent, and the absolute URL, from the built folder.
    pub async fn read_manifests(&mut self) -> Result<()> {
        let unread = self.tables.iter_mut().filter(|(_, source)| source.digest.is_none());
        let reads: Vec<_> = unread.map(|(table, source)| read_manifest(table, source)).collect();
        stream::iter(reads).buffered(MANIFESTS_AT_ONCE).try_collect().await
    }

    /// The folder of a version without named tables.
    pub fn lone_source(&self) -> Option<&VersionSource> {
        self.tables.get("").filter(|_| self.tables.len() == 1)
    }

    /// A channel has a StoreVersion of its own, so that the one that serves stays.
    pub fn object_name(&self) -> String {
        match &self.channel {
            Some(channel) => object_of_channel(&self.store, channel),
            None => self.store.clone(),
        }
    }

    /// As in "recs serves".
    pub fn audience(&self) -> String {
        match &self.channel {
            Some(channel) => format!("channel {channel} of {}", self.store),
            None => self.store.clone(),
        }
    }

    pub fn digest(&self) -> Option<String> {
        let table = |(name, source): (&String, &VersionSource)| TableWish {
            name: name.clone(),
            digest: source.digest.clone(),
            ..TableWish::default()
        };
        Wish { tables: self.tables.iter().map(table).collect(), ..Wish::default() }.digest()
    }

    pub fn has_data_of(&self, version: &StoreVersion) -> bool {
        wish_of(version).digest().is_some_and(|digest| Some(digest) == self.digest())
    }
}

pub fn object_of_channel(store: &str, channel: &str) -> String {
    format!("{store}-{channel}")
}

async fn read_manifest(table: &str, source: &mut VersionSource) -> Result<()> {
    let url = source.url.clone();
    let read = move || {
        let version = Version::open(&url, &Access::from_env())?;
        Ok(VersionSource {
            url: version.url(),
            digest: Some(version.manifest().digest().into()),
            snapshot: version.snapshot(),
        })
    };
    let what = if table.is_empty() { "a built version".into() } else { format!("the built table {table}") };
    *source =
        blocking(read).await.with_context(|| format!("cannot read {} as {what}", redact(&source.url)))?;
    Ok(())
}
