//! An embedded store, through its public handles, against LMDB.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use lockstep_client::Client;
use lockstep_embedded::{Embed, EmbeddedStore};
use serde_json::json;

use crate::data::{Key, Pattern, SMALL_VALUES, TENTH, key};
use crate::machine::{self, BOTH_CORES, Scratch, block_on, seconds, wait_for};
use crate::nodes::{Nodes, STORE};
use crate::peers::lmdb;
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::{Runs, contest, undisturbed};

const LOOKUPS: usize = 1_000_000;
const TIME_TO_COPY: Duration = Duration::from_secs(5);

pub fn run() -> Result<Vec<Row>> {
    let nodes = Nodes::start(1, BOTH_CORES, json!({"copyBytesPerSecond": 0}))?;
    let versions = [TENTH.version(0)?, TENTH.version(1)?];
    nodes.serve(1, &versions[0])?;
    nodes.apply_all([(&"large".to_owned(), &SMALL_VALUES.version(0)?)].into_iter())?;
    wait_for("the large store", || nodes.serves("large", 1))?;
    let (address, folder) = (format!("127.0.0.1:{}", nodes.port), Scratch::new("copies")?);

    let runtime = tokio::runtime::Runtime::new()?;
    let embed = async || {
        let local = Client::connect(&address).await?.store(STORE).embed(folder.0.join("small"))?;
        local.wait_until_local(Duration::from_secs(60)).await.map(|()| local)
    };
    // The second hears of a swap through the folder, as most processes do.
    let (_keeper, local) = (runtime.block_on(embed())?, runtime.block_on(embed())?);
    let (environment, table) = lmdb::open(TENTH)?;
    let (transaction, mut random) = (environment.read_txn()?, fastrand::Rng::with_seed(1));
    let in_lmdb = |key: &Key| TENTH.check(key, table.get(&transaction, key)?.map(Vec::from).as_deref());
    let all: Vec<Key> = (0..TENTH.records).map(key).collect();
    all.iter().try_for_each(in_lmdb).and_then(|()| read(&local, &all))?;
    let [one, two, theirs] = contest(7, |contender| {
        let [keys, others] = [(); 2].map(|()| Pattern::Uniform.keys(TENTH, LOOKUPS, &mut random));
        let seconds = seconds(|| match contender {
            0 => read(&local, &keys),
            1 => std::thread::scope(|scope| {
                let other = scope.spawn(|| read(&local, &others));
                read(&local, &keys).and(other.join().expect("a reader panicked"))
            }),
            _ => keys.iter().try_for_each(in_lmdb),
        });
        Ok(seconds? * 1e9 / LOOKUPS as f64)
    })?;

    let mut script = machine::script("copies.py")?;
    script.arg(address).arg(&folder.0).arg(environment.path());
    let ([get, lmdb_get, batch, lmdb_batch], mebibytes): ([Runs; 4], f64) =
        undisturbed(|| Ok(serde_json::from_str(&machine::run(&mut script)?)?))?;
    let lmdb_best = if lmdb_batch.median() < lmdb_get.median() { &lmdb_batch } else { &lmdb_get };

    let slowest = slowest_swap(&nodes, &local, &versions)?;

    let row = |what: &str, times, least| {
        Row::of_times(format!("embedded {what}, {}", TENTH.name), times, "ns", Some(least))
    };
    let each_of_two = Runs(two.0.iter().map(|time| time / 2.0).collect());
    let memory = format!("a Python reader's own memory while it copies and reads {}", SMALL_VALUES.name);
    Ok(vec![
        row("get in Python against lmdb", [&get, &lmdb_get], 1.5),
        row("batch of 1,000 in Python against lmdb", [&batch, lmdb_best], 4.0),
        row("get in Rust against LMDB", [&one, &theirs], 2.5),
        Row { is_lead: false, ..row("gets of two threads against one", [&each_of_two, &one], 1.8) },
        Row::new(memory, "with the interpreter".into(), mebibytes, " MiB", AtMost(32.0)),
        Row::new(
            "embedded: from a held version's release, or a rollback, to the copy's switch",
            "the worst of 6".into(),
            slowest,
            " s",
            AtMost(1.0),
        ),
    ])
}

fn slowest_swap(nodes: &Nodes, local: &EmbeddedStore, versions: &[PathBuf; 2]) -> Result<f64> {
    nodes.apply(2, &versions[1], true)?;
    wait_for("the held version", || nodes.held_version_is_staged())?;
    std::thread::sleep(TIME_TO_COPY);
    [2, 1].repeat(3).into_iter().try_fold(0.0, |slowest: f64, number| {
        let has_switched = || local.status().origin.is_some_and(|origin| origin.version == number);
        let swap = || {
            nodes.apply(number, &versions[number as usize - 1], false)?;
            wait_for("the copy", has_switched)
        };
        Ok(slowest.max(seconds(swap)?))
    })
}

fn read(local: &EmbeddedStore, keys: &[Key]) -> Result<()> {
    block_on(async {
        for key in keys {
            TENTH.check(key, local.get(key).await?.value.as_deref())?;
        }
        Ok(())
    })
}
