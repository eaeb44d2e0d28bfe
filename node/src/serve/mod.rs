//! The four ports: accepting, TLS, limits, and closing gracefully.

mod arrow;
mod control;
mod cork;
mod express;
mod framing;
mod grpc;
mod http;
mod page;
mod redis;
mod scrape;
mod trunk;
mod upload;

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use lockstep_control::config::{CONTROL_PORT_OFFSET, HTTP_PORT_OFFSET, REDIS_PORT_OFFSET};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::Status;

pub use self::control::Controlled;
pub use self::grpc::Routes;
pub use self::http::Site;
use crate::budget::{Account, Budget};
use crate::read::Reader;
use crate::settings::Settings;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const KEEPALIVE: Duration = Duration::from_secs(30);
/// How long a connection past the limit stays open to be told so.
const REFUSAL_TIME: Duration = Duration::from_secs(1);
const STREAMS_PER_CONNECTION: u32 = 1024;
/// What a client can send before the node has begun to count it.
const UNREAD_BYTES: usize = 128 << 10;
const TLS_HANDSHAKE_BYTE: u8 = 0x16;
const WRONG_PORT: &str = "this is the HTTP port; gRPC is on the port before it, usually 7400";

type Stream = Either<TcpStream, Box<tokio_rustls::server::TlsStream<TcpStream>>>;
type Request = hyper::Request<Incoming>;
type Response = hyper::Response<tonic::body::Body>;
type Answer = BoxFuture<'static, Result<Response, Infallible>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Port {
    Grpc,
    Http,
    Redis,
    Control,
}

pub struct Ports {
    pub grpc: Routes,
    pub http: Arc<Site>,
    pub redis: Arc<Reader>,
    pub control: Arc<Controlled>,
    pub settings: Arc<Settings>,
    pub budget: Arc<Budget>,
    /// Connections finish what they have begun, and close.
    pub closing: CancellationToken,
    pub connections: TaskTracker,
}

/// The error names the address that cannot be listened on.
pub fn listen(
    ports: Ports,
    host: IpAddr,
    base: u16,
    tasks: &mut JoinSet<()>,
) -> Result<(), (SocketAddr, io::Error)> {
    let ports = Arc::new(ports);
    let offsets = [
        (Port::Control, CONTROL_PORT_OFFSET),
        (Port::Grpc, 0),
        (Port::Redis, REDIS_PORT_OFFSET),
        (Port::Http, HTTP_PORT_OFFSET),
    ];
    for (port, offset) in offsets {
        let address = SocketAddr::new(host, base + offset);
        let listener = bind(address).map_err(|cause| (address, cause))?;
        tasks.spawn(accept(ports.clone(), port, listener));
    }
    Ok(())
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted connections inherit it, so that a client that vanished gives its place back.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(1024)
}

async fn accept(ports: Arc<Ports>, port: Port, listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => {
                let served = connection(ports.clone(), port, socket);
                ports.connections.spawn(async move {
                    if let Err(error) = served.await {
                        tracing::debug!(%error, "a connection failed");
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn connection(ports: Arc<Ports>, port: Port, socket: TcpStream) -> io::Result<()> {
    let mut entry = ports.budget.open();
    let refusal = if port == Port::Control { None } else { entry.take_seat().err() };
    let served = serve(ports.clone(), port, socket, refusal, &entry.account);
    entry.account.shed.run_until_cancelled(served).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
}

async fn serve(
    ports: Arc<Ports>,
    port: Port,
    socket: TcpStream,
    mut refusal: Option<Status>,
    account: &Arc<Account>,
) -> io::Result<()> {
    let settings = &ports.settings;
    socket.set_nodelay(true)?;
    let is_past_limit = refusal.is_some();
    let mut tls = if port == Port::Control { settings.control_tls.get() } else { settings.client_tls.get() };
    let allows_plaintext = port != Port::Control && settings.config().allows_plaintext;
    // Probes and scrapes stay plain.
    if tls.is_some() && (allows_plaintext || port == Port::Http) {
        let (mut first, closing) = ([0], ports.closing.child_token());
        // A pool may open a Redis connection long before it says anything.
        let patience = if port == Port::Redis && !is_past_limit { Duration::MAX } else { HANDSHAKE_TIMEOUT };
        let peeked = closing.run_until_cancelled(timeout(patience, socket.peek(&mut first))).await;
        peeked.ok_or(io::ErrorKind::Interrupted)???;
        if first != [TLS_HANDSHAKE_BYTE] {
            tls = None;
            if !allows_plaintext {
                refusal = Some(Status::permission_denied("this cluster serves reads over https only"));
            }
        }
    }
    let mut stream: Stream = match tls {
        Some(tls) => {
            Either::Right(Box::new(timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(tls).accept(socket)).await??))
        }
        None => Either::Left(socket),
    };
    if let Either::Right(tls) = &stream
        && tls.get_ref().1.alpn_protocol() == Some(lockstep_control::trunk::PROTOCOL)
    {
        // The peer asks again for what is still open.
        let served = Box::pin(trunk::serve(&ports.control, stream, account));
        return ports.closing.child_token().run_until_cancelled(served).await.unwrap_or(Ok(()));
    }
    if port == Port::Redis {
        let closing = ports.closing.child_token();
        return redis::serve(&ports.redis, &ports.budget, stream, refusal, account, closing).await;
    }
    if port == Port::Grpc && refusal.is_none() {
        let closing = ports.closing.child_token();
        match closing.run_until_cancelled(express::is_asked_for(&mut stream)).await.transpose()? {
            Some(true) => {
                return Box::pin(express::serve(&ports.grpc, &ports.budget, stream, account, closing)).await;
            }
            Some(false) => {}
            None => return Ok(()),
        }
    }
    let served = serve_http(ports, port, stream, refusal, account.clone());
    if is_past_limit { timeout(REFUSAL_TIME, served).await? } else { served.await }
}

/// gRPC is HTTP too. With a `refusal`, only health and metrics are answered.
async fn serve_http(
    ports: Arc<Ports>,
    port: Port,
    stream: Stream,
    refusal: Option<Status>,
    account: Arc<Account>,
) -> io::Result<()> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(UNREAD_BYTES)
        // Otherwise hyper copies each answer into a buffer of its own, which no budget sees.
        .writev(true);
    if port != Port::Control {
        builder.http2().initial_connection_window_size(UNREAD_BYTES as u32);
    }
    builder
        .http2()
        .timer(TokioTimer::new())
        .auto_date_header(port == Port::Http)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        // Hedging cancels requests, also the many that queued up while this node was frozen.
        .max_pending_accept_reset_streams(STREAMS_PER_CONNECTION as usize)
        .keep_alive_interval(KEEPALIVE);
    let builder = if port == Port::Http { builder } else { builder.http2_only() };
    let closing = ports.closing.child_token();
    let stream = cork::Corked::new(stream, account.hold());
    let service = hyper::service::service_fn(move |request: Request| -> Answer {
        match port {
            Port::Control => ports.control.clone().answer(request, account.hold()),
            Port::Grpc => ports.grpc.answer(request, refusal.as_ref(), account.hold()),
            _ if is_grpc(&request) => framing::grpc_refusal(Status::invalid_argument(WRONG_PORT)),
            _ => Box::pin(http::answer(ports.http.clone(), request, refusal.clone(), account.hold())),
        }
    });
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream.clone()), service));
    let served = async {
        tokio::select! {
            biased;
            outcome = &mut connection => outcome,
            () = closing.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
        .inspect_err(|error| {
            if error.downcast_ref().is_some_and(hyper::Error::is_parse_too_large) {
                stream.replace_last_answer(&http::too_long());
            }
        })
        .map_err(io::Error::other)
    };
    stream.drive(served).await
}

fn is_grpc(request: &Request) -> bool {
    let content_type = request.headers().get(hyper::header::CONTENT_TYPE);
    request.uri().path().starts_with("/lockstep.")
        && content_type.is_some_and(|name| name.as_bytes().starts_with(b"application/grpc"))
}
