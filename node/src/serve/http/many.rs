//! The JSON of `POST /v1/read`, both ways.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lockstep_proto::v1::{Origin, Pin};
use lockstep_proto::{Keys, MAX_READS};
use lockstep_rows::json;
use serde::Deserialize;
use serde_json::value::RawValue;
use tonic::Status;

use super::batch::{self, KeyList};
use super::parameters::Parameters;
use crate::budget::Hold;
use crate::read::{Filled, Form, Part, Query, Reader, Wanted, check_channel, check_read_count};
use crate::serve::arrow;
use crate::tokens::Token;

pub struct Read {
    store: String,
    keys: Keys,
    form: Form,
    parameters: Parameters,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body<'a> {
    #[serde(borrow)]
    reads: &'a RawValue,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    store: String,
    keys: Option<KeyList>,
    keys_base64: Option<KeyList>,
    #[serde(default)]
    rows: bool,
    #[serde(default)]
    fields: Vec<String>,
    items: Option<String>,
    bytes: Option<String>,
    version: Option<i64>,
    digest: Option<String>,
    min_epoch: Option<u64>,
    channel: Option<String>,
}

/// `common` has the request's own parameters.
pub fn parse(body: &[u8], common: &Parameters) -> Result<Vec<Read>, Status> {
    if common.transform.is_some() {
        return Err(Status::invalid_argument(
            "give fields, items and bytes in each read, and not in the URL",
        ));
    }
    // Before each read gets a copy of it.
    check_channel(common.pin.as_ref().map_or("", |pin| &pin.channel))?;
    let Body { reads } = serde_json::from_slice(batch::without_mark(body)).map_err(invalid)?;
    let mut entries = Vec::new();
    // One too many is enough for the refusal.
    json::items(reads.get().as_bytes(), |entry| {
        entries.extend((entries.len() <= MAX_READS).then_some(entry))
    })
    .map_err(invalid)?;
    check_read_count(entries.len())?;
    entries.into_iter().map(|entry| read_of(serde_json::from_str(entry).map_err(invalid)?, common)).collect()
}

fn invalid(cause: serde_json::Error) -> Status {
    Status::invalid_argument(format!(
        r#"send {{"reads": [{{"store": "recs/users", "keys": ["a"]}}]}}: {cause}"#
    ))
}

fn read_of(entry: Entry, common: &Parameters) -> Result<Read, Status> {
    let mut own = Parameters::default();
    let given = [
        ("version", entry.version.map(|number| number.to_string())),
        ("min_epoch", entry.min_epoch.map(|number| number.to_string())),
        ("digest", entry.digest),
        ("items", entry.items),
        ("bytes", entry.bytes),
    ];
    for (name, value) in given {
        value.map_or(Ok(()), |value| own.set(name, &value))?;
    }
    if !entry.fields.is_empty() {
        own.transform.get_or_insert_default().fields = entry.fields;
    }
    let Pin { to, channel, .. } = common.pin.clone().unwrap_or_default();
    let pin = own.pin.get_or_insert_default();
    (pin.to, pin.channel) = (pin.to.take().or(to), entry.channel.unwrap_or(channel));
    let (keys, form) =
        (batch::either(entry.keys, entry.keys_base64)?, if entry.rows { Form::Rows } else { Form::Values });
    Ok(Read { store: entry.store, keys, form, parameters: own })
}

pub async fn answer(
    reader: &Reader,
    token: Option<Token>,
    reads: Vec<Read>,
    hold: &mut Hold,
) -> Result<Vec<u8>, Status> {
    let mut parts = Vec::with_capacity(reads.len());
    for Read { store, keys, form, parameters: Parameters { pin, transform } } in &reads {
        let (pin, wanted) = (reader.views.pin_of(pin), Wanted { form: *form, transform: transform.as_ref() });
        parts.push(Part { query: Query { token, store, pin, wanted }, keys, partial: None, view: None });
    }
    let filled = reader.read_many(token, &parts, None, hold).await?;
    let shape_of = |(part, Filled { view, .. }): (&Part<'_>, &Filled)| {
        let Wanted { form, transform } = part.query.wanted;
        (form == Form::Rows).then(|| view.shape(transform).map_err(|status| part.blame(status))).transpose()
    };
    let shapes = parts.iter().zip(&filled).map(shape_of).collect::<Result<Vec<_>, _>>()?;
    let (mut answers, mut total_bytes) = (Vec::new(), 0);
    for ((read, shape), Filled { view, values, .. }) in reads.into_iter().zip(shapes).zip(filled) {
        let answer = match shape {
            None => batch::encode(&view.choice.origin, read.keys, values, hold).await?,
            Some(shape) => {
                let stream = arrow::encode(shape, values, hold).await?;
                hold.grow_to(hold.bytes() + stream.len()).await?;
                let (is_heavy, origin) = (stream.len() > batch::QUICK_BYTES, view.choice.origin);
                hold.offload_if(is_heavy, move || rows_json(&origin, &stream)).await?
            }
        };
        total_bytes += answer.len();
        batch::check_size(total_bytes)?;
        answers.push(answer);
        // Each may be small enough for this thread, and all together not.
        if total_bytes > batch::QUICK_BYTES {
            tokio::task::yield_now().await;
        }
    }
    hold.grow_to(2 * total_bytes).await?;
    hold.offload_if(total_bytes > batch::QUICK_BYTES, move || join(&answers, total_bytes)).await
}

fn rows_json(Origin { version, digest, epoch, .. }: &Origin, stream: &[u8]) -> Vec<u8> {
    let digest = serde_json::Value::from(&**digest);
    let mut json = format!(r#"{{"version":{version},"digest":{digest},"epoch":{epoch},"arrow_base64":""#);
    json.reserve_exact(stream.len().div_ceil(3) * 4 + 2);
    BASE64_STANDARD.encode_string(stream, &mut json);
    (json + "\"}").into()
}

fn join(answers: &[Vec<u8>], total_bytes: usize) -> Vec<u8> {
    let (start, end) = (br#"{"answers":["#, b"]}\n");
    let mut json = Vec::with_capacity(start.len() + total_bytes + answers.len() + end.len());
    json.extend_from_slice(start);
    for (at, answer) in answers.iter().enumerate() {
        json.extend((at > 0).then_some(b','));
        json.extend_from_slice(answer.trim_ascii_end());
    }
    json.extend_from_slice(end);
    json
}
