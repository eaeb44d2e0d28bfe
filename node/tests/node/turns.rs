// By path, since neither is part of the crate's interface.
#[path = "../../src/callers/rate.rs"]
mod rate;
#[path = "../../src/callers/turns.rs"]
mod taking;

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;

use self::rate::Rate;
use self::taking::{Company, REQUEST_WORK, TURN_WORK, Turns, work_of_key};

fn at(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

#[test]
fn a_limit_gives_its_rate_and_saves_up_one_second() {
    let rate = Rate::of(100);
    let taken = |now| (0..1000).filter(|_| rate.take(1, at(now))).count();
    assert_eq!([0, 0, 500, 60_000].map(taken), [100, 0, 50, 100]);
    assert_eq!((60_001..=70_000).map(taken).sum::<usize>(), 1000);
}

#[test]
fn a_request_larger_than_the_limit_passes_and_is_owed_until_the_limit_changes() {
    let rate = Rate::of(100);
    assert!(rate.take(1000, at(0)));
    rate.set(100);
    assert_eq!([9_000, 9_001].map(|now| rate.take(1000, at(now))), [false, true]);
    rate.set(200);
    assert!(rate.take(1000, at(9_001)));
    rate.set(0);
    assert!((0..3).all(|_| rate.take(10_000, at(9_001))));
}

#[test]
fn what_was_taken_can_be_corrected_to_what_was_used() {
    let rate = Rate::of(100);
    assert!(rate.take(1000, at(0)));
    rate.correct(1000, 10);
    assert!(rate.take(0, at(0)));
    rate.correct(0, 90);
    assert!(!rate.take(0, at(0)));
}

#[test]
fn a_node_is_shared_for_ten_seconds_after_its_reader_changes() {
    let company = Company::default();
    let reads = [(1, 0), (1, 5), (2, 6), (1, 6), (1, 7), (1, 16), (1, 17), (1, 900), (2, 901)];
    let shared = reads.map(|(reader, second)| company.is_shared(reader, second));
    assert_eq!(shared, [false, false, true, true, true, true, false, false, true]);
}

async fn request(turns: &Turns) {
    if turns.is_over() {
        turns.wait().await;
    }
    turns.spend(REQUEST_WORK + work_of_key(100));
}

/// Counted in requests, on one thread, so the machine's load does not matter.
#[tokio::test]
async fn a_request_that_arrives_during_a_flood_waits_for_one_turn_of_it() {
    const OPEN: usize = 500;
    const ARRIVAL: usize = 1234;
    let (flood, done) = (Arc::new(Turns::new(1)), Arc::new(AtomicUsize::new(0)));
    let (client, socket) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    let (client, mut flooders) = (Arc::new(client), JoinSet::new());
    for _ in 0..OPEN {
        let (flood, done, client) = (flood.clone(), done.clone(), client.clone());
        flooders.spawn(async move {
            for _ in 0..10 {
                request(&flood).await;
                if done.fetch_add(1, SeqCst) + 1 == ARRIVAL {
                    (&*client).write_all(b"?").unwrap();
                }
            }
        });
    }
    // As over gRPC: the connection's task, then the request's, and the connection's again.
    let (mut socket, seen) = (tokio::net::UnixStream::from_std(socket).unwrap(), done.clone());
    let quiet = tokio::spawn(async move {
        socket.read_u8().await.unwrap();
        tokio::spawn(async { request(&Turns::new(1)).await }).await.unwrap();
        seen.load(SeqCst)
    });
    let passed = quiet.await.unwrap() - ARRIVAL;
    assert!(passed <= TURN_WORK / REQUEST_WORK, "{passed} of the flood's requests went first");
    flooders.join_all().await;
    assert_eq!(done.load(SeqCst), 10 * OPEN);
}

#[tokio::test]
async fn a_request_that_is_given_up_leaves_the_line() {
    let turns = Turns::new(1);
    turns.spend(TURN_WORK);
    let mut first = Box::pin(turns.wait());
    assert!(futures::poll!(&mut first).is_pending() && turns.is_over());
    drop(first);
    turns.wait().await;
    assert!(!turns.is_over());
}
