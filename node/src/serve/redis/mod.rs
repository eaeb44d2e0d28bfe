//! The Redis protocol, for code that reads from Redis today.

mod ask;
mod collections;
mod command;
mod departure;
mod glob;
mod handshake;
mod info;
mod link;
mod parse;
mod pending;
mod queue;
mod reply;
mod scan;
mod session;
mod tracking;
mod transaction;
mod versions;

use std::io;
use std::pin::pin;
use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use self::command::Command;
use self::link::Link;
use self::parse::{Malformed, Parser};
use self::session::Session;
use super::Stream;
use crate::budget::{Account, Budget, Hold};
use crate::read::Reader;

/// An idle connection keeps no buffer that is larger.
const KEPT_BYTES: usize = 4 << 10;

pub(super) async fn serve(
    reader: &Reader,
    budget: &Budget,
    mut stream: Stream,
    refusal: Option<Status>,
    account: &Arc<Account>,
    closing: CancellationToken,
) -> io::Result<()> {
    if refusal.is_some() {
        return stream.write_all(b"-ERR max number of clients reached\r\n").await;
    }
    let mut session = Session::new(reader, budget, Link::new(stream, account.hold()), account);
    let (mut parser, mut input, mut hold) = (Parser::default(), Vec::new(), account.hold());
    let mut closing = pin!(closing.cancelled());
    let departure = session.link.departure.clone();
    while !session.is_over {
        departure.note_progress();
        let start = tokio::select! {
            biased;
            taken = answer_all(&mut session, &mut parser, &input, &mut hold) => taken,
            () = departure.wait() => return Ok(()),
        };
        input.drain(..start);
        if input.capacity() > KEPT_BYTES && input.len() < start {
            (input, parser) = (input.clone(), Parser::default());
        }
        hold.set(input.len() + size_of_val(parser.arguments()));
        if !input.is_empty() {
            hold.wait_for_peer();
        }
        if session.is_over {
            break;
        }
        tokio::select! {
            biased;
            read = session.link.receive(&mut input) => session.is_over = read? == 0,
            () = tracking::outdated(&mut session.tracking, &mut session.renamed) => {}
            () = &mut closing => break,
        }
        if let Err(status) = hold.grow_to(input.len() + size_of_val(parser.arguments())).await {
            session.end(&format!("TRYAGAIN {}", status.message())).await;
            session.send().await;
        }
    }
    session.link.close().await
}

/// Answers the whole commands at the start of `input`, and gives their length.
async fn answer_all(session: &mut Session<'_>, parser: &mut Parser, input: &[u8], hold: &mut Hold) -> usize {
    session.follow_naming();
    let mut start = 0;
    while !session.is_over {
        match parser.parse(&input[start..]) {
            Ok(Some(length)) => {
                hold.wait_for_node();
                let command = Command { bytes: &input[start..][..length], arguments: parser.arguments() };
                session.run(command).await;
                session.send_if_due().await;
                start += length;
                session.yield_between_lookups().await;
            }
            Ok(None) => break,
            Err(Malformed(why)) => session.end(&format!("ERR Protocol error: {why}")).await,
        }
    }
    session.answer_pending().await;
    session.tell_of_swaps();
    session.send().await;
    start
}

impl Session<'_> {
    /// Lookups in memory never wait, and would keep the thread from other connections and from the [`departure`].
    #[inline]
    async fn yield_between_lookups(&mut self) {
        if self.asks.len() <= 1 {
            tokio::task::coop::consume_budget().await;
        }
    }
}
