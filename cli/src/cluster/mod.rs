//! Pushes to a cluster, rolls it back and shows it, on Kubernetes or under `lockstep dev`.

mod apply;
mod barred_files;
pub mod channels;
mod edit;
pub mod history;
mod home;
pub mod in_use;
mod merge_base;
mod numbering;
mod push;
pub mod push_command;
mod pushed;
pub mod requests;
pub mod rollback;
mod rollback_goal;
pub mod status;
mod table;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use kube::ResourceExt;
use lockstep_client::{Builder, Client};
use lockstep_operator::resources::{BARS_ANNOTATION, Store, StoreCluster, StoreVersion};
use lockstep_rollout::{Source, Wish};
use lockstep_storage::redact;
use serde::Deserialize;
use serde_json::Value;

use crate::dev::remote::Remote;
use crate::kube::{Kubernetes, Scope, explain, in_time};
use crate::names::refuse_table;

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

fn wish_of(version: &StoreVersion) -> Wish {
    version.spec.wish(&version.metadata, None)
}

/// The URL of each table of a version. A lone folder has the empty name.
type Folders = BTreeMap<String, String>;

fn folders_of(version: &StoreVersion) -> Folders {
    version.spec.sources().map(|(table, source)| (table.into(), source.url.clone())).collect()
}

fn folders_in(sources: impl IntoIterator<Item = Source>) -> Folders {
    sources.into_iter().map(|source| (source.table, source.url)).collect()
}

/// As a push takes them.
fn listed(folders: &Folders) -> String {
    let spell = |(table, url): (&String, &String)| {
        if table.is_empty() { redact(url) } else { format!("{table}={}", redact(url)) }
    };
    folders.iter().map(spell).collect::<Vec<_>>().join(" ")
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
        refuse_table(name)?;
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

    /// One whose StoreVersions are in this namespace.
    async fn own_store(&self, name: &str) -> Result<Store> {
        let store = self.store(name).await?;
        if let (Some(tenant), None) = (&store.spec.tenant, &store.spec.cluster_namespace) {
            bail!("store {name} is a tenant's; give --namespace {tenant}");
        }
        Ok(store)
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
            let is_at_home = self.is_same(home_of_version(version), home_of_store(store));
            is_at_home && version.store() == store.spec.store && apply::has_a_say(version)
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

    /// With the store's own StoreVersion, whose bars the operator may not have noted yet.
    async fn record_with_bars(
        &self,
        store: &str,
    ) -> Result<(Option<StoreVersion>, lockstep_rollout::Record)> {
        let own = self.version(store).await?;
        let (cluster, namespace) = self.home_for(store, own.as_ref()).await?;
        let mut record = self.record_at((&cluster, namespace.as_deref()), store).await?;
        record.note_bars(&Vec::from_iter(own.iter().map(wish_of)));
        Ok((own, record))
    }

    /// For an object that carries these bars.
    async fn create(&self, version: &StoreVersion, bars: &str, dry_run: bool) -> Result<()> {
        // There, an earlier rollback's file would go before the annotation.
        if let Backend::Dev(_) = self.backend {
            self.leave_bars(version, bars, dry_run).await?;
        }
        let (name, whole) = (version.name_any(), edit::without_nulls(&serde_json::to_value(version)?));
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

    /// Under `lockstep dev`, objects for different channels may have one name.
    async fn delete(&self, name: &str, channel: Option<&str>) -> Result<()> {
        match &self.backend {
            Backend::Kubernetes(kubernetes) => kubernetes.delete(name).await,
            Backend::Dev(remote) => remote.delete(name, channel),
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
