//! Short ways to write a wish.

use lockstep_rollout::{Checks, TableWish, Wish};

use crate::simulation::url;

/// For the upload of that number.
pub fn wish(number: i64) -> Wish {
    Wish::new(number, url(number as usize))
}

/// Takes each table's name and upload.
pub fn tables(number: i64, tables: &[(&str, usize)]) -> Wish {
    let table = |&(name, upload): &(&str, usize)| TableWish {
        name: name.into(),
        url: url(upload),
        ..TableWish::default()
    };
    Wish { number, tables: tables.iter().map(table).collect(), ..Wish::default() }
}

/// `users` is its own, and `items` is the same in every version.
pub fn model(number: i64) -> Wish {
    tables(number, &[("users", number as usize), ("items", 10)])
}

/// With the checks that are on by default turned off.
pub fn unchecked(mut wish: Wish) -> Wish {
    let checks = &mut wish.tables[0].checks;
    (checks.max_lost_keys_percent, checks.max_null_rise_percent) = (100, 100);
    wish
}

/// What concerns a table changes the first one.
pub trait Wishful: Sized {
    fn changing(self, change: impl FnOnce(&mut Wish)) -> Wish;

    fn replicas(self, count: u8) -> Wish {
        self.changing(|wish| wish.tables[0].replicas = Some(count))
    }

    fn checks(self, checks: Checks) -> Wish {
        self.changing(|wish| wish.tables[0].checks = checks)
    }

    fn pinned(self, digest: &str) -> Wish {
        self.changing(|wish| wish.tables[0].digest = Some(digest.into()))
    }

    fn on(self, channel: &str) -> Wish {
        self.changing(|wish| wish.channel = Some(channel.into()))
    }

    fn held(self) -> Wish {
        self.changing(|wish| wish.hold = true)
    }
}

impl Wishful for Wish {
    fn changing(mut self, change: impl FnOnce(&mut Wish)) -> Wish {
        change(&mut self);
        self
    }
}
