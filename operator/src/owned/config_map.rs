//! The files that nodes reload: their settings, and the authorities that they trust.

use std::collections::BTreeMap;

use lockstep_control::{Config, Source};
use serde_json::json;

use super::{Desired, Existing, Kind, labels, nodes_name};
use crate::resources::{Bytes, StoreClusterSpec};

pub(super) const AUTHORITIES_KEY: &str = "ca.crt";
pub(super) const TLS_FOLDER: &str = "/etc/lockstep/tls";
pub(super) const TOKENS_FOLDER: &str = "/etc/lockstep/tokens";
/// Long enough for every kube-proxy to let go of a stopping pod.
const DRAIN_SECONDS: u64 = 5;

pub(super) fn source_folder(secret: &str) -> String {
    format!("/etc/lockstep/sources/{secret}")
}

/// Settings change at once and mounts only with a restart. So there is a file for each set of mounts, and
/// a pod is never told of a folder that it lacks, or to drop the tokens that it was started with.
pub(super) fn settings_key(has_tls: bool, has_tokens: bool) -> String {
    format!("node{}{}.json", if has_tls { "-tls" } else { "" }, if has_tokens { "-tokens" } else { "" })
}

pub(crate) fn authorities(existing: &Existing) -> &str {
    existing.body["data"][AUTHORITIES_KEY].as_str().unwrap_or_default()
}

pub(crate) fn build(cluster: &str, uid: &str, spec: &StoreClusterSpec, authorities: &str) -> Desired {
    let mut data = BTreeMap::from([(AUTHORITIES_KEY.to_owned(), authorities.to_owned())]);
    for (has_tls, has_tokens) in [(false, false), (true, false), (false, true), (true, true)] {
        let config = Config {
            tls_folder: has_tls.then(|| TLS_FOLDER.into()),
            tokens_folder: has_tokens.then(|| TOKENS_FOLDER.into()),
            cluster_id: Some(uid.into()),
            ..settings(spec)
        };
        data.insert(settings_key(has_tls, has_tokens), json!(config).to_string());
    }
    let body = json!({"metadata": {"labels": labels(cluster)}, "data": data});
    Desired { kind: Kind::ConfigMap, name: nodes_name(cluster), body: Some(body) }
}

fn settings(spec: &StoreClusterSpec) -> Config {
    let (clients, defaults) = (spec.clients.clone().unwrap_or_default(), Config::default());
    let sources = spec.sources.iter().map(|source| Source {
        prefix: source.prefix.clone(),
        endpoint: source.endpoint.clone(),
        secret_folder: source.secret_ref.as_ref().map(|secret| source_folder(&secret.name).into()),
    });
    let fetch_limit = spec.fetch.as_ref().and_then(|fetch| fetch.max_bytes_per_second.as_ref());
    let scrub_limit = spec.storage.scrub_bytes_per_second.as_ref();
    let readers = clients.readers.into_iter().flatten();
    Config {
        nodes: spec.nodes,
        sources: sources.collect(),
        fetch_bytes_per_second: fetch_limit.map(Bytes::count).filter(|&limit| limit > 0),
        scrub_bytes_per_second: scrub_limit.map(Bytes::count),
        grace_seconds: clients.grace_seconds.map_or(defaults.grace_seconds, u64::from),
        drain_seconds: DRAIN_SECONDS,
        max_disk_bytes: spec.storage.size.as_ref().map(Bytes::count),
        copy_bytes_per_second: clients
            .copy_bytes_per_second
            .as_ref()
            .map_or(defaults.copy_bytes_per_second, Bytes::count),
        allows_plaintext: clients.allow_plaintext == Some(true),
        default_store: clients.default_store,
        prefixed_stores: clients.prefixed_stores.unwrap_or_default(),
        allowed_origins: clients.allowed_origins.unwrap_or_default(),
        max_keys_per_second: readers.map(|reader| (reader.name, reader.max_keys_per_second.into())).collect(),
        slow_read_milliseconds: clients
            .slow_read_milliseconds
            .map_or(defaults.slow_read_milliseconds, u64::from),
        ..defaults
    }
}
