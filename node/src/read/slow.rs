//! What the keys that a first pass set aside will cost, from their sizes alone.

use lockstep_proto::{MAX_ANSWER_BYTES, Values};
use lockstep_read::Shaping;

use super::measure::Size;

/// The keys that the first pass set aside, each once.
pub struct Slow {
    pub positions: Vec<usize>,
    pub sizes: Vec<Size>,
    /// A position that asks for a key again, and where that key is in `positions`.
    pub repeats: Vec<(usize, usize)>,
}

impl Slow {
    fn each(&self) -> impl Iterator<Item = (usize, &Size)> {
        let repeats = self.repeats.iter().map(|&(position, first)| (position, &self.sizes[first]));
        self.positions.iter().copied().zip(&self.sizes).chain(repeats)
    }

    /// The length of every value in the answer, unless only the transform itself can tell.
    pub fn lengths(&self, shaping: &Shaping<'_>, so_far: &Values) -> Option<Vec<usize>> {
        let mut lengths = lengths_of(so_far);
        for (position, size) in self.each() {
            lengths[position] = shaping.kept_bytes(size.plain_bytes)?;
        }
        Some(lengths)
    }

    /// The most that reading and encoding these values takes, given the answer's size if that is known.
    pub fn memory_bytes(&self, shaping: &Shaping<'_>, answer_bytes: Option<usize>) -> usize {
        let largest = |bytes: fn(&Size) -> usize| self.sizes.iter().map(bytes).max().unwrap_or(0);
        let to_decompress =
            largest(|size| if size.is_compressed { size.record_bytes + size.plain_bytes } else { 0 });
        match answer_bytes {
            Some(bytes) => bytes + bytes.max(to_decompress),
            None => {
                let uncut = |bytes: usize| bytes.max(shaping.most_shown_bytes(bytes));
                let all: usize = self.each().map(|(_, size)| uncut(size.plain_bytes)).sum();
                all.min(MAX_ANSWER_BYTES) + uncut(largest(|size| size.plain_bytes)) + to_decompress
            }
        }
    }
}

pub fn lengths_of(values: &Values) -> Vec<usize> {
    values.iter().map(|value| value.map_or(0, <[u8]>::len)).collect()
}
