//! How many pods a drain may take at once.

use serde_json::json;

use super::{Desired, Kind, labels, selector};
use crate::resources::StoreClusterSpec;

/// What one serving store can spare.
pub(crate) struct Margin {
    pub replicas: u8,
    /// Kubernetes cannot see these: a pod whose refill has failed is ready.
    pub missing: u8,
}

/// A store with one replica has accepted gaps, and a budget of 0 would block every drain for ever.
pub(crate) fn max_unavailable(spec: &StoreClusterSpec, margins: &[Margin]) -> u16 {
    let chosen = spec.disruption_budget.as_ref().and_then(|budget| budget.max_unavailable);
    let spare = |margin: &Margin| {
        chosen
            .unwrap_or(margin.replicas.saturating_sub(1).max(1).into())
            .saturating_sub(margin.missing.into())
    };
    margins.iter().map(spare).min().or(chosen).unwrap_or(1)
}

pub(crate) fn build(cluster: &str, max_unavailable: u16) -> Desired {
    let body = json!({
        "metadata": {"labels": labels(cluster)},
        "spec": {
            "selector": {"matchLabels": selector(cluster)},
            "maxUnavailable": max_unavailable,
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
        },
    });
    Desired { kind: Kind::PodDisruptionBudget, name: cluster.into(), body: Some(body) }
}
