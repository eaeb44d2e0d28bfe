//! What travels as JSON in `ControlService.Call`.

use lockstep_rollout::{Instruction, KnownPlans, NodeId, Survey};
use serde::{Deserialize, Serialize};

/// One line of the address book.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address {
    pub node: NodeId,
    /// Empty when unknown.
    pub zone: String,
    /// `HOST:PORT` of the control port.
    pub control: String,
    /// `HOST:PORT` of the gRPC port.
    pub client: String,
}

/// Each variant's comment names its answer.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Call {
    /// `Report`
    Report { store: String },
    /// `Instruction`
    Instruction { store: String },
    /// `Report`
    Instruct(Box<Instruction>),
    /// `Result<Inspection, Cause>`
    Inspect { url: String, digest: Option<String> },
    /// `Vec<String>`
    AbsentKeys { store: String, digest: String, keys: Vec<String> },
    /// `Hits`
    Hits { store: String, digest: String, most: u32 },
    /// `Findings`
    Survey(Survey),
    /// `()`
    Addresses(Vec<Address>),
    /// `Vec<String>`
    Stores,
    /// `Vec<String>`: why some of its settings are not in force
    Faults,
    /// [`News`]
    Greet(Greeting),
    /// `Option<String>`: the manifest's text
    Manifest { digest: String },
    /// `Option<Stock>`: none if the node has not heard of the version
    Stock { digest: String },
    /// [`Served`]
    Serving {
        store: String,
        min_epoch: u64,
        #[serde(default)]
        channel: String,
    },
}

/// The digest and the epoch that an unpinned read gets now. On a channel also the version's number, since its data may
/// be the serving version's.
#[derive(Debug, Serialize, Deserialize)]
pub struct Served(
    pub String,
    pub u64,
    #[serde(default, skip_serializing_if = "Option::is_none")] pub Option<i64>,
);

/// Tells a peer where this node is, and asks what it has missed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub from: Option<Address>,
    pub known: KnownPlans,
    pub wants_book: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct News {
    pub from: Option<Address>,
    /// The peer's own start is confirmed, and every swap fences it.
    pub vouches: bool,
    pub instructions: Vec<Instruction>,
    pub book: Vec<Address>,
}
