//! Which version a connection reads of each store. All of a store's tables go together.

use std::collections::BTreeMap;

use lockstep_format::split_name;
use lockstep_proto::v1::Origin;
use lockstep_rollout::Pin;
use tonic::Status;

use crate::read::View;

/// Stores and their versions are few, but a transaction can name channels without end.
const MOST_VIEWS: usize = 1024;

/// How a connection reads one store.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// The latest epoch seen, so that the connection never goes back.
    pub epoch: u64,
    pub version: Option<i64>,
}

/// A store, the version that it is pinned to, and the channel.
type Asked = (String, Option<i64>, String);

#[derive(Default)]
pub struct Versions {
    pub readings: BTreeMap<String, Reading>,
    /// For every store. Empty for none.
    pub channel: String,
    /// The table and the version of the last read.
    pub origin: Option<(String, Origin)>,
    /// While a transaction runs: its first view of each.
    pub views: Option<BTreeMap<Asked, View>>,
}

impl Versions {
    #[inline]
    pub fn reading_of(&self, store: &str) -> Reading {
        self.readings.get(store).copied().unwrap_or_default()
    }

    /// The pin for a table, and the view that a transaction has already of its store.
    #[inline]
    pub fn for_read(&self, name: &str) -> Result<(Pin<'_>, Option<View>), Status> {
        let store = split_name(name).0;
        let Reading { epoch, version } = self.reading_of(store);
        let view =
            self.views.as_ref().and_then(|views| views.get(&(store.into(), version, self.channel.clone())));
        if version.is_none() && view.is_some_and(|view| view.choice.origin.epoch < epoch) {
            return Err(Status::unavailable("the transaction began before the epoch that it asks for"));
        }
        let is_full = self.views.as_ref().is_some_and(|views| views.len() >= MOST_VIEWS);
        if is_full && view.is_none() && !self.channel.is_empty() {
            let why =
                format!("a transaction reads at most {MOST_VIEWS} pairs of a store and a channel; split it");
            return Err(Status::invalid_argument(why));
        }
        let pin = version.map_or(Pin::Serving { min_epoch: epoch, channel: &self.channel }, Pin::Version);
        Ok((pin, view.cloned()))
    }

    /// After a read of a table.
    #[inline]
    pub fn note(&mut self, name: &str, view: View) {
        let store = split_name(name).0;
        let Reading { epoch, version } = self.reading_of(store);
        if let Some(views) = &mut self.views {
            views.entry((store.into(), version, self.channel.clone())).or_insert_with(|| view.clone());
        }
        let origin = view.choice.origin;
        if origin.epoch > epoch {
            self.readings.insert(store.into(), Reading { epoch: origin.epoch, version });
        }
        let mut last = self.origin.take().map(|(name, _)| name).unwrap_or_default();
        name.clone_into(&mut last);
        self.origin = Some((last, origin));
    }
}
