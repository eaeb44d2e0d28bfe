//! The value columns that no row has had so far.

use std::collections::BTreeSet;
use std::sync::Mutex;

use super::layout::find;
use crate::workers::lock;
use crate::{Columns, Error};

const REMEMBERED_NAMES: usize = 200;

/// Writers leave out null fields, so a value column may be missing from a row. One that is
/// missing from all rows is a mistake, which only the end of the input can show.
pub(crate) struct UnseenColumns {
    /// The columns not seen yet, and some names that were.
    state: Mutex<(Vec<String>, BTreeSet<String>)>,
}

impl UnseenColumns {
    pub fn new(columns: &Columns) -> Self {
        let wanted = columns.value.iter().chain(columns.latest_by.iter().filter(|_| !columns.are_deletes));
        Self { state: Mutex::new((wanted.cloned().collect(), BTreeSet::new())) }
    }

    pub fn saw(&self, names: &[String]) {
        let (unseen, seen) = &mut *lock(&self.state);
        unseen.retain(|wanted| find(names, wanted).is_err());
        let left = REMEMBERED_NAMES.saturating_sub(seen.len());
        seen.extend(names.iter().take(left).cloned());
    }

    pub fn check(&self) -> Result<(), Error> {
        let (unseen, seen) = &*lock(&self.state);
        let seen: Vec<_> = seen.iter().cloned().collect();
        match unseen.first().filter(|_| !seen.is_empty()) {
            Some(wanted) => find(&seen, wanted).map(drop).map_err(Error::Options),
            None => Ok(()),
        }
    }
}
