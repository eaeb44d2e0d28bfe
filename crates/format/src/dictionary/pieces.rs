//! Finds the strings of bytes that many values share, and counts the values that have one.

use std::cmp::Reverse;

/// A piece grows from so many bytes, which are called a gram. zstd looks for matches of this length first.
pub(super) const GRAM_BYTES: usize = 8;
const BUCKET_BITS: u32 = 21;
/// A gram is followed in so many values, which bounds the time and the memory.
const MOST_PLACES: usize = 512;
/// A piece may repeat so many grams of earlier ones in a row, since one long match is cheaper than two.
const MOST_REPEATS: usize = 24;

fn bucket(gram: &[u8]) -> usize {
    let word = gram.first_chunk::<GRAM_BYTES>().map_or(0, |bytes| u64::from_le_bytes(*bytes));
    (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKET_BITS)) as usize
}

/// Where a piece starts in one value.
#[derive(Clone, Copy)]
struct Spot {
    value: u16,
    start: u16,
}

/// Passes over what a [`Spot`] cannot name.
fn for_each_gram(values: &[&[u8]], mut each: impl FnMut(usize, Spot)) {
    for (value, bytes) in (0..=u16::MAX).zip(values) {
        (0..=u16::MAX)
            .zip(bytes.windows(GRAM_BYTES))
            .for_each(|(start, gram)| each(bucket(gram), Spot { value, start }));
    }
}

/// Pieces that each lie whole in at least `least` values, the most shared first.
/// With a byte for each, they take about `left_bytes`.
pub(super) fn choose<'a>(values: &[&'a [u8]], least: usize, mut left_bytes: usize) -> Vec<&'a [u8]> {
    let (mut pieces, mut is_known) = (Vec::new(), vec![false; 1 << BUCKET_BITS]);
    for (seed, places) in seeds(values, least, left_bytes) {
        if is_known[seed] {
            continue;
        }
        let Some(mut piece) = Piece::sprout(values, places, least) else { continue };
        piece.grams().for_each(|gram| is_known[gram] = true);
        piece.grow(Side::End, left_bytes, &mut is_known);
        piece.grow(Side::Start, left_bytes, &mut is_known);
        pieces.push(piece.bytes());
        left_bytes = left_bytes.saturating_sub(piece.length + 1);
        if left_bytes <= GRAM_BYTES {
            break;
        }
    }
    pieces
}

/// The buckets of the grams that are in the most values, each with one place in some of those.
fn seeds(values: &[&[u8]], least: usize, most: usize) -> Vec<(usize, Vec<Spot>)> {
    // How many values have a bucket's gram, and the last of them. Pieces are counted exactly as they grow.
    let mut counts = vec![(0u16, u16::MAX); 1 << BUCKET_BITS];
    for_each_gram(values, |bucket, place| {
        let (count, last) = &mut counts[bucket];
        (*count, *last) = (count.saturating_add((*last != place.value).into()), place.value);
    });
    let mut shared: Vec<_> = (0..counts.len()).filter(|&it| usize::from(counts[it].0) >= least).collect();
    shared.sort_by_key(|&bucket| Reverse(counts[bucket].0));
    let places_for = |bucket: usize| Vec::<Spot>::with_capacity(MOST_PLACES.min(counts[bucket].0.into()));
    let mut seeds: Vec<_> =
        shared.into_iter().take(most).map(|bucket| (bucket, places_for(bucket))).collect();
    drop(counts);

    let mut ranks = vec![u32::MAX; 1 << BUCKET_BITS];
    (0..).zip(&seeds).for_each(|(rank, (bucket, _))| ranks[*bucket] = rank);
    for_each_gram(values, |bucket, place| {
        if let Some((_, places)) = seeds.get_mut(ranks[bucket] as usize)
            && places.len() < MOST_PLACES
            && places.last().is_none_or(|last| last.value != place.value)
        {
            places.push(place);
        }
    });
    seeds
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Start,
    End,
}

/// The same `length` bytes at each of at least `least` places, no two of which are in one value.
#[derive(Clone)]
struct Piece<'v, 'a> {
    values: &'v [&'a [u8]],
    places: Vec<Spot>,
    length: usize,
    least: usize,
}

impl<'v, 'a> Piece<'v, 'a> {
    /// The commonest gram at these places, since several may have one bucket.
    fn sprout(values: &'v [&'a [u8]], mut places: Vec<Spot>, least: usize) -> Option<Self> {
        let gram = |place: &Spot| &values[usize::from(place.value)][usize::from(place.start)..][..GRAM_BYTES];
        places.sort_by_key(gram);
        let places = places.chunk_by(|one, other| gram(one) == gram(other)).max_by_key(|same| same.len())?;
        (places.len() >= least).then(|| Self { values, places: places.to_vec(), length: GRAM_BYTES, least })
    }

    fn bytes(&self) -> &'a [u8] {
        let Spot { value, start } = self.places[0];
        &self.values[usize::from(value)][usize::from(start)..][..self.length]
    }

    fn grams(&self) -> impl Iterator<Item = usize> {
        self.bytes().windows(GRAM_BYTES).map(bucket)
    }

    /// Grows for as long as that leads to grams which no piece has yet. It also takes what nearly always follows it,
    /// such as the next field's name.
    fn grow(&mut self, side: Side, most_bytes: usize, is_known: &mut [bool]) {
        let (mut longer, mut repeats) = (self.clone(), 0);
        while longer.length < most_bytes
            && repeats < MOST_REPEATS
            && let Some(gram) = longer.add_byte(side)
        {
            repeats = if std::mem::replace(&mut is_known[gram], true) { repeats + 1 } else { 0 };
            if repeats == 0 || side == Side::End && 8 * longer.places.len() >= 7 * self.places.len() {
                *self = longer.clone();
            }
        }
    }

    /// Adds the byte that most places have there, if enough do, and gives the new gram's bucket.
    fn add_byte(&mut self, side: Side) -> Option<usize> {
        let (values, length) = (self.values, self.length);
        let next = |place: &Spot| {
            let at = match side {
                Side::Start => (usize::from(place.start)).checked_sub(1)?,
                Side::End => usize::from(place.start) + length,
            };
            values[usize::from(place.value)].get(at).copied()
        };
        let mut votes = [0; 256];
        self.places.iter().filter_map(next).for_each(|byte| votes[usize::from(byte)] += 1);
        let (byte, _) = (0..=u8::MAX).zip(votes).max_by_key(|it| it.1).filter(|it| it.1 >= self.least)?;
        self.places.retain(|place| next(place) == Some(byte));
        self.length += 1;
        Some(match side {
            Side::Start => {
                self.places.iter_mut().for_each(|place| place.start -= 1);
                bucket(self.bytes())
            }
            Side::End => bucket(&self.bytes()[self.length - GRAM_BYTES..]),
        })
    }
}

/// Whether each piece lies whole in at least `least` values. No piece is shorter than a gram.
pub(super) fn are_shared(pieces: &[&[u8]], values: &[&[u8]], least: usize) -> Vec<bool> {
    const LISTS: usize = 1 << 16;
    let mut doubted = vec![Vec::new(); LISTS];
    pieces.iter().enumerate().for_each(|(number, piece)| doubted[bucket(piece) % LISTS].push(number));
    let mut counts = vec![(0, None); pieces.len()];
    for_each_gram(values, |bucket, Spot { value, start }| {
        doubted[bucket % LISTS].retain(|&number| {
            let (count, last) = &mut counts[number];
            if *last != Some(value)
                && values[usize::from(value)][usize::from(start)..].starts_with(pieces[number])
            {
                (*count, *last) = (*count + 1, Some(value));
            }
            *count < least
        });
    });
    counts.into_iter().map(|(count, _)| count >= least).collect()
}
