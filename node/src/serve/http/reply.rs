//! Replies, their headers, and what each failure looks like.

use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::HeaderValue;
use lockstep_proto::v1::Origin;
use serde_json::json;
use tonic::{Code, Status};

pub const JSON: &str = "application/json";

pub type Reply = hyper::Response<Bytes>;

pub fn reply(status: StatusCode, content_type: &str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(body.into());
    *reply.status_mut() = status;
    set(&mut reply, "content-type", content_type);
    reply
}

pub fn set(reply: &mut Reply, name: &'static str, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        reply.headers_mut().insert(name, value);
    }
}

pub fn named(mut reply: Reply, origin: &Origin) -> Reply {
    reply.headers_mut().insert("lockstep-version", origin.version.into());
    reply.headers_mut().insert("lockstep-epoch", origin.epoch.into());
    set(&mut reply, "lockstep-digest", &origin.digest);
    if origin.unconfirmed {
        set(&mut reply, "lockstep-unconfirmed", "true");
    }
    reply
}

pub fn failure(status: StatusCode, error: &str, message: &str) -> Reply {
    reply(status, JSON, format!("{}\n", json!({"error": error, "message": message})))
}

pub fn wrong_method(allowed: &str) -> Reply {
    let message = format!("stores are read-only; use {allowed}");
    let mut reply = failure(StatusCode::METHOD_NOT_ALLOWED, "WrongMethod", &message);
    set(&mut reply, "allow", allowed);
    reply
}

pub fn refuse(status: &Status) -> Reply {
    let (code, error) = match status.code() {
        Code::InvalidArgument => (StatusCode::BAD_REQUEST, "Invalid"),
        Code::OutOfRange => (StatusCode::PAYLOAD_TOO_LARGE, "TooLarge"),
        Code::Unauthenticated => (StatusCode::UNAUTHORIZED, "Unauthenticated"),
        Code::PermissionDenied => (StatusCode::FORBIDDEN, "Denied"),
        Code::NotFound => (StatusCode::NOT_FOUND, "UnknownStore"),
        Code::FailedPrecondition => (StatusCode::GONE, "UnknownVersion"),
        Code::ResourceExhausted => (StatusCode::TOO_MANY_REQUESTS, "Overloaded"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "Unavailable"),
    };
    let mut reply = failure(code, error, status.message());
    match code {
        StatusCode::UNAUTHORIZED => set(&mut reply, "www-authenticate", "Bearer"),
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            set(&mut reply, "retry-after", "1")
        }
        _ => {}
    }
    reply
}

/// For a request whose head is too long to parse, which hyper refuses without a word.
pub fn too_long() -> Vec<u8> {
    let advice = "a path has at most 65,534 bytes, and a request's head 128 KiB; send a long key to /v1/stores/STORE/batch";
    let body = failure(StatusCode::URI_TOO_LONG, "TooLarge", advice).into_body();
    let head = format!(
        "HTTP/1.1 414 URI Too Long\r\nconnection: close\r\ncontent-type: {JSON}\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), &body].concat()
}
