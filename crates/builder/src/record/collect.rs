//! Where a reading thread puts its rows, good and bad.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};

use super::agreement::Agreement;
use super::doubts::{Doubts, Oddities};
use super::key::Key;
use super::layout::{Layout, is_alike};
use super::schema::Schema;
use crate::cell::{Cell, Kind};
use crate::record::budget::{Budget, Claim, OWN_BYTES};
use crate::record::unseen::UnseenColumns;
use crate::sort::{Origin, PlaceOf, Runs, Sorter};
use crate::workers::lock;
use crate::{Description, Error, Options, Reading, show_key};

const LISTED_NOTES: usize = 10;

/// Each also covers the values of those before it, so a version has the last that one of its values needs.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub(crate) enum ContentType {
    #[default]
    #[strum(to_string = "application/json")]
    Json,
    #[strum(to_string = "text/plain; charset=utf-8")]
    Text,
    #[strum(to_string = "application/octet-stream")]
    Bytes,
}

impl ContentType {
    #[inline]
    pub fn of(kind: Kind) -> Self {
        match kind {
            Kind::Null | Kind::Json | Kind::Float(_) => Self::Json,
            Kind::Text | Kind::Blank | Kind::NotFinite => Self::Text,
            Kind::Bytes => Self::Bytes,
        }
    }
}

/// What all reading threads share.
pub(crate) struct Shared<'a> {
    pub reading: &'a Reading,
    pub options: &'a Options,
    pub unseen: UnseenColumns,
    place_of: PlaceOf<'a>,
    budget: Arc<Budget>,
    bad_rows: AtomicU64,
    agreement: Mutex<Agreement>,
    /// With the first file that had it.
    header: OnceLock<(Vec<String>, String)>,
}

impl<'a> Shared<'a> {
    pub fn new(reading: &'a Reading, options: &'a Options, place_of: PlaceOf<'a>) -> Self {
        let (unseen, budget) = (UnseenColumns::new(&reading.columns), Budget::new(options.large_row_bytes()));
        let (bad_rows, agreement, header) = Default::default();
        Self { reading, options, unseen, place_of, budget, bad_rows, agreement, header }
    }
}

pub(crate) struct Collector<'a> {
    pub shared: &'a Shared<'a>,
    sorter: Sorter<'a>,
    pub schema: Schema,
    content: ContentType,
    pub doubts: Doubts,
    /// The first ones in the input's order.
    notes: BTreeMap<Origin, String>,
    key: Key,
    value: Vec<u8>,
}

impl<'a> Collector<'a> {
    pub fn new(shared: &'a Shared<'a>) -> Result<Self, Error> {
        let sorter = Sorter::new(shared.options.sort_bytes() / shared.options.readers(), shared.options)?;
        let (schema, content, doubts, notes, key, value) = Default::default();
        Ok(Self { shared, sorter, schema, content, doubts, notes, key, value })
    }

    /// For the input that this thread is about to take in.
    pub fn claim(&self) -> Claim {
        self.shared.budget.claim()
    }

    /// Gives a file's rows the type of all others. `false` if it is to be opened again, once that is known.
    pub fn agree_on_type(&self, layout: &mut Layout, file: &str, may_wait: bool) -> Result<bool, Error> {
        let Some(own) = layout.row_type() else { return Ok(true) };
        let agreed = lock(&self.shared.agreement).join(own, file, may_wait);
        Ok(agreed.map_err(|cause| Error::file(file, cause))?.map(|row| layout.adopt(row)).is_some())
    }

    /// Columns that are chosen by position must have the same names in all files, or some file has no header.
    pub fn expect_same_header(&self, names: Vec<String>, file: &str) -> Result<(), Error> {
        let (first, first_file) = self.shared.header.get_or_init(|| (names.clone(), file.into()));
        let clash = names.iter().zip(first).find(|(own, first)| !is_alike(own, first));
        clash.map_or(Ok(()), |(own, first)| {
            let [own, first] = [own, first].map(|name| show_key(name.as_bytes()));
            let remedy = "if only the first part has a header, join the parts with cat, and pipe them to -";
            Err(Error::file(file, format!("its header has {own} where {first_file} has {first}; {remedy}")))
        })
    }

    /// Takes the key and value that `fill` writes. With `observe`, the value's fields join the schema.
    #[inline]
    pub fn record(
        &mut self,
        origin: Origin,
        observe: bool,
        fill: impl FnOnce(&mut Key, &mut Vec<u8>) -> Cell,
    ) -> Result<(), Error> {
        self.key.bytes.clear();
        self.key.oddities = Oddities::default();
        self.value.clear();
        let kind = match fill(&mut self.key, &mut self.value) {
            Ok(kind) => kind,
            Err(cause) => return self.bad_row(origin, cause),
        };
        if !self.key.oddities.admit(kind, self.shared.reading.columns.nulls) {
            return Ok(());
        }
        if let Err(cause) = lockstep_format::check_sizes(&self.key.bytes, &self.value) {
            return self.bad_row(origin, cause.to_string());
        }
        if observe && kind == Kind::Json {
            self.schema.observe(&self.value);
        }
        if self.key.bytes.is_empty() {
            self.note(origin, "stored under the empty key".into());
        }
        self.content = self.content.max(ContentType::of(kind));
        self.doubts.add_row(origin, self.key.oddities);
        self.sorter.push(&self.key.bytes, &self.value, origin)?;
        if self.value.capacity() > OWN_BYTES {
            (self.key, self.value) = Default::default();
        }
        Ok(())
    }

    #[cold]
    pub fn bad_row(&mut self, origin: Origin, cause: String) -> Result<(), Error> {
        let allowed = self.shared.reading.max_bad_rows;
        if self.shared.bad_rows.fetch_add(1, Relaxed) >= allowed {
            return Err(Error::BadRow { place: (self.shared.place_of)(origin), cause, allowed });
        }
        self.note(origin, format!("skipped: {cause}"));
        Ok(())
    }

    /// An error that skipping a row cannot get past.
    pub fn fatal(&self, origin: Origin, cause: impl ToString) -> Error {
        Error::file((self.shared.place_of)(origin), cause)
    }

    pub fn note(&mut self, origin: Origin, note: String) {
        self.notes.insert(origin, note);
        if self.notes.len() > LISTED_NOTES {
            self.notes.pop_last();
        }
    }

    /// Call it on the reading thread.
    pub fn seal(mut self) -> Self {
        self.sorter.seal();
        self
    }
}

/// All threads' rows.
pub(crate) struct Collected<'a> {
    pub runs: Runs<'a>,
    pub description: Description,
    pub notes: Vec<String>,
    pub bad_rows: u64,
}

impl<'a> Collected<'a> {
    pub fn of(collectors: Vec<Collector<'_>>, shared: &Shared<'a>) -> Result<Self, Error> {
        let (mut schema, mut content, mut notes) = (Schema::default(), ContentType::Json, BTreeMap::new());
        let (mut doubts, mut sorters) = (Doubts::default(), Vec::new());
        for collector in collectors {
            schema.absorb(&collector.schema);
            content = content.max(collector.content);
            doubts.absorb(collector.doubts);
            notes.extend(collector.notes);
            sorters.push(collector.sorter);
        }
        let runs = Runs::of(sorters, shared.options, shared.place_of);
        if let Some((origin, cause)) = doubts.refusal() {
            return Err(Error::file((shared.place_of)(origin), cause));
        }
        let placed = |(origin, note)| format!("{}: {note}", (shared.place_of)(origin));
        let mut notes: Vec<_> = notes.into_iter().take(LISTED_NOTES).map(placed).collect();
        notes.extend(doubts.oddities.note(runs.totals.records));
        let row = lock(&shared.agreement).row().map(|row| row.info());
        let description = Description { content_type: content.to_string(), schema: schema.fields(), row };
        Ok(Self { runs, description, notes, bad_rows: shared.bad_rows.load(Relaxed) })
    }
}
