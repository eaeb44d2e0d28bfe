//! Placement and the swap protocol.
//!
//! Nothing here touches a socket, a disk or a clock. The coordinator's side is [`reconcile`], which
//! reaches the world through [`Nodes`] and [`Ledger`], [`Shrink`] and [`restart`]; a node's side is a [`Follower`] for
//! each store, with [`Start`], [`Gossip`], [`fetches`] and [`Sweeper`] across them. The operator, the node,
//! `lockstep dev` and the simulation all run this same code.

mod admission;
mod balance;
mod cause;
mod checks;
mod comparison;
mod coordinator;
mod coverage;
mod fetching;
mod follower;
mod gossip;
mod inquiry;
mod inspection;
mod placement;
mod plan;
mod planner;
mod readiness;
mod record;
mod recovery;
mod report;
mod restart;
mod samples;
mod sampling;
mod scaling;
mod served;
mod staging;
mod stored;
mod sweeping;
mod tally;
mod verdict;
mod wish;
mod world;

pub use cause::{Cause, Reason};
pub use checks::Checks;
pub use comparison::{Comparison, LostKeys, NullRise, Percent, Sampled};
pub use coordinator::{Input, Outcome, reconcile};
pub use fetching::{Lane, PEER_PATIENCE_MS, Stock, Supply, Troubles, fetches, stock, supplies};
pub use follower::{Accepted, FENCE_BOUND_MS, Follower, Pin, Purpose, Route, Want, start_is_confirmed};
pub use gossip::{Gossip, KnownPlans, cluster_size, known_plans, news};
pub use inspection::Inspection;
pub use placement::{MAX_NODES, Placement};
pub use plan::{Instruction, Kept, Plan, Release, ShareId, Version};
pub use readiness::{Start, unreadiness};
pub use record::{Change, HistoryEntry, Record, Swap};
pub use recovery::removal;
pub use report::{Progress, Report};
pub use restart::{Pod, PodState, Restart, restart};
pub use samples::{Findings, Hits, Survey};
pub use scaling::Shrink;
pub use served::Served;
pub use sweeping::{Keep, Listing, Sweeper};
pub use tally::Tally;
pub use verdict::{Phase, State, Verdict};
pub use wish::{EVERY_NODE, Topology, Wish};
pub use world::{Ledger, Nodes};

/// A node's ordinal: pod `main-2` is node 2.
pub type NodeId = u16;
