//! The external sort: each thread gathers records and spills them as sorted runs, which are then merged.
//!
//! Runs are sorted by hash, which serves any partition count, so the count is chosen afterwards.

mod buffer;
mod contest;
mod cursor;
mod item;
mod merge;
mod sorter;
mod spill;

pub(crate) use item::{Action, Entry, Item, Origin, PlaceOf};
pub(crate) use merge::{Merge, read_bytes};
pub(crate) use sorter::{Runs, Sorter, Totals};
