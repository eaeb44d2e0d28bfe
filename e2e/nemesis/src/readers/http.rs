//! A request over HTTP.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::request::{Command, Pin, Request};
use super::rows;
use crate::data::Shape;
use crate::rules::answers::Seen;
use crate::wire::{Answer, Failure, Http, Origin, text};

pub async fn read(http: &mut Http, request: &Request) -> Result<Vec<Seen>, Failure> {
    let (table, version) = (Http::path_of(&request.table.to_string()), query(&choice(request)));
    let options = query(&[choice(request), transform(request.shape)].concat());
    let only = match request.command {
        Command::Get => {
            let response =
                http.get(&format!("{table}/keys/{}?{options}", request.keys[0].replace('/', "%2F"))).await?;
            request.values(response.origin()?, vec![(response.status == 200).then(|| text(&response.body))])
        }
        Command::Batch => {
            let body = json!({"keys": request.keys}).to_string();
            let answer = http.post(&format!("{table}/batch?{options}"), body.as_bytes()).await?.batch()?;
            request.values(answer.origin, answer.values)
        }
        Command::Many | Command::ManyRows => return many(http, request).await,
        Command::Describe => {
            let response = http.get(&format!("{table}?{version}")).await?;
            Ok(request.count(response.origin()?, response.json()?["records"].as_u64().unwrap_or_default()))
        }
        command => unreachable!("HTTP has no {command:?}"),
    };
    Ok(vec![only?])
}

async fn many(http: &mut Http, request: &Request) -> Result<Vec<Seen>, Failure> {
    let parts = request.parts();
    // What all reads have in common goes in the query.
    let is_alike = parts.iter().all(|part| part.pin == request.pin);
    let read = |part: &Request| {
        let mut read = json!({"store": part.table.to_string(), "keys": part.keys, "rows": part.command == Command::Rows});
        for (name, value) in choice(part).into_iter().filter(|_| !is_alike).chain(transform(part.shape)) {
            read[name] = if name == "fields" { json!([value]) } else { value };
        }
        read
    };
    let path = format!("/v1/read?{}", if is_alike { query(&choice(request)) } else { String::new() });
    let body = json!({"reads": Value::from_iter(parts.iter().map(read))}).to_string();
    let answers = http.post(&path, body.as_bytes()).await?.json()?["answers"].take();
    request.answers(answers.as_array().cloned().unwrap_or_default(), |part, answer| {
        decode(part, &answer).ok_or_else(|| Failure::Malformed(format!("{:?} gave {answer}", part.command)))
    })
}

fn decode(part: &Request, answer: &Value) -> Option<Answer> {
    let (version, epoch) = (answer["version"].as_i64()?, answer["epoch"].as_u64()?);
    let values = match part.command {
        Command::Rows => {
            rows::values_in(&BASE64_STANDARD.decode(answer["arrow_base64"].as_str()?).ok()?).ok()?
        }
        _ => answer["records"]
            .as_array()?
            .iter()
            .map(|record| record["value"].as_str().map(String::from))
            .collect(),
    };
    Some(Answer { origin: Origin { version, epoch, is_unconfirmed: answer["unconfirmed"] == true }, values })
}

type Parameters = Vec<(&'static str, Value)>;

fn choice(request: &Request) -> Parameters {
    let pin = request.pin.as_ref().map(|pin| match pin {
        Pin::MinEpoch(epoch) => ("min_epoch", json!(epoch)),
        Pin::Version(version) => ("version", json!(version)),
        Pin::Digest(_, digest) => ("digest", json!(digest)),
    });
    pin.into_iter()
        .chain((!request.channel.is_empty()).then(|| ("channel", json!(request.channel))))
        .collect()
}

fn transform(shape: Shape) -> Parameters {
    match shape {
        Shape::Whole => Vec::new(),
        Shape::Field => vec![("fields", json!("at"))],
        Shape::Items => vec![("fields", json!("ids")), ("items", json!("0,2"))],
        Shape::Bytes => vec![("bytes", json!("7,12"))],
    }
}

fn query(parameters: &Parameters) -> String {
    let pairs =
        parameters.iter().map(|(name, value)| format!("{name}={}", value.to_string().trim_matches('"')));
    Vec::from_iter(pairs).join("&")
}
