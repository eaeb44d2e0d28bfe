//! What the passes of one term as leader share: the watches, and which change wakes which pass.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use futures::future::join_all;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::api::{ApiResource, DynamicObject, ObjectMeta};
use kube::{Api, Client, ResourceExt};
use lockstep_control::{Address, Control};
use parking_lot::Mutex;
use strum::IntoEnumIterator;
use tokio::sync::OnceCell;

use crate::Options;
use crate::cache::Cache;
use crate::member::Member;
use crate::owned::{Existing, Kind};
use crate::queue::Queue;
use crate::resources::{CLUSTER_LABEL, FEED_LABEL, Store, StoreCluster, StoreFeed, StoreVersion};
use crate::seen::{
    ClusterKey, FeedKey, Seen, SeenCluster, SeenFeed, SeenJob, SeenStore, SeenVersion, StoreKey,
};
use crate::tenure::Tenure;

const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
const OPENSHIFT_SECURITY: &str = "security.openshift.io/v1";

/// Held while a store grows under a quota, so that two cannot both take what is left.
type GrowthLock = Arc<tokio::sync::Mutex<()>>;

pub(crate) struct Context {
    pub client: Client,
    pub options: Options,
    pub clusters: Cache<SeenCluster>,
    pub versions: Cache<SeenVersion>,
    pub stores: Cache<SeenStore>,
    pub feeds: Cache<SeenFeed>,
    pub jobs: Cache<SeenJob>,
    pods: Cache<Option<Member>>,
    owned: HashMap<Kind, Cache<Existing>>,
    pub cluster_queue: Arc<Queue<ClusterKey>>,
    pub store_queue: Arc<Queue<StoreKey>>,
    pub namespace_queue: Arc<Queue<String>>,
    pub feed_queue: Arc<Queue<FeedKey>>,
    /// By cluster and tenant.
    growth: Mutex<HashMap<(ClusterKey, String), GrowthLock>>,
    /// The way to each cluster's nodes, once its credentials are known.
    pub controls: Mutex<HashMap<ClusterKey, Control>>,
    /// When each cluster's `sources` were last seen to change.
    pub sources_changed: Mutex<HashMap<ClusterKey, Instant>>,
    /// When each object's status was written, by uid, if that was a moment ago.
    pub reported: Mutex<HashMap<String, Instant>>,
    /// By Kubernetes node.
    zones: Mutex<HashMap<String, String>>,
    is_openshift: OnceCell<bool>,
}

impl Context {
    pub fn new(client: Client, options: Options) -> Self {
        let owned = |kind: Kind| Cache::new(kind.resource(), Some(CLUSTER_LABEL), Existing::read);
        Self {
            clusters: Cache::new(ApiResource::erase::<StoreCluster>(&()), None, Seen::read),
            versions: Cache::new(ApiResource::erase::<StoreVersion>(&()), None, Seen::read_valid),
            stores: Cache::new(ApiResource::erase::<Store>(&()), None, Seen::read),
            feeds: Cache::new(ApiResource::erase::<StoreFeed>(&()), None, Seen::read),
            jobs: Cache::new(ApiResource::erase::<Job>(&()), Some(FEED_LABEL), SeenJob::read),
            pods: Cache::new(ApiResource::erase::<Pod>(&()), Some(CLUSTER_LABEL), Member::read),
            owned: Kind::iter().map(|kind| (kind, owned(kind))).collect(),
            cluster_queue: Queue::new(),
            store_queue: Queue::new(),
            namespace_queue: Queue::new(),
            feed_queue: Queue::new(),
            growth: Default::default(),
            controls: Mutex::default(),
            sources_changed: Mutex::default(),
            reported: Mutex::default(),
            zones: Mutex::default(),
            is_openshift: OnceCell::new(),
            client,
            options,
        }
    }

    /// Waits until every cache that stores depend on holds a full listing.
    pub async fn filled(&self, scopes: &[Option<String>]) {
        tokio::join!(
            self.clusters.filled(scopes),
            self.versions.filled(scopes),
            self.stores.filled(scopes),
            self.pods.filled(scopes),
            join_all(self.owned.values().map(|cache| cache.filled(scopes))),
        );
    }

    pub async fn watch(&self, scopes: &[Option<String>]) {
        let cluster = |_: &str, old: Option<&SeenCluster>, new: Option<&SeenCluster>| {
            let Some(key) = new.or(old).map(SeenCluster::key) else { return };
            let sources = |cluster: Option<&SeenCluster>| Some(cluster?.spec.as_ref().ok()?.sources.clone());
            if sources(old).zip(sources(new)).is_some_and(|(old, new)| old != new) {
                self.sources_changed.lock().insert(key.clone(), Instant::now());
            }
            if old.map(|old| &old.spec) != new.map(|new| &new.spec) {
                self.wake_stores(&key);
            }
            self.cluster_queue.wake(key);
        };
        let wake_feed = |namespace: &str, name: &str| {
            self.feed_queue.wake(FeedKey { namespace: namespace.into(), name: name.into() });
        };
        let wake_owner = |namespace: &str, owned: Option<&ObjectMeta>| {
            owned
                .and_then(|meta| meta.labels.as_ref()?.get(FEED_LABEL))
                .inspect(|name| wake_feed(namespace, name));
        };
        let feed = |namespace: &str, _: Option<&SeenFeed>, new: Option<&SeenFeed>| {
            new.inspect(|feed| wake_feed(namespace, feed.name()));
        };
        let job = |namespace: &str, old: Option<&SeenJob>, new: Option<&SeenJob>| {
            wake_owner(namespace, new.or(old).map(|job| &job.meta));
        };
        let version = |namespace: &str, old: Option<&SeenVersion>, new: Option<&SeenVersion>| {
            wake_owner(namespace, new.or(old).map(|version| &version.meta));
            self.namespace_queue.wake(namespace.into());
            for version in old.into_iter().chain(new) {
                // A stranger must not even start a pass, which takes a store that has no objects off the nodes.
                if version.key().cluster.namespace == namespace || self.has_say(version) {
                    self.store_queue.wake(version.key());
                }
            }
        };
        let store = |namespace: &str, old: Option<&SeenStore>, new: Option<&SeenStore>| {
            let Some(store) = new.or(old) else { return };
            let key = store.key();
            self.namespace_queue.wake(store.holder().into());
            if !store.is_copy() {
                self.cluster_queue.wake(key.cluster.clone());
                self.store_queue.wake(key);
            } else if new.is_none() && self.is_held_by(&key, namespace) {
                self.store_queue.wake(key);
            }
        };
        let pod = |namespace: &str, old: Option<&Option<Member>>, new: Option<&Option<Member>>| {
            let Some(Some(member)) = new.or(old) else { return };
            let key = ClusterKey::new(namespace, &member.cluster);
            self.wake_stores(&key);
            self.cluster_queue.wake(key);
        };
        let owned = |namespace: &str, old: Option<&Existing>, new: Option<&Existing>| {
            let Some(object) = new.or(old) else { return };
            self.cluster_queue.wake(ClusterKey::new(namespace, &object.cluster));
        };
        tokio::join!(
            self.clusters.follow(&self.client, scopes, &cluster),
            self.versions.follow(&self.client, scopes, &version),
            self.stores.follow(&self.client, scopes, &store),
            self.feeds.follow(&self.client, scopes, &feed),
            self.jobs.follow(&self.client, scopes, &job),
            self.pods.follow(&self.client, scopes, &pod),
            join_all(self.owned.values().map(|cache| cache.follow(&self.client, scopes, &owned))),
        );
    }

    pub fn api(&self, kind: &ApiResource, namespace: &str) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), namespace, kind)
    }

    pub fn existing(&self, kind: Kind, namespace: &str, name: &str) -> Option<Arc<Existing>> {
        self.owned[&kind].get(namespace, name)
    }

    pub fn growth_lock(&self, cluster: &ClusterKey, tenant: &str) -> GrowthLock {
        let mut locks = self.growth.lock();
        locks.retain(|_, lock| Arc::strong_count(lock) > 1);
        locks.entry((cluster.clone(), tenant.into())).or_default().clone()
    }

    pub fn tenure(&self, key: &StoreKey, store: Option<&SeenStore>) -> Tenure {
        let cluster =
            self.clusters.get(&key.cluster.namespace, &key.cluster.name).filter(|it| !it.is_leaving());
        let had_it = |namespace: &str| {
            !self.versions.filter(namespace, |it| it.status.store.is_some() && it.key() == *key).is_empty()
        };
        Tenure::new(key.clone(), cluster, store, had_it, |namespace| self.watches(namespace))
    }

    pub fn cached_tenure(&self, key: &StoreKey) -> Tenure {
        self.tenure(key, self.stores.get(&key.cluster.namespace, &key.object_name()).as_deref())
    }

    fn has_say(&self, version: &SeenVersion) -> bool {
        self.cached_tenure(&version.key()).exclusion(version.namespace()).is_none()
    }

    pub fn watches(&self, namespace: &str) -> bool {
        self.options.watch.is_empty() || self.options.watch.iter().any(|watched| watched == namespace)
    }

    /// Whether the store has a `Store`, which says that it belongs to this namespace.
    pub fn is_held_by(&self, key: &StoreKey, namespace: &str) -> bool {
        self.stores.get(&key.cluster.namespace, &key.object_name()).is_some_and(|it| it.holder() == namespace)
    }

    /// The stores that have a `Store`, or a StoreVersion with a say.
    pub fn stores_of(&self, cluster: &ClusterKey) -> HashSet<StoreKey> {
        let recorded =
            self.stores.filter(&cluster.namespace, |it| !it.is_copy() && it.key().cluster == *cluster);
        let seen = self.clusters.get(&cluster.namespace, &cluster.name);
        let tenants = seen.iter().flat_map(|seen| seen.tenants()).map(|tenant| &tenant.namespace);
        let is_for_it = |it: &SeenVersion| !it.status.is_left_out() && it.key().cluster == *cluster;
        let versions = tenants.chain([&cluster.namespace]).flat_map(|it| self.versions.filter(it, is_for_it));
        let wished = versions.filter(|version| self.has_say(version));
        recorded.iter().map(|store| store.key()).chain(wished.map(|version| version.key())).collect()
    }

    pub fn wake_stores(&self, cluster: &ClusterKey) {
        self.stores_of(cluster).into_iter().for_each(|key| self.store_queue.wake(key));
    }

    /// In the order of their ordinals.
    pub fn members(&self, cluster: &ClusterKey) -> Vec<Member> {
        let is_ours = |pod: &Option<Member>| pod.as_ref().is_some_and(|pod| pod.cluster == cluster.name);
        let mut members: Vec<Member> =
            self.pods.filter(&cluster.namespace, is_ours).iter().filter_map(|pod| (**pod).clone()).collect();
        members.sort_by_key(|member| member.node);
        members
    }

    /// Empty where there are no zones, and `None` while it is not known.
    pub async fn zone(&self, member: &Member) -> Option<String> {
        let machine = member.machine.as_ref()?;
        if let Some(zone) = self.zones.lock().get(machine) {
            return Some(zone.clone());
        }
        let zone = match Api::<Node>::all(self.client.clone()).get_metadata(machine).await {
            Ok(node) => node.labels().get(ZONE_LABEL).cloned().unwrap_or_default(),
            // Installed without the right to read Nodes.
            Err(kube::Error::Api(status)) if status.is_forbidden() => String::new(),
            Err(_) => return None,
        };
        self.zones.lock().insert(machine.clone(), zone.clone());
        Some(zone)
    }

    /// Whether the platform chooses each pod's user. The list of groups has one even while its server is down.
    pub async fn assigns_user_ids(&self) -> kube::Result<bool> {
        let discover = async || {
            let groups = self.client.list_api_groups().await?.groups;
            Ok(groups
                .iter()
                .flat_map(|group| &group.versions)
                .any(|it| it.group_version == OPENSHIFT_SECURITY))
        };
        self.is_openshift.get_or_try_init(discover).await.copied()
    }

    /// From watched pods, since DNS takes up to half a minute to learn of a new one.
    pub async fn addresses(&self, members: &[Member]) -> Vec<Address> {
        let mut addresses = Vec::new();
        for member in members {
            addresses.extend(member.address(self.zone(member).await.unwrap_or_default()));
        }
        addresses
    }
}
