//! The keys that a build takes out of its base.

use super::sort;
use crate::input::Found;
use crate::record::collect::{Collected, Shared};
use crate::record::layout::position;
use crate::sort::{Action, Origin, PlaceOf, Runs};
use crate::{Error, Options, Reading, Rows};

/// The keys that a merge removes.
pub enum Deletes {
    /// With the key's columns.
    Rows(Rows),
    /// As readers ask for them.
    Keys(Vec<Vec<u8>>),
}

pub(super) enum Removals {
    Rows { found: Found, reading: Box<Reading>, action: Action },
    Keys(Vec<Vec<u8>>),
}

#[derive(Default)]
pub(super) struct Removed<'a> {
    pub runs: Option<Runs<'a>>,
    pub notes: Vec<String>,
    pub bad_rows: u64,
    pub has_stamps: bool,
    pub latest_by_name: Option<String>,
}

fn of_keys_alone(reading: &Reading) -> Box<Reading> {
    Box::new(Reading {
        columns: reading.columns.of_deletes(),
        snapshot: None,
        catalog: None,
        ..reading.clone()
    })
}

impl Removals {
    pub fn of(deletes: Deletes, reading: &Reading, options: &Options) -> Result<Self, Error> {
        let is_elsewhere = |(place, name): (usize, &String)| position(name).is_some_and(|at| at != place + 1);
        match deletes {
            Deletes::Keys(keys) => Ok(Self::Keys(keys)),
            Deletes::Rows(_) if reading.columns.key.iter().enumerate().any(is_elsewhere) => {
                let remedy = "give --key by name, or put the key's columns first in both";
                Err(Error::Options(format!(
                    "a position may mean another column in --deletes than in the rows; {remedy}"
                )))
            }
            Deletes::Rows(rows) => {
                let reading = of_keys_alone(reading);
                Ok(Self::Rows { found: Found::of(rows, &reading, options)?, reading, action: Action::Delete })
            }
        }
    }

    /// Rows that have left a table. Unlike a delete, each gives way to a new row with its key.
    pub fn of_table(found: Found, reading: &Reading) -> Self {
        Self::Rows { found, reading: of_keys_alone(reading), action: Action::Clear }
    }

    pub fn place_of(&self, origin: Origin) -> String {
        match self {
            Self::Rows { found, .. } => found.place_of(origin),
            Self::Keys(_) => format!("key {} of the deletes", origin.row()),
        }
    }

    pub fn sort<'a>(&'a self, options: &'a Options, place_of: PlaceOf<'a>) -> Result<Removed<'a>, Error> {
        // Keys take little, and the rows get whatever they leave.
        let limit_bytes = options.sort_bytes() / 4;
        match self {
            Self::Keys(keys) => {
                let runs =
                    sort(Action::Delete, keys.iter().map(|key| (key, [])), limit_bytes, options, place_of)?;
                Ok(Removed { runs: Some(runs), ..Removed::default() })
            }
            Self::Rows { found, reading, action } => {
                let shared = Shared::new(reading, options, place_of).within(limit_bytes).removing_by(*action);
                let Collected { runs, notes, bad_rows, has_stamps, .. } =
                    Collected::of(found.read(&shared)?, &shared)?;
                let latest_by_name = shared.latest_by().map(|(name, _)| name.clone());
                Ok(Removed { runs: Some(runs), notes, bad_rows, has_stamps, latest_by_name })
            }
        }
    }
}
