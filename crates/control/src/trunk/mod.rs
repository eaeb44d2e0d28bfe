//! A standing connection between two nodes, on which all reads that wait for a peer leave in one write.
//!
//! It carries what `ControlService.Read` does, on the same port and under the same mutual TLS, and is chosen in the
//! handshake. It is only a short cut: whenever it cannot take a read, the call does.

mod asking;
mod frame;

pub(crate) use asking::Trunk;
pub use frame::{Frames, put_answer};

/// Its name in the TLS handshake. A change to the frames needs a new one.
pub const PROTOCOL: &[u8] = b"lockstep-reads/1";
/// Larger requests and answers would hold up the others.
const MOST_ASKED_BYTES: usize = 256 << 10;
pub const MOST_ANSWER_BYTES: usize = 1 << 20;
/// Requests that have no answer yet.
pub const MOST_OPEN: usize = 1024;
