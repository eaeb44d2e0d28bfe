//! The end of a peer's trunk that answers. A read that has to wait holds up no other.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use futures::FutureExt;
use lockstep_control::trunk::{Frames, MOST_OPEN, put_answer};
use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use prost::Message;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::upload::REQUEST_BYTES;
use super::{Controlled, Stream};
use crate::budget::{Account, Hold};
use crate::read::WAIT_LIMIT;

/// Answers are sent once they reach this size.
const BUFFER_BYTES: usize = 64 << 10;

pub(super) async fn serve(
    control: &Arc<Controlled>,
    mut stream: Stream,
    account: &Arc<Account>,
) -> io::Result<()> {
    let (mut frames, mut slow) = (Frames::default(), JoinSet::new());
    // For each of those, by its number.
    let mut cancellations = HashMap::<u32, CancellationToken>::new();
    let (mut answers, mut hold) = (Vec::new(), account.hold());
    loop {
        tokio::select! {
            biased;
            Some(ended) = slow.join_next() => {
                let (number, ended) = ended?;
                cancellations.remove(&number);
                match ended {
                    Some(Ok((answer, _hold))) => put_answer(&mut answers, number, &answer),
                    // Nobody waits, but the asker needs the number back.
                    _ => put_answer(&mut answers, number, &Err(Status::unavailable("no answer in time"))),
                }
            }
            read = frames.receive(&mut stream), if slow.len() <= MOST_OPEN => account.note_moved(read?),
        }
        while let Some((number, payload)) = frames.take() {
            let request = ReadRequest::decode(payload)?;
            request
                .abandoned
                .iter()
                .filter_map(|it| cancellations.get(it))
                .for_each(CancellationToken::cancel);
            let mut reading = Box::pin(read(control.clone(), request, payload.len(), account.hold()));
            match (&mut reading).now_or_never() {
                Some((answer, _hold)) => put_answer(&mut answers, number, &answer),
                // A task of its own goes on, and frees its disk thread, while this one waits for the peer.
                None => {
                    let cancellation = cancellations.entry(number).or_default().clone();
                    let reading = cancellation.run_until_cancelled_owned(timeout(WAIT_LIMIT, reading));
                    slow.spawn(reading.map(move |ended| (number, ended)));
                }
            }
            if answers.len() >= BUFFER_BYTES {
                send(&mut stream, &mut answers, &mut hold).await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        send(&mut stream, &mut answers, &mut hold).await?;
    }
}

async fn read(
    control: Arc<Controlled>,
    request: ReadRequest,
    request_bytes: usize,
    mut hold: Hold,
) -> (Result<ReadResponse, Status>, Hold) {
    let reading = async {
        hold.grow_to(REQUEST_BYTES / 2 + 2 * request_bytes).await?;
        control.read_own(request, &mut hold).await
    };
    (reading.await, hold)
}

async fn send(stream: &mut Stream, answers: &mut Vec<u8>, hold: &mut Hold) -> io::Result<()> {
    if answers.is_empty() {
        return Ok(());
    }
    hold.set(answers.len());
    hold.wait_for_peer();
    stream.write_all(answers).await?;
    stream.flush().await?;
    hold.account().note_moved(answers.len());
    answers.clear();
    answers.shrink_to(2 * BUFFER_BYTES);
    hold.set(0);
    hold.wait_for_node();
    Ok(())
}
