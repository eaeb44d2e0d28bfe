//! gRPC's framing. The generated servers keep buffers that no budget sees, and cost a plain read too much.

use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt, stream};
use http_body_util::StreamBody;
use hyper::HeaderMap;
use hyper::body::Frame;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use lockstep_proto::express::Head;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint, key_len};
use tonic::Status;

use super::{Answer, Request, Response, upload};
use crate::budget::Hold;

/// A flag for compression, then the message's length.
const PREFIX_BYTES: usize = Head::BYTES;
static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

pub async fn receive<M: Message + Default>(
    request: Request,
    limit_bytes: usize,
    mut hold: Option<&mut Hold>,
) -> Result<M, Status> {
    let encoding = request.headers().get("grpc-encoding").filter(|&encoding| encoding != "identity");
    let is_gzip = encoding.is_some_and(|encoding| encoding == "gzip");
    if encoding.is_some() && !is_gzip {
        let mut refusal = Status::unimplemented("the node takes no compression but gzip");
        let accepted = tonic::metadata::MetadataValue::from_static("gzip,identity");
        refusal.metadata_mut().insert("grpc-accept-encoding", accepted);
        return Err(refusal);
    }
    let too_large = || Status::out_of_range(format!("a request has at most {limit_bytes} bytes"));
    let body = upload::collect(request.into_body(), PREFIX_BYTES + limit_bytes, hold.as_deref_mut()).await?;
    let body = body.ok_or_else(too_large)?;
    let whole = body.split_first_chunk::<PREFIX_BYTES>().filter(|&(&[flag, length @ ..], message)| {
        u32::from_be_bytes(length) as usize == message.len() && flag <= is_gzip.into()
    });
    let Some((&[flag, ..], message)) = whole else {
        let why = "the request must be one whole message, compressed as its header says";
        return Err(Status::invalid_argument(why));
    };
    match flag {
        0 => decode(message),
        _ => decode(&Box::pin(upload::gunzip(message, limit_bytes, hold)).await?.ok_or_else(too_large)?),
    }
}

pub fn decode<M: Message + Default>(message: &[u8]) -> Result<M, Status> {
    M::decode(message).map_err(|error| Status::invalid_argument(error.to_string()))
}

pub fn encode(message: impl Message) -> Bytes {
    encode_with(message.encoded_len(), |bytes| message.encode_raw(bytes))
}

/// For a message of this length that `put` writes.
#[inline]
pub fn encode_with(length: usize, put: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut bytes = Head { kind: 0, length }.begin();
    put(&mut bytes);
    bytes.into()
}

/// One [encoded](encode) message, in pieces.
pub struct Reply {
    head: Bytes,
    tail: Vec<Bytes>,
}

impl Reply {
    pub fn pieces(&self) -> impl Iterator<Item = &Bytes> {
        [&self.head].into_iter().chain(&self.tail)
    }
}

impl<B: Into<Bytes>> From<B> for Reply {
    fn from(whole: B) -> Self {
        Self { head: whole.into(), tail: Vec::new() }
    }
}

impl From<Reply> for Response {
    fn from(Reply { head, tail }: Reply) -> Self {
        respond_with_stream(stream::iter([head].into_iter().chain(tail).map(Ok)))
    }
}

/// The hold must already cover the message and its encoding.
pub fn respond(message: impl Message, hold: Hold) -> Reply {
    hold.into_outgoing(encode(message)).into()
}

/// Sends a message with one more field of bytes, whose pieces are not copied. The hold must cover it all.
pub fn respond_with_tail(message: impl Message, (field, pieces): (u32, Vec<Bytes>), hold: Hold) -> Reply {
    let (mut head, tail_bytes) = (Vec::from(encode(message)), pieces.iter().map(Bytes::len).sum::<usize>());
    head.reserve_exact(key_len(field) + encoded_len_varint(tail_bytes as u64));
    encode_key(field, WireType::LengthDelimited, &mut head);
    encode_varint(tail_bytes as u64, &mut head);
    let length = (head.len() - PREFIX_BYTES + tail_bytes) as u32;
    head[1..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
    let outgoing = |piece| hold.account().hold().into_outgoing(piece);
    let tail = pieces.into_iter().filter(|piece| !piece.is_empty()).map(outgoing).collect();
    Reply { head: outgoing(head.into()), tail }
}

/// Takes messages that are [encoded](encode).
pub fn respond_with_stream(messages: impl Stream<Item = Result<Bytes, Status>> + Send + 'static) -> Response {
    // A body ends at its first trailers, so nothing follows a failure.
    let frames = messages.map(|message| message.map(Frame::data).or_else(trailers_of_failure));
    let frames = frames.chain(stream::once(async { Ok(trailers_of_success()) }));
    let mut response = Response::new(tonic::body::Body::new(StreamBody::new(frames)));
    response.headers_mut().insert(CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") });
    response
}

pub fn grpc_answer(
    call: impl Future<Output = Result<impl Into<Response>, Status>> + Send + 'static,
) -> Answer {
    Box::pin(call.map(|answer| Ok(answer.map_or_else(Status::into_http, Into::into))))
}

pub fn grpc_refusal(status: Status) -> Answer {
    Box::pin(std::future::ready(Ok(status.into_http())))
}

fn trailers_of_success() -> Frame<Bytes> {
    let mut trailers = HeaderMap::new();
    trailers.insert(&GRPC_STATUS, const { HeaderValue::from_static("0") });
    Frame::trailers(trailers)
}

fn trailers_of_failure(status: Status) -> Result<Frame<Bytes>, Status> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers)?;
    Ok(Frame::trailers(trailers))
}
