//! The JSON of a ranking, both ways.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::StatusCode;
use lockstep_proto::v1::{Metric, TopResponse};
use lockstep_proto::{Keys, Ranking};
use serde::{Deserialize, Serialize};
use tonic::Status;

use super::batch::{self, KeyList};
use super::parameters::Parameters;
use super::reply::{JSON, Reply, named, reply};
use crate::budget::Hold;
use crate::read::{Query, Reader};

pub struct Request {
    keys: Keys,
    is_base64: bool,
    ranking: Ranking,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body {
    keys: Option<KeyList>,
    keys_base64: Option<KeyList>,
    vector: Vec<f32>,
    field: Option<String>,
    k: Option<usize>,
    metric: Option<String>,
}

#[derive(Serialize)]
struct Answer<'a> {
    version: i64,
    digest: &'a str,
    epoch: u64,
    positions: Vec<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<&'a [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keys_base64: Option<&'a [String]>,
    scores: Vec<f32>,
}

pub fn parse(body: &[u8], parameters: &Parameters) -> Result<Request, Status> {
    let invalid = |cause: &dyn std::fmt::Display| {
        let form = r#"{"keys": ["a", "b"], "vector": [0.5, 1], "field": "v", "k": 10, "metric": "dot"}"#;
        Status::invalid_argument(format!("send {form}: {cause}"))
    };
    if parameters.transform.is_some() {
        return Err(invalid(&"a ranking takes no fields, items or bytes in its URL"));
    }
    let Body { keys, keys_base64, vector, field, k, metric } =
        serde_json::from_slice(batch::without_mark(body)).map_err(|error| invalid(&error))?;
    let metric = metric.map_or(Ok(Metric::Dot), |name| name.parse())?;
    let ranking = Ranking::new(&vector, &field.unwrap_or_default(), k, metric);
    Ok(Request { is_base64: keys.is_none(), keys: batch::either(keys, keys_base64)?, ranking })
}

/// The keys come back in the form in which they were sent, so they take no more room than they did.
pub async fn answer(
    reader: &Reader,
    query: Query<'_>,
    request: Request,
    hold: &mut Hold,
) -> Result<Reply, Status> {
    let Request { keys, is_base64, ranking } = request;
    let TopResponse { origin, positions, keys, scores } = reader.top(query, &keys, &ranking, hold).await?;
    let spell = |key: bytes::Bytes| {
        if is_base64 { BASE64_STANDARD.encode(key) } else { String::from_utf8_lossy(&key).into() }
    };
    let (origin, spelled) = (origin.unwrap_or_default(), Vec::from_iter(keys.into_iter().map(spell)));
    let (keys, keys_base64) = ((!is_base64).then_some(&*spelled), is_base64.then_some(&*spelled));
    let answer = Answer {
        version: origin.version,
        digest: &origin.digest,
        epoch: origin.epoch,
        positions,
        keys,
        keys_base64,
        scores,
    };
    let json = serde_json::to_string(&answer).map_err(|error| Status::internal(error.to_string()))?;
    Ok(named(reply(StatusCode::OK, JSON, json + "\n"), &origin))
}
