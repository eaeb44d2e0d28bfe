//! RESP2 and RESP3. A command is a string of words.

use lockstep_control::config::REDIS_PORT_OFFSET;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::Code;

use super::{Failure, Origin, Stream, connect, line, number, text};

pub struct Redis {
    pub stream: Stream,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nil,
    /// A simple or a bulk string.
    Text(String),
    Number(i64),
    Error(String),
    /// Also a map, whose keys and values take turns.
    List(Vec<Reply>),
}

impl Redis {
    pub async fn open(port: u16) -> Result<Self, Failure> {
        Ok(Self { stream: connect(port + REDIS_PORT_OFFSET).await? })
    }

    pub fn encode(commands: &[impl AsRef<str>]) -> Vec<u8> {
        let mut bytes = String::new();
        for command in commands.iter().map(AsRef::as_ref) {
            bytes += &format!("*{}\r\n", command.split(' ').count());
            bytes.extend(command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())));
        }
        bytes.into()
    }

    /// Writes them all at once, and reads nothing.
    pub async fn send(&mut self, commands: &[impl AsRef<str>]) -> Result<(), Failure> {
        Ok(self.stream.write_all(&Self::encode(commands)).await?)
    }

    pub async fn call(&mut self, command: &str) -> Result<Reply, Failure> {
        self.send(&[command]).await?;
        self.receive().await
    }

    /// Sends all, then reads a reply for each, as stock clients do.
    pub async fn pipeline(&mut self, commands: &[impl AsRef<str>]) -> Result<Vec<Reply>, Failure> {
        self.send(commands).await?;
        self.receive_many(commands.len()).await
    }

    pub async fn receive(&mut self) -> Result<Reply, Failure> {
        let head = line(&mut self.stream).await?;
        Ok(match head.split_at_checked(1).unwrap_or_default() {
            ("_", _) | ("$" | "*", "-1") => Reply::Nil,
            ("+", text) => Reply::Text(text.into()),
            ("-", error) => Reply::Error(error.into()),
            (":", digits) => Reply::Number(number(digits)?),
            ("#", flag) => Reply::Number((flag == "t").into()),
            ("*", count) => Reply::List(Box::pin(self.receive_many(number(count)?)).await?),
            ("%", count) => Reply::List(Box::pin(self.receive_many(2 * number::<usize>(count)?)).await?),
            ("$" | "=", length) => {
                let mut bytes = vec![0; number::<usize>(length)? + 2];
                self.stream.read_exact(&mut bytes).await?;
                Reply::Text(text(&bytes[..bytes.len() - 2]))
            }
            _ => return Err(Failure::Malformed(head)),
        })
    }

    async fn receive_many(&mut self, count: usize) -> Result<Vec<Reply>, Failure> {
        let mut replies = Vec::new();
        for _ in 0..count {
            replies.push(self.receive().await?);
        }
        Ok(replies)
    }
}

impl Reply {
    /// Fails for an error. `-ERR` stands for several codes, and becomes `Unknown`.
    pub fn accepted(&self) -> Result<&Self, Failure> {
        let Self::Error(error) = self else { return Ok(self) };
        let code = if error.starts_with("TRYAGAIN") { Code::Unavailable } else { Code::Unknown };
        Err(Failure::Refused(code, error.clone()))
    }

    pub fn value(&self) -> Result<Option<String>, Failure> {
        match self.accepted()? {
            Self::Nil => Ok(None),
            Self::Text(text) => Ok(Some(text.clone())),
            Self::Number(number) => Ok(Some(number.to_string())),
            other => Err(Failure::Malformed(format!("{other:?} is no value"))),
        }
    }

    pub fn items(&self) -> Result<&[Reply], Failure> {
        match self.accepted()? {
            Self::List(items) => Ok(items),
            other => Err(Failure::Malformed(format!("{other:?} is no list"))),
        }
    }

    /// One value of a map; empty if it is not there.
    pub fn field(&self, name: &str) -> Result<String, Failure> {
        let pair = self.items()?.chunks_exact(2).find(|pair| pair[0] == Self::Text(name.into()));
        Ok(pair.map(|pair| pair[1].value()).transpose()?.flatten().unwrap_or_default())
    }

    /// The reply to `LOCKSTEP ORIGIN`.
    pub fn origin(&self) -> Result<Origin, Failure> {
        Ok(Origin {
            version: number(&self.field("version")?)?,
            epoch: number(&self.field("epoch")?)?,
            is_unconfirmed: self.field("unconfirmed")? == "1",
        })
    }
}
