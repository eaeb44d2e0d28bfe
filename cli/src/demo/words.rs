//! The demo's data: word counts of a made-up text that grows with each version.

use std::collections::BTreeMap;

const SYLLABLES: [&str; 16] =
    ["la", "ko", "mi", "ren", "tu", "sha", "vel", "o", "dan", "pi", "nor", "e", "gus", "fa", "zim", "bu"];
const VOCABULARY: u32 = 200_000;
const WORDS_PER_VERSION: usize = 200_000;

/// Each word, with its count in decimal.
pub type Counts = BTreeMap<String, String>;

pub fn counts(version: i64) -> Counts {
    let mut random = fastrand::Rng::with_seed(1);
    let mut counts: BTreeMap<String, u64> = BTreeMap::new();
    for _ in 0..version as usize * WORDS_PER_VERSION {
        *counts.entry(word(&mut random)).or_default() += 1;
    }
    counts.into_iter().map(|(word, count)| (word, count.to_string())).collect()
}

/// As in real text, a word's frequency falls with its rank. Rare ones are absent from some versions.
pub fn word(random: &mut fastrand::Rng) -> String {
    let rank = f64::from(VOCABULARY).powf(random.f64()) as usize;
    let digits =
        std::iter::successors(Some(rank), |rest| Some(rest / SYLLABLES.len()).filter(|&rest| rest > 0));
    digits.map(|rest| SYLLABLES[rest % SYLLABLES.len()]).collect()
}
