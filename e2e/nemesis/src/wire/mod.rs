//! The three protocols, with none of the routing client's code. Nothing here retries or times out.
//!
//! Every `port` is a node's gRPC port, on loopback.

mod http;
mod redis;

use lockstep_client::ErrorKind;
use lockstep_format::split_name;
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use lockstep_proto::v1::{BatchGetRequest, pin};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpStream;
use tonic::transport::Channel;
use tonic::{Code, Status};

pub use self::http::{Http, Response};
pub use self::redis::{Redis, Reply};

pub type Grpc = ReadServiceClient<Channel>;
pub type Stream = BufReader<TcpStream>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// An error reply, under the code that gRPC has for it.
    #[error("{0:?}: {1}")]
    Refused(Code, String),
    #[error("the connection failed: {0}")]
    Broken(String),
    #[error("a malformed answer: {0}")]
    Malformed(String),
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Broken(error.to_string())
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        // Only a status that was made on this side has a source.
        match std::error::Error::source(&status) {
            Some(_) => Self::Broken(status.to_string()),
            None => Self::Refused(status.code(), status.message().into()),
        }
    }
}

impl From<lockstep_client::Error> for Failure {
    fn from(error: lockstep_client::Error) -> Self {
        let code = match error.kind() {
            ErrorKind::UnknownStore => Code::NotFound,
            ErrorKind::UnknownVersion => Code::FailedPrecondition,
            ErrorKind::Invalid => Code::InvalidArgument,
            _ => Code::Unavailable,
        };
        Self::Refused(code, error.to_string())
    }
}

/// Takes answers of any size.
pub async fn grpc(port: u16) -> Result<Grpc, Failure> {
    let client = Grpc::connect(format!("http://127.0.0.1:{port}")).await;
    Ok(client.map_err(|error| Failure::Broken(format!("{error:?}")))?.max_decoding_message_size(usize::MAX))
}

async fn connect(port: u16) -> Result<Stream, Failure> {
    let stream = TcpStream::connect(("127.0.0.1", port)).await?;
    stream.set_nodelay(true)?;
    Ok(BufReader::new(stream))
}

async fn line(stream: &mut Stream) -> Result<String, Failure> {
    let mut line = String::new();
    stream.read_line(&mut line).await?;
    line.strip_suffix("\r\n").map(String::from).ok_or_else(|| Failure::Broken("it was closed".into()))
}

fn number<T: std::str::FromStr>(text: &str) -> Result<T, Failure> {
    text.parse().map_err(|_| Failure::Malformed(format!("{text:?} is no number")))
}

/// The version that answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub version: i64,
    pub epoch: u64,
    pub is_unconfirmed: bool,
}

impl From<Option<lockstep_proto::v1::Origin>> for Origin {
    fn from(origin: Option<lockstep_proto::v1::Origin>) -> Self {
        let origin = origin.unwrap_or_default();
        Self { version: origin.version, epoch: origin.epoch, is_unconfirmed: origin.unconfirmed }
    }
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub origin: Origin,
    pub values: Vec<Option<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Grpc,
    Http,
    Redis,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Grpc, Self::Http, Self::Redis];
}

/// For what all three protocols can do.
pub enum Connection {
    Grpc(Grpc),
    Http(Http),
    Redis(Redis),
}

impl Connection {
    pub async fn open(protocol: Protocol, port: u16) -> Result<Self, Failure> {
        Ok(match protocol {
            Protocol::Grpc => Self::Grpc(grpc(port).await?),
            Protocol::Http => Self::Http(Http::open(port).await?),
            Protocol::Redis => Self::Redis(Redis::open(port).await?),
        })
    }

    /// One request for keys whose values are text. A table is `STORE/TABLE`.
    pub async fn batch(&mut self, store: &str, keys: &[String], min_epoch: u64) -> Result<Answer, Failure> {
        match self {
            Self::Grpc(client) => {
                let (keys, pin) = (keys.iter().collect(), Some(pin::To::MinEpoch(min_epoch).into()));
                let request =
                    BatchGetRequest { store: store.into(), keys, pin, transform: None, partial: None };
                let answer = client.batch_get(request).await?.into_inner();
                let values = answer.values.iter().map(|value| value.map(text)).collect();
                Ok(Answer { origin: answer.origin.into(), values })
            }
            Self::Http(http) => {
                let path = format!("{}/batch?min_epoch={min_epoch}", Http::path_of(store));
                http.post(&path, json!({"keys": keys}).to_string().as_bytes()).await?.batch()
            }
            Self::Redis(redis) => {
                let keys: Vec<String> = keys.iter().map(|key| format!("{store}:{key}")).collect();
                let floor = format!("LOCKSTEP MINEPOCH {} {min_epoch}", split_name(store).0);
                let commands = [floor, format!("MGET {}", keys.join(" ")), "LOCKSTEP ORIGIN".into()];
                let replies = redis.pipeline(&commands).await?;
                replies[0].accepted()?;
                let values = replies[1].items()?.iter().map(Reply::value).collect::<Result<_, _>>()?;
                Ok(Answer { origin: replies[2].origin()?, values })
            }
        }
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}
