//! `SCAN`. A cursor is a place among the tables and then among the hashes of keys, so it needs no state: it
//! works on any connection and node, and across swaps.

use lockstep_format::KeyHash;
use lockstep_proto::Keys;
use lockstep_proto::control::v1::{KeyRange, PageResponse};
use lockstep_rollout::Pin;
use tonic::Status;

use super::command::{Command, NOT_AN_INTEGER, integer, lower};
use super::glob;
use super::session::Session;
use crate::read::Query;

/// The top bits of a key's hash. With the store's, a cursor has 53 bits, which JavaScript's numbers hold.
const KEY_BITS: u32 = 32;
const STORE_BITS: u32 = 21;
const MOST_KEYS: i64 = 10_000;
const MOST_PATTERN_BYTES: usize = 256;

struct Options<'a> {
    cursor: u64,
    pattern: &'a [u8],
    count: u32,
}

/// The error is the reply.
fn parse(command: Command<'_>) -> Result<Options<'_>, &'static str> {
    let mut words = command.rest();
    let cursor = words.next().ok_or("ERR wrong number of arguments for 'scan' command")?;
    let cursor =
        str::from_utf8(cursor).ok().and_then(|text| text.parse().ok()).ok_or("ERR invalid cursor")?;
    let mut options = Options { cursor, pattern: b"*", count: 10 };
    while let Some(name) = words.next() {
        match (&*lower(name), words.next()) {
            ("match", Some(pattern)) if pattern.len() <= MOST_PATTERN_BYTES => options.pattern = pattern,
            ("match", Some(_)) => return Err("ERR a pattern has at most 256 bytes"),
            ("count", Some(count)) if let count @ 1.. = integer(count).ok_or(NOT_AN_INTEGER)? => {
                options.count = count.min(MOST_KEYS) as u32;
            }
            ("type", Some(_)) => return Err("ERR Lockstep's SCAN takes MATCH and COUNT, and not TYPE"),
            _ => return Err("ERR syntax error"),
        }
    }
    Ok(options)
}

/// By its name, so that stores may come and go during a scan. Those that share a slot are scanned together.
fn slot_of(store: &str) -> u64 {
    KeyHash::of(store.as_bytes()).0 >> (u64::BITS - STORE_BITS)
}

fn step_of(hash: u64) -> u64 {
    hash >> (u64::BITS - KEY_BITS)
}

impl Session<'_> {
    pub async fn scan(&mut self, command: Command<'_>) {
        let found = match parse(command) {
            Ok(options) => self.next_keys(&options).await,
            Err(reply) => return self.replies.error(reply),
        };
        match found {
            Ok((cursor, keys)) => {
                self.replies.array(2);
                self.replies.text(&cursor.to_string());
                self.replies.array(keys.len());
                keys.iter().for_each(|key| self.replies.value(Some(key)));
            }
            Err(status) => self.replies.refusal(&status),
        }
        self.release();
    }

    async fn next_keys(&mut self, options: &Options<'_>) -> Result<(u64, Keys), Status> {
        let start = self.reader.views.peers.start();
        if !start.were_peers_asked() || !start.knows_every_store() {
            return Err(Status::unavailable("the node has just started, and has yet to hear from its peers"));
        }
        let mut stores = self.stores()?;
        stores.retain(|store| {
            self.naming.is_default(store)
                || glob::may_start_with(options.pattern, format!("{store}:").as_bytes())
        });
        let slot_from =
            |first: u64| stores.iter().map(|store| slot_of(store)).filter(|&slot| slot >= first).min();
        let Some(slot) = slot_from(options.cursor >> KEY_BITS) else { return Ok((0, Keys::default())) };
        let first_step = options.cursor.saturating_sub(slot << KEY_BITS);

        let (mut end_step, mut pages) = (1 << KEY_BITS, Vec::new());
        for store in stores.iter().filter(|store| slot_of(store) == slot) {
            let page = self.keys_from(store, first_step, options.count).await?;
            end_step = page.last_hash.checked_add(1).map_or(end_step, |next| end_step.min(step_of(next)));
            pages.extend(page.records.into_iter().map(|record| (store, record.key)));
        }
        let mut keys = Keys::default();
        for (store, key) in pages.iter().filter(|(_, key)| step_of(KeyHash::of(key).0) < end_step) {
            if let Some(name) =
                self.naming.name_of(store, key).filter(|name| glob::matches(options.pattern, name))
            {
                keys.push(&name);
            }
        }
        let next = if end_step >> KEY_BITS == 0 {
            Some(slot << KEY_BITS | end_step)
        } else {
            slot_from(slot + 1).map(|slot| slot << KEY_BITS)
        };
        Ok((next.unwrap_or(0), keys))
    }

    /// Covers one whole step at least, so that the cursor moves.
    async fn keys_from(&mut self, store: &str, step: u64, most_keys: u32) -> Result<PageResponse, Status> {
        let digest = self.choose_version(store).await?;
        let query = Query::new(self.token, store, Pin::Digest(&digest));
        let (mut first_hash, mut records) = (step << (u64::BITS - KEY_BITS), Vec::new());
        loop {
            let mut hold = self.hold.account().hold();
            let mut page = self.reader.keys(&query, KeyRange { first_hash, most_keys }, &mut hold).await?;
            self.hold.absorb(hold);
            records.append(&mut page.records);
            match page.last_hash.checked_add(1) {
                Some(next) if step_of(next) == step => first_hash = next,
                _ => return Ok(PageResponse { records, ..page }),
            }
        }
    }
}
