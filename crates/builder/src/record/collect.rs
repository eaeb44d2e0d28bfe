//! Where a reading thread puts its rows, good and bad.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};

use lockstep_format::Manifest;
use lockstep_rows::RowType;

use super::agreement::Agreement;
use super::content::{ContentType, Description};
use super::doubts::{Doubts, FLOAT_KEYS, Oddities, Sign};
use super::fit::{self, Changes};
use super::key::Key;
use super::layout::{Layout, StampPlace, is_alike};
use super::schema::Schema;
use crate::cell::{Cell, Kind};
use crate::record::budget::{Budget, Claim, OWN_BYTES};
use crate::record::unseen::UnseenColumns;
use crate::sort::{Action, Entry, Origin, PlaceOf, Runs, Sorter};
use crate::workers::lock;
use crate::{Error, Options, Reading, show_key};

const LISTED_NOTES: usize = 10;

/// What all reading threads share.
pub(crate) struct Shared<'a> {
    pub reading: &'a Reading,
    pub options: &'a Options,
    pub unseen: UnseenColumns,
    place_of: PlaceOf<'a>,
    /// For all threads together.
    sort_bytes: usize,
    /// In a merge.
    base: Option<&'a Manifest>,
    /// What the rows of deletes do.
    removal: Action,
    budget: Arc<Budget>,
    bad_rows: AtomicU64,
    agreement: Mutex<Agreement>,
    /// With the first file that had it.
    header: OnceLock<(Vec<String>, String)>,
    latest_by: OnceLock<(String, Option<StampPlace>)>,
}

impl<'a> Shared<'a> {
    pub fn new(reading: &'a Reading, options: &'a Options, place_of: PlaceOf<'a>) -> Self {
        let (unseen, budget) = (UnseenColumns::new(&reading.columns), Budget::new(options.large_row_bytes()));
        let (sort_bytes, (base, bad_rows, agreement, header, latest_by)) =
            (options.sort_bytes(), Default::default());
        Self {
            reading,
            options,
            unseen,
            place_of,
            sort_bytes,
            base,
            removal: Action::Delete,
            budget,
            bad_rows,
            agreement,
            header,
            latest_by,
        }
    }

    pub fn within(self, sort_bytes: usize) -> Self {
        Self { sort_bytes, ..self }
    }

    pub fn removing_by(self, removal: Action) -> Self {
        Self { removal, ..self }
    }

    /// For an input that shares its limit on bad rows with an earlier one.
    pub fn after(self, bad_rows: u64) -> Self {
        Self { bad_rows: bad_rows.into(), ..self }
    }

    /// For the changes of a merge, which must be of the base's type.
    pub fn onto(self, base: &'a Manifest, row: Option<&RowType>) -> Self {
        Self {
            base: Some(base),
            agreement: Mutex::new(row.map(Agreement::with_base).unwrap_or_default()),
            ..self
        }
    }

    /// As [`Layout::latest_by`], once the input is read. JSON has no one layout to say it.
    pub fn latest_by(&self) -> Option<&(String, Option<StampPlace>)> {
        self.latest_by.get()
    }
}

pub(crate) struct Collector<'a> {
    pub shared: &'a Shared<'a>,
    sorter: Sorter<'a>,
    pub schema: Schema,
    content: ContentType,
    /// Whether some row told its own fields, and so may have left out those that are null.
    has_observed: bool,
    has_stamps: bool,
    pub doubts: Doubts,
    /// The first ones in the input's order.
    notes: BTreeMap<Origin, String>,
    key: Key,
    value: Vec<u8>,
}

impl<'a> Collector<'a> {
    pub fn new(shared: &'a Shared<'a>) -> Result<Self, Error> {
        let sorter = Sorter::new(shared.sort_bytes / shared.options.readers(), shared.options)?;
        let (schema, content, doubts, notes, key, value) = Default::default();
        Ok(Self {
            shared,
            sorter,
            schema,
            content,
            has_observed: false,
            has_stamps: false,
            doubts,
            notes,
            key,
            value,
        })
    }

    /// For the input that this thread is about to take in.
    pub fn claim(&self) -> Claim {
        self.shared.budget.claim()
    }

    /// Gives a file's rows the type of all others. `false` if it is to be opened again, once that is known.
    pub fn agree_on_type(&self, layout: &mut Layout, file: &str, may_wait: bool) -> Result<bool, Error> {
        if let Some(found) = layout.latest_by() {
            self.shared.latest_by.get_or_init(|| found);
        }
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
        self.key.stamp.clear();
        self.key.oddities = Oddities::default();
        self.value.clear();
        let kind = match fill(&mut self.key, &mut self.value) {
            Ok(kind) => kind,
            Err(cause) => return self.bad_row(origin, cause),
        };
        let Shared { reading: Reading { columns, .. }, base, .. } = self.shared;
        let action = match self.key.oddities.admit(kind, columns.nulls) {
            _ if columns.are_deletes => self.shared.removal,
            true => Action::Put,
            false if base.is_some() || columns.latest_by.is_some() => Action::Clear,
            false => return Ok(()),
        };
        if let Err(cause) = lockstep_format::check_sizes(&self.key.bytes, &self.value) {
            return self.bad_row(origin, cause.to_string());
        }
        if observe && kind == Kind::Json {
            self.schema.observe(&self.value);
        }
        self.has_observed |= observe;
        self.has_stamps |= !self.key.stamp.is_empty();
        if self.key.bytes.is_empty() && action == Action::Put {
            self.note(origin, "stored under the empty key".into());
        }
        self.content = self.content.max(ContentType::of(kind));
        self.doubts.add_row(origin, self.key.oddities);
        let (Key { bytes: key, stamp, .. }, value) = (&self.key, &self.value);
        self.sorter.push(&Entry { key, stamp, value, action, origin })?;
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
    pub has_stamps: bool,
}

impl<'a> Collected<'a> {
    pub fn of(collectors: Vec<Collector<'_>>, shared: &Shared<'a>) -> Result<Self, Error> {
        let (mut schema, mut content, mut notes) = (Schema::default(), ContentType::Json, BTreeMap::new());
        let (mut doubts, mut sorters) = (Doubts::default(), Vec::new());
        let has_stamps = collectors.iter().any(|collector| collector.has_stamps);
        let may_lack_fields = collectors.iter().any(|collector| collector.has_observed);
        for collector in collectors {
            schema.absorb(&collector.schema);
            content = content.max(collector.content);
            doubts.absorb(collector.doubts);
            notes.extend(collector.notes);
            sorters.push(collector.sorter);
        }
        let runs = Runs::of(sorters, shared.options, shared.place_of);
        let has_text = doubts.oddities.has(Sign::TextValue);
        if shared.base.is_some_and(fit::has_text) {
            doubts.oddities.show(Sign::TextValue);
        }
        // A table's earlier rows may be null, which only its full build can tell.
        if !shared.options.merge && has_text && shared.base.is_some_and(|base| !fit::has_text(base)) {
            return Err(Error::Options("they have text, and the base has none".into()));
        }
        if let Some((origin, cause)) = doubts.refusal() {
            let advice = if shared.options.merge && cause == FLOAT_KEYS {
                "; if the base was built with neither, it has them as they are"
            } else {
                ""
            };
            return Err(Error::file((shared.place_of)(origin), format!("{cause}{advice}")));
        }
        let placed = |(origin, note)| format!("{}: {note}", (shared.place_of)(origin));
        let mut notes: Vec<_> = notes.into_iter().take(LISTED_NOTES).map(placed).collect();
        notes.extend(doubts.oddities.note(runs.totals.records));
        let row = lock(&shared.agreement).row().map(|row| row.info());
        let mut description = Description { content_type: content.to_string(), schema: schema.fields(), row };
        if let Some(base) = shared.base {
            let is_type_stated = shared.options.content_type.is_some();
            let changes =
                Changes { description, rows: runs.totals.records, has_text, may_lack_fields, is_type_stated };
            description = fit::merged(base, changes).map_err(Error::Options)?;
        }
        Ok(Self { runs, description, notes, bad_rows: shared.bad_rows.load(Relaxed), has_stamps })
    }
}
