use std::cmp::Ordering::{Greater, Less};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lockstep_nemesis::data::{GOOD, Store, may_serve};
use lockstep_nemesis::schedule::{Schedule, Step, Wish};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn a_seed_gives_one_schedule_which_a_longer_run_continues() {
    let short = Schedule::new(7, MINUTE);
    assert_eq!(short, Schedule::new(7, MINUTE));
    assert_ne!(short, Schedule::new(8, MINUTE));
    assert!(Schedule::new(7, 2 * MINUTE).steps.starts_with(&short.steps));
}

#[test]
fn twenty_rounds_have_every_kind_of_step() {
    let text = format!("{:?}", (0..20).map(|seed| Schedule::new(seed, MINUTE)).collect::<Vec<_>>());
    let kinds = "ProbeKeys MinRecords LosesKeys GoesNull Corrupt Remove Resize Killed(Node Killed(Coordinator Frozen(Node \
        Frozen(Coordinator Wiped Full Unwritable SourceGone Cut Flip PausedScan HalfUpload(Grpc HalfUpload(Http \
        HalfUpload(Redis UnreadAnswer Sound Flawed";
    for kind in kinds.split(' ') {
        assert!(text.contains(kind), "{kind}");
    }
}

#[test]
fn a_fault_ends_after_it_begins_and_before_it_begins_again() {
    for seed in 0..200 {
        let mut going_on = Vec::new();
        for (_, step) in Schedule::new(seed, MINUTE).steps {
            match step {
                Step::Begin(fault) if !going_on.contains(&fault) => going_on.push(fault),
                Step::End(fault) if going_on.contains(&fault) => going_on.retain(|other| *other != fault),
                Step::Begin(_) | Step::End(_) => panic!("seed {seed}: {step:?} with {going_on:?}"),
                _ => {}
            }
        }
    }
}

#[test]
fn each_round_puts_versions_on_channels_promotes_them_and_takes_them_off() {
    for seed in 0..20 {
        let mut wishes = BTreeMap::from_iter(Store::all().map(|store| (store, Wish::first(store))));
        let mut changes = BTreeSet::new();
        for (_, step) in Schedule::new(seed, MINUTE).steps {
            let Step::Apply(applied) = step else { continue };
            for (store, wish) in applied {
                let (old, new) = (wishes.insert(store, wish).unwrap().on_channels(), wish.on_channels());
                assert!(GOOD.contains(&wish.good));
                assert!(
                    new.iter().all(|(channel, &version)| may_serve(version, channel) && version != wish.good)
                );
                changes
                    .insert((new.len().cmp(&old.len()), old.values().any(|&version| version == wish.good)));
            }
        }
        assert!(changes.is_superset(&[(Greater, false), (Less, false), (Less, true)].into()), "seed {seed}");
    }
}
