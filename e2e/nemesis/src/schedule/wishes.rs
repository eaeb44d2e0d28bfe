//! What the stores are asked to serve, and how that changes.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::pick;
use crate::data::{CHANNELS, Channel, GOOD, HELD, NEVER_PROMOTED, Store, VERSIONS, may_serve};

/// All of a store's StoreVersions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wish {
    pub good: i64,
    /// A version that must be refused, in the good one's place.
    pub flaw: Option<Flaw>,
    /// A version that stays applied, while a rollback has barred it in favour of the good one.
    pub barred: Option<i64>,
    pub held: Option<i64>,
    /// In the order of [`CHANNELS`].
    pub channels: [Option<Candidate>; CHANNELS.len()],
    pub replicas: u8,
    pub retain: u8,
    pub max_unavailable: u8,
}

/// What is applied with a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Candidate {
    Sound(i64),
    Flawed(Flaw),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    ProbeKeys,
    MinRecords,
    /// This and the next are applied with no check.
    LosesKeys,
    GoesNull,
    Corrupt,
}

const FLAWS: [Flaw; 5] = [Flaw::ProbeKeys, Flaw::LosesKeys, Flaw::GoesNull, Flaw::MinRecords, Flaw::Corrupt];

impl Wish {
    pub const FIRST: Self = Self {
        good: GOOD[0],
        flaw: None,
        barred: None,
        held: None,
        channels: [None; CHANNELS.len()],
        replicas: 2,
        retain: 1,
        max_unavailable: 0,
    };

    /// Some channels have a version from the start, since the faults may let no push through.
    pub fn first(store: Store) -> Self {
        let to_promote = matches!(store.0 % 6, 2 | 4).then_some(Candidate::Sound(GOOD[2]));
        let wish = Self { channels: [None, to_promote], ..Self::FIRST };
        if matches!(store.0 % 6, 2 | 3 | 5) { wish.with_canary() } else { wish }
    }

    pub fn with_canary(mut self) -> Self {
        self.channels[0] = Some(Candidate::Sound(NEVER_PROMOTED));
        self
    }

    /// Without what will never serve.
    pub fn sound(self) -> Self {
        let channels = self.channels.map(|one| one.filter(|one| matches!(one, Candidate::Sound(_))));
        Self { flaw: None, barred: None, held: None, channels, ..self }
    }

    /// The sound versions, by their channels.
    pub fn on_channels(&self) -> BTreeMap<Channel, i64> {
        let sound = |(channel, candidate)| match candidate {
            Some(Candidate::Sound(version)) => Some((channel, version)),
            _ => None,
        };
        CHANNELS.into_iter().zip(self.channels).filter_map(sound).collect()
    }

    /// A version has one StoreVersion. So one that is pushed from a channel is promoted.
    pub fn with_good(self, good: i64) -> Self {
        let is_taken = |version| [Some(good), self.barred, self.held].contains(&Some(version));
        let stays =
            |candidate: &Candidate| !matches!(*candidate, Candidate::Sound(version) if is_taken(version));
        Self { good, channels: self.channels.map(|candidate| candidate.filter(stays)), ..self }
    }
}

/// Each store's latest wish, with the good version before the present one.
pub(super) struct Wishes(BTreeMap<Store, (Wish, i64)>);

impl Wishes {
    pub fn new() -> Self {
        Self(Store::all().map(|store| (store, (Wish::first(store), GOOD[1]))).collect())
    }

    /// The same kind of change for several stores, as one commit to a repository of manifests makes.
    pub fn change(&mut self, count: u8, random: &mut Rng) -> Vec<(Store, Wish)> {
        let mut stores: Vec<Store> = Store::all().collect();
        random.shuffle(&mut stores);
        let flaw = pick(&FLAWS, random);
        let (change, holds) = (random.u8(..10), random.u8(..3) > 0);
        let wish = |store: Store| {
            let (old, before) = self.0[&store];
            let others: Vec<i64> = GOOD.into_iter().filter(|&version| version != old.good).collect();
            let (good, flaw) = match change {
                // A push, which releases a held version if it can.
                0..3 => {
                    (old.held.filter(|held| others.contains(held)).unwrap_or(pick(&others, random)), None)
                }
                3..7 => (before, None),
                7..9 => (old.good, Some(flaw)),
                _ => (old.good, None),
            };
            let held = if good == old.good { holds.then(|| pick(&[GOOD[3], HELD], random)) } else { None };
            let wish = Wish {
                flaw,
                barred: (5..7).contains(&change).then_some(old.good).filter(|&left| left != good),
                held: held.filter(|&held| held > good),
                replicas: if random.u8(..20) == 0 { random.u8(2..=3) } else { old.replicas },
                retain: pick(&[0, 1, 1, 2], random),
                max_unavailable: pick(&[0, 1, 1, 1], random),
                ..old
            };
            self.set(store, wish.with_good(good))
        };
        stores.into_iter().take(count.into()).map(wish).collect()
    }

    /// Promotes a channel's version, takes one off, or puts one on in place of any other.
    pub fn change_channel(&mut self, random: &mut Rng) -> (Store, Wish) {
        let place = random.usize(..CHANNELS.len());
        let taken =
            self.0.iter().filter_map(|(&store, &(wish, _))| Some((store, wish, wish.channels[place]?)));
        let mut taken = Vec::from_iter(taken);
        let promotes = random.bool();
        taken.retain(|(.., it)| {
            !promotes || matches!(it, Candidate::Sound(version) if GOOD.contains(version))
        });
        match random.choice(taken).filter(|_| random.bool()) {
            Some((store, wish, Candidate::Sound(version))) if promotes => {
                self.set(store, Wish { flaw: None, barred: None, held: None, ..wish }.with_good(version))
            }
            Some((store, mut wish, _)) => {
                wish.channels[place] = None;
                self.set(store, wish)
            }
            None => self.put_on(place, random),
        }
    }

    fn put_on(&mut self, place: usize, random: &mut Rng) -> (Store, Wish) {
        let needs_tables = random.bool();
        let store = pick(&Vec::from_iter(Store::all().filter(|it| it.has_tables() || !needs_tables)), random);
        let (mut wish, _) = self.0[&store];
        let taken = Vec::from_iter(
            wish.on_channels().into_values().chain([wish.good]).chain(wish.barred).chain(wish.held),
        );
        let free = VERSIONS.into_iter().filter(|it| may_serve(*it, CHANNELS[place]) && !taken.contains(it));
        let sound = random.choice(Vec::from_iter(free)).filter(|_| random.u8(..5) > 0);
        wish.channels[place] = Some(sound.map_or(Candidate::Flawed(pick(&FLAWS, random)), Candidate::Sound));
        self.set(store, wish)
    }

    fn set(&mut self, store: Store, wish: Wish) -> (Store, Wish) {
        let (old, before) = self.0[&store];
        self.0.insert(store, (wish, if wish.good == old.good { before } else { old.good }));
        (store, wish)
    }
}
