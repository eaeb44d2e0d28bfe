//! A version's zstd dictionary, which holds only what many of the version's own records share.
//!
//! zstd's trainers copy stretches of single values, so a record would outlive its deletion in every version that
//! took the dictionary over. Here the content is a table of lengths and then pieces, each of which can be checked
//! against a later version's values.

mod pieces;

use std::ops::Range;

use zstd::zstd_safe::{self, zstd_sys};

use self::pieces::GRAM_BYTES;
use crate::compression::LEVEL;
use crate::varint;

pub const MAX_DICTIONARY_BYTES: usize = 64 << 10;
/// So many values must have a piece for it to be chosen.
const SHARERS_TO_ENTER: usize = 20;
/// Fewer, so that a piece does not go whenever the sample shifts.
const SHARERS_TO_STAY: usize = 10;
/// Of a piece that goes, a part stays if one value in so many has it, such as a field's name.
const COMMON_ONE_IN: usize = 32;
/// zstd's limit for the header and the entropy tables.
const MAX_HEADER_BYTES: usize = 256;
/// A dictionary's ID is this plus the size of its content. zstd's trainers give IDs below 2^31.
const ID_MARK: u32 = 0xc5 << 24;
/// Overwrites a piece that goes. Unlike zeros, no run of it is likely in a value.
const BLANK: u8 = 0xf5;

fn split<'a>(mut samples: &'a [u8], sizes: &[usize]) -> Vec<&'a [u8]> {
    sizes.iter().map_while(|&size| samples.split_off(..size)).collect()
}

/// Trains on values that lie end to end in `samples`. Too few of them give an empty dictionary, which works.
pub fn train_dictionary(samples: &[u8], sizes: &[usize]) -> Vec<u8> {
    // The dictionary travels in every manifest, so it stays small beside the data.
    let limit_bytes = (samples.len() / 128).min(MAX_DICTIONARY_BYTES - 3 * MAX_HEADER_BYTES);
    let values = split(samples, sizes);
    if limit_bytes < MAX_HEADER_BYTES || values.len() < SHARERS_TO_ENTER {
        return Vec::new();
    }
    let mut pieces = pieces::choose(&values, SHARERS_TO_ENTER, limit_bytes);
    // The end is the cheapest to refer to.
    pieces.reverse();
    let mut content = Vec::new();
    pieces.iter().for_each(|piece| varint::write(&mut content, piece.len() as u64));
    content.extend(pieces.concat());
    // Without any piece the tables still pay, and zstd wants some content: these are pieces of no length.
    content.resize(content.len().max(GRAM_BYTES), 0);
    with_entropy_tables(&content, &values).unwrap_or_default()
}

/// An earlier version's dictionary, without the pieces that too few of these values have.
///
/// All else stays in its place, so that nearly every unchanged value compresses to the same bytes and needs no patch.
/// `None` if it was not made of pieces, or has lost half of them: train a new one.
pub fn carry_dictionary(earlier: &[u8], samples: &[u8], sizes: &[usize]) -> Option<Vec<u8>> {
    if earlier.is_empty() {
        return Some(Vec::new());
    }
    let (places, values) = (places_of_pieces(earlier)?, split(samples, sizes));
    let divide = |places: Vec<Range<usize>>, least| -> (Vec<_>, Vec<_>) {
        let pieces: Vec<_> = places.iter().map(|place| &earlier[place.clone()]).collect();
        let mut are_shared = pieces::are_shared(&pieces, &values, least).into_iter();
        places.into_iter().partition(|_| are_shared.next() == Some(true))
    };
    let (kept, lost) = divide(places, SHARERS_TO_STAY);
    if lost.len() > kept.len() {
        return None;
    }
    // Other values may take their common parts from a lost piece, and all of those would change.
    let common = SHARERS_TO_ENTER.max(values.len() / COMMON_ONE_IN);
    let grams = |piece: &Range<usize>| (piece.start..=piece.end - GRAM_BYTES).map(|at| at..at + GRAM_BYTES);
    let (grams, _) = divide(lost.iter().flat_map(grams).collect(), common);
    let runs = grams.chunk_by(|one, next| one.start + 1 == next.start);
    let (parts, _) = divide(runs.map(|run| run[0].start..run[run.len() - 1].end).collect(), common);

    let (mut dictionary, mut free_from) = (earlier.to_vec(), 0);
    lost.into_iter().for_each(|piece| dictionary[piece].fill(BLANK));
    for part in parts {
        // Two parts that touch would be one, which has not been counted.
        if part.start >= free_from {
            free_from = part.end + 1;
            dictionary[part.clone()].copy_from_slice(&earlier[part]);
        }
    }
    Some(dictionary)
}

fn places_of_pieces(dictionary: &[u8]) -> Option<Vec<Range<usize>>> {
    let content_bytes = zstd_safe::get_dict_id_from_dict(dictionary)?.get().checked_sub(ID_MARK)?;
    let header_bytes = dictionary.len().checked_sub(content_bytes as usize)?;
    let (mut rest, mut lengths, mut total) = (&dictionary[header_bytes..], Vec::new(), 0);
    while total < rest.len() {
        let length = usize::try_from(varint::read(&mut rest)?).ok()?;
        if length > 0 {
            lengths.push((GRAM_BYTES..=rest.len()).contains(&length).then_some(length)?);
        }
        total += length;
    }
    let mut end = dictionary.len() - rest.len();
    let place = |length| {
        end += length;
        end - length..end
    };
    (total == rest.len() && header_bytes <= MAX_HEADER_BYTES)
        .then(|| lengths.into_iter().map(place).collect())
}

/// Puts zstd's header before the content. Its tables say how often each byte and each length occurs, and no more.
#[allow(unsafe_code)]
fn with_entropy_tables(content: &[u8], values: &[&[u8]]) -> Option<Vec<u8>> {
    let (samples, sizes): (_, Vec<_>) = (values.concat(), values.iter().map(|value| value.len()).collect());
    let mut dictionary = vec![0u8; content.len() + 2 * MAX_HEADER_BYTES];
    let parameters = zstd_sys::ZDICT_params_t {
        compressionLevel: LEVEL,
        notificationLevel: 0,
        dictID: ID_MARK + content.len() as u32,
    };
    // SAFETY: each pointer comes with its buffer's length, and `sizes` add up to that of `samples`.
    let size = unsafe {
        zstd_sys::ZDICT_finalizeDictionary(
            dictionary.as_mut_ptr().cast(),
            dictionary.len(),
            content.as_ptr().cast(),
            content.len(),
            samples.as_ptr().cast(),
            sizes.as_ptr(),
            sizes.len().try_into().ok()?,
            parameters,
        )
    };
    // An error is a number near the largest.
    dictionary.get(..size).filter(|whole| whole.len() <= MAX_DICTIONARY_BYTES).map(Vec::from)
}
