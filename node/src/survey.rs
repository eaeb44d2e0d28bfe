//! Answers the coordinator's questions about a version's keys and values. Everything here waits for the disk.

use std::collections::HashMap;

use lockstep_format::{KeyHash, Partition, Record};
use lockstep_rollout::{Findings, Hits, Survey, Tally};
use lockstep_shelf::{LocalVersion, Mapped, Place, load_ranges};
use serde_json::value::RawValue;

use crate::hits::HitSample;

/// A record's lengths, and most keys.
const HEAD_BYTES: usize = 256;

/// Hits from before a swap may be absent now, and are left out: readers have lost those already.
pub fn hits(sample: &HitSample, serving: Option<&LocalVersion>, most: u32) -> Hits {
    let (all, weight) = (sample.hashes(), sample.weight());
    let drawn = fastrand::choose_multiple(all, most as usize);
    let places = serving.map(|local| local.locate(&drawn)).unwrap_or_default();
    let found = drawn.iter().zip(places).filter(|(_, place)| matches!(place, Place::At(_)));
    let hashes: Vec<u64> = found.map(|(&hash, _)| hash).collect();
    Hits { weight: (weight * hashes.len() as u64).div_ceil(drawn.len().max(1) as u64), hashes }
}

/// `None` if a partition is missing or damaged.
pub fn survey(local: &LocalVersion, survey: &Survey) -> Option<Findings> {
    let mut findings = Findings::default();
    for (&hash, place) in survey.hashes.iter().zip(local.locate(&survey.hashes)) {
        match place {
            Place::At(_) => {}
            Place::Absent => findings.absent.push(hash),
            Place::Unknown => return None,
        }
    }
    let mut room_bytes = Some(survey.most_value_bytes as usize);
    for &number in &survey.draws {
        draw(local, local.partition(number)?, survey.most_records as usize, &mut room_bytes, &mut findings)?;
    }
    Some(findings)
}

/// Reads values up to the first that exceeds the room, and that one too: stopping short would favour small ones.
fn draw(
    local: &LocalVersion,
    partition: &Partition<Mapped>,
    most: usize,
    room_bytes: &mut Option<usize>,
    findings: &mut Findings,
) -> Option<()> {
    let (data, mut plain, mut shown) = (partition.data(), Vec::new(), Vec::new());
    // No index takes more than 16 bytes a record.
    load_ranges(&[(partition.index(), 0..16 * most + 128)]).then_some(())?;
    let ranges = partition.first_ranges(most).ok()?;
    let end = ranges.last().map_or(0, |last| last.end).min(room_bytes.unwrap_or(0));
    let heads = ranges.iter().map(|range| range.start..range.end.min(range.start + HEAD_BYTES));
    let reads = heads.filter(|head| head.end > end).chain(std::iter::once(0..end));
    load_ranges(&reads.map(|range| (data, range)).collect::<Vec<_>>()).then_some(())?;
    for range in ranges {
        let hash = KeyHash::of(partition.peek_at(range.clone())?.key);
        // The index vouches for a key that no checksum has.
        partition.candidate(&mut partition.probe(hash)).ok()??;
        findings.drawn.push(hash.0);
        if let Some(room) = *room_bytes {
            (range.end <= end || load_ranges(&[(data, range.clone())])).then_some(())?;
            let record = Record::parse(&data.as_ref()[range.clone()], range.start).ok()?;
            let mut value = local.decompressor.plain(record.value, &mut plain).ok()?;
            if let Some(row_type) = &local.row_type {
                value = row_type.show(value, &mut shown).map(|_| &shown[..]).ok()?;
            }
            *room_bytes = room.checked_sub(value.len().max(range.len()));
            count(value, &mut findings.tally);
        }
    }
    (!data.is_torn()).then_some(())
}

fn count(value: &[u8], tally: &mut Tally) {
    let is_object = value.trim_ascii_start().starts_with(b"{");
    let fields: Option<HashMap<String, &RawValue>> =
        is_object.then(|| serde_json::from_slice(value).ok()).flatten();
    let filled = fields.iter().flatten().filter(|(_, json)| json.get() != "null");
    tally.count(value == b"null", filled.map(|(name, _)| &**name));
}
