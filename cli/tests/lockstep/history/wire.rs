//! One batch read in each protocol, with none of the routing client's code.

use anyhow::{Context, Result, ensure};
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use lockstep_proto::v1::{BatchGetRequest, pin};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tonic::transport::Channel;

use super::rules::Answer;

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Grpc,
    Http,
    Redis,
}

type Stream = BufReader<TcpStream>;

pub enum Connection {
    Grpc(ReadServiceClient<Channel>),
    Http(Stream),
    Redis(Stream),
}

impl Connection {
    pub async fn open(protocol: Protocol, port: u16) -> Result<Self> {
        let stream =
            async |offset| TcpStream::connect(("127.0.0.1", port + offset)).await.map(BufReader::new);
        Ok(match protocol {
            Protocol::Grpc => {
                Self::Grpc(ReadServiceClient::connect(format!("http://127.0.0.1:{port}")).await?)
            }
            Protocol::Http => Self::Http(stream(1).await?),
            Protocol::Redis => Self::Redis(stream(2).await?),
        })
    }

    pub async fn batch(&mut self, keys: &[u32], min_epoch: u64) -> Result<Answer> {
        let keys: Vec<String> = keys.iter().map(u32::to_string).collect();
        match self {
            Self::Grpc(client) => grpc(client, &keys, min_epoch).await,
            Self::Http(stream) => http(stream, &keys, min_epoch).await,
            Self::Redis(stream) => redis(stream, &keys, min_epoch).await,
        }
    }
}

async fn grpc(client: &mut ReadServiceClient<Channel>, keys: &[String], min_epoch: u64) -> Result<Answer> {
    let pin = Some(pin::To::MinEpoch(min_epoch).into());
    let request =
        BatchGetRequest { store: "numbers".into(), keys: keys.iter().collect(), pin, transform: None };
    let answer = client.batch_get(request).await?.into_inner();
    let values =
        answer.values.iter().map(|value| value.map(|bytes| String::from_utf8_lossy(bytes).into())).collect();
    let origin = answer.origin.unwrap_or_default();
    Ok(Answer { version: origin.version, epoch: origin.epoch, values })
}

async fn line(stream: &mut Stream) -> Result<String> {
    let mut line = String::new();
    ensure!(stream.read_line(&mut line).await? > 0, "the connection closed");
    Ok(line.trim_end().into())
}

async fn http(stream: &mut Stream, keys: &[String], min_epoch: u64) -> Result<Answer> {
    let body = json!({"keys": keys}).to_string();
    let head = format!("POST /v1/stores/numbers/batch?min_epoch={min_epoch} HTTP/1.1\r\nhost: node");
    stream.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
    let (status, mut body) = (line(stream).await?, Vec::new());
    while let Some((name, value)) = line(stream).await?.split_once(": ") {
        if name == "content-length" {
            body.resize(value.parse()?, 0);
        }
    }
    stream.read_exact(&mut body).await?;
    let body: Value = serde_json::from_slice(&body)?;
    ensure!(status.ends_with("200 OK"), "{status}: {body}");
    let values =
        body["records"].as_array().unwrap().iter().map(|record| record["value"].as_str().map(String::from));
    Ok(Answer {
        version: body["version"].as_i64().unwrap(),
        epoch: body["epoch"].as_u64().unwrap(),
        values: values.collect(),
    })
}

/// A reply's items, none of which has a line break.
async fn redis_reply(stream: &mut Stream) -> Result<Vec<Option<String>>> {
    let (mut items, mut left) = (Vec::new(), 1);
    while left > 0 {
        left -= 1;
        match line(stream).await?.split_at_checked(1).context("an empty line")? {
            ("-", error) => anyhow::bail!("{error}"),
            ("*", count) => left += count.parse::<usize>()?,
            ("$", "-1") => items.push(None),
            ("$", _) => items.push(Some(line(stream).await?)),
            (_, text) => items.push(Some(text.into())),
        }
    }
    Ok(items)
}

async fn redis(stream: &mut Stream, keys: &[String], min_epoch: u64) -> Result<Answer> {
    let keys = keys.join(" numbers:");
    let commands =
        format!("LOCKSTEP MINEPOCH numbers {min_epoch}\r\nMGET numbers:{keys}\r\nLOCKSTEP ORIGIN\r\n");
    stream.write_all(commands.as_bytes()).await?;
    redis_reply(stream).await?;
    let values = redis_reply(stream).await?;
    let origin: Vec<String> = redis_reply(stream).await?.into_iter().flatten().collect();
    let field = |name: &str| &origin.chunks(2).find(|pair| pair[0] == name).unwrap()[1];
    Ok(Answer { version: field("version").parse()?, epoch: field("epoch").parse()?, values })
}
