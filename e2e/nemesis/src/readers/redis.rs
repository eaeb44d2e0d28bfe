//! A request in the Redis protocol.

use fastrand::Rng;
use lockstep_format::split_name;

use super::request::{Command, Request};
use crate::data::{Question, Shape, Store, Table};
use crate::rules::answers::Seen;
use crate::wire::{Failure, Redis, Reply};

/// A command, and what each item of its reply answers.
type Asked = (String, Vec<(Table, Question)>);

pub async fn read(redis: &mut Redis, request: &Request, random: &mut Rng) -> Result<Vec<Seen>, Failure> {
    let (store, asked) = (request.table.store, commands(request, random));
    let is_transaction = request.command == Command::Transaction;
    let channel = Some(request.channel).filter(|channel| !channel.is_empty());
    let mut lines = Vec::from_iter(channel.map(|channel| format!("LOCKSTEP CHANNEL {channel}")));
    lines.extend(request.version().map(|version| format!("LOCKSTEP PIN {store} {version}")));
    lines.extend(
        (request.min_epoch() > 0).then(|| format!("LOCKSTEP MINEPOCH {store} {}", request.min_epoch())),
    );
    let first = lines.len();
    lines.extend(is_transaction.then(|| "MULTI".into()));
    lines.extend(asked.iter().map(|(line, _)| line.clone()));
    lines.extend(is_transaction.then(|| "EXEC".into()));
    let end = lines.len();
    lines.push("LOCKSTEP ORIGIN".into());
    lines.extend(request.version().map(|_| format!("LOCKSTEP UNPIN {store}")));
    lines.extend(channel.map(|_| "LOCKSTEP CHANNEL".into()));

    let all = redis.pipeline(&lines).await?;
    all.iter().try_for_each(|reply| reply.accepted().map(drop))?;
    let replies = if is_transaction { all[end - 1].items()? } else { &all[first..end] };
    let mut parts = match_up(asked, replies, request.command == Command::Pipeline)?;
    let named = all[end].field("store")?;
    if let Some(last) = parts.iter_mut().rev().find(|part| part.store.to_string() == split_name(&named).0) {
        last.origins.push(all[end].origin()?);
    }
    Ok(parts)
}

fn commands(request: &Request, random: &mut Rng) -> Vec<Asked> {
    let keys_of = |Request { table, keys, .. }| Vec::from_iter(keys.into_iter().map(|key| (table, key)));
    let by_table = Vec::from_iter(request.parts().into_iter().map(keys_of));
    match request.command {
        Command::Pipeline | Command::Transaction => {
            let kinds =
                [Command::Get, Command::Get, Command::Get, Command::Batch, Command::Exists, Command::Strlen];
            let run = |keys: &[(Table, String)]| match kinds[random.usize(..kinds.len())] {
                Command::Get => keys.chunks(1).map(|key| ask(Command::Get, key)).collect(),
                kind => vec![ask(kind, keys)],
            };
            by_table.iter().flat_map(|keys| keys.chunks(keys.len().div_ceil(3))).flat_map(run).collect()
        }
        Command::SplitBatch => {
            let mut keys = by_table.concat();
            random.shuffle(&mut keys);
            vec![ask(Command::Batch, &keys)]
        }
        command => vec![ask(command, &by_table[0])],
    }
}

fn ask(command: Command, keys: &[(Table, String)]) -> Asked {
    let name = |(table, key): &(Table, String)| match table.store == Store::DEFAULT && !key.contains(':') {
        true => key.clone(),
        false => format!("{table}:{key}"),
    };
    let value = |(table, key): &(Table, String)| (*table, Question::Value(key.clone(), Shape::Whole));
    let (first @ (table, key), names) = (&keys[0], keys.iter().map(name).collect::<Vec<_>>().join(" "));
    match command {
        Command::Get => (format!("GET {}", name(first)), vec![value(first)]),
        Command::Batch => (format!("MGET {names}"), keys.iter().map(value).collect()),
        Command::Strlen => (format!("STRLEN {}", name(first)), vec![(*table, Question::Length(key.clone()))]),
        Command::Exists => {
            let question = Question::Exist(keys.iter().map(|(_, key)| key.clone()).collect());
            (format!("EXISTS {names}"), vec![(*table, question)])
        }
        command => unreachable!("Redis has no {command:?}"),
    }
}

/// One part for each store, or in a pipeline for each command.
fn match_up(asked: Vec<Asked>, replies: &[Reply], is_pipeline: bool) -> Result<Vec<Seen>, Failure> {
    let miscounted = |replies: &[Reply], count| match replies.len() == count {
        true => Ok(()),
        false => Err(Failure::Malformed(format!("{} replies instead of {count}", replies.len()))),
    };
    miscounted(replies, asked.len())?;
    let mut parts: Vec<Seen> = Vec::new();
    for ((line, questions), reply) in asked.into_iter().zip(replies) {
        let items = if line.starts_with("MGET") { reply.items()? } else { std::slice::from_ref(reply) };
        miscounted(items, questions.len())?;
        let start = if is_pipeline { parts.len() } else { 0 };
        for ((table, question), item) in questions.into_iter().zip(items) {
            let (store, item) = (table.store, (table, question, item.value()?));
            match parts[start..].iter_mut().find(|part| part.store == store) {
                Some(part) => part.items.push(item),
                None => parts.push(Seen { store, origins: Vec::new(), items: vec![item] }),
            }
        }
    }
    Ok(parts)
}
