//! Reaches Kubernetes as kubectl does.

mod forward;
pub mod operator;
pub mod proxy;

use std::time::Duration;

use anyhow::{Context, anyhow};
use kube::api::{DeleteParams, ListParams, Patch, PatchParams};
use kube::config::KubeConfigOptions;
use kube::core::{DeserializeGuard, NamespaceResourceScope};
use kube::{Api, Client, Config, Resource, ResourceExt};
use lockstep_operator::resources::{StoreCluster, StoreVersion};
use serde::Deserialize;
use serde_json::{Value, json};

const MANAGER: &str = "lockstep-command";
const ANSWER_LIMIT: Duration = Duration::from_secs(30);

/// Which Kubernetes, as with kubectl, and which StoreCluster in it.
#[derive(Clone, Default, clap::Args, Deserialize)]
#[command(next_help_heading = "Kubernetes")]
pub struct Scope {
    /// The namespace [default: the context's]
    #[arg(short, long)]
    pub namespace: Option<String>,

    /// The kubeconfig context [default: the current one]
    #[arg(long)]
    pub context: Option<String>,

    /// The StoreCluster [default: the store's own; for a new store, the namespace's only one, or main]
    #[arg(long)]
    pub cluster: Option<String>,

    /// The StoreCluster's namespace, for a tenant [default: as for --cluster]
    #[arg(long, value_name = "NAMESPACE")]
    pub cluster_namespace: Option<String>,
}

impl Scope {
    /// Whether any of the flags is given.
    pub fn is_named(&self) -> bool {
        [&self.namespace, &self.context, &self.cluster, &self.cluster_namespace].iter().any(|it| it.is_some())
    }

    pub async fn connect(&self) -> anyhow::Result<Kubernetes> {
        let config = match self.context.clone() {
            None => Config::infer().await.map_err(|error| {
                let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
                anyhow!("no Kubernetes to talk to; set KUBECONFIG, or check that `kubectl version` works ({cause})")
            })?,
            context => Config::from_kubeconfig(&KubeConfigOptions { context, ..Default::default() }).await?,
        };
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        lockstep_storage::choose_tls_provider();
        let client = proxy::as_kubectl(config).try_into()?;
        Ok(Kubernetes { client, namespace })
    }
}

pub struct Kubernetes {
    client: Client,
    pub namespace: String,
}

impl Kubernetes {
    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    /// Objects that cannot be read are left out, with a warning.
    pub async fn list<K>(&self) -> anyhow::Result<Vec<K>>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
        K: Clone + std::fmt::Debug + serde::de::DeserializeOwned,
    {
        let listed =
            in_time(self.api::<DeserializeGuard<K>>().list(&ListParams::default())).await.map_err(explain);
        let listed =
            listed.with_context(|| format!("cannot list {} in {}", K::plural(&()), self.namespace))?;
        let warn = |invalid: &kube::core::error_boundary::InvalidObject| {
            let name = invalid.metadata.name.as_deref().unwrap_or_default();
            eprintln!("warning: cannot read {} {name}: {invalid}", K::kind(&()));
        };
        Ok(listed.into_iter().filter_map(|object| object.0.inspect_err(warn).ok()).collect())
    }

    /// In one namespace or in all. An object that cannot be read is an error.
    pub async fn list_whole<K>(&self, namespace: Option<&str>) -> anyhow::Result<Vec<K>>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
        K: Clone + std::fmt::Debug + serde::de::DeserializeOwned,
    {
        let client = || self.client.clone();
        let api = namespace.map_or_else(|| Api::all(client()), |it| Api::<K>::namespaced(client(), it));
        Ok(in_time(api.list(&ListParams::default())).await.map_err(explain)?.items)
    }

    /// Those of `namespace`, or `None` for one who may not list them.
    pub async fn clusters(&self, namespace: &str) -> anyhow::Result<Option<Vec<StoreCluster>>> {
        match (Self { client: self.client.clone(), namespace: namespace.into() }).list().await {
            Err(error) if is_forbidden(&error) => Ok(None),
            listed => listed.map(Some),
        }
    }

    pub async fn version(&self, name: &str) -> anyhow::Result<Option<StoreVersion>> {
        let found = in_time(self.api().get_opt(name)).await.map_err(explain);
        found.with_context(|| format!("cannot read StoreVersion {name} in {}", self.namespace))
    }

    /// Makes the object, or merges a patch into the one that was `seen`. False if someone else has changed it.
    pub async fn write(
        &self,
        name: &str,
        seen: Option<&StoreVersion>,
        mut patch: Value,
        dry_run: bool,
    ) -> anyhow::Result<bool> {
        // No object has the first resource version, and one that is absent is made whatever the patch says.
        let version = seen.and_then(ResourceExt::resource_version).unwrap_or("1".into());
        patch["metadata"]["resourceVersion"] = version.into();
        // A Role for one name lets an apply make that object, but no other way of creating it.
        let patch = if seen.is_some() { Patch::Merge(patch) } else { Patch::Apply(patch) };
        match self.patch(name, &patch, dry_run).await {
            Err(kube::Error::Api(status))
                if status.is_conflict() || seen.is_some() && status.is_not_found() =>
            {
                Ok(false)
            }
            written => written
                .map(|()| true)
                .map_err(explain)
                .with_context(|| format!("cannot write StoreVersion {name}")),
        }
    }

    pub async fn annotate(
        &self,
        version: &StoreVersion,
        (key, value): (&str, &str),
        dry_run: bool,
    ) -> anyhow::Result<()> {
        let (name, patch) =
            (version.name_any(), json!({"metadata": {"uid": version.uid(), "annotations": {key: value}}}));
        self.patch(&name, &Patch::Merge(patch), dry_run)
            .await
            .with_context(|| format!("cannot annotate StoreVersion {name}"))
    }

    async fn patch(&self, name: &str, patch: &Patch<Value>, dry_run: bool) -> kube::Result<()> {
        let parameters = PatchParams { dry_run, field_manager: Some(MANAGER.into()), ..Default::default() };
        in_time(self.api::<StoreVersion>().patch(name, &parameters.validation_strict(), patch))
            .await
            .map(drop)
    }

    pub async fn delete(&self, name: &str) -> anyhow::Result<()> {
        match in_time(self.api::<StoreVersion>().delete(name, &DeleteParams::default())).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
            deleted => deleted
                .map(drop)
                .map_err(explain)
                .with_context(|| format!("cannot delete StoreVersion {name}")),
        }
    }
}

/// The client's own read timeout would also cut a forwarded port that is idle.
pub async fn in_time<T>(request: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    let silent =
        |_| kube::Error::Service(format!("the API server gave no answer in {ANSWER_LIMIT:?}").into());
    tokio::time::timeout(ANSWER_LIMIT, request).await.map_err(silent)?
}

/// What the API server said, without the rest of its answer.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.message)]
struct ApiError(Box<kube::core::Status>);

pub fn is_forbidden(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(|ApiError(status)| status.is_forbidden())
}

/// Whether asking again may help.
pub fn is_passing(error: &anyhow::Error) -> bool {
    error.is::<kube::Error>()
        || error.downcast_ref().is_some_and(|ApiError(status)| status.code >= 500 || status.code == 429)
}

/// Why a request for one of Lockstep's kinds failed.
pub fn explain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status)
            if status.code == 404 && status.details.as_ref().is_none_or(|it| it.name.is_empty()) =>
        {
            anyhow!("Lockstep's CRDs are not installed")
        }
        kube::Error::Api(status) => ApiError(status).into(),
        error => error.into(),
    }
}
