//! A process that embeds stores and judges its own answers. It prints what only the round can judge.
//!
//! `forking.py` is its counterpart in Python.

use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;
use lockstep_client::Client;
use lockstep_embedded::{CopyStatus, Embed};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tonic::Code;

use super::client::embedded::ask;
use super::client::on_channel;
use super::request::{Command, Request};
use crate::data::{CANARY, Channel, LARGE_KEY, Store};
use crate::findings::Kind;
use crate::rules::answers::{Context, Seen, judge, judge_failure};
use crate::rules::copies::{State, UNKNOWN_STORE};
use crate::wire::Failure;

/// Starts a line with a [`Kind`] and words.
pub const FOUND: &str = "found: ";
/// Starts a line with a JSON list: a store's number and the fields of a [`State`].
pub const STATE: &str = "state: ";
/// Starts a line with a JSON list: a store's number, the version if it is known, a key, and its value in each
/// table that was read with it.
pub const SAW: &str = "saw: ";
/// Starts a line with the store of which a snapshot has read several tables, and judged them.
pub const ACROSS_TABLES: &str = "across tables: ";
/// Starts a line with a child's exit code, which is negative for a signal.
pub const CHILD: &str = "child: ";

pub const FORKING_PY: &str = include_str!("forking.py");

const MOST_PAUSE_MS: u64 = 500;

pub fn stores() -> impl Iterator<Item = Store> {
    Store::all().take(10)
}

/// What the copies of a store follow.
pub fn channel_of(store: Store) -> Channel {
    if matches!(store.0, 3..=5 | 8) { CANARY } else { "" }
}

/// For `forking.py`: each store's number, its channel, and the tables that all of its versions have.
pub fn describe(stores: &[Store]) -> String {
    let describe = |store: &Store| {
        let tables = store.tables().filter(|table| !table.is_optional()).map(|table| table.name);
        json!([store.0, channel_of(*store), Vec::from_iter(tables)])
    };
    Value::from_iter(stores.iter().map(describe)).to_string()
}

/// Never ends.
pub fn read_embedded(folder: &Path, addresses: &str) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let client = Client::builder(addresses).timeout(Duration::from_secs(2)).connect_lazily().unwrap();
        let read = |store: Store| keep_reading(client.clone(), store, folder.join(store.to_string()));
        JoinSet::from_iter(stores().map(read)).join_all().await;
    });
}

async fn keep_reading(client: Client, store: Store, folder: PathBuf) {
    let (mut printer, channel) = (Printer { store, last: None }, channel_of(store));
    // A folder that is full or unwritable may be refused, but not for good.
    let local = loop {
        match on_channel(client.store(&store.to_string()), channel).embed(&folder) {
            Ok(local) => break local,
            Err(error) => {
                printer.print(State { read: Err(error.to_string()), is_local: false, trouble: None })
            }
        }
        sleep(Duration::from_millis(MOST_PAUSE_MS)).await;
    };
    let (mut random, mut commands, mut epoch) = (Rng::new(), Command::all(None).to_vec(), 0);
    commands.retain(|command| !matches!(command, Command::Many | Command::ManyRows));
    let context = Context { channel, may_be_gone: true, ..Context::default() };
    loop {
        sleep(Duration::from_millis(random.u64(..MOST_PAUSE_MS))).await;
        let table = store.random_table(&mut random);
        let request = Request::random(commands[random.usize(..commands.len())], table, &mut random);
        let others = Vec::from_iter(store.tables().filter(|_| random.u8(..3) > 0));
        let mut request = request.across(others, &mut random);
        // Most of the files' bytes are this key's, and so is most of the damage.
        if random.bool() {
            request.keys[0] = LARGE_KEY.into();
        }
        let outcome = ask(local.table(table.name), &request).await;
        if outcome.as_ref().is_ok_and(Seen::is_across_tables) && local.status().is_local {
            println!("{ACROSS_TABLES}{store}");
        }
        let mut findings = Vec::from_iter(match &outcome {
            Ok(seen) => judge(seen, context),
            Err(failure) => judge_failure(failure, context, true),
        });
        let read = match outcome {
            Ok(seen) => seen.origin().map(|origin| Ok((origin.version, origin.epoch))),
            Err(Failure::Refused(Code::NotFound, _))
                if request.parts().iter().any(|it| it.table.is_optional()) =>
            {
                None
            }
            Err(Failure::Refused(Code::NotFound, _)) => Some(Err(UNKNOWN_STORE.into())),
            Err(failure) => Some(Err(failure.to_string())),
        };
        if let Some(Ok((_, now))) = read {
            findings.extend((now < epoch).then(|| (Kind::EpochFell, format!("epoch {now} after {epoch}"))));
            epoch = now;
        }
        if let Some(read) = read {
            let CopyStatus { is_local, trouble, .. } = local.status();
            printer.print(State { read, is_local, trouble });
        }
        for (kind, words) in findings {
            println!("{FOUND}{kind:?} in {:?} of {table}: {words:.500}", request.command);
        }
    }
}

/// Prints a state when it changes.
struct Printer {
    store: Store,
    last: Option<State>,
}

impl Printer {
    fn print(&mut self, state: State) {
        if self.last.as_ref() != Some(&state) {
            println!("{STATE}{}", json!([self.store.0, state.read, state.is_local, state.trouble]));
            self.last = Some(state);
        }
    }
}
