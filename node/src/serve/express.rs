//! The node's end of an [express connection](lockstep_proto::express).

use std::io::{self, IoSlice};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use lockstep_proto::express::{GREETING, HEARTBEAT, Head, LONGEST_IDLE, MOST_ASKED_BYTES, WORKING, frame};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::task::coop::unconstrained;
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::framing::Reply;
use super::upload::REQUEST_BYTES;
use super::{Routes, Stream};
use crate::budget::{Account, Budget, Hold};
use crate::tokens::Token;

const BUFFER_BYTES: usize = 8 << 10;
/// How soon an idle connection gives way to others.
const IDLE_STEP: Duration = Duration::from_secs(1);

/// Waits for the client's first byte, and leaves it unread.
pub(super) async fn is_asked_for(stream: &mut Stream) -> io::Result<bool> {
    Ok(match stream {
        Either::Left(socket) => {
            let mut first = [0];
            socket.peek(&mut first).await?;
            first == [GREETING]
        }
        Either::Right(tls) => tls.fill_buf().await?.first() == Some(&GREETING),
    })
}

/// It simply closes where it cannot go on. The client then makes a call, and hears the reason.
pub(super) async fn serve(
    routes: &Routes,
    budget: &Budget,
    stream: Stream,
    account: &Arc<Account>,
    closing: CancellationToken,
) -> io::Result<()> {
    let mut link = Link { stream: BufReader::with_capacity(BUFFER_BYTES, stream), account };
    let token = Token::from_header(Some(&link.receive(&mut account.hold()).await?.1));
    if budget.is_crowded() {
        return Ok(());
    }
    let _counted = budget.express.clone();
    // With a hold, a client that does not read it is shed.
    let small = |kind, payload: &[u8]| Reply::from(account.hold().into_outgoing(frame(kind, payload).into()));
    link.send(small(GREETING, &[])).await?;
    let (mut closing, mut idle) = (pin!(closing.cancelled()), Duration::ZERO);
    while !budget.is_crowded() && idle < LONGEST_IDLE {
        let more = tokio::select! {
            biased;
            () = &mut closing => break,
            more = timeout(IDLE_STEP, link.stream.fill_buf()) => more,
        };
        let Ok(more) = more else {
            idle += IDLE_STEP;
            continue;
        };
        if more?.is_empty() {
            break;
        }
        idle = Duration::ZERO;
        let mut hold = account.hold();
        let (method, message) = link.receive(&mut hold).await?;
        let mut answering = pin!(routes.answer_express(method, message, token, hold));
        let reply = loop {
            tokio::select! {
                biased;
                answer = &mut answering => {
                    break answer.unwrap_or_else(|status| small(status.code() as u8, status.message().as_bytes()));
                }
                // The work beside this may use up the task's budget at every turn.
                _ = unconstrained(link.stream.fill_buf()) => return Ok(()),
                () = unconstrained(sleep(HEARTBEAT)) => {
                    // Waiting would leave the read unpolled, with its turn and its memory.
                    let sent = unconstrained(link.send(small(WORKING, &[]))).now_or_never();
                    sent.ok_or(io::ErrorKind::WouldBlock)??;
                }
            }
        };
        link.send(reply).await?;
    }
    Ok(())
}

struct Link<'a> {
    stream: BufReader<Stream>,
    account: &'a Arc<Account>,
}

impl Link<'_> {
    /// A frame's kind and payload. The hold counts the payload twice, since the caller has yet to decode it.
    async fn receive(&mut self, hold: &mut Hold) -> io::Result<(u8, Vec<u8>)> {
        hold.wait_for_peer();
        hold.try_grow_to(REQUEST_BYTES).map_err(io::Error::other)?;
        let mut head = [0; Head::BYTES];
        self.stream.read_exact(&mut head).await?;
        let (Head { kind, length }, mut payload) = (Head::parse(head), Vec::new());
        if length > MOST_ASKED_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a frame is too large"));
        }
        while payload.len() < length {
            // Memory is taken as bytes arrive, and not for what a head only promises.
            let more = (length - payload.len()).min(payload.len().max(2 * BUFFER_BYTES));
            // Waiting for it would look like a dead connection. The call will wait.
            hold.try_grow_to(REQUEST_BYTES + 2 * (payload.len() + more)).map_err(io::Error::other)?;
            let start = payload.len();
            payload.reserve_exact(more);
            payload.resize(start + more, 0);
            self.account.note_moved(self.stream.read_exact(&mut payload[start..]).await?);
        }
        hold.wait_for_node();
        Ok((kind, payload))
    }

    async fn send(&mut self, reply: Reply) -> io::Result<()> {
        let mut pieces: Vec<_> = reply.pieces().map(|piece| IoSlice::new(piece)).collect();
        let mut unsent = &mut pieces[..];
        loop {
            let written = match &*unsent {
                [] => return self.stream.flush().await,
                // The vectored call costs the kernel more.
                [only] => self.stream.write(only).await?,
                several => self.stream.write_vectored(several).await?,
            };
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.account.note_moved(written);
            IoSlice::advance_slices(&mut unsent, written);
        }
    }
}
