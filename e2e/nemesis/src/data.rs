//! What the stores hold. Every value names its store, version and key, so that a wrong one shows.

use std::fmt;

use fastrand::Rng;

pub const STORES: u8 = 20;
/// The versions that may serve.
pub const GOOD: [i64; 4] = [1, 3, 5, 7];
/// Sound, and only ever applied with a check that it fails.
pub const REFUSED: i64 = 4;
/// Sound files that the default checks refuse: one with a single key, and one with a field that is null or NaN.
pub const LOSES_KEYS: i64 = 2;
pub const GOES_NULL: i64 = 8;
pub const CORRUPT: i64 = 6;
/// Sound, and only ever applied with `hold`.
pub const HELD: i64 = 9;
pub const VERSIONS: [i64; 9] = [1, LOSES_KEYS, 3, REFUSED, 5, CORRUPT, 7, GOES_NULL, HELD];

/// Asking for this key many times makes a large answer from a small store.
pub const LARGE_KEY: &str = "large";
pub const LARGE_BYTES: usize = 16 << 10;
const KEYS: i64 = 60;
/// Starts the keys whose values name version 0 in every version, without which no patch would pay.
const CONSTANT: &str = "constant-";
const CONSTANT_KEYS: usize = 12;
const CONSTANT_BYTES: usize = 500;

/// The version that this one has patches against. `CORRUPT` has none, since a patch would make it whole.
pub fn base_of(version: i64) -> Option<i64> {
    match version {
        3 => Some(1),
        REFUSED => Some(3),
        7 => Some(5),
        HELD => Some(7),
        _ => None,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Store(pub u8);

impl fmt::Display for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "s{:02}", self.0)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// What a transform leaves of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Whole,
    /// `fields=at`
    Field,
    /// `fields=ids&items=0,2`
    Items,
    /// `bytes=7,12`
    Bytes,
}

/// One thing that a version can be asked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    Value(String, Shape),
    Length(String),
    /// How many of these keys exist.
    Exist(Vec<String>),
    Records,
}

impl Store {
    /// Besides keys of its own, it has every other store's under their Redis names, such as `s07:12`.
    pub const DEFAULT: Self = Self(0);

    pub fn all() -> impl Iterator<Item = Self> {
        (0..STORES).map(Self)
    }

    /// The columns of the stores whose versions are typed.
    pub fn types(self) -> Option<[(&'static str, &'static str); 3]> {
        (self.0 % 2 == 1).then_some([("at", "string"), ("ids", "list<int64, 3>"), ("padding", "string")])
    }

    /// Some versions reuse the placement of the one before, and some need another.
    pub fn partitions(self, version: i64) -> u32 {
        2 + (u32::from(self.0) + version as u32 / 5) % 2
    }

    /// The keys of all versions together.
    pub fn keys(self) -> Vec<String> {
        let own = (0..KEYS).map(|key| key.to_string()).chain([LARGE_KEY.into()]);
        let constant = (0..CONSTANT_KEYS).map(|key| format!("{CONSTANT}{key}"));
        let others = Self::all().skip(1).filter(|_| self == Self::DEFAULT);
        let borrowed = others.flat_map(|other| (0..KEYS).map(move |key| format!("{other}:{key}")));
        own.chain(constant).chain(borrowed).collect()
    }

    pub fn random_key(self, random: &mut Rng) -> String {
        let key = random.i64(0..KEYS);
        match self == Self::DEFAULT && random.bool() {
            true => format!("{}:{key}", Self(random.u8(1..STORES))),
            false => key.to_string(),
        }
    }

    pub fn records(self, version: i64) -> impl Iterator<Item = (String, String)> {
        let record = move |key: String| self.value(version, &key, Shape::Whole).map(|value| (key, value));
        self.keys().into_iter().filter_map(record)
    }

    /// Which keys are absent, and how long the values are, differs from one version to the next.
    pub fn value(self, version: i64, key: &str, shape: Shape) -> Option<String> {
        let padding = match key.parse::<i64>() {
            number if version == LOSES_KEYS && number != Ok(KEYS - 1) => return None,
            Ok(number) if number >= KEYS || number % 7 == version % 7 => return None,
            Ok(_) => 0,
            Err(_) if key == LARGE_KEY => LARGE_BYTES,
            Err(_) if key.starts_with(CONSTANT) => CONSTANT_BYTES,
            // Longer than any other store's, so that `STRLEN` tells which store answered.
            Err(_) if self == Self::DEFAULT && key.contains(':') => 20,
            Err(_) => return None,
        };
        let version = if key.starts_with(CONSTANT) && version != GOES_NULL { 0 } else { version };
        let (at, store) = (format!(r#""at":"{self}/{version}/{key}""#), self.0);
        let whole = || {
            let padding = match version {
                GOES_NULL if self.types().is_some() => "null".into(),
                GOES_NULL => r#""NaN""#.into(),
                _ => format!(r#""{}""#, "x".repeat(padding + version as usize)),
            };
            format!(r#"{{{at},"ids":[{version},{store},0],"padding":{padding}}}"#)
        };
        Some(match shape {
            Shape::Whole => whole(),
            Shape::Field => format!("{{{at}}}"),
            Shape::Items => format!(r#"{{"ids":[{version},{store}]}}"#),
            Shape::Bytes => whole()[7..19].into(),
        })
    }

    /// The right answer, with numbers as text.
    pub fn answer(self, version: i64, question: &Question) -> Option<String> {
        let whole = |key: &String| self.value(version, key, Shape::Whole);
        let number = match question {
            Question::Value(key, shape) => return self.value(version, key, *shape),
            Question::Length(key) => whole(key).map_or(0, |value| value.len()),
            Question::Exist(keys) => keys.iter().filter_map(whole).count(),
            Question::Records => self.records(version).count(),
        };
        Some(number.to_string())
    }
}
