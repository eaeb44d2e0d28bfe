//! Measures files as they stream by, alone or several at once.

mod lanes;

use self::lanes::Block;
pub use self::lanes::LANES;
use crate::{FileInfo, Md5};

const BLOCK_BYTES: usize = size_of::<Block>();

impl FileInfo {
    pub fn of(bytes: &[u8]) -> Self {
        let mut hasher = Md5Hasher::default();
        hasher.update(bytes);
        hasher.finish()
    }
}

#[derive(Clone)]
pub struct Md5Hasher {
    state: [u32; 4],
    /// The bytes past the last whole block.
    tail: Block,
    size: u64,
}

impl Default for Md5Hasher {
    fn default() -> Self {
        Self { state: [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476], tail: [0; BLOCK_BYTES], size: 0 }
    }
}

impl Md5Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        let (blocks, tail) = self.fill_tail(bytes).as_chunks();
        ::md5::block_api::compress(&mut self.state, blocks);
        self.tail[..tail.len()].copy_from_slice(tail);
        self.size += (BLOCK_BYTES * blocks.len() + tail.len()) as u64;
    }

    /// Updates each hasher with its bytes. [`LANES`] of equal length take little longer than one.
    pub fn update_together(streams: &mut [(&mut Self, &[u8])]) {
        for group in streams.chunks_mut(LANES) {
            group.iter_mut().for_each(|(hasher, bytes)| *bytes = hasher.fill_tail(bytes));
            while Self::advance_together(group) {}
            group.iter_mut().for_each(|(hasher, bytes)| hasher.update(bytes));
        }
    }

    /// Takes as many blocks from each stream that has any as the shortest has. `false` unless there are two.
    fn advance_together(group: &mut [(&mut Self, &[u8])]) -> bool {
        let mut busy: Vec<_> = group.iter_mut().filter(|(_, bytes)| bytes.len() >= BLOCK_BYTES).collect();
        let count = busy.iter().map(|(_, bytes)| bytes.len() / BLOCK_BYTES).min();
        let Some(count) = count.filter(|_| busy.len() > 1) else { return false };
        // Spare lanes repeat a stream.
        let stream = |lane: usize| &busy[lane % busy.len()];
        let mut states = std::array::from_fn(|word| std::array::from_fn(|lane| stream(lane).0.state[word]));
        lanes::compress(&mut states, std::array::from_fn(|lane| &stream(lane).1.as_chunks().0[..count]));
        for (lane, (hasher, bytes)) in busy.iter_mut().map(|stream| &mut **stream).enumerate() {
            hasher.state = states.map(|words| words[lane]);
            hasher.size += (count * BLOCK_BYTES) as u64;
            *bytes = &bytes[count * BLOCK_BYTES..];
        }
        true
    }

    /// Goes on with a block that has been begun, and gives the bytes that it did not need.
    fn fill_tail<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let held @ 1.. = self.size as usize % BLOCK_BYTES else { return bytes };
        let (taken, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - held));
        self.tail[held..held + taken.len()].copy_from_slice(taken);
        self.size += taken.len() as u64;
        if held + taken.len() == BLOCK_BYTES {
            ::md5::block_api::compress(&mut self.state, &[self.tail]);
        }
        rest
    }

    pub fn finish(mut self) -> FileInfo {
        let size = self.size;
        let zeros = (2 * BLOCK_BYTES - 9 - size as usize % BLOCK_BYTES) % BLOCK_BYTES;
        for padding in [&[0x80], &[0; BLOCK_BYTES][..zeros], &size.wrapping_mul(8).to_le_bytes()] {
            self.update(padding);
        }
        let words = self.state.map(u32::to_le_bytes);
        FileInfo { size, md5: Md5(std::array::from_fn(|at| words[at / 4][at % 4])) }
    }
}
