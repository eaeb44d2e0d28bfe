//! The keys of a batch that have no answer.

use tonic::{Code, Status};

use crate::v1::Gap;

/// Messages take memory, so the keys that fail after so many others only remain.
const MOST_EXPLAINED: usize = 64;

impl Gap {
    pub fn remaining(position: usize, length: usize) -> Self {
        Self { position: position as u32, length: length as u32, ..Self::default() }
    }

    /// `None` for a key that only remains.
    pub fn failure(&self) -> Option<Status> {
        (self.code != Code::Ok as i32).then(|| Status::new(Code::from_i32(self.code), &*self.message))
    }
}

/// Collects gaps in any order.
#[derive(Default)]
pub struct Gaps {
    list: Vec<Gap>,
    explained: usize,
}

impl Gaps {
    pub fn leave(&mut self, position: usize, length: usize) {
        self.list.push(Gap::remaining(position, length));
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn can_explain(&self) -> bool {
        self.explained < MOST_EXPLAINED
    }

    pub fn fail(&mut self, position: usize, why: impl FnOnce() -> Status) {
        let mut gap = Gap::remaining(position, 0);
        if self.can_explain() {
            let status = why();
            (gap.code, gap.message, self.explained) =
                (status.code() as i32, status.message().into(), self.explained + 1);
        }
        self.list.push(gap);
    }

    #[inline]
    pub fn into_sorted(mut self) -> Vec<Gap> {
        self.list.sort_unstable_by_key(|gap| gap.position);
        self.list
    }
}
