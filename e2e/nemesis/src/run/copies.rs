//! The trial of damaged folders, and the judgement of all that embedded readers have printed.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use fastrand::Rng;
use lockstep_format::Manifest;
use tokio::runtime::Runtime;

use super::Options;
use super::actor::Actor;
use super::embedders::{Embedders, Program};
use super::rest::{about, await_records};
use super::volumes::{self, Mount};
use crate::data::{GOOD, Question, Shape, Store};
use crate::findings::{Finding, Kind};
use crate::readers::embedded::{self, ACROSS_TABLES, CHILD, FOUND, SAW, STATE, channel_of};
use crate::rules::answers::{Context, Seen, judge};
use crate::rules::copies::{State, judge_child, judge_folder, judge_state};
use crate::rules::coverage::{Embedded, judge_embedded};
use crate::schedule::{Step, Wish};
use crate::wire::Origin;

const PAUSE: Duration = Duration::from_millis(300);

/// Damages every folder, then pushes to each store but one, which it removes. Says whether the cluster is at rest again.
pub fn trial(
    actor: &mut Actor,
    groups: &mut [Embedders],
    runtime: &Runtime,
    options: &Options,
    random: &mut Rng,
) -> bool {
    groups.iter_mut().for_each(Embedders::heal);
    demand(actor, groups, options, "after the faults", false);

    let damages =
        Vec::from_iter(groups.iter_mut().map(|group| (group.name, group.damage(&group.stores.clone()))));
    actor.say(format_args!("the folders are damaged: {damages:?}"));
    // One that every group has.
    let removed = Store(random.u8(1..=4));
    let push = |store: Store| {
        let old = actor.wishes.get(&store).copied().unwrap_or(Wish::FIRST);
        (store, old.with_good(GOOD.into_iter().find(|&good| good > old.good).unwrap_or(GOOD[0])))
    };
    actor.act(Step::Apply(embedded::stores().filter(|&store| store != removed).map(push).collect()));
    actor.act(Step::Remove(removed));
    if !await_records(actor, runtime, options) {
        return false;
    }
    demand(actor, groups, options, &format!("with the folders {damages:?}"), true);

    for group in &mut *groups {
        group.heal();
        // A new process must take the folders as they are now.
        group.restart_one();
    }
    demand(actor, groups, options, &format!("after the folders were {damages:?}"), false);
    actor.scene.remark(format!("at rest, the folders were {damages:?}"));
    !options.is_interrupted()
}

/// Waits until nothing is amiss, and reports what still is once that has not lessened for the whole patience.
fn demand(actor: &mut Actor, groups: &mut [Embedders], options: &Options, when: &str, is_damaged: bool) {
    let (mut deadline, mut least) = (Duration::MAX, usize::MAX);
    while !options.is_interrupted() {
        actor.wait_until(actor.scene.now() + PAUSE);
        groups.iter_mut().for_each(Embedders::watch);
        let amiss = Vec::from_iter(groups.iter().flat_map(|group| amiss(group, is_damaged)));
        if amiss.len() < least {
            (deadline, least) = (actor.scene.now() + options.patience, amiss.len());
        }
        if amiss.is_empty() || actor.scene.now() > deadline {
            actor.say(format_args!("{when}, the copies have this amiss: {amiss:?}"));
            return actor.scene.report(|| when.into(), amiss);
        }
    }
}

fn amiss(group: &Embedders, is_damaged: bool) -> Vec<Finding> {
    let latest = |number| (number, BTreeMap::from_iter(states(group, number)));
    let (latest, mut amiss) = (Vec::from_iter(group.running().map(latest)), Vec::new());
    for &store in &group.stores {
        let plan = group.scene.journal.lock().records[&store].plan.clone();
        let serving = plan.on_channel(channel_of(store)).map(|kept| (kept.version.number, plan.epoch));
        for (number, states) in &latest {
            let finding = judge_state(states.get(&store), serving, is_damaged);
            amiss.extend(finding.map(about(format!("{store} in {} reader {number}", group.name))));
        }
        if !is_damaged {
            let kept = plan.kept().map(|kept| kept.version.number).flat_map(|version| {
                store.tables_in(version).flat_map(move |table| paths(group.scene.manifest(table, version)))
            });
            let folder = group.folder(store);
            let (present, suspects) = (volumes::files(&folder), volumes::entries(&folder.join("suspects")));
            let finding = judge_folder(&present.into_keys().collect(), &kept.collect(), suspects.len());
            amiss.extend(finding.map(about(format!("{store} of the {} readers", group.name))));
        }
    }
    amiss
}

/// Where a folder may have a version's files. It keeps an unfinished transfer for that version's return.
fn paths(manifest: &Manifest) -> impl Iterator<Item = String> {
    let files = manifest.partitions().iter().flat_map(|one| [Some(one.data), Some(one.index), one.patch]);
    files
        .flatten()
        .flat_map(|file| ["files", "partial"].map(|area| format!("{area}/{}-{}", file.md5, file.size)))
}

/// Ends the processes, and judges what all that were ever started have read.
pub fn conclude(mut group: Embedders) {
    group.watch();
    let (scene, mut local_epochs, mut done) = (group.scene.clone(), BTreeMap::new(), Embedded::default());
    let mut children = 0;
    for number in 0..group.started {
        let mut findings = Vec::from_iter(
            lines(&group, number, FOUND).into_iter().map(|words| (Kind::EmbeddedAnswer, words)),
        );
        done.snapshots_across_tables += lines(&group, number, ACROSS_TABLES).len();
        for seen in lines(&group, number, SAW).iter().filter_map(|line| sight(line)) {
            findings.extend(judge(&seen, Context { channel: channel_of(seen.store), ..Context::default() }));
            done.snapshots_across_tables += usize::from(seen.is_across_tables());
        }
        let codes = lines(&group, number, CHILD);
        findings.extend(codes.iter().filter_map(|code| judge_child(code.parse().unwrap())));
        children += codes.len();
        for (store, State { read, is_local, .. }) in states(&group, number) {
            let Ok((version, epoch)) = read else { continue };
            let (history, channel) = (&scene.journal.lock().histories[&store], channel_of(store));
            let words = || format!("version {version} of {store} in epoch {epoch}, on channel {channel:?}");
            findings.extend(history.judge_origin(channel, version, epoch).map(|kind| (kind, words())));
            let is_on_channel = history.commits.get(&epoch).is_some_and(|commit| commit.version != version);
            local_epochs.extend(is_local.then_some(((store, epoch), is_on_channel)));
        }
        scene.report(|| format!("{} reader {number}", group.name), findings);
    }
    done.epochs = local_epochs.len();
    done.epochs_on_channels = local_epochs.into_values().filter(|&is_on_channel| is_on_channel).count();
    done.children = matches!(group.program, Program::Python(_)).then_some(children);
    scene.report(|| format!("the {} readers", group.name), judge_embedded(done));
    scene.remark(format!("{} readers {done}", group.name));
    // A round that finds nothing deletes this with the rest.
    group.mount.iter().for_each(Mount::keep);
}

fn lines(group: &Embedders, number: usize, start: &str) -> Vec<String> {
    let log = fs::read_to_string(group.log(number)).unwrap();
    let whole = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
    // Each begins with its time.
    whole.filter_map(|line| Some(line.split_once(' ')?.1.strip_prefix(start)?.into())).collect()
}

fn states(group: &Embedders, number: usize) -> impl Iterator<Item = (Store, State)> {
    lines(group, number, STATE).into_iter().map(|line| {
        let (store, read, is_local, trouble) = serde_json::from_str(&line).expect(&line);
        (Store(store), State { read, is_local, trouble })
    })
}

/// `None` for a line that a kill has cut, which only these are long enough for.
fn sight(line: &str) -> Option<Seen> {
    let (store, version, key, values): (u8, Option<i64>, String, BTreeMap<String, _>) =
        match serde_json::from_str(line) {
            Err(error) if error.is_eof() => return None,
            fields => fields.expect(line),
        };
    let (store, question) = (Store(store), Question::Value(key, Shape::Whole));
    let origins = Vec::from_iter(version.map(|version| Origin { version, ..Origin::default() }));
    let items = values.into_iter().map(|(table, value)| (store.table(&table), question.clone(), value));
    Some(Seen { store, origins, items: items.collect() })
}
