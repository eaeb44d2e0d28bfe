//! The JSON of a batch, both ways.

use std::fmt;
use std::io::{self, Write};
use std::sync::Arc;

use base64::Engine;
use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use lockstep_proto::v1::Origin;
use lockstep_proto::{Keys, MAX_BATCH_KEYS, Values, too_much};
use lockstep_rows::json;
use serde::de::{Error, SeqAccess, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;
use tonic::Status;

use crate::budget::Hold;

/// Escapes can make JSON six times as large as its values.
const MAX_JSON_BYTES: usize = 160 << 20;
/// More is encoded on another thread, so that other requests need not wait.
pub const QUICK_BYTES: usize = 1 << 20;
/// More than the names and punctuation of a record.
const RECORD_BYTES: usize = 64;

pub fn parse(body: &[u8]) -> Result<Keys, Status> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Batch {
        keys: Option<KeyList>,
        keys_base64: Option<KeyList>,
    }
    let Batch { keys, keys_base64 } =
        serde_json::from_slice(without_mark(body)).map_err(|error| invalid(&error))?;
    either(keys, keys_base64)
}

/// Without the byte-order mark that some editors put first.
pub fn without_mark(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)
}

pub fn either(keys: Option<KeyList>, keys_base64: Option<KeyList>) -> Result<Keys, Status> {
    match (keys, keys_base64) {
        (Some(KeyList(keys)), None) => Ok(keys),
        (None, Some(KeyList(keys))) => {
            keys.iter().map(|key| BASE64_STANDARD.decode(key).map_err(|error| invalid(&error))).collect()
        }
        _ => Err(invalid(&"one of the two is needed")),
    }
}

fn invalid(cause: &dyn fmt::Display) -> Status {
    Status::invalid_argument(format!(
        r#"send {{"keys": ["a", "b"]}} or {{"keys_base64": ["YQ=="]}}: {cause}"#
    ))
}

/// One key too many is enough for the refusal, and millions of empty ones would take memory.
#[derive(Default)]
pub struct KeyList(Keys);

impl<'de> Deserialize<'de> for KeyList {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for KeyList {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a list of keys")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(key) = list.next_element::<&RawValue>()? {
            // Its digits as they were sent, so that none is lost past 2^53.
            let is_integer = key.get().bytes().all(|byte| byte == b'-' || byte.is_ascii_digit());
            let key = json::text(key.get()).or(is_integer.then(|| key.get().into()));
            let key = key.ok_or_else(|| A::Error::custom("a key is a string or a whole number"))?;
            if self.0.len() <= MAX_BATCH_KEYS {
                self.0.push(key.as_bytes());
            }
        }
        Ok(self)
    }
}

/// The hold counts the values twice already, and grows by what their JSON takes beyond that.
pub async fn encode(origin: &Origin, keys: Keys, values: Values, hold: &mut Hold) -> Result<Vec<u8>, Status> {
    let (bytes, held_bytes) =
        (keys.total_bytes() + values.total_bytes(), hold.bytes() - values.total_bytes());
    // Enough unless the values are full of control characters.
    let mut max_bytes = 2 * bytes + RECORD_BYTES * (keys.len() + 4);
    let answer = Arc::new((origin.clone(), keys, values));
    loop {
        hold.grow_to(held_bytes + max_bytes).await?;
        let answer = answer.clone();
        let json = hold.offload_if(bytes > QUICK_BYTES, move || write(&answer, max_bytes)).await?;
        match json.map_err(|error| Status::internal(error.to_string()))? {
            Json { bytes, length, .. } if length <= max_bytes => return Ok(bytes),
            Json { length, .. } => max_bytes = check_size(length).map(|()| length)?,
        }
    }
}

pub fn check_size(bytes: usize) -> Result<(), Status> {
    if bytes > MAX_JSON_BYTES {
        return Err(too_much(&format!("as JSON, the values exceed {} MiB", MAX_JSON_BYTES >> 20)));
    }
    Ok(())
}

fn write((origin, keys, values): &(Origin, Keys, Values), max_bytes: usize) -> io::Result<Json> {
    #[derive(Serialize)]
    struct Batch<'a> {
        version: i64,
        digest: &'a str,
        epoch: u64,
        records: Records<'a>,
    }
    let Origin { version, digest, epoch, .. } = origin;
    let batch = Batch { version: *version, digest, epoch: *epoch, records: Records(keys, values) };
    let mut json = Json { bytes: Vec::with_capacity(max_bytes), max_bytes, length: 0 };
    serde_json::to_writer(&mut json, &batch)?;
    json.write_all(b"\n")?;
    json.bytes.shrink_to_fit();
    Ok(json)
}

/// Keeps what fits, and counts all.
struct Json {
    bytes: Vec<u8>,
    max_bytes: usize,
    length: usize,
}

impl Write for Json {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.length += bytes.len();
        if self.length <= self.max_bytes {
            self.bytes.extend_from_slice(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Records<'a>(&'a Keys, &'a Values);

impl Serialize for Records<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().zip(self.1.iter()).map(|(key, value)| Record(key, value)))
    }
}

/// As `lockstep dump` writes it. An absent key has the value `null`.
struct Record<'a>(&'a [u8], Option<&'a [u8]>);

impl Serialize for Record<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(2))?;
        for (name, binary_name, bytes) in
            [("key", "key_base64", Some(self.0)), ("value", "value_base64", self.1)]
        {
            match bytes.map(str::from_utf8).transpose() {
                Ok(text) => map.serialize_entry(name, &text)?,
                Err(_) => {
                    let text = Base64Display::new(bytes.unwrap_or_default(), &BASE64_STANDARD);
                    map.serialize_entry(binary_name, &format_args!("{text}"))?;
                }
            }
        }
        map.end()
    }
}
