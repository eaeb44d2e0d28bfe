//! What a reader asks for next: mostly what is about to change, and seldom what cannot be answered.

use fastrand::Rng;
use lockstep_rollout::Plan;

use super::request::{Command, Pin, Request};
use crate::data::{CHANNELS, Channel, STORES, Store, Table, VACANT, VERSIONS};
use crate::scene::{Journal, Scene};

pub fn request(scene: &Scene, command: Command, random: &mut Rng) -> Request {
    let journal = scene.journal.lock();
    let own = match command.reads_several_tables() && random.bool() {
        true => random.choice(Vec::from_iter(Store::all().filter(|store| store.has_tables()))).unwrap(),
        false => store(&journal, random),
    };
    let no_plan = Plan::default();
    let plan = journal.records.get(&own).map_or(&no_plan, |record| &record.plan);
    let kept = Vec::from_iter(plan.kept().map(|kept| kept.version.number));
    // Seldom one that is not kept: each such pin makes the node greet all its peers.
    let any = VERSIONS[random.usize(..VERSIONS.len())];
    let version = random.choice(kept).filter(|_| random.u8(..20) > 0).unwrap_or(any);
    let (pin, pinned) = match random.u8(..12) {
        0 => (Some(Pin::Version(version)), Some(version)),
        1 => (Some(Pin::Digest(version, scene.digest(own, version))), Some(version)),
        2..4 => (journal.epochs.get(&own).copied().map(Pin::MinEpoch), None),
        _ => (None, None),
    };
    let channel = if pinned.is_none() && random.u8(..5) < 2 { channel(plan, random) } else { "" };

    let expected = pinned.or(plan.on_channel(channel).map(|kept| kept.version.number)).unwrap_or(any);
    let is_likely = |table: &Table| table.is_in(expected) || random.u8(..5) == 0;
    let tables = Vec::from_iter(own.tables().filter(is_likely));
    let request = Request::random(command, *random.choice(&tables).unwrap(), random);
    let mut others = Vec::from_iter(tables.into_iter().filter(|_| random.u8(..3) > 0));
    others.extend((0..random.usize(..3)).map(|_| store(&journal, random).first_table()));
    random.shuffle(&mut others);
    Request { pin, channel, ..request }.across(others, random)
}

fn store(journal: &Journal, random: &mut Rng) -> Store {
    let busy = &journal.busy[..journal.busy.len().min(random.usize(..6))];
    random.choice(busy).copied().unwrap_or(Store(random.u8(..STORES)))
}

/// Mostly one that has a version.
fn channel(plan: &Plan, random: &mut Rng) -> Channel {
    let open = CHANNELS.into_iter().filter(|&channel| plan.channels.contains_key(channel));
    let channels = Vec::from_iter(open.flat_map(|channel| [channel; 5]).chain(CHANNELS).chain([VACANT]));
    channels[random.usize(..channels.len())]
}
