//! The HTTP port: reads, health and metrics.

mod batch;
mod cors;
mod hosts;
mod many;
mod parameters;
mod reply;
mod top;

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, Method, StatusCode};
use lockstep_format::{KeyHash, join_name};
use lockstep_proto::v1::Transform;
use lockstep_proto::{Keys, MAX_REQUEST_BYTES, Values};
use lockstep_shelf::Shelf;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use tonic::Status;

use self::parameters::Parameters;
pub(super) use self::reply::too_long;
use self::reply::{JSON, Reply, failure, named, refuse, reply, set, wrong_method};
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
const BYTES: &str = "application/octet-stream";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PATHS: &str = "read a key at /v1/stores/STORE/keys/KEY, or at /v1/stores/STORE/tables/TABLE/keys/KEY; /batch and /top take the place of /keys/KEY";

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
    let parameters = Parameters::parse(head.uri.query().unwrap_or_default())?;
    let (is_get, is_post) =
        (head.method == Method::GET || head.method == Method::HEAD, head.method == Method::POST);
    let unknown = || failure(StatusCode::NOT_FOUND, "UnknownPath", PATHS);
    let json = |json: String| reply(StatusCode::OK, JSON, json);
    let Some((store, rest)) = table_in(head.uri.path()) else {
        return match head.uri.path() {
            "/v1/read" if is_post => {
                reader.authorize(token, None)?;
                let reads = receive(body, hold).await.and_then(|body| many::parse(&body, &parameters));
                let reads = reads.inspect_err(|status| reader.note_failure(token, status))?;
                Ok(reply(StatusCode::OK, JSON, Box::pin(many::answer(reader, token, reads, hold)).await?))
            }
            "/v1/read" => Ok(wrong_method("POST")),
            "/v1/stores" | "/v1/stores/" if is_get => {
                let channel = parameters.pin.as_ref().map_or("", |pin| &pin.channel);
                Ok(json(format!("{}\n", json!({"stores": reader.list_stores(token, channel, |_| None)?}))))
            }
            "/v1/stores" | "/v1/stores/" => Ok(wrong_method("GET, HEAD")),
            "/page/stores" if is_get => Ok(json(site.page_of_stores(token)?.to_string())),
            path if is_get && let Some(store) = path.strip_prefix("/page/stores/") => {
                Ok(json(site.page_of_store(token, &decode(store)).await?.to_string()))
            }
            _ => Ok(unknown()),
        };
    };
    let (pin, wanted) = (reader.views.pin_of(&parameters.pin), Wanted::values(parameters.transform.as_ref()));
    let query = Query { token, store: &store, pin, wanted };
    match (rest, rest.strip_prefix("/keys/")) {
        (_, Some(key)) if is_get => get(reader, &query, key, &head.headers, hold).await,
        ("/batch", _) if is_post => {
            reader.authorize(token, Some(&store))?;
            let form = if accepts_arrow(&head.headers) { Form::Rows } else { Form::Values };
            batch(reader, &Query { wanted: Wanted { form, ..query.wanted }, ..query }, body, hold).await
        }
        ("/top", _) if is_post => {
            reader.authorize(token, Some(&store))?;
            let request = receive(body, hold).await.and_then(|body| top::parse(&body, &parameters));
            let request = request.inspect_err(|status| reader.note_failure(token, status))?;
            Box::pin(top::answer(reader, query, request, hold)).await
        }
        ("", _) if is_get => describe(reader, &query).await,
        ("/batch" | "/top", _) => Ok(wrong_method("POST")),
        ("", _) | (_, Some(_)) => Ok(wrong_method("GET, HEAD")),
        _ => Ok(unknown()),
    }
}

/// The table that a path names, as readers write it, and the rest of the path.
fn table_in(path: &str) -> Option<(Cow<'_, str>, &str)> {
    fn segment(path: &str) -> (Cow<'_, str>, &str) {
        let (first, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
        (decode(first), rest)
    }
    let (store, rest) = segment(path.strip_prefix("/v1/stores/").filter(|rest| !rest.is_empty())?);
    Some(match rest.strip_prefix("/tables/").map(segment).filter(|(table, _)| !table.is_empty()) {
        Some((table, rest)) => (join_name(&store, &table).into(), rest),
        None => (store, rest),
    })
}

fn decode(segment: &str) -> Cow<'_, str> {
    percent_decode_str(segment).decode_utf8_lossy()
}

async fn receive(body: Incoming, hold: &mut Hold) -> Result<Bytes, Status> {
    let too_large = || Status::out_of_range(format!("a request has at most {MAX_REQUEST_BYTES} bytes"));
    collect(body, MAX_REQUEST_BYTES, Some(hold)).await?.ok_or_else(too_large)
}

fn accepts_arrow(headers: &HeaderMap) -> bool {
    let accepted = headers.get_all(header::ACCEPT).iter().filter_map(|types| types.to_str().ok());
    let mut types = accepted.flat_map(|types| types.split(',')).filter_map(|one| one.split(';').next());
    types.any(|one| one.trim().eq_ignore_ascii_case(arrow::CONTENT_TYPE))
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
        return Ok(named(absent, &view.choice.origin));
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
    Ok(named(reply, &view.choice.origin))
}

async fn batch(reader: &Reader, query: &Query<'_>, body: Incoming, hold: &mut Hold) -> Result<Reply, Status> {
    let keys = receive(body, hold).await.and_then(|body| batch::parse(&body));
    let keys = keys.inspect_err(|status| reader.note_failure(query.token, status))?;
    let mut values = Values::default();
    let (view, _) = reader.read(Manner::default(), query, &keys, &mut values, hold).await?;
    let (content_type, body) = match query.wanted.form {
        Form::Rows => {
            (arrow::CONTENT_TYPE, arrow::encode(view.shape(query.wanted.transform)?, values, hold).await?)
        }
        Form::Values => (JSON, batch::encode(&view.choice.origin, keys, values, hold).await?),
    };
    Ok(named(reply(StatusCode::OK, content_type, body), &view.choice.origin))
}

async fn describe(reader: &Reader, query: &Query<'_>) -> Result<Reply, Status> {
    let found = reader.describe(query).await?;
    let origin = found.origin.unwrap_or_default();
    let tables = found.tables.iter().map(|table| json!({"name": table.name, "digest": table.digest}));
    let kept = found
        .kept
        .iter()
        .map(|it| json!({"version": it.version, "state": it.state, "channels": it.channels}));
    let json = json!({
        "version": origin.version, "digest": origin.digest, "epoch": origin.epoch, "versions": found.versions,
        "records": found.records, "bytes": found.bytes, "partitions": found.partitions, "replicas": found.replicas,
        "content_type": found.content_type, "schema": found.schema, "columns": found.columns,
        "tables": tables.collect::<Value>(), "kept": kept.collect::<Value>(),
    });
    Ok(named(reply(StatusCode::OK, JSON, format!("{json}\n")), &origin))
}
