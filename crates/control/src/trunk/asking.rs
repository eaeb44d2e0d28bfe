//! The end of a trunk that asks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use lockstep_proto::v1::BatchGetRequest;
use parking_lot::Mutex;
use prost::Message;
use rustls::pki_types::ServerName;
use slab::Slab;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tonic::Status;

use super::frame::{Frames, KEPT_BYTES, answer_of, put_request};
use super::{MOST_ANSWER_BYTES, MOST_ASKED_BYTES, MOST_OPEN, PROTOCOL};
use crate::credentials::{Credentials, SERVER_NAME};

const MOST_UNSENT_BYTES: usize = 1 << 20;
const MOST_TURNS: usize = 4;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(250);
/// Sooner than a firewall forgets an idle connection.
const IDLE_TICKS_TO_CLOSE: u32 = 80;
/// With requests open: a slow disk and a dead connection are both quiet, and only the first answers a ping.
const QUIET_TICKS_TO_PING: u32 = 2;
const QUIET_TICKS_TO_GIVE_UP: u32 = 6;

pub(crate) type Answer = oneshot::Receiver<Result<ReadResponse, Status>>;

#[derive(Default)]
pub(crate) struct Trunk {
    state: Mutex<State>,
    has_unsent: Notify,
}

#[derive(Default)]
struct State {
    phase: Phase,
    unsent: Vec<u8>,
    /// By request number. A place is free again only once the peer has answered, even if nobody waits.
    open: Slab<oneshot::Sender<Result<ReadResponse, Status>>>,
    /// Since the last answer, or since a request that ended an idle time.
    quiet_ticks: u32,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Unconnected,
    Connected,
    Over,
}

impl Trunk {
    /// Connects in the background.
    pub fn open(address: String, credentials: Credentials) -> Arc<Self> {
        let trunk = Arc::<Self>::default();
        let running = trunk.clone();
        tokio::spawn(async move {
            let outcome = running.run(&address, &credentials).await;
            *running.state.lock() = State::default();
            if let Err(error) = outcome {
                tracing::debug!(address, %error, "a trunk failed");
                sleep(PAUSE_AFTER_FAILURE).await;
            }
            running.state.lock().phase = Phase::Over;
        });
        trunk
    }

    /// Whether it is time for a new one.
    pub fn is_over(&self) -> bool {
        self.state.lock().phase == Phase::Over
    }

    /// `None` if it cannot take the request now. The answer is dropped if the connection breaks or falls silent.
    pub fn ask(&self, request: &ReadRequest) -> Option<Answer> {
        let BatchGetRequest { keys, transform, .. } = request.batch.as_ref()?;
        let asked_bytes = keys.total_bytes() + transform.as_ref().map_or(0, Message::encoded_len);
        let is_small =
            asked_bytes <= MOST_ASKED_BYTES && request.max_answer_bytes <= MOST_ANSWER_BYTES as u64;
        let state = &mut *self.state.lock();
        let is_full = state.open.len() >= MOST_OPEN || state.unsent.len() >= MOST_UNSENT_BYTES;
        (is_small && state.phase == Phase::Connected && !is_full).then(|| self.enqueue(state, request))
    }

    fn enqueue(&self, state: &mut State, request: &ReadRequest) -> Answer {
        if state.open.is_empty() {
            state.quiet_ticks = 0;
        }
        if state.unsent.is_empty() {
            self.has_unsent.notify_one();
        }
        let (sender, answer) = oneshot::channel();
        put_request(&mut state.unsent, state.open.insert(sender) as u32, request);
        answer
    }

    async fn run(&self, address: &str, credentials: &Credentials) -> io::Result<()> {
        let stream = timeout(CONNECT_TIMEOUT, connect(address, credentials)).await??;
        self.state.lock().phase = Phase::Connected;
        let (incoming, outgoing) = tokio::io::split(stream);
        tokio::select! {
            biased;
            outcome = self.receive(incoming) => outcome,
            outcome = self.send(outgoing) => outcome,
            outcome = self.until_quiet() => outcome,
        }
    }

    async fn send(&self, mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut sending = Vec::new();
        loop {
            self.has_unsent.notified().await;
            self.gather().await;
            std::mem::swap(&mut sending, &mut self.state.lock().unsent);
            stream.write_all(&sending).await?;
            stream.flush().await?;
            sending.clear();
            sending.shrink_to(KEPT_BYTES);
        }
    }

    /// Gives every connection that has input its turn, for as long as that brings more. An idle node waits for nothing.
    async fn gather(&self) {
        let mut unsent_bytes = 0;
        for _ in 0..MOST_TURNS {
            tokio::task::yield_now().await;
            if std::mem::replace(&mut unsent_bytes, self.state.lock().unsent.len()) == unsent_bytes {
                break;
            }
        }
    }

    async fn receive(&self, mut stream: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut frames = Frames::default();
        loop {
            frames.receive(&mut stream).await?;
            self.state.lock().quiet_ticks = 0;
            while let Some((number, payload)) = frames.take() {
                let asker = self.state.lock().open.try_remove(number as usize);
                let _ = asker.ok_or(io::ErrorKind::InvalidData)?.send(answer_of(payload));
            }
        }
    }

    /// Also tells the peer of the requests whose readers have left.
    async fn until_quiet(&self) -> io::Result<()> {
        loop {
            sleep(TICK).await;
            let state = &mut *self.state.lock();
            state.quiet_ticks += 1;
            let abandoned = state.open.iter().filter(|(_, asker)| asker.is_closed());
            let abandoned: Vec<_> = abandoned.map(|(number, _)| number as u32).collect();
            match (state.open.is_empty(), state.quiet_ticks) {
                (true, IDLE_TICKS_TO_CLOSE..) => return Ok(()),
                (false, QUIET_TICKS_TO_GIVE_UP..) => return Err(io::ErrorKind::TimedOut.into()),
                // A ping: every node refuses at once what is meant for another.
                (false, ticks) if ticks == QUIET_TICKS_TO_PING || !abandoned.is_empty() => {
                    drop(
                        self.enqueue(state, &ReadRequest { node: u32::MAX, abandoned, ..Default::default() }),
                    );
                }
                _ => {}
            }
        }
    }
}

async fn connect(address: &str, credentials: &Credentials) -> io::Result<TlsStream<TcpStream>> {
    let mut config = credentials.client_config().map_err(|error| io::Error::other(error.to_string()))?;
    config.alpn_protocols = vec![PROTOCOL.into()];
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
    TlsConnector::from(Arc::new(config)).connect(name, socket).await
}
