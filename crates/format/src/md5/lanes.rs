//! MD5's compression function (RFC 1321) for eight streams at once.
//!
//! Each step of one stream waits for the step before it, so vectors help only across streams. The compiler makes
//! them from the loop over the lanes.

pub const LANES: usize = 8;

pub(super) type Block = [u8; 64];
/// Each word of the state, for each lane.
pub(super) type States = [[u32; LANES]; 4];

#[rustfmt::skip]
const SINES: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
    0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
    0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
    0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
    0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
    0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
    0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
    0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
];
const ROTATIONS: [[u32; 4]; 4] = [[7, 12, 17, 22], [5, 9, 14, 20], [4, 11, 16, 23], [6, 10, 15, 21]];

/// All lanes must have as many blocks as the first.
#[allow(unsafe_code)]
pub(super) fn compress(states: &mut States, blocks: [&[Block]; LANES]) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512vl") {
        /// It rotates in one instruction, and mixes three words in another.
        #[target_feature(enable = "avx512vl")]
        fn rich(states: &mut States, blocks: [&[Block]; LANES]) {
            compress_portably(states, blocks);
        }
        // SAFETY: the processor has AVX-512VL.
        return unsafe { rich(states, blocks) };
    }
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn wide(states: &mut States, blocks: [&[Block]; LANES]) {
            compress_portably(states, blocks);
        }
        // SAFETY: the processor has AVX2.
        return unsafe { wide(states, blocks) };
    }
    compress_portably(states, blocks);
}

#[inline(always)]
fn compress_portably(states: &mut States, blocks: [&[Block]; LANES]) {
    let mut words = [[0; LANES]; 16];
    for at in 0..blocks[0].len() {
        for (lane, blocks) in blocks.iter().enumerate() {
            for (word, bytes) in words.iter_mut().zip(blocks[at].as_chunks().0) {
                word[lane] = u32::from_le_bytes(*bytes);
            }
        }
        for lane in 0..LANES {
            let mut state = [states[0][lane], states[1][lane], states[2][lane], states[3][lane]];
            macro_rules! steps {
                ($($step:literal)*) => { $(state = step($step, state, words[word_of($step)][lane]);)* };
            }
            steps!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
            steps!(32 33 34 35 36 37 38 39 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63);
            for (sums, word) in states.iter_mut().zip(state) {
                sums[lane] = sums[lane].wrapping_add(word);
            }
        }
    }
}

#[inline(always)]
fn word_of(step: usize) -> usize {
    [step, 5 * step + 1, 3 * step + 5, 7 * step][step / 16] % 16
}

#[inline(always)]
fn step(number: usize, [a, b, c, d]: [u32; 4], word: u32) -> [u32; 4] {
    let mixed = [d ^ (b & (c ^ d)), c ^ (d & (b ^ c)), b ^ (c ^ d), c ^ (b | !d)][number / 16];
    let sum = a.wrapping_add(word).wrapping_add(SINES[number]).wrapping_add(mixed);
    [d, b.wrapping_add(sum.rotate_left(ROTATIONS[number / 16][number % 4])), b, c]
}
