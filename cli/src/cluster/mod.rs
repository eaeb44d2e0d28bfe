//! Pushes to a cluster, rolls it back and shows it, on Kubernetes or under `lockstep dev`.

mod edit;
pub mod history;
pub mod in_use;
mod push;
pub mod push_command;
pub mod requests;
pub mod rollback;
pub mod status;
mod table;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use kube::ResourceExt;
use lockstep_client::{Builder, Client};
use lockstep_operator::resources::{BARS_ANNOTATION, Store, StoreCluster, StoreVersion};
use serde::Deserialize;
use serde_json::Value;

use crate::dev::remote::Remote;
use crate::kube::{Kubernetes, Scope, explain, in_time};

pub const DEV_FOLDER_VARIABLE: &str = "LOCKSTEP_DEV_FOLDER";

#[derive(clap::Args, Deserialize)]
pub struct Target {
    #[command(flatten)]
    #[serde(flatten)]
    pub scope: Scope,

    /// The folder that a running `lockstep dev` follows, in place of Kubernetes
    #[arg(long, value_name = "FOLDER", env = DEV_FOLDER_VARIABLE, help_heading = "Without Kubernetes")]
    pub dev_folder: Option<PathBuf>,
}

impl Target {
    /// `lockstep dev` is one cluster, whatever a pipeline that is rehearsed on it calls that.
    pub async fn connect(self) -> Result<Session> {
        let backend = match &self.dev_folder {
            Some(folder) => Backend::Dev(Remote::open(folder)?),
            None => Backend::Kubernetes(self.scope.connect().await?),
        };
        Ok(Session { backend, scope: self.scope })
    }
}

pub struct Session {
    backend: Backend,
    scope: Scope,
}

enum Backend {
    Kubernetes(Kubernetes),
    Dev(Remote),
}

/// A StoreCluster's name, and its namespace unless that is the object's own.
type Home<'a> = (&'a str, Option<&'a str>);

fn home_of_store(store: &Store) -> Home<'_> {
    (&store.spec.cluster, store.spec.cluster_namespace.as_deref())
}

fn home_of_version(version: &StoreVersion) -> Home<'_> {
    let foreign = version.spec.cluster_namespace.as_deref();
    (&version.spec.cluster, foreign.filter(|&it| Some(it) != version.metadata.namespace.as_deref()))
}

fn build_of(version: &StoreVersion) -> lockstep_rollout::Build {
    (&version.spec.wish(&version.metadata, None)).into()
}

fn spelt((cluster, namespace): Home<'_>) -> String {
    namespace.map_or(cluster.into(), |namespace| format!("{namespace}/{cluster}"))
}

/// Gives why something that was asked for will not come about, by a reason of the manual's if it has one.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Refusal {
    reason: String,
    message: String,
}

/// A swap that takes a moment is seen at once, and one that takes an hour costs the API server little.
async fn pause(started: Instant) {
    tokio::time::sleep((started.elapsed() / 10).clamp(Duration::from_millis(50), Duration::from_secs(2)))
        .await;
}

impl Session {
    /// As in "in namespace shop".
    fn place(&self) -> String {
        match &self.backend {
            Backend::Kubernetes(kubernetes) => format!("namespace {}", kubernetes.namespace),
            Backend::Dev(remote) => format!("`lockstep dev {}`", remote.path.display()),
        }
    }

    fn covers(&self, (cluster, namespace): Home<'_>) -> bool {
        let Backend::Kubernetes(kubernetes) = &self.backend else { return true };
        self.scope.cluster.as_ref().is_none_or(|chosen| chosen == cluster)
            && self
                .scope
                .cluster_namespace
                .as_ref()
                .is_none_or(|it| it == namespace.unwrap_or(&kubernetes.namespace))
    }

    /// `None` where there is no telling, as for one who may not list them.
    async fn clusters(&self, namespace: Option<&str>) -> Result<Option<Vec<StoreCluster>>> {
        match &self.backend {
            Backend::Kubernetes(kubernetes) => {
                kubernetes.clusters(namespace.unwrap_or(&kubernetes.namespace)).await
            }
            Backend::Dev(_) => Ok(None),
        }
    }

    async fn stores(&self) -> Result<Vec<Store>> {
        let mut stores = match &self.backend {
            Backend::Kubernetes(kubernetes) => kubernetes.list().await?,
            Backend::Dev(remote) => remote.stores()?,
        };
        stores.retain(|store| self.covers(home_of_store(store)));
        Ok(stores)
    }

    async fn versions(&self) -> Result<Vec<StoreVersion>> {
        let mut versions = match &self.backend {
            Backend::Kubernetes(kubernetes) => kubernetes.list().await?,
            Backend::Dev(remote) => remote.versions()?,
        };
        versions.retain(|version| self.covers(home_of_version(version)));
        Ok(versions)
    }

    async fn version(&self, name: &str) -> Result<Option<StoreVersion>> {
        match &self.backend {
            Backend::Kubernetes(kubernetes) => kubernetes.version(name).await,
            Backend::Dev(remote) => remote.version(name),
        }
    }

    pub async fn store(&self, name: &str) -> Result<Store> {
        let (mut named, others): (Vec<Store>, Vec<Store>) =
            self.stores().await?.into_iter().partition(|store| store.spec.store == name);
        let place = self.place();
        match (named.len(), others.len()) {
            (1, _) => Ok(named.remove(0)),
            (0, 0) if matches!(self.backend, Backend::Dev(_)) => bail!("there is no store in {place}"),
            (0, 0) => bail!("there is no store in {place}; choose another with --namespace"),
            (0, _) => {
                let names: Vec<_> = others.iter().map(|store| &*store.spec.store).collect();
                bail!("there is no store {name} in {place}; it has {}", names.join(", "))
            }
            _ => {
                let clusters: Vec<_> = named.iter().map(|store| spelt(home_of_store(store))).collect();
                bail!(
                    "clusters {} each have a store {name}; choose one with --cluster or --cluster-namespace",
                    clusters.join(" and ")
                )
            }
        }
    }

    /// Outside a tenant's namespace, this needs no right to list.
    async fn store_at(&self, home: Home<'_>, name: &str) -> Result<Option<Store>> {
        if let (Backend::Kubernetes(kubernetes), (cluster, None)) = (&self.backend, home) {
            return in_time(kubernetes.api().get_opt(&format!("{cluster}.{name}"))).await.map_err(explain);
        }
        let stores = self.stores().await?;
        Ok(stores
            .into_iter()
            .find(|store| store.spec.store == name && self.is_same(home_of_store(store), home)))
    }

    fn is_same(&self, one: Home<'_>, other: Home<'_>) -> bool {
        one == other || matches!(self.backend, Backend::Dev(_))
    }

    /// Those that have a say.
    async fn versions_of(&self, store: &Store) -> Result<Vec<StoreVersion>> {
        let mut versions = self.versions().await?;
        versions.retain(|version| {
            let is_left_out = version.status.as_ref().is_some_and(|status| status.is_left_out());
            let is_at_home = self.is_same(home_of_version(version), home_of_store(store));
            is_at_home && version.store() == store.spec.store && !is_left_out
        });
        Ok(versions)
    }

    /// Makes the object, or merges a patch into the one that was `seen`. False if someone else has changed it.
    async fn write(
        &self,
        name: &str,
        seen: Option<&StoreVersion>,
        patch: Value,
        dry_run: bool,
    ) -> Result<bool> {
        match &self.backend {
            Backend::Kubernetes(kubernetes) => kubernetes.write(name, seen, patch, dry_run).await,
            Backend::Dev(remote) => Ok(dry_run || remote.write(name, seen, &patch)?),
        }
    }

    /// For an object that carries these bars.
    async fn create(&self, version: &StoreVersion, bars: &str, dry_run: bool) -> Result<()> {
        // There, an earlier rollback's file would go before the annotation.
        if let Backend::Dev(_) = self.backend {
            self.leave_bars(version, bars, dry_run).await?;
        }
        // A merge leaves out the fields that are null.
        let (name, mut whole) = (version.name_any(), Value::Null);
        json_patch::merge(&mut whole, &serde_json::to_value(version)?);
        ensure!(
            self.write(&name, None, whole, dry_run).await?,
            "cannot create StoreVersion {name}, since it exists"
        );
        Ok(())
    }

    async fn leave_bars(&self, on: &StoreVersion, bars: &str, dry_run: bool) -> Result<()> {
        match &self.backend {
            Backend::Kubernetes(kubernetes) => {
                kubernetes.annotate(on, (BARS_ANNOTATION, bars), dry_run).await
            }
            Backend::Dev(_) if dry_run => Ok(()),
            Backend::Dev(remote) => remote.leave_bars(&on.store(), bars),
        }
    }

    async fn delete(&self, name: &str) -> Result<()> {
        match &self.backend {
            Backend::Kubernetes(kubernetes) => kubernetes.delete(name).await,
            Backend::Dev(remote) => remote.delete(name),
        }
    }

    /// A way to the store's nodes, for as long as this process runs.
    pub async fn reach(&self, store: &Store) -> Result<Builder> {
        match &self.backend {
            Backend::Kubernetes(kubernetes) => kubernetes.forward(&store.spec).await,
            Backend::Dev(remote) => Ok(Client::builder(format!("127.0.0.1:{}", remote.run()?.port))),
        }
    }
}
