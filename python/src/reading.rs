//! How a handle reads.

use lockstep_client::{Store, Transform, internal};
use lockstep_proto::v1;
use pyo3::prelude::*;

use crate::call::duration;

/// An offset and a limit.
type Range = Option<(u64, Option<u64>)>;

/// `lockstep._recipes.Reading`.
#[derive(FromPyObject)]
pub struct Reading {
    version: Option<i64>,
    min_epoch: Option<u64>,
    fields: Vec<String>,
    items: Range,
    byte_range: Range,
    timeout: Option<f64>,
    channel: Option<String>,
    digest: Option<String>,
}

impl Reading {
    fn is_whole(&self) -> bool {
        self.fields.is_empty() && self.items.is_none() && self.byte_range.is_none()
    }

    pub fn apply(self, store: Store) -> PyResult<Store> {
        let mut store = self.channel.as_deref().into_iter().fold(store, Store::channel);
        store = self.min_epoch.into_iter().fold(store, Store::min_epoch);
        store = self.version.into_iter().fold(store, Store::version);
        store = self.digest.iter().fold(store, |store, digest| internal::pinned(&store, digest));
        store = self.timeout.map(duration).transpose()?.into_iter().fold(store, Store::timeout);
        Ok(self.into_part().into_iter().fold(store, Store::transform))
    }

    /// `None` for whole values.
    pub fn into_part(self) -> Option<Transform> {
        if self.is_whole() {
            return None;
        }
        let transform = Transform::new().fields(self.fields);
        let transform =
            self.items.into_iter().fold(transform, |all, (offset, limit)| all.items(offset, limit));
        Some(self.byte_range.into_iter().fold(transform, |all, (offset, limit)| all.bytes(offset, limit)))
    }

    pub fn into_transform(self) -> Option<v1::Transform> {
        let range = |range: Range| range.map(|(offset, limit)| v1::Range { offset, limit });
        let (items, bytes) = (range(self.items), range(self.byte_range));
        (!self.is_whole()).then_some(v1::Transform { fields: self.fields, items, bytes, score: None })
    }
}
