//! A StoreCluster's settings for its readers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::fields::STORE_OR_TABLE;
use super::{Bytes, LocalReference};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Clients {
    /// A Secret with `tls.crt` and `tls.key`, as cert-manager writes it. New contents need no restart.
    pub tls_secret_ref: Option<LocalReference>,
    /// With TLS, lets readers without it in too, on the same ports, while they move. A change needs no restart.
    pub allow_plaintext: Option<bool>,
    /// A Secret that makes reads need a token. Each entry has a token on its first line, then the stores
    /// or tables (`recs/users`) that it may read, one a line, or `*`. New contents need no restart.
    pub tokens_secret_ref: Option<LocalReference>,
    /// Lets a `LoadBalancer` or `NodePort` Service have no tokens, so that whoever reaches it reads every store.
    pub allow_anonymous: Option<bool>,
    /// The store or table that every Redis key belongs to, whole, but for those of `prefixedStores`. When absent, a key is
    /// `STORE:KEY`. A change needs no restart.
    #[schemars(length(max = 127), regex(pattern = STORE_OR_TABLE))]
    pub default_store: Option<String>,
    /// The stores or tables whose Redis keys are `STORE:KEY` although there is a `defaultStore`. A store covers its
    /// tables. A change needs no restart.
    #[schemars(length(max = 1024), inner(length(max = 127), regex(pattern = STORE_OR_TABLE)))]
    pub prefixed_stores: Option<Vec<String>>,
    /// The origins whose web pages may read over HTTP, such as `https://app.example.com`, or `*` for all. A change
    /// needs no restart.
    #[schemars(
        length(max = 64),
        inner(length(max = 253), regex(pattern = r"^(\*|[a-z][a-z0-9+.-]*://[^/*\s]+)$"))
    )]
    pub allowed_origins: Option<Vec<String>>,
    /// What each node sends to all embedded readers together. When absent, `100Mi`; with 0 there is no limit. A
    /// change needs no restart.
    pub copy_bytes_per_second: Option<Bytes>,
    /// How long a version that is no longer kept stays readable for those who pinned it. When absent, 60.
    #[schemars(range(max = 86_400))]
    pub grace_seconds: Option<u32>,
    /// Limits for single readers. A change needs no restart.
    #[schemars(length(max = 1024), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub readers: Option<Vec<ReaderLimit>>,
    /// Nodes log the reads that take this long. When absent, 100; with 0 they log none. A change needs no restart.
    #[schemars(range(max = 60_000))]
    pub slow_read_milliseconds: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReaderLimit {
    /// The name of the reader's entry in the Secret of `tokensSecretRef`.
    #[schemars(length(max = 253), regex(pattern = r"^[-._a-zA-Z0-9]+$"))]
    pub name: String,
    /// What it may read through each node. Past that it is told that the node is overloaded.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub max_keys_per_second: u32,
}
