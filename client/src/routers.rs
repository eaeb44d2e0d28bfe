//! A client's routers: one for each table and channel that it has named.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use lockstep_format::split_name;

use crate::router::Router;
use crate::shared::Shared;

/// One for each channel, by the table's whole name.
type ByName = BTreeMap<String, Vec<Arc<Router>>>;

/// It takes no lock, so a forked child may read it.
#[derive(Default)]
pub(crate) struct Routers(ArcSwap<ByName>);

impl Routers {
    pub fn get(&self, name: &str, channel: &str, shared: &Shared) -> Arc<Router> {
        loop {
            if let Some(router) = find(&self.0.load(), name, channel) {
                return router.clone();
            }
            self.0.rcu(|known| {
                let mut all = ByName::clone(known);
                if find(known, name, channel).is_none() {
                    let is_sibling = |other: &&Arc<Router>| split_name(&other.name).0 == split_name(name).0;
                    let floor = known.values().flatten().find(is_sibling).map(|other| other.floor.clone());
                    let router = Router::new(name, channel, floor.unwrap_or_default(), shared);
                    all.entry(name.into()).or_default().push(Arc::new(router));
                }
                all
            });
        }
    }

    pub fn all(&self) -> Vec<Arc<Router>> {
        self.0.load().values().flatten().cloned().collect()
    }
}

fn find<'a>(routers: &'a ByName, name: &str, channel: &str) -> Option<&'a Arc<Router>> {
    routers.get(name)?.iter().find(|router| router.channel == channel)
}
