//! The HTTP port: reads, health and metrics.

mod batch;
mod cors;
mod hosts;

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, Method, StatusCode};
use lockstep_format::KeyHash;
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{Origin, Pin, Range, Transform};
use lockstep_proto::{Keys, MAX_REQUEST_BYTES, Values};
use lockstep_shelf::Shelf;
use percent_encoding::percent_decode_str;
use serde_json::json;
use tonic::{Code, Status};

use super::page;
use super::upload::{REQUEST_BYTES, collect};
use super::{Request, Response, arrow};
use crate::budget::{Budget, Hold};
use crate::metrics::Metrics;
use crate::peers::Peers;
use crate::read::{Form, Manner, Query, Reader, Wanted};
use crate::status;
use crate::stores::Stores;
use crate::tokens::Token;

const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";
const BYTES: &str = "application/octet-stream";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Reply = hyper::Response<Bytes>;

pub struct Site {
    pub reader: Arc<Reader>,
    pub status: Arc<status::Status>,
    pub metrics: Arc<Metrics>,
    pub stores: Arc<Stores>,
    pub peers: Arc<Peers>,
    pub shelf: Arc<Shelf>,
    pub budget: Arc<Budget>,
}

pub(super) async fn answer(
    site: Arc<Site>,
    request: Request,
    refusal: Option<Status>,
    mut hold: Hold,
) -> Result<Response, Infallible> {
    let page_file = page::file(request.uri().path());
    let (cors, stranger) = {
        let config = site.reader.settings.config();
        let applies = !config.allowed_origins.is_empty() && request.uri().path().starts_with("/v1/");
        let cors = applies.then(|| cors::allowed_origin(request.headers(), &config.allowed_origins));
        (cors, config.allowed_hosts.as_ref().and_then(|allowed| hosts::check(&request, allowed).err()))
    };
    let mut reply = match (request.uri().path(), refusal) {
        _ if let Err(overload) = hold.try_grow_to(REQUEST_BYTES) => refuse(&overload),
        _ if let Some(refusal) = &stranger => refuse(refusal),
        ("/healthz", _) => reply(StatusCode::OK, TEXT, "ok\n"),
        ("/readyz", _) => match site.status.unreadiness() {
            None => reply(StatusCode::OK, TEXT, "ready\n"),
            Some(why) => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, why + "\n"),
        },
        ("/metrics", _) => match site.render_metrics() {
            Ok(text) => reply(StatusCode::OK, OPEN_METRICS, text),
            Err(error) => refuse(&Status::internal(error.to_string())),
        },
        (_, Some(refusal)) => refuse(&refusal),
        (_, None) if let Some((content_type, text)) = page_file => reply(StatusCode::OK, content_type, text),
        (_, None) if request.method() == Method::OPTIONS && matches!(cors, Some(Some(_))) => {
            reply(StatusCode::NO_CONTENT, TEXT, "")
        }
        (_, None) => route(&site, request, &mut hold).await.unwrap_or_else(|status| refuse(&status)),
    };
    // Values are users' data: whatever their content type, a browser must not run them.
    let headers = reply.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    let policy = if page_file.is_some() { page::POLICY } else { "default-src 'none'; sandbox" };
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    cors.into_iter().for_each(|origin| cors::grant(headers, origin));
    Ok(reply.map(|bytes| tonic::body::Body::new(Full::new(hold.into_outgoing(bytes)))))
}

async fn route(site: &Site, request: Request, hold: &mut Hold) -> Result<Reply, Status> {
    let (reader, (head, body)) = (&*site.reader, request.into_parts());
    let token = Token::from_header(head.headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes));
    let (pin, transform) = parameters(head.uri.query().unwrap_or_default())?;
    let segments: Vec<&str> = head.uri.path().splitn(6, '/').skip(1).collect();
    let store = percent_decode_str(segments.get(2).unwrap_or(&"")).decode_utf8_lossy();
    let (pin, wanted) = (reader.views.pin_of(&pin), Wanted::values(transform.as_ref()));
    let query = Query { token, store: &store, pin, wanted };
    let is_get = head.method == Method::GET || head.method == Method::HEAD;
    match segments[..] {
        ["v1", "stores", _, "keys", key] if is_get => get(reader, &query, key, &head.headers, hold).await,
        ["v1", "stores", _, "batch"] if head.method == Method::POST => {
            reader.authorize(token, Some(&store))?;
            let form = if accepts_arrow(&head.headers) { Form::Rows } else { Form::Values };
            batch(reader, &Query { wanted: Wanted { form, ..query.wanted }, ..query }, body, hold).await
        }
        ["v1", "stores"] | ["v1", "stores", ""] if is_get => {
            Ok(reply(StatusCode::OK, JSON, format!("{}\n", json!({"stores": reader.list_stores(token)?}))))
        }
        ["v1", "stores", _] if is_get => describe(reader, &query).await,
        ["page", "stores"] if is_get => {
            Ok(reply(StatusCode::OK, JSON, site.page_of_stores(token)?.to_string()))
        }
        ["page", "stores", _] if is_get => {
            Ok(reply(StatusCode::OK, JSON, site.page_of_store(token, &store).await?.to_string()))
        }
        ["v1", "stores", _, "batch"] => Ok(wrong_method("POST")),
        ["v1", "stores"] | ["v1", "stores", _] | ["v1", "stores", _, "keys", _] => {
            Ok(wrong_method("GET, HEAD"))
        }
        _ => Ok(failure(StatusCode::NOT_FOUND, "UnknownPath", "read a key at /v1/stores/STORE/keys/KEY")),
    }
}

fn accepts_arrow(headers: &HeaderMap) -> bool {
    let accepted = headers.get_all(header::ACCEPT).iter().filter_map(|types| types.to_str().ok());
    let mut types = accepted.flat_map(|types| types.split(',')).filter_map(|one| one.split(';').next());
    types.any(|one| one.trim().eq_ignore_ascii_case(arrow::CONTENT_TYPE))
}

/// For a request whose head is too long to parse, which hyper refuses without a word.
pub(super) fn too_long() -> Vec<u8> {
    let advice = "a path has at most 65,534 bytes, and a request's head 128 KiB; send a long key to /v1/stores/STORE/batch";
    let body = failure(StatusCode::URI_TOO_LONG, "TooLarge", advice).into_body();
    let head = format!(
        "HTTP/1.1 414 URI Too Long\r\nconnection: close\r\ncontent-type: {JSON}\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), &body].concat()
}

fn parameters(query: &str) -> Result<(Option<Pin>, Option<Transform>), Status> {
    let (mut pin, mut transform) = (None, None::<Transform>);
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        let invalid = |form: &str| Status::invalid_argument(format!("{name} takes {form}"));
        let range = || {
            let (offset, limit) = value.split_once(',').map_or((&*value, None), |(a, b)| (a, Some(b)));
            let numbers = offset.parse().ok().zip(limit.map(str::parse).transpose().ok());
            numbers
                .map(|(offset, limit)| Range { offset, limit })
                .ok_or_else(|| invalid("OFFSET or OFFSET,LIMIT"))
        };
        match &*name {
            "version" | "digest" | "min_epoch" if pin.is_some() => {
                return Err(Status::invalid_argument("give only one of version, digest and min_epoch"));
            }
            "version" => pin = Some(To::Version(value.parse().map_err(|_| invalid("a number"))?)),
            "min_epoch" => pin = Some(To::MinEpoch(value.parse().map_err(|_| invalid("a number"))?)),
            "digest" => pin = Some(To::Digest(value.to_string())),
            "fields" => transform.get_or_insert_default().fields.extend(value.split(',').map(String::from)),
            "items" => transform.get_or_insert_default().items = Some(range()?),
            "bytes" => transform.get_or_insert_default().bytes = Some(range()?),
            _ => {
                let known = "version, digest, min_epoch, fields, items and bytes";
                return Err(Status::invalid_argument(format!("the parameters are {known}, not {name:?}")));
            }
        }
    }
    Ok((pin.map(Into::into), transform))
}

async fn get(
    reader: &Reader,
    query: &Query<'_>,
    key: &str,
    headers: &HeaderMap,
    hold: &mut Hold,
) -> Result<Reply, Status> {
    let (keys, mut values) =
        (Keys::from_iter([percent_decode_str(key).collect::<Vec<u8>>()]), Values::default());
    let (view, _) = reader.read(Manner::default(), query, &keys, &mut values, hold).await?;
    let Some(value) = values.into_first() else {
        let absent = failure(StatusCode::NOT_FOUND, "AbsentKey", "the store has no such key");
        return Ok(named(absent, &view.origin));
    };
    let content_type = match (query.wanted.transform, &view.local) {
        (Some(Transform { bytes: Some(_), .. }), _) | (None, None) => BYTES,
        (Some(_), _) => JSON,
        (None, Some(local)) => local.manifest.content_type(),
    };
    // Of the value alone, so that a cached value outlives the swaps that leave it unchanged.
    let tag = format!("\"{:016x}\"", KeyHash::of(&value).0);
    let known = headers.get_all(header::IF_NONE_MATCH).iter().filter_map(|tags| tags.to_str().ok());
    let mut known = known.flat_map(|tags| tags.split(',')).map(|known| known.trim().trim_start_matches("W/"));
    let mut reply = match known.any(|known| known == tag || known == "*") {
        true => reply(StatusCode::NOT_MODIFIED, content_type, ""),
        false => reply(StatusCode::OK, content_type, value),
    };
    set(&mut reply, "etag", &tag);
    Ok(named(reply, &view.origin))
}

async fn batch(reader: &Reader, query: &Query<'_>, body: Incoming, hold: &mut Hold) -> Result<Reply, Status> {
    let too_large = || Status::out_of_range(format!("a request has at most {MAX_REQUEST_BYTES} bytes"));
    let keys = collect(body, MAX_REQUEST_BYTES, Some(hold))
        .await
        .and_then(|body| batch::parse(&body.ok_or_else(too_large)?));
    let keys = keys.inspect_err(|status| reader.note_failure(query.token, status))?;
    let mut values = Values::default();
    let (view, _) = reader.read(Manner::default(), query, &keys, &mut values, hold).await?;
    let (content_type, body) = match query.wanted.form {
        Form::Rows => {
            (arrow::CONTENT_TYPE, arrow::encode(view.shape(query.wanted.transform)?, values, hold).await?)
        }
        Form::Values => (JSON, batch::encode(&view.origin, keys, values, hold).await?),
    };
    Ok(named(reply(StatusCode::OK, content_type, body), &view.origin))
}

async fn describe(reader: &Reader, query: &Query<'_>) -> Result<Reply, Status> {
    let found = reader.describe(query).await?;
    let origin = found.origin.unwrap_or_default();
    let json = json!({
        "version": origin.version, "digest": origin.digest, "epoch": origin.epoch, "versions": found.versions,
        "records": found.records, "bytes": found.bytes, "partitions": found.partitions, "replicas": found.replicas,
        "content_type": found.content_type, "schema": found.schema, "columns": found.columns,
    });
    Ok(named(reply(StatusCode::OK, JSON, format!("{json}\n")), &origin))
}

fn reply(status: StatusCode, content_type: &str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(body.into());
    *reply.status_mut() = status;
    set(&mut reply, "content-type", content_type);
    reply
}

fn set(reply: &mut Reply, name: &'static str, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        reply.headers_mut().insert(name, value);
    }
}

fn named(mut reply: Reply, origin: &Origin) -> Reply {
    reply.headers_mut().insert("lockstep-version", origin.version.into());
    reply.headers_mut().insert("lockstep-epoch", origin.epoch.into());
    set(&mut reply, "lockstep-digest", &origin.digest);
    if origin.unconfirmed {
        set(&mut reply, "lockstep-unconfirmed", "true");
    }
    reply
}

fn failure(status: StatusCode, error: &str, message: &str) -> Reply {
    reply(status, JSON, format!("{}\n", json!({"error": error, "message": message})))
}

fn wrong_method(allowed: &str) -> Reply {
    let message = format!("stores are read-only; use {allowed}");
    let mut reply = failure(StatusCode::METHOD_NOT_ALLOWED, "WrongMethod", &message);
    set(&mut reply, "allow", allowed);
    reply
}

fn refuse(status: &Status) -> Reply {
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
