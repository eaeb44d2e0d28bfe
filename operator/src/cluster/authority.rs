//! A cluster's mutual-TLS authority, and its renewal without a restart.
//!
//! Keys are kept in the operator's own namespace. The copy that nodes mount is written and never read, so
//! the operator needs no right to read Secrets anywhere else. Whom nodes trust is public, and is in their
//! ConfigMap. An authority signs one certificate and its key is then dropped.
//!
//! A renewal has three steps, and each waits until the nodes show that they have taken the last:
//! trust the new authority too; present its certificate; trust it alone.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{DeleteParams, ListParams, ObjectMeta, PostParams};
use kube::{Api, ResourceExt};
use lockstep_control::{Address, Control, Credentials};
use serde::{Deserialize, Serialize};

use super::Pass;
use crate::Error;
use crate::context::Context;
use crate::owned::{labels, nodes_name, owner};
use crate::resources::RENEW_ANNOTATION;
use crate::seen::SeenCluster;
use crate::status::{Obstacle, refusal};

/// On the operator's own Secrets: the namespace and the name of the StoreCluster.
const NAMESPACE_LABEL: &str = "lockstep.dev/authority-namespace";
const NAME_LABEL: &str = "lockstep.dev/authority-cluster";
const STATE_KEY: &str = "authority.json";
/// A Secret's type cannot change, so the API server refuses to overwrite someone else's with ours.
const NODES_SECRET_TYPE: &str = "lockstep.dev/node-credentials";
/// After this, nodes that answer to no certificate at all are not waited for.
const PATIENCE: SignedDuration = SignedDuration::from_mins(10);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct State {
    current: Issued,
    /// What the nodes present until all of them trust `current`.
    previous: Option<Issued>,
    /// The value of the renewal annotation that `current` answers.
    request: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Issued {
    authority: String,
    certificate: String,
    key: String,
    created: Timestamp,
    expires: Timestamp,
}

impl Issued {
    fn new(lifetime: Duration) -> Result<Self, Error> {
        let Credentials { authorities, certificate, key } = Credentials::generate(lifetime)?;
        let created = Timestamp::now();
        let expires = created.saturating_add(lifetime).unwrap_or(Timestamp::MAX);
        Ok(Self { authority: authorities, certificate, key, created, expires })
    }

    fn is_half_spent(&self, now: Timestamp) -> bool {
        now.duration_since(self.created) > self.expires.duration_since(now)
    }

    fn trusting(&self, authorities: &str) -> Credentials {
        Credentials {
            authorities: authorities.into(),
            certificate: self.certificate.clone(),
            key: self.key.clone(),
        }
    }
}

pub(super) struct Trust {
    /// What the operator presents, and whom it and the nodes trust.
    pub credentials: Credentials,
    /// Whether nodes may present the same certificate. Not while some would refuse it.
    pub is_for_nodes: bool,
    /// Absent during a renewal.
    pub expires: Option<Timestamp>,
}

impl Pass<'_> {
    /// Takes the next step, given whom the nodes have been told to trust and which of them are ready.
    pub async fn advance_authority(&self, trusted: &str, ready: &[Address]) -> Result<Trust, Error> {
        let Self { context, cluster, .. } = *self;
        let api = Api::<Secret>::namespaced(context.client.clone(), &context.options.namespace);
        let secret = api.get_opt(&secret_name(cluster.uid())).await?;
        let stored = secret.as_ref().and_then(|secret| secret.data.as_ref()?.get(STATE_KEY));
        let stored: Option<State> = stored.and_then(|json| serde_json::from_slice(&json.0).ok());
        let request = cluster.meta.annotations.as_ref().and_then(|all| all.get(RENEW_ANNOTATION)).cloned();

        let is_due = |state: &State| {
            let is_asked = request.is_some() && request != state.request;
            trusted == state.current.authority && (is_asked || state.current.is_half_spent(Timestamp::now()))
        };
        let mut state = match stored.clone() {
            Some(state) if !is_due(&state) => state,
            old => {
                let current = Issued::new(Duration::from_secs(context.options.authority_days * 86_400))?;
                State { current, previous: old.map(|old| old.current), request }
            }
        };
        let trust = step(&mut state, trusted, ready).await;
        if stored.as_ref() != Some(&state) {
            save(&api, cluster, secret, &state).await?;
        }
        if trust.expires.is_some() && !trusted.is_empty() && trusted != state.current.authority {
            let message = "every node presents the new authority's certificate, and the old one is dropped";
            context.announce(cluster, false, "AuthorityRenewed", message);
        }
        Ok(trust)
    }

    /// Writes the Secret that the nodes mount, whether or not it exists.
    pub async fn publish(&self, credentials: &Credentials) -> Result<(), Error> {
        let Self { context, cluster, .. } = *self;
        let api = Api::<Secret>::namespaced(context.client.clone(), cluster.namespace());
        let name = nodes_name(cluster.name());
        let files = [("tls.crt", &credentials.certificate), ("tls.key", &credentials.key)];
        let mut secret = Secret {
            metadata: ObjectMeta {
                name: Some(name.clone()),
                labels: Some(labels(cluster.name())),
                owner_references: Some(vec![owner(cluster)]),
                ..Default::default()
            },
            type_: Some(NODES_SECRET_TYPE.into()),
            string_data: Some(BTreeMap::from(files.map(|(file, text)| (file.into(), text.clone())))),
            ..Default::default()
        };
        let written = match api.replace(&name, &PostParams::default(), &secret).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => {
                api.create(&PostParams::default(), &secret).await
            }
            // Some clusters let only those who may delete an object give it an owner, as an orphaned or
            // restored Secret needs. A delete can answer with the object, so the operator lacks that right.
            Err(kube::Error::Api(status)) if status.is_forbidden() => {
                secret.metadata.owner_references = None;
                api.replace(&name, &PostParams::default(), &secret).await
            }
            written => written,
        };
        written.map(drop).map_err(|error| refusal(error, Obstacle::NameTaken, &format!("Secret {name}")))
    }
}

async fn step(state: &mut State, trusted: &str, ready: &[Address]) -> Trust {
    let current = &state.current;
    let alone = current.trusting(&current.authority);
    let done = Trust { credentials: alone.clone(), is_for_nodes: true, expires: Some(current.expires) };
    if trusted.is_empty() && state.previous.is_none() || trusted == current.authority {
        state.previous = None;
        return done;
    }
    let is_announced = trusted.contains(&current.authority);
    let both = match (is_announced, &state.previous) {
        (true, _) => trusted.into(),
        (false, Some(previous)) => format!("{}{}", previous.authority, current.authority),
        (false, None) => format!("{trusted}{}", current.authority),
    };
    let in_use = state.previous.as_ref().unwrap_or(current).trusting(&both);

    let is_accepted = is_announced && answering(current.trusting(&both), ready).await == ready.len();
    // With an expired certificate no node can show anything, and there is nothing to lose.
    let is_overdue = is_announced && Timestamp::now().duration_since(current.created) > PATIENCE;
    if !(is_accepted || is_overdue && answering(in_use.clone(), ready).await == 0) {
        return Trust { credentials: in_use, is_for_nodes: state.previous.is_some(), expires: None };
    }
    if state.previous.take().is_none() && answering(alone, ready).await == ready.len() {
        return done;
    }
    Trust { credentials: current.trusting(&both), is_for_nodes: true, expires: None }
}

/// On new connections, since an open one says nothing about what a node presents now.
async fn answering(credentials: Credentials, nodes: &[Address]) -> usize {
    let control = Control::new(credentials);
    control.set_addresses(nodes.iter().cloned());
    join_all(nodes.iter().map(|address| control.stores(address.node))).await.iter().flatten().count()
}

fn secret_name(uid: &str) -> String {
    format!("lockstep-authority-{uid}")
}

async fn save(
    api: &Api<Secret>,
    cluster: &SeenCluster,
    old: Option<Secret>,
    state: &State,
) -> Result<(), Error> {
    let name = secret_name(cluster.uid());
    let data = Some([(STATE_KEY.into(), ByteString(serde_json::json!(state).to_string().into()))].into());
    match old {
        Some(old) => api.replace(&name, &PostParams::default(), &Secret { data, ..old }).await?,
        None => {
            let labels = [(NAMESPACE_LABEL, cluster.namespace()), (NAME_LABEL, cluster.name())];
            let labels = Some(labels.map(|(key, value)| (key.into(), value.into())).into());
            let metadata = ObjectMeta { name: Some(name), labels, ..Default::default() };
            api.create(&PostParams::default(), &Secret { metadata, data, ..Default::default() }).await?
        }
    };
    Ok(())
}

/// Deletes the authorities of clusters that are gone. Owner references do not cross namespaces.
pub(crate) async fn sweep(context: &Context) {
    loop {
        if let Err(error) = sweep_once(context).await {
            tracing::warn!("cannot look for unused authorities: {error}");
        }
        tokio::time::sleep(SWEEP_INTERVAL).await;
    }
}

async fn sweep_once(context: &Context) -> Result<(), Error> {
    let api = Api::<Secret>::namespaced(context.client.clone(), &context.options.namespace);
    for secret in api.list_metadata(&ListParams::default().labels(NAME_LABEL)).await? {
        let Some((namespace, name)) =
            secret.labels().get(NAMESPACE_LABEL).zip(secret.labels().get(NAME_LABEL))
        else {
            continue;
        };
        let is_of = |uid: Option<&str>| uid.is_some_and(|uid| secret_name(uid) == secret.name_any());
        let watch = &context.options.watch;
        let is_watched = watch.is_empty() || watch.contains(namespace);
        if !is_watched || is_of(context.clusters.get(namespace, name).as_deref().map(SeenCluster::uid)) {
            continue;
        }
        let cluster = context.api(&context.clusters.kind, namespace).get_opt(name).await?;
        if !is_of(cluster.and_then(|cluster| cluster.uid()).as_deref()) {
            api.delete_opt(&secret.name_any(), &DeleteParams::default()).await?;
        }
    }
    Ok(())
}
