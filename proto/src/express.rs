//! An *express* connection to the gRPC port carries one read at a time, and spares both ends the work of HTTP/2.
//!
//! It is only a short cut between our clients and nodes: whenever it cannot take a read, the call does. Each frame is a
//! [`Head`] and a payload. The client sends a [`GREETING`] with its `authorization` header, and the node an empty one.
//! After that a request has the kind of its method and the call's message. An answer's kind is its gRPC code, and its
//! payload the call's message or the refusal's. A client cancels by closing.

use std::time::Duration;

/// Neither HTTP nor TLS starts with it. A change to the frames needs a new one.
pub const GREETING: u8 = 0xe1;
/// From a node that has no answer yet, every [`HEARTBEAT`]: a slow disk and a dead connection are both quiet otherwise.
pub const WORKING: u8 = 0xff;

pub const BATCH_GET: u8 = 1;
pub const BATCH_GET_PACKED_ROWS: u8 = 2;
pub const READ_MANY: u8 = 3;

pub const HEARTBEAT: Duration = Duration::from_millis(250);
/// After so long without a request, the node closes.
pub const LONGEST_IDLE: Duration = Duration::from_secs(30);
/// Of a payload from the client.
pub const MOST_ASKED_BYTES: usize = 256 << 10;

/// It has the form of what gRPC puts before a message, so a node encodes an answer once for both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Head {
    pub kind: u8,
    /// Of the payload.
    pub length: usize,
}

impl Head {
    pub const BYTES: usize = 5;

    pub fn parse([kind, length @ ..]: [u8; Self::BYTES]) -> Self {
        Self { kind, length: u32::from_be_bytes(length) as usize }
    }

    /// The start of a frame, with memory for its payload.
    #[inline]
    pub fn begin(self) -> Vec<u8> {
        let mut frame = Vec::with_capacity(Self::BYTES + self.length);
        frame.push(self.kind);
        frame.extend_from_slice(&(self.length as u32).to_be_bytes());
        frame
    }
}

pub fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = Head { kind, length: payload.len() }.begin();
    frame.extend_from_slice(payload);
    frame
}
