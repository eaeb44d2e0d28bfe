//! Gathers what a connection writes during one turn into one system call.
//!
//! HTTP/2 writes and flushes each frame by itself: twice for a small batch, and every 16 KiB of a large one.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Stream;
use crate::budget::Hold;

const SMALL_BYTES: usize = 16 << 10;
/// Copying this much costs more than a system call.
const UNCOPIED_BYTES: usize = 96 << 10;
const MOST_BYTES: usize = 256 << 10;
const STATUS_LINE: &[u8] = b"HTTP/1.";

/// Flushing and shutting down do nothing: whatever uses this must run within [`Corked::drive`].
#[derive(Clone)]
pub struct Corked(Arc<Mutex<Inner>>);

struct Inner {
    stream: Stream,
    waiting: Vec<u8>,
    sent: usize,
    /// For `waiting`, while the client does not take it.
    hold: Hold,
}

impl Inner {
    /// Sends what waits and then `more`, as far as one call gets. Gives how much of `more` has left.
    fn poll_send_with(&mut self, context: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        let both = [&self.waiting[self.sent..], more].map(io::IoSlice::new);
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, &both))?;
        self.hold.account().note_moved(written);
        let waited = written.min(both[0].len());
        self.sent += waited;
        Poll::Ready(Ok(written - waited))
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.waiting.len() {
            match Pin::new(&mut self.stream).poll_write(context, &self.waiting[self.sent..])? {
                Poll::Ready(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Poll::Ready(written) => {
                    self.sent += written;
                    self.hold.account().note_moved(written);
                }
                Poll::Pending => {
                    self.hold.set(self.waiting.capacity());
                    self.hold.wait_for_peer();
                    return Poll::Pending;
                }
            }
        }
        // An idle connection keeps no buffer.
        (self.waiting, self.sent) = (Vec::new(), 0);
        self.hold.set(0);
        self.hold.wait_for_node();
        Pin::new(&mut self.stream).poll_flush(context)
    }
}

impl Corked {
    pub(super) fn new(stream: Stream, hold: Hold) -> Self {
        Self(Arc::new(Mutex::new(Inner { stream, waiting: Vec::new(), sent: 0, hold })))
    }

    /// Runs `connection`, and sends what it wrote each time that it has no more to do.
    pub async fn drive(&self, connection: impl Future<Output = io::Result<()>>) -> io::Result<()> {
        let mut connection = pin!(connection);
        let turn = |context: &mut Context<'_>| {
            let outcome = connection.as_mut().poll(context);
            if outcome.is_pending() {
                ready!(self.0.lock().poll_send(context))?;
            }
            outcome
        };
        let outcome = poll_fn(turn).await;
        let close = poll_fn(|context| {
            let mut inner = self.0.lock();
            ready!(inner.poll_send(context))?;
            Pin::new(&mut inner.stream).poll_shutdown(context)
        });
        if outcome.is_ok() {
            return close.await;
        }
        // A connection that fails has often written why. Closing it with input unread could lose that.
        let last_words = async {
            close.await?;
            tokio::io::copy(&mut self.clone(), &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(super::REFUSAL_TIME, last_words).await;
        outcome
    }

    /// Replaces the answer without a body that was written last, unless it has begun to leave.
    pub fn replace_last_answer(&self, answer: &[u8]) {
        let Inner { waiting, sent, .. } = &mut *self.0.lock();
        if let Some(start) =
            waiting[*sent..].windows(STATUS_LINE.len()).rposition(|bytes| bytes == STATUS_LINE)
        {
            waiting.splice(*sent + start.., answer.iter().copied());
        }
    }
}

impl AsyncRead for Corked {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (mut inner, before) = (self.0.lock(), buffer.filled().len());
        ready!(Pin::new(&mut inner.stream).poll_read(context, buffer))?;
        inner.hold.account().note_moved(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Corked {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut inner = self.0.lock();
        if bytes.len() >= UNCOPIED_BYTES
            && let Poll::Ready(written @ 1..) = inner.poll_send_with(context, bytes)?
        {
            return Poll::Ready(Ok(written));
        }
        if inner.waiting.len() == MOST_BYTES {
            ready!(inner.poll_send(context))?;
        }
        let waiting = &mut inner.waiting;
        let taken = bytes.len().min(MOST_BYTES - waiting.len());
        // Growing in small steps would copy the same bytes again and again.
        let capacity = if waiting.len() + taken <= SMALL_BYTES { SMALL_BYTES } else { MOST_BYTES };
        waiting.reserve_exact(capacity - waiting.len());
        waiting.extend_from_slice(&bytes[..taken]);
        Poll::Ready(Ok(taken))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
