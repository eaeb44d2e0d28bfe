//! A node's ports, and the settings file that it reloads while it runs.

use std::collections::BTreeMap;
use std::path::PathBuf;

use educe::Educe;
use serde::{Deserialize, Serialize};

/// The gRPC port of a pod. The other ports follow it at these offsets.
pub const DEFAULT_PORT: u16 = 7400;
pub const HTTP_PORT_OFFSET: u16 = 1;
pub const REDIS_PORT_OFFSET: u16 = 2;
pub const CONTROL_PORT_OFFSET: u16 = 3;

/// Unknown fields are ignored, since the operator may be of a later release than the node.
#[derive(Clone, Debug, Educe, PartialEq, Eq, Serialize, Deserialize)]
#[educe(Default)]
#[serde(rename_all = "camelCase", default)]
pub struct Config {
    /// The cluster's size, which tells a node with an empty volume whom to ask. With 0, such a node
    /// waits for an address book.
    pub nodes: u16,
    /// The only places that versions may come from.
    pub sources: Vec<Source>,
    /// For all fetches together. Unlimited when absent.
    pub fetch_bytes_per_second: Option<u64>,
    /// 0 turns the scrubber off. When absent it follows the size of the node's files.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scrub_bytes_per_second: Option<u64>,
    /// How long a version stays readable after it has left the plan.
    #[educe(Default = 60)]
    pub grace_seconds: u64,
    /// How long a stopping node goes on answering while unready, so that the Service can let go of it.
    pub drain_seconds: u64,
    /// What the node may use of its file system, for volumes whose limit `statvfs` does not show.
    pub max_disk_bytes: Option<u64>,
    /// Lowers the page cache that the node counts on, below what its control group allows.
    pub max_cache_bytes: Option<u64>,
    /// On the three client ports together.
    #[educe(Default = 10_000)]
    pub max_connections: usize,
    /// The memory for requests and answers. A read that does not fit in it is refused.
    #[educe(Default = 256 << 20)]
    pub max_in_flight_bytes: usize,
    /// How long a peer may leave a request unfinished, or an answer unread, before it loses its connection.
    #[educe(Default = 30)]
    pub stall_seconds: u64,
    /// Lowers the number of files that the node maps, below what `vm.max_map_count` allows.
    pub max_files: Option<usize>,
    /// The store that every Redis key belongs to, whole, but for those of `prefixed_stores`.
    pub default_store: Option<String>,
    /// The stores whose Redis keys are `STORE:KEY` although there is a default store.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub prefixed_stores: Vec<String>,
    /// When present, HTTP requests must be addressed to localhost, to an IP address or to one of these names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowed_hosts: Option<Vec<String>>,
    /// The origins whose pages may read over HTTP, or `*`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allowed_origins: Vec<String>,
    /// For all of the readers that keep a copy together. 0 for no limit.
    #[educe(Default = 100 << 20)]
    pub copy_bytes_per_second: u64,
    /// Tells a copy's folder from those of other clusters.
    pub cluster_id: Option<String>,
    /// Holds `tls.crt` and `tls.key`, and turns on TLS for the three client ports.
    pub tls_folder: Option<PathBuf>,
    /// Readers without TLS are let in too.
    pub allows_plaintext: bool,
    /// Makes reads need a token. Each file holds a token on its first line, then the stores that it may
    /// read, one a line, or `*`.
    pub tokens_folder: Option<PathBuf>,
    /// For this node, by the names of the files in `tokens_folder`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub max_keys_per_second: BTreeMap<String, u64>,
    /// Reads that take this long are logged. 0 for none.
    #[educe(Default = 100)]
    pub slow_read_milliseconds: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Source {
    pub prefix: String,
    pub endpoint: Option<String>,
    /// A mounted Secret: one file for each variable, such as `AWS_ACCESS_KEY_ID`.
    pub secret_folder: Option<PathBuf>,
}
