//! The gRPC interfaces, generated from the `.proto` files beside this crate.

mod batch;
pub mod express;
mod gaps;
mod keys;
mod many;
mod top;
mod values;

pub use gaps::Gaps;
pub use keys::Keys;
pub use top::Ranking;
pub use values::Values;

/// The most keys in one request.
pub const MAX_BATCH_KEYS: usize = 10_000;
/// The most reads in one `ReadMany`.
pub const MAX_READS: usize = 256;
/// The largest request that a node accepts.
pub const MAX_REQUEST_BYTES: usize = 4 << 20;
/// The most bytes of values in one answer, after any transform.
pub const MAX_ANSWER_BYTES: usize = 64 << 20;

/// The most of a file in one answer.
pub const MAX_PIECE_BYTES: usize = 1 << 20;

/// Clients of release 0.1 split their batch when a refusal ends in these words.
pub fn too_much(what: &str) -> tonic::Status {
    tonic::Status::invalid_argument(format!("{what}; ask for fewer keys at a time"))
}

pub fn answer_too_large() -> tonic::Status {
    too_much(&format!("the values exceed {} MiB", MAX_ANSWER_BYTES >> 20))
}

/// Whether the node itself said so. A failure on the way has its cause attached.
pub fn is_from_node(status: &tonic::Status) -> bool {
    std::error::Error::source(status).is_none()
}

/// The public read service.
pub mod v1 {
    pub use crate::batch::{BatchGetRequest, BatchGetResponse};
    pub use crate::many::{ReadManyRequest, ReadManyResponse};
    pub use crate::top::TopRequest;

    /// For gRPC reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/read.descriptors"));

    tonic::include_proto!("lockstep.v1");

    impl From<pin::To> for Pin {
        fn from(to: pin::To) -> Self {
            Self { to: Some(to), ..Self::default() }
        }
    }
}

/// The service on the control port.
pub mod control {
    pub mod v1 {
        tonic::include_proto!("lockstep.control.v1");
    }
}
