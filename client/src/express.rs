//! A client's [express connections](lockstep_proto::express) to one node.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use lockstep_proto::express::{GREETING, HEARTBEAT, Head, LONGEST_IDLE, MOST_ASKED_BYTES, WORKING, frame};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tonic::{Code, Request, Status};

use crate::tls::Tls;

/// Further reads at the same time are calls.
const MOST_LINKS: usize = 4;
/// Reads that are further apart gain too little from a connection of their own.
const FREQUENT: Duration = Duration::from_secs(1);
/// Well before the node closes.
const STALE: Duration = LONGEST_IDLE.saturating_sub(Duration::from_secs(5));
const LONGEST_SILENCE: Duration = HEARTBEAT.saturating_mul(8);
/// Each cancelled read costs its connection, and a node that is slow must not get a handshake for each.
const PAUSE_AFTER_OPENING: Duration = Duration::from_secs(1);
/// A proxy or a node of an earlier release will not take one soon either.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(30);
const BUFFER_BYTES: usize = 16 << 10;

pub(crate) struct Express {
    address: String,
    tls: Option<Tls>,
    /// The one that drives the connections.
    runtime: Handle,
    /// Beside this reference, each link holds one.
    links: Arc<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    is_allowed: bool,
    /// With the time of its last answer. The latest is last.
    idle: Vec<(Link, Instant)>,
    /// When a read last found none.
    missed: Option<Instant>,
    /// No other is opened before.
    paused_until: Option<Instant>,
    is_being_swept: bool,
}

impl State {
    fn close_stale(&mut self, now: Instant) {
        self.idle.retain(|(_, answered)| now - *answered < STALE);
    }
}

impl Express {
    pub fn new(address: &str, tls: Option<Tls>, runtime: Handle) -> Arc<Self> {
        Arc::new(Self {
            address: address.into(),
            tls,
            runtime,
            links: Arc::default(),
            state: Mutex::default(),
        })
    }

    /// For an address that a placement names. Others may be those of a proxy, which would log each greeting as a fault.
    pub fn allow(&self) {
        self.state().is_allowed = true;
    }

    /// `None` if the read is to be a call.
    pub async fn ask<A: Message + Default>(
        self: &Arc<Self>,
        method: u8,
        request: &Request<impl Message>,
    ) -> Option<Result<A, Status>> {
        let length = Some(request.get_ref().encoded_len()).filter(|&length| length <= MOST_ASKED_BYTES)?;
        let (mut link, mut asked) = (self.take_link(request)?, Head { kind: method, length }.begin());
        request.get_ref().encode_raw(&mut asked);
        let Ok((code, payload)) = link.exchange(&asked).await else {
            // What broke this one has likely broken the others.
            self.state().idle.clear();
            return None;
        };
        self.state().idle.push((link, Instant::now()));
        Some(match code {
            Code::Ok => A::decode(payload).map_err(|error| Status::internal(error.to_string())),
            _ => Err(Status::new(code, String::from_utf8_lossy(&payload))),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Without one, it may have one opened for later reads.
    fn take_link<M>(self: &Arc<Self>, request: &Request<M>) -> Option<Link> {
        let (now, mut state) = (Instant::now(), self.state());
        state.close_stale(now);
        if let Some((link, _)) = state.idle.pop() {
            return Some(link);
        }
        let is_frequent = state.missed.replace(now).is_some_and(|missed| now - missed < FREQUENT);
        let is_paused = state.paused_until.is_some_and(|end| now < end);
        if state.is_allowed && is_frequent && !is_paused && Arc::strong_count(&self.links) <= MOST_LINKS {
            state.paused_until = Some(now + PAUSE_AFTER_REFUSAL);
            let authorization = request.metadata().get("authorization");
            let greeting = frame(GREETING, authorization.map_or(&[], |header| header.as_bytes()));
            let express = self.clone();
            self.runtime.spawn(async move {
                if let Ok(Ok(link)) = timeout(LONGEST_SILENCE, express.open(&greeting)).await {
                    express.add(link);
                }
            });
        }
        None
    }

    fn add(self: &Arc<Self>, link: Link) {
        let (now, mut state) = (Instant::now(), self.state());
        state.idle.push((link, now));
        state.paused_until = Some(now + PAUSE_AFTER_OPENING);
        if !std::mem::replace(&mut state.is_being_swept, true) {
            self.runtime.spawn(Self::sweep(Arc::downgrade(self)));
        }
    }

    /// For a client that has stopped reading.
    async fn sweep(express: Weak<Self>) {
        loop {
            sleep(STALE / 5).await;
            let Some(express) = express.upgrade() else { return };
            let mut state = express.state();
            state.close_stale(Instant::now());
            state.is_being_swept = Arc::strong_count(&express.links) > 1;
            if !state.is_being_swept {
                return;
            }
        }
    }

    async fn open(&self, greeting: &[u8]) -> io::Result<Link> {
        let socket = TcpStream::connect(&self.address).await?;
        socket.set_nodelay(true)?;
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => Box::new(tls.connect(socket).await?),
            None => Box::new(socket),
        };
        let mut link =
            Link { stream: BufReader::with_capacity(BUFFER_BYTES, stream), _counted: self.links.clone() };
        link.send(greeting).await?;
        let is_taken = link.receive_head().await? == Head { kind: GREETING, length: 0 };
        if is_taken { Ok(link) } else { Err(io::ErrorKind::Unsupported.into()) }
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

struct Link {
    stream: BufReader<Box<dyn Stream>>,
    _counted: Arc<()>,
}

impl Drop for Link {
    /// Closing alone would tell the node nothing while a forked child has a copy of the socket.
    fn drop(&mut self) {
        let _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }
}

impl Link {
    async fn exchange(&mut self, request: &[u8]) -> io::Result<(Code, Bytes)> {
        timeout(LONGEST_SILENCE, self.send(request)).await??;
        let Head { kind, length } = loop {
            match timeout(LONGEST_SILENCE, self.receive_head()).await?? {
                Head { kind: WORKING, .. } => {}
                head => break head,
            }
        };
        let (mut payload, mut rest) = (Vec::with_capacity(length), (&mut self.stream).take(length as u64));
        while payload.len() < length {
            if timeout(LONGEST_SILENCE, rest.read_buf(&mut payload)).await?? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok((Code::from_i32(kind.into()), payload.into()))
    }

    async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.stream.write_all(frame).await?;
        self.stream.flush().await
    }

    async fn receive_head(&mut self) -> io::Result<Head> {
        let mut head = [0; Head::BYTES];
        self.stream.read_exact(&mut head).await?;
        Ok(Head::parse(head))
    }
}
