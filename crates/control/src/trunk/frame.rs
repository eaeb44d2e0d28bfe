//! A frame is its payload's length, its request's number and the payload. Numbers are 32 bits, little-endian.
//!
//! A request's payload is a `ReadRequest`. An answer's starts with a byte for its kind.

use std::io;

use bytes::{Buf, BufMut, Bytes};
use lockstep_proto::Values;
use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use lockstep_proto::v1::BatchGetResponse;
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};
use tonic::{Code, Status};

const HEAD_BYTES: usize = 8;
/// Above the largest request or answer, with its framing.
const MOST_PAYLOAD_BYTES: usize = 2 << 20;
const LEAST_READ_BYTES: usize = 4 << 10;
/// A connection keeps no buffer that is larger.
pub(super) const KEPT_BYTES: usize = 128 << 10;

/// The number of keys, then all their values, which the asker need not decode.
const PACKED: u8 = 0;
/// Any other `ReadResponse`.
const MESSAGE: u8 = 1;
/// A gRPC code in one byte, and its message.
const REFUSAL: u8 = 2;

fn put_frame(out: &mut Vec<u8>, number: u32, put_payload: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_u64_le(u64::from(number) << 32);
    put_payload(out);
    let length = (out.len() - start - HEAD_BYTES) as u32;
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

pub(super) fn put_request(out: &mut Vec<u8>, number: u32, request: &ReadRequest) {
    put_frame(out, number, |out| request.encode_raw(out));
}

pub fn put_answer(out: &mut Vec<u8>, number: u32, answer: &Result<ReadResponse, Status>) {
    put_frame(out, number, |out| match answer {
        Ok(ReadResponse { batch: Some(batch), unanswered, .. })
            if unanswered.is_empty() && batch.gaps.is_empty() =>
        {
            out.push(PACKED);
            out.put_u32_le(batch.values.len() as u32);
            batch.values.put_packed(out);
        }
        Ok(answer) => {
            out.push(MESSAGE);
            answer.encode_raw(out);
        }
        Err(status) => {
            out.extend([REFUSAL, status.code() as u8]);
            out.extend(status.message().bytes().take(KEPT_BYTES));
        }
    });
}

/// Copies the values once, so that they do not keep the connection's buffer alive.
pub(super) fn answer_of(payload: &[u8]) -> Result<ReadResponse, Status> {
    let answer = match payload {
        [PACKED, packed @ ..] => unpack(packed),
        [MESSAGE, message @ ..] => ReadResponse::decode(message).ok(),
        [REFUSAL, code, message @ ..] => {
            return Err(Status::new(Code::from_i32((*code).into()), String::from_utf8_lossy(message)));
        }
        _ => None,
    };
    answer.ok_or_else(|| Status::internal("a peer's answer is malformed"))
}

fn unpack(mut packed: &[u8]) -> Option<ReadResponse> {
    let count = packed.try_get_u32_le().ok()? as usize;
    let (spans, bytes) = packed.split_at_checked(count.checked_mul(Values::SPAN_BYTES)?)?;
    let values = Values::from_packed(spans, Bytes::copy_from_slice(bytes))?;
    Some(ReadResponse {
        batch: Some(BatchGetResponse { values, ..BatchGetResponse::default() }),
        ..ReadResponse::default()
    })
}

/// What has arrived on a connection.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    taken: usize,
}

impl Frames {
    /// Waits for more, and gives how much. It loses nothing if it is cancelled. Take all frames first.
    pub async fn receive(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<usize> {
        self.bytes.drain(..std::mem::take(&mut self.taken));
        if self.bytes.len() >= HEAD_BYTES + MOST_PAYLOAD_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a frame is too large"));
        } else if self.bytes.is_empty() {
            self.bytes.shrink_to(KEPT_BYTES);
        }
        self.bytes.reserve(LEAST_READ_BYTES);
        match stream.read_buf(&mut self.bytes).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            read => Ok(read),
        }
    }

    /// The number and payload of the next whole frame.
    pub fn take(&mut self) -> Option<(u32, &[u8])> {
        let mut rest = &self.bytes[self.taken..];
        let (length, number) = (rest.try_get_u32_le().ok()? as usize, rest.try_get_u32_le().ok()?);
        let payload = rest.get(..length)?;
        self.taken += HEAD_BYTES + length;
        Some((number, payload))
    }
}
