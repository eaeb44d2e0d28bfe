//! The kinds of `lockstep.dev/v1alpha1`. Their doc comments become the CRDs and the reference.

#![allow(clippy::duplicated_attributes, reason = "printer columns share their types")]

mod checks;
mod clients;
mod cluster;
mod condition;
mod feed;
mod fields;
mod store;
mod table;
mod tenant;
mod times;
mod version;

use lockstep_control::config::{CONTROL_PORT_OFFSET, DEFAULT_PORT, HTTP_PORT_OFFSET, REDIS_PORT_OFFSET};

pub use checks::{Checks, Comparison, Limits};
pub use clients::*;
pub use cluster::{
    DisruptionBudget, Fetch, LocalReference, NetworkPolicy, PodOptions, ServiceAccountOptions,
    ServiceOptions, ServiceType, Source, Storage, StoreCluster, StoreClusterSpec, StoreClusterStatus,
    VolumeFate,
};
pub use condition::{Condition, ConditionStatus, ConditionType, Conditions};
pub use feed::*;
pub use fields::{Bytes, Raw};
pub use lockstep_rollout::human_bytes;
pub use store::{RECORD_FORMAT, Store, StoreSpec, StoreStatus, UnreadableRecord};
pub use table::{TableSpec, TableStatus, VersionSource, check_channel_name, check_table_name};
pub use tenant::Tenant;
pub use times::{Period, Schedule};
pub use version::{BARS_ANNOTATION, DeletionPolicy, StoreVersion, StoreVersionSpec, StoreVersionStatus};

/// On everything that belongs to a StoreCluster; its value is the StoreCluster's name.
pub const CLUSTER_LABEL: &str = "lockstep.dev/cluster";
/// On a StoreCluster: each new value renews the cluster's certificate authority.
pub const RENEW_ANNOTATION: &str = "lockstep.dev/renew-authority";

pub const GRPC_PORT: u16 = DEFAULT_PORT;
pub(crate) const HTTP_PORT: u16 = DEFAULT_PORT + HTTP_PORT_OFFSET;
pub(crate) const REDIS_PORT: u16 = DEFAULT_PORT + REDIS_PORT_OFFSET;
pub(crate) const CONTROL_PORT: u16 = DEFAULT_PORT + CONTROL_PORT_OFFSET;
