//! One pass over keys in the node's own files: check each record, and copy what is asked for.

use std::cell::{Cell, RefCell};

use lockstep_format::{Damage, FileKind, KeyHash, Value, get_batch_where};
use lockstep_proto::{Keys, Values};
use lockstep_read::{Buffers, Shaping, Wanted};
use lockstep_shelf::{LocalVersion, Shelf, tears};
use tonic::Status;

use super::limits::check_answer;
use super::measure::is_resident;
use super::view::View;

/// Lookups overlap within so many keys.
const WINDOW: usize = 128;

/// What one request asks of one version.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub view: &'a View,
    pub keys: &'a Keys,
    pub wanted: Wanted<'a>,
}

/// The positions that a pass did not answer.
#[derive(Default)]
pub struct Left {
    /// Not in memory, or past the allowance.
    pub slow: Vec<usize>,
    pub cold_count: usize,
    /// Their partition is missing or damaged here.
    pub elsewhere: Vec<usize>,
}

pub struct Pass<'a> {
    pub shelf: &'a Shelf,
    pub local: &'a LocalVersion,
    pub keys: &'a Keys,
    pub shaping: &'a Shaping<'a>,
    /// How many bytes it may check, decompress and write as JSON.
    pub allowance: usize,
}

impl Pass<'_> {
    /// Only for the positions that `is_checked` names does it ask whether the pages are in memory.
    pub fn run(
        &self,
        mut positions: impl Iterator<Item = usize>,
        is_checked: impl Fn(usize) -> bool,
        values: &mut Values,
    ) -> Result<Left, Status> {
        let Self { local, keys, .. } = *self;
        let tears_before = tears();
        let (mut elsewhere, mut damaged, mut cold_count) = (Vec::new(), Vec::new(), 0);
        let (allowance, slow) = (Cell::new(self.allowance), RefCell::new(Vec::new()));
        let affords = |position, bytes| {
            let left = allowance.get().checked_sub(bytes);
            allowance.set(left.unwrap_or(0));
            slow.borrow_mut().extend(left.is_none().then_some(position));
            left.is_some()
        };
        let mut copier =
            Copier { local, shaping: self.shaping, plain: Vec::new(), buffers: Buffers::default() };
        let mut refusal = None;
        let (mut window, mut at): ([&[u8]; WINDOW], _) = ([&[]; WINDOW], [0; WINDOW]);
        while refusal.is_none() {
            let mut length = 0;
            for position in positions.by_ref().take(WINDOW) {
                (window[length], at[length]) = (keys.get(position), position);
                length += 1;
            }
            let partition_for = |slot: usize, hash: KeyHash| {
                let Some(partition) = local.partition_of(hash) else {
                    elsewhere.push(at[slot]);
                    return None;
                };
                if is_checked(at[slot]) && allowance.get() > 0 {
                    let resident = is_resident(partition, hash);
                    local.warmth.note(resident);
                    cold_count += usize::from(!resident);
                    if resident {
                        return Some(partition);
                    }
                } else if allowance.get() > 0 {
                    return Some(partition);
                }
                slow.borrow_mut().push(at[slot]);
                None
            };
            let is_wanted = |slot: usize, bytes| affords(at[slot], bytes);
            get_batch_where(&window[..length], partition_for, is_wanted, |slot, found| match found {
                Ok(Some(value)) if refusal.is_none() => {
                    // Paid for in advance at its largest, and what it did not take is given back.
                    let most_shown_bytes = self.shaping.most_shown_bytes(value.plain_bytes());
                    if !affords(
                        at[slot],
                        most_shown_bytes + if value.compressed { value.plain_bytes() } else { 0 },
                    ) {
                        return;
                    }
                    match copier.copy(window[slot], value, at[slot], values) {
                        Ok(Some(shown_bytes)) => {
                            allowance.update(|left| left + most_shown_bytes.saturating_sub(shown_bytes))
                        }
                        Ok(None) => damaged.push((at[slot], FileKind::Data)),
                        Err(_) if let Some(file) = local.recheck(window[slot]) => {
                            damaged.push((at[slot], file))
                        }
                        Err(status) => refusal = Some(status),
                    }
                }
                Ok(_) => {}
                Err(Damage { file, .. }) => damaged.push((at[slot], file)),
            });
            if length < WINDOW {
                break;
            }
        }
        if tears() != tears_before {
            let copied = (0..keys.len()).filter(|&position| values.get(position).is_some());
            damaged
                .extend(copied.filter_map(|position| Some((position, local.recheck(keys.get(position))?))));
        }
        for &(position, kind) in &damaged {
            if let Some(partition) = local.partition_of(KeyHash::of(keys.get(position))) {
                self.shelf.suspect(if kind == FileKind::Index {
                    partition.index()
                } else {
                    partition.data()
                });
            }
        }
        elsewhere.extend(damaged.into_iter().map(|(position, _)| position));
        refusal.map_or(Ok(Left { slow: slow.into_inner(), cold_count, elsewhere }), Err)
    }
}

struct Copier<'a> {
    local: &'a LocalVersion,
    shaping: &'a Shaping<'a>,
    plain: Vec<u8>,
    buffers: Buffers,
}

impl Copier<'_> {
    /// Gives how much JSON it wrote; `None` if the value cannot be decompressed.
    #[inline(always)]
    fn copy(
        &mut self,
        key: &[u8],
        value: Value<'_>,
        position: usize,
        values: &mut Values,
    ) -> Result<Option<usize>, Status> {
        let value = match value.compressed {
            false => value.stored,
            true if let Ok(plain) = self.local.decompressor.plain(value, &mut self.plain) => plain,
            true => return Ok(None),
        };
        let (value, shown_bytes) = self.shaping.apply(key, value, &mut self.buffers)?;
        check_answer(values.total_bytes() + value.len())?;
        values.set(position, value);
        Ok(Some(shown_bytes))
    }
}
