//! The commands that talk to Kubernetes.

mod forward;
pub mod history;
pub mod in_use;
pub mod operator;
pub mod proxy;
pub mod rollback;
pub mod status;
mod table;

use anyhow::{Context, anyhow, bail};
use kube::api::ListParams;
use kube::config::KubeConfigOptions;
use kube::core::{DeserializeGuard, NamespaceResourceScope};
use kube::{Api, Client, Config, Resource};
use lockstep_operator::resources::{Store, StoreVersion};

/// Which Kubernetes, as with kubectl, and which StoreCluster in it.
#[derive(clap::Args)]
#[command(next_help_heading = "Kubernetes")]
pub struct Scope {
    /// The namespace [default: the context's]
    #[arg(short, long)]
    namespace: Option<String>,

    /// The kubeconfig context [default: the current one]
    #[arg(long)]
    context: Option<String>,

    /// The StoreCluster, if several have a store of this name
    #[arg(long)]
    cluster: Option<String>,
}

impl Scope {
    /// Whether any of the flags is given.
    pub fn is_named(&self) -> bool {
        self.namespace.is_some() || self.context.is_some() || self.cluster.is_some()
    }

    async fn connect(&self) -> anyhow::Result<Session> {
        let config = match self.context.clone() {
            None => Config::infer().await.map_err(|error| {
                let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
                anyhow!("no Kubernetes to talk to; set KUBECONFIG, or check that `kubectl version` works ({cause})")
            })?,
            context => Config::from_kubeconfig(&KubeConfigOptions { context, ..Default::default() }).await?,
        };
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        let client = proxy::as_kubectl(config).try_into()?;
        Ok(Session { client, namespace, cluster: self.cluster.clone() })
    }
}

struct Session {
    client: Client,
    namespace: String,
    cluster: Option<String>,
}

impl Session {
    fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    /// Objects that cannot be read are left out, with a warning.
    async fn list<K>(&self) -> anyhow::Result<Vec<K>>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
        K: Clone + std::fmt::Debug + serde::de::DeserializeOwned,
    {
        let listed = self.api::<DeserializeGuard<K>>().list(&ListParams::default()).await.map_err(explain);
        let listed =
            listed.with_context(|| format!("cannot list {} in {}", K::plural(&()), self.namespace))?;
        let warn = |invalid: &kube::core::error_boundary::InvalidObject| {
            let name = invalid.metadata.name.as_deref().unwrap_or_default();
            eprintln!("warning: cannot read {} {name}: {invalid}", K::kind(&()));
        };
        Ok(listed.into_iter().filter_map(|object| object.0.inspect_err(warn).ok()).collect())
    }

    fn covers(&self, cluster: &str) -> bool {
        self.cluster.as_ref().is_none_or(|chosen| chosen == cluster)
    }

    async fn store(&self, name: &str) -> anyhow::Result<Store> {
        let stores = self.list::<Store>().await?.into_iter().filter(|store| self.covers(&store.spec.cluster));
        let (mut named, others): (Vec<Store>, Vec<Store>) =
            stores.partition(|store| store.spec.store == name);
        let namespace = &self.namespace;
        match (named.len(), others.len()) {
            (1, _) => Ok(named.remove(0)),
            (0, 0) => bail!("there is no store in namespace {namespace}; choose another with --namespace"),
            (0, _) => {
                let names: Vec<_> = others.iter().map(|store| &*store.spec.store).collect();
                bail!("there is no store {name} in namespace {namespace}; it has {}", names.join(", "))
            }
            _ => {
                let clusters =
                    named.iter().map(|store| &*store.spec.cluster).collect::<Vec<_>>().join(" and ");
                bail!("clusters {clusters} each have a store {name}; choose one with --cluster")
            }
        }
    }

    /// Those that have a say.
    async fn versions_of(&self, store: &Store) -> anyhow::Result<Vec<StoreVersion>> {
        let mut versions = self.list::<StoreVersion>().await?;
        versions.retain(|version| {
            let is_left_out = version.status.as_ref().is_some_and(|status| status.is_left_out());
            version.spec.cluster == store.spec.cluster && version.store() == store.spec.store && !is_left_out
        });
        Ok(versions)
    }
}

/// Why a listing of one of Lockstep's kinds failed.
fn explain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) if status.is_not_found() => anyhow!("Lockstep's CRDs are not installed"),
        kube::Error::Api(status) => anyhow!(status.message),
        error => error.into(),
    }
}
