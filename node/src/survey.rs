//! Answers the coordinator's questions about a version's keys and values. Everything here waits for the disk.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use lockstep_format::{KeyHash, Partition};
use lockstep_read::{Decoder, Wanted};
use lockstep_rollout::{Findings, Hits, Survey};
use lockstep_shelf::{LocalVersion, Location, Mapped, Shelf, load_ranges};
use parking_lot::Mutex;

use crate::hits::HitSample;
use crate::nulls;

/// A record's lengths, and most keys.
const HEAD_BYTES: usize = 256;
/// A draw that took this long may have outlasted the coordinator's patience.
const SLOW: Duration = Duration::from_millis(500);
const MOST_REMEMBERED: usize = 64;

type Answer = Arc<OnceLock<Option<Findings>>>;

/// The draws that are under way, and those that were slow. A digest names the bytes, so they never go stale.
static DRAWS: Mutex<VecDeque<(Survey, Answer)>> = Mutex::new(VecDeque::new());

/// Hits from before a swap may be absent now, and are left out: readers have lost those already.
pub fn hits(sample: &HitSample, serving: Option<&LocalVersion>, most: u32) -> Hits {
    let (all, weight) = (sample.hashes(), sample.weight());
    let drawn = fastrand::choose_multiple(all, most as usize);
    let places = serving.map(|local| local.locate(&drawn)).unwrap_or_default();
    let found = drawn.iter().zip(places).filter(|(_, place)| matches!(place, Location::At(_)));
    let hashes: Vec<u64> = found.map(|(&hash, _)| hash).collect();
    Hits { weight: (weight * hashes.len() as u64).div_ceil(drawn.len().max(1) as u64), hashes }
}

/// Has the partitions that fail the survey checked. If no reader meets their damage, every push would wait for
/// the scrubber.
pub fn survey_or_suspect(shelf: &Shelf, asked: &Survey) -> Option<Findings> {
    let local = shelf.version(&asked.digest)?;
    survey(&local, asked).or_else(|| {
        let mut parts: BTreeMap<u32, Survey> = BTreeMap::new();
        let empty = Survey { hashes: Vec::new(), draws: Vec::new(), ..asked.clone() };
        for &hash in &asked.hashes {
            let number = KeyHash(hash).partition(local.manifest.partition_count());
            parts.entry(number).or_insert_with(|| empty.clone()).hashes.push(hash);
        }
        asked
            .draws
            .iter()
            .for_each(|&number| parts.entry(number).or_insert_with(|| empty.clone()).draws.push(number));
        let failed = parts.iter().filter(|(_, part)| survey(&local, part).is_none());
        for partition in failed.filter_map(|(&number, _)| local.partition(number)) {
            [partition.index(), partition.data()].into_iter().for_each(|file| shelf.suspect(file));
        }
        None
    })
}

/// `None` if a partition is missing, or too damaged to tell.
///
/// A push waits for this. A node that is too slow for one call has the answer for the next, and does the work once.
fn survey(local: &LocalVersion, survey: &Survey) -> Option<Findings> {
    if survey.draws.is_empty() {
        return examine(local, survey);
    }
    let answer = answer_to(survey);
    let work = || {
        let (started, findings) = (Instant::now(), examine(local, survey));
        if findings.is_none() || started.elapsed() < SLOW {
            DRAWS.lock().retain(|(asked, _)| asked != survey);
        }
        findings
    };
    answer.get_or_init(work).clone()
}

fn answer_to(survey: &Survey) -> Answer {
    let mut draws = DRAWS.lock();
    if let Some((_, answer)) = draws.iter().find(|(asked, _)| asked == survey) {
        return answer.clone();
    }
    let answer = Answer::default();
    draws.push_front((survey.clone(), answer.clone()));
    draws.truncate(MOST_REMEMBERED);
    answer
}

fn examine(local: &LocalVersion, survey: &Survey) -> Option<Findings> {
    let mut draw = Draw {
        decoder: Decoder::new(&local.decompressor, local.row_type.as_deref(), Wanted::WHOLE).ok()?,
        left_bytes: Some(survey.most_value_bytes as usize),
        findings: Findings::default(),
        has_met_damage: false,
    };
    for (&hash, place) in survey.hashes.iter().zip(local.locate(&survey.hashes)) {
        match place {
            Location::At(_) => {}
            Location::Absent => draw.findings.absent.push(hash),
            Location::Unknown => return None,
        }
    }
    for &number in &survey.draws {
        let partition = local.partition(number)?;
        draw.has_met_damage |= draw.partition(partition, survey.most_records as usize).is_none();
    }
    (!draw.has_met_damage || !draw.findings.drawn.is_empty()).then_some(draw.findings)
}

/// Leaves out what is damaged, since a push may be the remedy for that.
struct Draw<'a> {
    decoder: Decoder<'a>,
    left_bytes: Option<usize>,
    findings: Findings,
    has_met_damage: bool,
}

impl Draw<'_> {
    fn partition(&mut self, partition: &Partition<Mapped>, most: usize) -> Option<()> {
        // No index takes more than 16 bytes a record.
        load_ranges(&[(partition.index(), 0..16 * most + 128)]).then_some(())?;
        let ranges = partition.first_ranges(most).ok()?;
        let end = ranges.last().map_or(0, |last| last.end).min(self.left_bytes.unwrap_or(0));
        let heads = ranges.iter().map(|range| range.start..range.end.min(range.start + HEAD_BYTES));
        let reads = heads.filter(|head| head.end > end).chain(std::iter::once(0..end));
        load_ranges(&reads.map(|range| (partition.data(), range)).collect::<Vec<_>>()).then_some(())?;
        for range in ranges {
            self.has_met_damage |= self.record(partition, range, end).is_none();
        }
        Some(())
    }

    /// Reads values up to the first that exceeds what is left, and that one too: stopping short would favour small ones.
    fn record(
        &mut self,
        partition: &Partition<Mapped>,
        range: Range<usize>,
        loaded_bytes: usize,
    ) -> Option<()> {
        let hash = KeyHash::of(partition.peek_at(range.clone())?.key);
        // The index vouches for a key that no checksum has.
        partition.first_candidate(hash).ok()??;
        if let Some(left) = self.left_bytes {
            let data = partition.data();
            (range.end <= loaded_bytes || load_ranges(&[(data, range.clone())])).then_some(())?;
            let value = self.decoder.check(&data.as_ref()[range.clone()], range.start).ok()?.value().ok()?;
            self.left_bytes = left.checked_sub(value.len().max(range.len()));
            nulls::count(value, &mut self.findings.tally);
        }
        self.findings.drawn.push(hash.0);
        Some(())
    }
}
