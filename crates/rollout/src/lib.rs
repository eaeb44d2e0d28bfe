//! Placement and the swap protocol.
//!
//! Nothing here touches a socket, a disk or a clock. The coordinator's side is [`reconcile`], which
//! reaches the world through [`Nodes`] and [`Ledger`], [`Shrink`] and [`restart`]; a node's side is a [`Follower`] for
//! each store, with [`Start`], [`Gossip`], [`fetches`] and [`Sweeper`] across them. The operator, the node,
//! `lockstep dev` and the simulation all run this same code.

mod checks;
mod cluster;
mod coordinator;
mod model;
mod node;
mod wording;

pub use checks::comparison::{Comparison, LostKeys, NullRise, Percent, Sampled};
pub use checks::inspection::Inspection;
pub use checks::refusals::Checks;
pub use checks::samples::{Findings, Hits, Survey};
pub use checks::tally::Tally;
pub use cluster::restart::{Pod, PodState, Restart, restart};
pub use cluster::scaling::Shrink;
pub use coordinator::pass::{Input, Outcome, reconcile};
pub use coordinator::recovery::removal;
pub use coordinator::verdict::{Phase, State, Verdict};
pub use coordinator::world::{Answer, Ledger, Nodes};
pub use lockstep_format::cause::{Cause, Progress, Reason, Troubles};
pub use model::bars::{Bars, Build, Undone};
pub use model::kept::{Kept, Placed, ShareId};
pub use model::placement::{MAX_NODES, Placement};
pub use model::plan::{Instruction, PLAN_FORMAT, Plan, Release};
pub use model::record::{Change, HistoryEntry, Record, Swap};
pub use model::report::Report;
pub use model::rollback::Rollback;
pub use model::served::Served;
pub use model::terms::{Breach, Quota, Terms};
pub use model::version::{MAX_TABLES, Source, Table, Version, joint_digest};
pub use model::wish::{EVERY_NODE, TableWish, Topology, Wish};
pub use node::fetching::{Lane, Stock, Supply, fetches, stock, supplies};
pub use node::follower::{Accepted, FENCE_BOUND_MS, Follower, Pin, Purpose, Route, Want};
pub use node::gossip::{Gossip, KnownPlans, cluster_size, known_plans, news};
pub use node::readiness::{Start, unreadiness};
pub use node::sweeping::{Keep, Listing, Sweeper};
pub use wording::human_bytes;

/// A node's ordinal: pod `main-2` is node 2.
pub type NodeId = u16;
