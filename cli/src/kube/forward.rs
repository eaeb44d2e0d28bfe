//! Reaches a store's nodes from outside Kubernetes, as `kubectl port-forward` does.

use std::net::Ipv4Addr;

use anyhow::Context;
use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use lockstep_client::{Builder, Client};
use lockstep_operator::resources::{CLUSTER_LABEL, GRPC_PORT, StoreSpec};
use tokio::net::{TcpListener, TcpStream};

use super::{Kubernetes, explain};

impl Kubernetes {
    /// Leads to a ready node that serves the store, for as long as this process runs. With TLS, the client
    /// expects the DNS name of the cluster's Service.
    pub async fn forward(&self, store: &StoreSpec) -> anyhow::Result<Builder> {
        let (cluster, namespace) =
            (&store.cluster, store.cluster_namespace.as_ref().unwrap_or(&self.namespace));
        let api = Api::<Pod>::namespaced(self.client.clone(), namespace);
        let pods = api.list(&ListParams::default().labels(&format!("{CLUSTER_LABEL}={cluster}"))).await;
        let pods = pods
            .map_err(explain)
            .context("cannot forward a port; give the cluster's address with --endpoint")?;
        let pod = pods.iter().find(|pod| is_ready(pod)).map(ResourceExt::name_any);
        let pod =
            pod.with_context(|| format!("no pod of cluster {cluster} is ready; see `lockstep status`"))?;

        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let endpoint = listener.local_addr()?.to_string();
        tokio::spawn(async move {
            while let Ok((connection, _)) = listener.accept().await {
                tokio::spawn(carry(api.clone(), pod.clone(), connection));
            }
        });
        Ok(Client::builder(endpoint).server_name(format!("{cluster}.{namespace}.svc")))
    }
}

fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    pod.metadata.deletion_timestamp.is_none()
        && conditions.any(|it| it.type_ == "Ready" && it.status == "True")
}

async fn carry(api: Api<Pod>, pod: String, mut connection: TcpStream) {
    match api.portforward(&pod, &[GRPC_PORT]).await {
        Ok(mut tunnel) => {
            let Some(mut stream) = tunnel.take_stream(GRPC_PORT) else { return };
            let _ = connection.set_nodelay(true);
            // Whoever uses the connection reports its end.
            let _ = tokio::io::copy_bidirectional(&mut connection, &mut stream).await;
        }
        Err(error) => eprintln!("warning: cannot forward a port to pod {pod}: {error}"),
    }
}
