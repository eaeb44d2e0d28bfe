//! Small reads that travel together: at the same moment through one client, or in one Redis pipeline.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use lockstep_client::Client;
use tokio::time::sleep;

use super::client;
use super::request::{Command, Request};
use crate::data::{CANARY, Question, STORES, Shape, Store, Table};
use crate::rules::answers::{Context, Seen, judge, judge_failure};
use crate::scene::Scene;
use crate::wire::{Failure, Redis};

const MOST_PAUSE_MS: u64 = 500;

/// Of a few keys, and mostly of one, with no transform: only reads that are alike are pooled.
pub fn small_request(table: Table, random: &mut Rng) -> Request {
    let (command, count) = if random.u8(..4) > 0 { (Command::Get, 1) } else { (Command::Batch, 3) };
    Request { keys: (0..count).map(|_| table.random_key(random)).collect(), ..Request::new(command, table) }
}

/// Amid the schedule's faults any read may fail, but none may get another's values, table or channel.
pub async fn keep_reading(scene: Arc<Scene>, mut random: Rng) {
    let client = Client::builder(scene.addresses()).timeout(Duration::from_secs(2)).connect_lazily().unwrap();
    loop {
        sleep(Duration::from_millis(random.u64(..MOST_PAUSE_MS))).await;
        let busy = scene.journal.lock().busy.first().copied();
        let store = busy.unwrap_or(Store(random.u8(..STORES)));
        let count = random.usize(2..24);
        let request = |_| {
            let channel = if random.u8(..4) == 0 { CANARY } else { "" };
            Request { channel, ..small_request(store.random_table(&mut random), &mut random) }
        };
        let requests = Vec::from_iter((0..count).map(request));
        join_all(requests.iter().map(|request| read(&scene, &client, request))).await;
    }
}

/// Judges what comes back.
pub async fn read(scene: &Scene, client: &Client, request: &Request) -> Result<(), Failure> {
    let outcome = client::read(client, request).await;
    let context = Context { may_be_gone: scene.may_lack(request.table), ..request.context() };
    let finding = match &outcome {
        Ok(parts) => judge(&parts[0], context),
        Err(failure) => judge_failure(failure, context, false),
    };
    scene.report(|| format!("a pooled {:?} of {}", request.command, request.table), finding);
    outcome.map(drop)
}

/// One command for each request. Judges the values, and says of each command whether it got any.
pub async fn pipeline(
    scene: &Scene,
    port: u16,
    requests: &[Request],
) -> Result<Vec<Result<(), Failure>>, Failure> {
    let line = |Request { command, table, keys, .. }: &Request| {
        let name = if *command == Command::Get { "GET" } else { "MGET" };
        keys.iter().fold(name.to_owned(), |line, key| format!("{line} {table}:{key}"))
    };
    let replies = Redis::open(port).await?.pipeline(&Vec::from_iter(requests.iter().map(line))).await?;
    let outcomes = requests.iter().zip(&replies).map(|(request, reply)| {
        let values =
            if request.command == Command::Get { std::slice::from_ref(reply) } else { reply.items()? };
        let questions = request.keys.iter().map(|key| Question::Value(key.clone(), Shape::Whole));
        let items =
            questions.zip(values).map(|(question, value)| Ok((request.table, question, value.value()?)));
        let seen = Seen {
            store: request.table.store,
            origins: Vec::new(),
            items: items.collect::<Result<_, Failure>>()?,
        };
        let context = Context { is_redis: true, ..Context::default() };
        scene.report(|| format!("{:?} in a pipeline", line(request)), judge(&seen, context));
        Ok(())
    });
    Ok(outcomes.collect())
}
