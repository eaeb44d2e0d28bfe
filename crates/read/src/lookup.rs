//! The values of keys: of one, or of a batch, as far as an allowance goes.

use std::cell::Cell;

use lockstep_format::{KeyHash, Partition, find_batch, prefetch};
use lockstep_proto::{Keys, Values};

use crate::decoder::{Decoder, Fault};

const MOST_RESERVED_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
pub struct Allowance {
    /// For [`Decoder::work_bytes`].
    pub work_bytes: usize,
    /// For all values together, with those that were there before.
    pub answer_bytes: usize,
}

impl Allowance {
    pub const ANY: Self = Self { work_bytes: usize::MAX, answer_bytes: usize::MAX };
}

/// The positions of a batch that have no answer.
#[derive(Default)]
pub struct Left {
    pub faults: Vec<(usize, Fault)>,
    /// The allowance did not reach to these.
    pub unread: Vec<usize>,
    /// The value that did not fit the answer, and its length. No other was read after it.
    pub overflow: Option<(usize, usize)>,
    /// False if only records that are too large by themselves were left.
    pub is_spent: bool,
}

impl Decoder<'_> {
    /// Lends the value to `take`. `None` if the key is absent.
    #[inline]
    pub fn get<B: AsRef<[u8]>, T>(
        &mut self,
        partition: &Partition<B>,
        hash: KeyHash,
        key: &[u8],
        take: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Fault> {
        let mut take = Some(take);
        let found = partition.resolve(hash, partition.first_candidate(hash), |bytes, offset| {
            // The record's lines then load together, instead of the first one ahead of the rest.
            prefetch(bytes);
            let checked = self.check(bytes, offset)?;
            Ok(take.take_if(|_| checked.record.key == key).map(|take| checked.value().map(take)))
        });
        found?.transpose()
    }

    /// Makes `values` as many absent ones as there are keys, with memory for those of records of this size.
    pub fn prepare(&self, values: &mut Values, count: usize, record_bytes: usize, allowance: Allowance) {
        values.reset(count);
        if count > 1 {
            let most_bytes = allowance.work_bytes.min(allowance.answer_bytes).min(MOST_RESERVED_BYTES);
            values
                .reserve_bytes(self.shaping.likely_bytes(record_bytes).saturating_mul(count).min(most_bytes));
        }
    }

    /// Sets the values at these positions. A key for which `partition_for` gives `None` is the caller's to answer.
    pub fn batch<'p, B: AsRef<[u8]> + 'p>(
        &mut self,
        keys: &Keys,
        mut positions: impl Iterator<Item = usize>,
        allowance: Allowance,
        mut partition_for: impl FnMut(usize, KeyHash) -> Option<&'p Partition<B>>,
        values: &mut Values,
    ) -> Left {
        let (mut left, is_spent) = (Left::default(), Cell::new(false));
        let due = std::iter::from_fn(|| if is_spent.get() { None } else { positions.next() });
        let lookups = due.filter_map(|position| {
            let hash = KeyHash::of(keys.get(position));
            Some((position, hash, partition_for(position, hash)?))
        });
        find_batch(lookups, |position, hash, partition, candidate| {
            // A record that is too large by itself is no reason to leave the others.
            let mut leave = |record_bytes| {
                is_spent.set(is_spent.get() || record_bytes <= allowance.work_bytes);
                left.unread.push(position);
                Ok(Some(()))
            };
            let found = partition.resolve(hash, candidate, |bytes, offset| {
                if is_spent.get() || self.work_bytes + bytes.len() > allowance.work_bytes {
                    return leave(bytes.len());
                }
                let checked = self.check(bytes, offset)?;
                if checked.record.key != keys.get(position) {
                    return Ok(None);
                } else if checked.most_work_bytes() > allowance.work_bytes {
                    return leave(bytes.len());
                }
                match checked.value() {
                    Ok(value) if values.total_bytes() + value.len() <= allowance.answer_bytes => {
                        values.set(position, value);
                    }
                    Ok(value) => {
                        left.overflow = Some((position, value.len()));
                        is_spent.set(true);
                    }
                    Err(fault) => left.faults.push((position, fault)),
                }
                Ok(Some(()))
            });
            if let Err(damage) = found {
                left.faults.push((position, damage.into()));
            }
        });
        left.unread.extend(positions);
        left.is_spent = is_spent.get();
        left
    }
}
