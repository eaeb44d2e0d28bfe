//! A watched copy of one kind, reduced to what the controllers read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use kube::api::{ApiResource, DynamicObject};
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client, ResourceExt};
use parking_lot::RwLock;
use tokio::sync::watch;

/// Between attempts to watch. With a growing pause, the operator would act on a stale copy for up to a minute
/// after the API server is back.
const RETRY: Duration = Duration::from_secs(2);

/// An object's namespace and name.
type Place = (String, String);

/// Objects arrive untyped and `reduce` reads each on its own, so a malformed one cannot stop the watch.
pub(crate) struct Cache<T> {
    pub kind: ApiResource,
    selector: Option<&'static str>,
    reduce: fn(DynamicObject) -> T,
    items: RwLock<BTreeMap<Place, Arc<T>>>,
    listed: watch::Sender<BTreeSet<Option<String>>>,
}

impl<T: PartialEq> Cache<T> {
    pub fn new(kind: ApiResource, selector: Option<&'static str>, reduce: fn(DynamicObject) -> T) -> Self {
        Self { kind, selector, reduce, items: RwLock::default(), listed: watch::Sender::default() }
    }

    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<T>> {
        self.items.read().get(&(namespace.to_owned(), name.to_owned())).cloned()
    }

    pub fn filter(&self, namespace: &str, test: impl Fn(&T) -> bool) -> Vec<Arc<T>> {
        let items = self.items.read();
        let first: Place = (namespace.into(), String::new());
        let within = items.range(first..).take_while(|(place, _)| place.0 == namespace);
        within.map(|(_, item)| item).filter(|item| test(item)).cloned().collect()
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        self.items.read().values().cloned().collect()
    }

    /// Waits until each namespace has been listed once. Before that, an absence means nothing.
    pub async fn filled(&self, namespaces: &[Option<String>]) {
        let _ = self.listed.subscribe().wait_for(|listed| listed.len() >= namespaces.len()).await;
    }

    /// Follows the API server for ever; `None` is every namespace. `changed` sees an item's namespace, and
    /// the item as it was and as it is.
    pub async fn follow(&self, client: &Client, namespaces: &[Option<String>], changed: &Changed<'_, T>) {
        join_all(namespaces.iter().map(|namespace| self.follow_one(client, namespace, changed))).await;
    }

    async fn follow_one(&self, client: &Client, scope: &Option<String>, changed: &Changed<'_, T>) {
        let api = match scope {
            Some(namespace) => Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &self.kind),
            None => Api::all_with(client.clone(), &self.kind),
        };
        let config = watcher::Config { label_selector: self.selector.map(Into::into), ..Default::default() };
        let mut events = watcher::watcher(api, config).boxed();
        let place = |object: &DynamicObject| (object.namespace().unwrap_or_default(), object.name_any());
        let entry = |object: DynamicObject| (place(&object), Some((self.reduce)(object)));
        let mut listing = BTreeMap::new();
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Apply(object)) => self.update([entry(object)].into(), changed),
                Ok(Event::Delete(object)) => self.update([(place(&object), None)].into(), changed),
                Ok(Event::Init) => listing.clear(),
                Ok(Event::InitApply(object)) => listing.extend([entry(object)]),
                Ok(Event::InitDone) => {
                    let is_in_scope = |place: &&Place| scope.as_ref().is_none_or(|scope| *scope == place.0);
                    for known in self.items.read().keys().filter(is_in_scope) {
                        listing.entry(known.clone()).or_insert(None);
                    }
                    self.update(std::mem::take(&mut listing), changed);
                    self.listed.send_if_modified(|listed| listed.insert(scope.clone()));
                }
                Err(error) => {
                    tracing::warn!(kind = self.kind.plural, "cannot watch: {error}");
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    /// All at once, so that no pass sees half of a new listing.
    fn update(&self, updates: BTreeMap<Place, Option<T>>, changed: &Changed<'_, T>) {
        let mut changes = Vec::new();
        let mut items = self.items.write();
        for (place, new) in updates {
            let new = new.map(Arc::new);
            let old = match &new {
                Some(new) => items.insert(place.clone(), new.clone()),
                None => items.remove(&place),
            };
            if old != new {
                changes.push((place.0, old, new));
            }
        }
        drop(items);
        for (namespace, old, new) in changes {
            changed(&namespace, old.as_deref(), new.as_deref());
        }
    }
}

pub(crate) type Changed<'a, T> = dyn Fn(&str, Option<&T>, Option<&T>) + Sync + 'a;
