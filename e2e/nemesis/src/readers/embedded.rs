//! A process that embeds stores and judges its own answers. It prints what only the round can judge.

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use lockstep_client::Client;
use lockstep_embedded::Embed;
use tokio::task::JoinSet;

use super::client::embedded::ask;
use super::request::{Command, Request};
use crate::data::Store;
use crate::findings::Kind;
use crate::rules::answers::{Context, judge, judge_failure};

/// Starts a line with a [`Kind`] and words.
pub const FOUND: &str = "found: ";
/// Starts a line with a store's number, a version, an epoch, and whether the copy answered.
pub const READ: &str = "read: ";

pub fn stores() -> impl Iterator<Item = Store> {
    Store::all().take(10)
}

/// Never ends.
pub fn read_embedded(folder: &Path, addresses: &str) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let client = Client::builder(addresses).timeout(Duration::from_secs(2)).connect_lazily().unwrap();
        let folder_of = |store: Store| folder.join(store.to_string());
        let embed = |store: Store| client.store(&store.to_string()).embed(folder_of(store)).unwrap();
        JoinSet::from_iter(stores().map(|store| keep_reading(store, embed(store)))).join_all().await;
    });
}

async fn keep_reading(store: Store, local: lockstep_embedded::EmbeddedStore) {
    let (mut random, commands, mut last) = (Rng::new(), Command::all(None), (0, false));
    let context = Context { may_be_gone: true, ..Context::default() };
    loop {
        tokio::time::sleep(Duration::from_millis(random.u64(..200))).await;
        let request = Request::random(commands[random.usize(..commands.len())], store, &mut random);
        let outcome = ask(local.clone(), &request).await;
        let mut findings = Vec::from_iter(match &outcome {
            Ok(seen) => judge(seen, context),
            Err(failure) => judge_failure(failure, context, true),
        });
        if let Some(origin) = outcome.ok().and_then(|seen| seen.origin) {
            let now = (origin.epoch, local.status().is_local);
            findings
                .extend((now.0 < last.0).then(|| (Kind::EpochFell, format!("{origin:?} after {last:?}"))));
            if std::mem::replace(&mut last, now) != now {
                println!("{READ}{} {} {} {}", store.0, origin.version, origin.epoch, now.1);
            }
        }
        for (kind, words) in findings {
            println!("{FOUND}{kind:?} in {:?} of {store}: {words:.500}", request.command);
        }
    }
}
