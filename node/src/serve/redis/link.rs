//! A Redis connection's bytes, both ways.

use std::io;
use std::sync::Arc;

use futures::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::departure::Departure;
use super::{KEPT_BYTES, Stream};
use crate::budget::Hold;

const READ_AHEAD_BYTES: usize = 64 << 10;
/// Some clients send a whole pipeline before they read a reply, and would wait for ever for a node that
/// reads nothing while it writes.
const MOST_UNREAD_BYTES: usize = 32 << 20;

pub struct Link {
    stream: Stream,
    pub departure: Arc<Departure>,
    /// What arrived while replies were waiting to leave.
    ahead: Vec<u8>,
    hold: Hold,
    /// The last read filled its buffer, so more is likely to be there.
    is_behind: bool,
}

impl Link {
    pub fn new(stream: Stream, hold: Hold) -> Self {
        Self { departure: Departure::of(&stream).into(), stream, ahead: Vec::new(), hold, is_behind: false }
    }

    /// Adds to `input`, and gives how much: 0 once the client has closed.
    pub async fn receive(&mut self, input: &mut Vec<u8>) -> io::Result<usize> {
        let mut read = self.ahead.len();
        if read > 0 {
            self.ahead.splice(0..0, input.drain(..));
            *input = std::mem::take(&mut self.ahead);
            self.hold.set(0);
            return Ok(read);
        }
        let usual_bytes = KEPT_BYTES.saturating_sub(input.len()).max(512);
        input.reserve(if self.is_behind { READ_AHEAD_BYTES } else { usual_bytes });
        read = self.stream.read_buf(input).await?;
        self.is_behind = input.len() == input.capacity();
        self.hold.account().note_moved(read);
        Ok(read)
    }

    /// Writes all replies. If the client is not reading yet, takes more of its pipeline meanwhile.
    pub async fn send(&mut self, mut replies: &[u8]) -> io::Result<()> {
        let Self { stream, departure, ahead, hold, .. } = self;
        if !replies.is_empty() {
            departure.note_progress();
        }
        let at_once = async {
            // Not `write_all_buf`, whose vectored call costs the kernel more.
            while !replies.is_empty()
                && let written @ 1.. = stream.write(replies).await?
            {
                replies = &replies[written..];
            }
            stream.flush().await
        };
        if let Some(flushed) = at_once.now_or_never().filter(|flushed| flushed.is_err() || replies.is_empty())
        {
            return flushed;
        }
        let account = hold.account().clone();
        hold.set(ahead.len() + READ_AHEAD_BYTES);
        hold.wait_for_peer();
        let (mut incoming, mut outgoing) = tokio::io::split(stream);
        let write = async {
            while !replies.is_empty() {
                match outgoing.write_buf(&mut replies).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    written => account.note_moved(written),
                }
                departure.note_progress();
            }
            outgoing.flush().await
        };
        let read = async {
            while ahead.len() < MOST_UNREAD_BYTES && hold.try_grow_to(ahead.len() + READ_AHEAD_BYTES).is_ok()
            {
                ahead.reserve(READ_AHEAD_BYTES);
                let mut piece = (&mut incoming).take(READ_AHEAD_BYTES as u64);
                let Ok(read @ 1..) = piece.read_buf(ahead).await else { break };
                account.note_moved(read);
            }
            std::future::pending().await
        };
        let written = tokio::select! {
            written = write => written,
            never = read => never,
        };
        ahead.shrink_to_fit();
        hold.set(ahead.len());
        hold.wait_for_node();
        written
    }

    pub async fn close(&mut self) -> io::Result<()> {
        self.stream.shutdown().await
    }
}
