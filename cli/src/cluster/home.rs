//! Which cluster a push is for.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use kube::ResourceExt;
use lockstep_operator::resources::StoreVersion;

use super::{Backend, Session, home_of_store, home_of_version};
use crate::names::check_cluster;

const DEFAULT_CLUSTER: &str = "main";

impl Session {
    /// Refuses an object that only has the name that a push to this store writes.
    pub(super) fn check_is_ours(&self, store: &str, seen: &StoreVersion) -> Result<()> {
        let (name, home, place) = (seen.name_any(), home_of_version(seen), self.place());
        ensure!(
            seen.store() == store,
            "StoreVersion {name} in {place} is of store {}; rename one of them",
            seen.store()
        );
        ensure!(
            self.covers(home),
            "StoreVersion {name} in {place} is for cluster {} in {}, which cannot change; push in another namespace, or \
             delete that object first",
            home.0,
            home.1.map_or("that namespace".into(), |it| format!("namespace {it}"))
        );
        Ok(())
    }

    /// A StoreVersion's cluster cannot be corrected afterwards, so a name that is known to be wrong is refused here.
    pub(super) async fn home_for(
        &self,
        store: &str,
        seen: Option<&StoreVersion>,
    ) -> Result<(String, Option<String>)> {
        if let Some(seen) = seen {
            self.check_is_ours(store, seen)?;
            let (cluster, namespace) = home_of_version(seen);
            return Ok((cluster.into(), namespace.map(String::from)));
        }
        let namespace = self.scope.cluster_namespace.clone().filter(|_| !self.names_own_namespace());
        let names: Option<Vec<_>> = self
            .clusters(namespace.as_deref())
            .await?
            .map(|all| all.iter().map(ResourceExt::name_any).collect());
        // A tenant's namespace has no cluster, but its other stores show which one it uses.
        if names.as_ref().is_some_and(Vec::is_empty) && self.scope.cluster_namespace.is_none() {
            let stores = self.stores().await.unwrap_or_default();
            let homes: BTreeSet<_> = stores.iter().map(home_of_store).collect();
            if let [(cluster, Some(namespace))] = Vec::from_iter(homes)[..] {
                return Ok((cluster.into(), Some(namespace.into())));
            }
        }
        let cluster = match (&self.scope.cluster, names.as_deref()) {
            (Some(cluster), _) | (None, Some([cluster])) => cluster,
            _ => DEFAULT_CLUSTER,
        };
        check_cluster(cluster)?;
        let place = namespace.as_ref().map_or(self.place(), |namespace| format!("namespace {namespace}"));
        match names.as_deref() {
            Some([]) => {
                bail!(
                    "there is no StoreCluster in {place}; choose another with --namespace, or a shared one with --cluster-namespace"
                )
            }
            Some(names) if !names.iter().any(|name| name == cluster) => {
                bail!(
                    "there is no StoreCluster {cluster} in {place}; choose {} with --cluster",
                    names.join(" or ")
                )
            }
            _ => Ok((cluster.into(), namespace)),
        }
    }

    fn names_own_namespace(&self) -> bool {
        let Backend::Kubernetes(kubernetes) = &self.backend else { return false };
        self.scope.cluster_namespace.as_ref() == Some(&kubernetes.namespace)
    }
}
