//! Input that has two readings, which only all of its rows can show. Pure.

use std::collections::{BTreeMap, BTreeSet};

use crate::Nulls;
use crate::cell::Kind;
use crate::sort::Origin;

pub(crate) const ESCAPES: &str = "a backslash here may be a database's escape; if Postgres, MySQL or the like wrote \
     the file, --escapes decodes them and takes \\N for null; otherwise --no-escapes keeps them as they are";
const NULL_AMONG_TEXT: &str = "a value is null, which a reader could not tell from the text null; \
     --nulls skip leaves such keys out, and --nulls keep stores the four letters";
pub(super) const FLOAT_KEYS: &str = "keys are written as floats, such as 5.0, so a reader that asks for 5 would find nothing; \
     --integer-keys stores them as integers, and --literal-keys as they are";

/// Later parts of a key share the last one's signs.
const KEY_PARTS: usize = 30;

/// One bit of [`Oddities::signs`].
#[derive(Clone, Copy)]
pub(crate) enum Sign {
    NullValue,
    TextValue,
    /// In this part of the key: text such as `5.0`.
    FloatKey(usize),
    /// In this part of the key: text that is no number, or has a fraction. So the others are no ids gone wrong.
    WordKey(usize),
}

impl Sign {
    #[inline]
    fn bit(self) -> u64 {
        1 << match self {
            Self::NullValue => 0,
            Self::TextValue => 1,
            Self::FloatKey(part) => 2 + 2 * part.min(KEY_PARTS - 1),
            Self::WordKey(part) => 3 + 2 * part.min(KEY_PARTS - 1),
        }
    }
}

/// What some rows showed. It is two numbers, so that Spark can gather it too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Oddities {
    /// How many keys lost their fraction or exponent. Summed over rows.
    pub respelled: u64,
    /// Bits, joined over rows with `or`.
    pub signs: u64,
}

impl Oddities {
    #[inline]
    pub fn add(&mut self, other: Self) {
        self.respelled += other.respelled;
        self.signs |= other.signs;
    }

    #[inline]
    pub(crate) fn show(&mut self, sign: Sign) {
        self.signs |= sign.bit();
    }

    pub(crate) fn has(self, sign: Sign) -> bool {
        self.signs & sign.bit() != 0
    }

    /// Notes a row's value, and tells whether the row is kept.
    #[inline]
    pub(crate) fn admit(&mut self, value: Kind, nulls: Option<Nulls>) -> bool {
        match (value, nulls) {
            (Kind::Null, Some(Nulls::Skip)) => return false,
            (Kind::Null, None) => self.show(Sign::NullValue),
            (Kind::Text | Kind::Blank | Kind::Bytes, _) => self.show(Sign::TextValue),
            _ => {}
        }
        true
    }

    /// Why these rows, if they are all, cannot be built without a word from the user.
    pub fn refusal(self) -> Option<&'static str> {
        self.doubt().map(|(_, cause)| cause)
    }

    fn doubt(self) -> Option<(Sign, &'static str)> {
        let has = |sign| self.has(sign);
        let floats = (0..KEY_PARTS).find(|&part| has(Sign::FloatKey(part)) && !has(Sign::WordKey(part)));
        let nulls =
            (has(Sign::NullValue) && has(Sign::TextValue)).then_some((Sign::NullValue, NULL_AMONG_TEXT));
        floats.map(|part| (Sign::FloatKey(part), FLOAT_KEYS)).or(nulls)
    }

    pub fn note(self, rows: u64) -> Option<String> {
        let Self { respelled, .. } = self;
        (respelled > 0).then(|| {
            format!(
                "{respelled} of {rows} keys are whole floats or decimals, and are stored as integers: 5.0 as 5; \
                 --literal-keys keeps their spelling"
            )
        })
    }
}

/// The same for a build that knows where its rows are, and what its files' backslashes showed.
#[derive(Default)]
pub(crate) struct Doubts {
    pub oddities: Oddities,
    /// The signs of each row that was the first to show one.
    firsts: BTreeMap<Origin, u64>,
    /// By file.
    first_escapes: BTreeMap<usize, Origin>,
    files_without_escapes: BTreeSet<usize>,
}

impl Doubts {
    #[inline]
    pub fn add_row(&mut self, origin: Origin, oddities: Oddities) {
        if oddities.signs & !self.oddities.signs != 0 {
            self.firsts.insert(origin, oddities.signs);
        }
        self.oddities.add(oddities);
    }

    pub fn suspect_escapes(&mut self, origin: Origin) {
        let first = self.first_escapes.entry(origin.file()).or_insert(origin);
        *first = origin.min(*first);
    }

    /// The file has a backslash that no database would write.
    pub fn rule_out_escapes(&mut self, file: usize) {
        self.files_without_escapes.insert(file);
    }

    pub fn absorb(&mut self, other: Self) {
        self.oddities.add(other.oddities);
        self.firsts.extend(other.firsts);
        self.files_without_escapes.extend(other.files_without_escapes);
        other.first_escapes.into_values().for_each(|origin| self.suspect_escapes(origin));
    }

    pub fn refusal(&self) -> Option<(Origin, &'static str)> {
        let escaped = self.first_escapes.iter().find(|(file, _)| !self.files_without_escapes.contains(file));
        escaped.map(|(_, origin)| (*origin, ESCAPES)).or_else(|| {
            let (sign, cause) = self.oddities.doubt()?;
            self.firsts.iter().find(|(_, signs)| *signs & sign.bit() != 0).map(|(origin, _)| (*origin, cause))
        })
    }
}
