//! A request over HTTP.

use serde_json::json;

use super::request::{Command, Pin, Request};
use crate::data::Shape;
use crate::rules::answers::Seen;
use crate::wire::{Failure, Http, text};

pub async fn read(http: &mut Http, request: &Request) -> Result<Seen, Failure> {
    let pin = request.pin.as_ref().map(|pin| match pin {
        Pin::MinEpoch(epoch) => format!("min_epoch={epoch}"),
        Pin::Version(version) => format!("version={version}"),
        Pin::Digest(_, digest) => format!("digest={digest}"),
    });
    let transform = match request.shape {
        Shape::Whole => "",
        Shape::Field => "&fields=at",
        Shape::Items => "&fields=ids&items=0,2",
        Shape::Bytes => "&bytes=7,12",
    };
    let (store, pin) = (format!("/v1/stores/{}", request.store), pin.unwrap_or_default());
    match request.command {
        Command::Get => {
            let response = http.get(&format!("{store}/keys/{}?{pin}{transform}", request.keys[0])).await?;
            request.values(response.origin()?, vec![(response.status == 200).then(|| text(&response.body))])
        }
        Command::Batch => {
            let body = json!({"keys": request.keys}).to_string();
            let answer =
                http.post(&format!("{store}/batch?{pin}{transform}"), body.as_bytes()).await?.batch()?;
            request.values(answer.origin, answer.values)
        }
        Command::Describe => {
            let response = http.get(&format!("{store}?{pin}")).await?;
            Ok(request.count(response.origin()?, response.json()?["records"].as_u64().unwrap_or_default()))
        }
        command => unreachable!("HTTP has no {command:?}"),
    }
}
