//! Lets pages from the origins that the cluster names read from a browser.

use hyper::HeaderMap;
use hyper::header::{self, HeaderValue};

/// The request's origin, if it may read.
pub fn allowed_origin(request: &HeaderMap, allowed: &[String]) -> Option<HeaderValue> {
    let is_allowed = |origin: &&HeaderValue| {
        let is_it = |known: &str| known == "*" || known.as_bytes().eq_ignore_ascii_case(origin.as_bytes());
        allowed.iter().any(|known| is_it(known.trim_end_matches('/')))
    };
    request.get(header::ORIGIN).filter(is_allowed).cloned()
}

/// For any answer under `/v1` of a cluster that names origins, since a cache must know that answers differ.
pub fn grant(answer: &mut HeaderMap, origin: Option<HeaderValue>) {
    answer.insert(header::VARY, HeaderValue::from_static("origin"));
    let Some(origin) = origin else { return };
    answer.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    for (name, value) in [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, if-none-match"),
        (header::ACCESS_CONTROL_MAX_AGE, "600"),
        (
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            "etag, retry-after, lockstep-version, lockstep-digest, lockstep-epoch, lockstep-unconfirmed",
        ),
    ] {
        answer.insert(name, HeaderValue::from_static(value));
    }
}
