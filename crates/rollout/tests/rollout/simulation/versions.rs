//! What versions 1 to 9 of each store are made of, and the wishes for them.

use lockstep_rollout::{Kept, Placed, TableWish, Wish};

use super::source::{FOLDERS, Flaw, Upload, UploadId, Uploads, named, upload_id, url};
use super::world::{StoreId, World};

/// What readers ask for. The first is no channel.
pub const CHANNELS: [&str; 3] = ["", "canary", "trial"];

/// What a version's number stands for throughout a run.
#[derive(Clone, Debug, Default)]
pub struct Recipe {
    pub tables: Vec<(&'static str, UploadId)>,
    pub may_remove_tables: bool,
}

pub fn upload_of(placed: &Placed) -> UploadId {
    named(&placed.table.digest)
}

pub fn uploads_of(kept: &Kept) -> Uploads {
    kept.tables.iter().fold(0, |uploads, placed| uploads | 1 << upload_of(placed))
}

impl Recipe {
    pub fn nameless(store: StoreId, number: usize) -> Self {
        Self { tables: vec![("", upload_id(store, number))], may_remove_tables: false }
    }

    /// Its own `users`, and mostly tables that other versions have too. Folder 10 comes under either name.
    fn random(random: &mut fastrand::Rng, store: StoreId, number: usize) -> Self {
        let (items, pages) = ([10, 10, 11, 12], [10, 13, 14, 15]);
        let choices = if number > 2 { 4 } else { 3 };
        let mut tables = vec![("users", number)];
        tables.extend((random.u8(..5) > 0).then(|| ("items", items[random.usize(..choices)])));
        tables.extend((random.u8(..4) == 0).then(|| ("pages", pages[random.usize(..choices)])));
        let tables = tables.into_iter().map(|(name, folder)| (name, upload_id(store, folder))).collect();
        Self { tables, may_remove_tables: false }
    }
}

impl Upload {
    fn randomize(&mut self, random: &mut fastrand::Rng) {
        use Flaw::*;
        self.partitions = random.choice([1, 4, 4, 4, 7]).unwrap();
        self.shares_files = random.bool();
        self.corrupt = random.u8(..if self.id % FOLDERS < 10 { 10 } else { 30 }) == 0;
        // Versions 1 and 2 pass their checks, so that there is always a swap to ask for.
        if matches!(self.id % FOLDERS, 3..10 | 12 | 15) && random.u8(..3) == 0 {
            let alone = [LacksKey, LacksKey, LacksKey, TooFewRecords];
            let beside_another = [Balloons, Empty, RenamesKeys, GoesNull, GoesNan, DropsField];
            self.flaw = random.choice([&alone[..], &beside_another].concat());
        }
        self.records = match self.flaw {
            Some(Empty) => 0,
            Some(TooFewRecords) => 10,
            Some(Balloons) => 2_000,
            _ => 100,
        };
    }
}

impl World {
    /// A store has named tables in none of its versions, in some, or in all.
    pub fn build_random_versions(&mut self) {
        let Self { uploads, stores, random, .. } = self;
        uploads.iter_mut().for_each(|upload| upload.randomize(random));
        for (id, store) in stores.iter_mut().enumerate() {
            let named_of_four = random.choice([0, 0, 2, 4]).unwrap();
            for (number, recipe) in store.recipes.iter_mut().enumerate() {
                if random.u8(..4) < named_of_four {
                    *recipe = Recipe::random(random, id, number);
                }
                recipe.may_remove_tables = random.u8(..3) > 0;
            }
        }
    }

    pub fn recipe(&self, store: StoreId, number: i64) -> &Recipe {
        &self.stores[store].recipes[number as usize]
    }

    pub fn is_sound(&self, store: StoreId, number: i64) -> bool {
        self.recipe(store, number).tables.iter().all(|&(_, upload)| self.uploads[upload].flaw.is_none())
    }

    /// With the default checks.
    pub fn wish(&self, store: StoreId, number: i64) -> Wish {
        let Recipe { tables, may_remove_tables } = self.recipe(store, number);
        let table = |&(name, upload): &(&str, UploadId)| TableWish {
            name: name.into(),
            url: url(upload),
            ..TableWish::default()
        };
        Wish {
            number,
            tables: tables.iter().map(table).collect(),
            may_remove_tables: *may_remove_tables,
            ..Wish::default()
        }
    }

    /// A sound version to push. If there is one that has not served, the checks must run.
    pub fn successor(&self, store: StoreId, old: i64) -> i64 {
        let has_served = |&number: &i64| self.stores[store].record.served().any(|it| it.number == number);
        (1..10)
            .filter(|&number| number != old && self.is_sound(store, number))
            .min_by_key(has_served)
            .unwrap()
    }
}
