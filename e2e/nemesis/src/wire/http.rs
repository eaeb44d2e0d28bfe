//! HTTP/1.1, with sending and receiving apart, so that a reader can stall between them.

use std::collections::BTreeMap;

use lockstep_control::config::HTTP_PORT_OFFSET;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::Code;

use super::{Answer, Failure, Origin, Stream, connect, line, number, text};

pub struct Http {
    pub stream: Stream,
}

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Http {
    pub async fn open(port: u16) -> Result<Self, Failure> {
        Ok(Self { stream: connect(port + HTTP_PORT_OFFSET).await? })
    }

    /// Of a store, or of `STORE/TABLE`.
    pub fn path_of(name: &str) -> String {
        format!("/v1/stores/{}", name.replace('/', "/tables/"))
    }

    pub async fn get(&mut self, path: &str) -> Result<Response, Failure> {
        self.send("GET", path, 0, b"").await?;
        self.receive().await
    }

    pub async fn post(&mut self, path: &str, body: &[u8]) -> Result<Response, Failure> {
        self.send("POST", path, body.len(), body).await?;
        self.receive().await
    }

    /// Announces `length` bytes, of which `body` may be only the first.
    pub async fn send(
        &mut self,
        method: &str,
        path: &str,
        length: usize,
        body: &[u8],
    ) -> Result<(), Failure> {
        let head = format!("{method} {path} HTTP/1.1\r\nhost: node\r\ncontent-length: {length}\r\n\r\n");
        Ok(self.stream.write_all(&[head.as_bytes(), body].concat()).await?)
    }

    pub async fn receive(&mut self) -> Result<Response, Failure> {
        let status = number(line(&mut self.stream).await?.split(' ').nth(1).unwrap_or_default())?;
        let mut headers = BTreeMap::new();
        while let Some((name, value)) = line(&mut self.stream).await?.split_once(": ") {
            headers.insert(name.to_lowercase(), value.to_owned());
        }
        let mut body = Vec::new();
        if headers.contains_key("transfer-encoding") {
            self.read_chunks(&mut body).await?;
        } else if let Some(length) = headers.get("content-length") {
            body.resize(number(length)?, 0);
            self.stream.read_exact(&mut body).await?;
        }
        Ok(Response { status, headers, body })
    }

    async fn read_chunks(&mut self, body: &mut Vec<u8>) -> Result<(), Failure> {
        loop {
            let length = line(&mut self.stream).await?;
            let length = usize::from_str_radix(&length, 16).map_err(|_| Failure::Malformed(length))?;
            let start = body.len();
            body.resize(start + length, 0);
            self.stream.read_exact(&mut body[start..]).await?;
            line(&mut self.stream).await?;
            if length == 0 {
                return Ok(());
            }
        }
    }
}

impl Response {
    /// Fails for an error. An absent key is none: its 404 names a version.
    pub fn accepted(&self) -> Result<&Self, Failure> {
        let code = match self.status {
            200 => return Ok(self),
            404 if self.headers.contains_key("lockstep-version") => return Ok(self),
            400 => Code::InvalidArgument,
            404 => Code::NotFound,
            410 => Code::FailedPrecondition,
            413 => Code::OutOfRange,
            429 => Code::ResourceExhausted,
            503 => Code::Unavailable,
            _ => Code::Unknown,
        };
        Err(Failure::Refused(code, format!("{} {}", self.status, text(&self.body).trim_end())))
    }

    pub fn origin(&self) -> Result<Origin, Failure> {
        let headers = &self.accepted()?.headers;
        let header = |name| headers.get(name).map_or("", String::as_str);
        Ok(Origin {
            version: number(header("lockstep-version"))?,
            epoch: number(header("lockstep-epoch"))?,
            is_unconfirmed: header("lockstep-unconfirmed") == "true",
        })
    }

    pub fn json(&self) -> Result<Value, Failure> {
        serde_json::from_slice(&self.accepted()?.body).map_err(|error| Failure::Malformed(error.to_string()))
    }

    /// The answer to a batch of text values.
    pub fn batch(&self) -> Result<Answer, Failure> {
        let (body, origin) = (self.json()?, self.origin()?);
        let is_named_alike = body["version"] == origin.version && body["epoch"] == origin.epoch;
        let records = body["records"].as_array().filter(|_| is_named_alike);
        let records = records.ok_or_else(|| Failure::Malformed(format!("{origin:?} came with {body}")))?;
        let values = records.iter().map(|record| record["value"].as_str().map(String::from)).collect();
        Ok(Answer { origin, values })
    }
}
