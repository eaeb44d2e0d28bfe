//! What the stores hold. Every value names its store, version, table and key, so that a wrong one shows.

use std::fmt;

use fastrand::Rng;
use lockstep_format::join_name;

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
/// Sound, and only ever applied on the channel [`CANARY`].
pub const NEVER_PROMOTED: i64 = 10;
pub const VERSIONS: [i64; 10] = [1, LOSES_KEYS, 3, REFUSED, 5, CORRUPT, 7, GOES_NULL, HELD, NEVER_PROMOTED];

/// A channel's name, or the empty one for a reader who asks for none.
pub type Channel = &'static str;
pub const CANARY: Channel = "canary";
pub const CHANNELS: [Channel; 2] = [CANARY, "beta"];
/// Readers ask for it, and it never has a version.
pub const VACANT: Channel = "vacant";

/// The tables of the stores that have any. This one and the next differ in each version.
pub const USERS: &str = "users";
/// The only one that is at fault in a version that must be refused.
pub const ITEMS: &str = "items";
/// Unchanged between most versions.
pub const TAGS: &str = "tags";
/// Only some stores have it, and only from version [`EXTRA_SINCE`] on.
pub const EXTRA: &str = "extra";
const EXTRA_SINCE: i64 = 7;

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
        HELD | NEVER_PROMOTED => Some(7),
        _ => None,
    }
}

/// Whether the readers of a channel may get this version without a pin.
pub fn may_serve(version: i64, channel: &str) -> bool {
    GOOD.contains(&version) || (version, channel) == (NEVER_PROMOTED, CANARY)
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

/// A store without tables has one whose name is empty.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Table {
    pub store: Store,
    pub name: &'static str,
}

impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&join_name(&self.store.to_string(), self.name))
    }
}

impl fmt::Debug for Table {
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

/// One thing that a table can be asked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    Value(String, Shape),
    Length(String),
    /// How many of these keys exist.
    Exist(Vec<String>),
    Records,
}

impl Store {
    /// Besides keys of its own, it has every other table's under their Redis names, such as `s02/users:12`.
    pub const DEFAULT: Self = Self(0);

    pub fn all() -> impl Iterator<Item = Self> {
        (0..STORES).map(Self)
    }

    pub fn has_tables(self) -> bool {
        matches!(self.0 % 6, 2 | 3)
    }

    /// Those of all versions together.
    pub fn tables(self) -> impl ExactSizeIterator<Item = Table> {
        let names: &[&str] = match self.0 % 6 {
            2 => &[USERS, ITEMS, TAGS],
            3 => &[USERS, ITEMS, TAGS, EXTRA],
            _ => &[""],
        };
        names.iter().map(move |&name| Table { store: self, name })
    }

    pub fn tables_in(self, version: i64) -> impl Iterator<Item = Table> {
        self.tables().filter(move |table| table.is_in(version))
    }

    pub fn table(self, name: &str) -> Table {
        self.tables()
            .find(|table| table.name == name)
            .unwrap_or_else(|| panic!("{self} has no table {name:?}"))
    }

    /// Every version has it, with the replicas that the version asks for.
    pub fn first_table(self) -> Table {
        self.table(if self.has_tables() { USERS } else { "" })
    }

    pub fn random_table(self, random: &mut Rng) -> Table {
        random.choice(self.tables()).unwrap()
    }
}

impl Table {
    /// Those of every store but the default one.
    fn prefixed() -> impl Iterator<Item = Self> {
        Store::all().skip(1).flat_map(Store::tables)
    }

    pub fn is_in(self, version: i64) -> bool {
        !self.is_optional() || version >= EXTRA_SINCE
    }

    pub fn is_optional(self) -> bool {
        self.name == EXTRA
    }

    /// Whether it has the flaw of a version that must be refused.
    pub fn bears_flaws(self) -> bool {
        matches!(self.name, "" | ITEMS)
    }

    /// The earliest version that has the same files for it.
    pub fn built_as(self, version: i64) -> i64 {
        match self.name {
            TAGS if version < 5 => 1,
            TAGS => 5,
            EXTRA => EXTRA_SINCE,
            _ => version,
        }
    }

    /// The columns of a table that is typed. A store with tables has both kinds.
    pub fn types(self) -> Option<[(&'static str, &'static str); 3]> {
        let is_typed = (self.store.0 % 2 == 1) != (self.name == ITEMS);
        is_typed.then_some([("at", "string"), ("ids", "list<int64, 3>"), ("padding", "string")])
    }

    /// Some versions reuse the placement of the one before, and some need another.
    pub fn partitions(self, version: i64) -> u32 {
        match self.name {
            TAGS => 1,
            name => 2 + (u32::from(self.store.0) + u32::from(version >= 5) + u32::from(name == ITEMS)) % 2,
        }
    }

    /// The keys of all versions together.
    pub fn keys(self) -> Vec<String> {
        let own = (0..KEYS).map(|key| key.to_string()).chain([LARGE_KEY.into()]);
        let constant = (0..CONSTANT_KEYS).map(|key| format!("{CONSTANT}{key}"));
        let others = Self::prefixed().filter(|_| self.store == Store::DEFAULT);
        let borrowed = others.flat_map(|other| (0..KEYS).map(move |key| format!("{other}:{key}")));
        own.chain(constant).chain(borrowed).collect()
    }

    pub fn random_key(self, random: &mut Rng) -> String {
        let key = random.i64(0..KEYS);
        match self.store == Store::DEFAULT && random.bool() {
            true => format!("{}:{key}", Store(random.u8(1..STORES)).random_table(random)),
            false => key.to_string(),
        }
    }

    pub fn records(self, version: i64) -> impl Iterator<Item = (String, String)> {
        let record = move |key: String| self.value(version, &key, Shape::Whole).map(|value| (key, value));
        self.keys().into_iter().filter_map(record)
    }

    /// Which keys are absent, and how long the values are, differs from one version to the next.
    pub fn value(self, version: i64, key: &str, shape: Shape) -> Option<String> {
        let version = self.built_as(version);
        let has_flaw = |flawed| version == flawed && self.bears_flaws();
        let padding = match key.parse::<i64>() {
            number if has_flaw(LOSES_KEYS) && number != Ok(KEYS - 1) => return None,
            Ok(number) if number >= KEYS || number % 7 == version % 7 => return None,
            Ok(_) => 0,
            Err(_) if key == LARGE_KEY => LARGE_BYTES,
            Err(_) if key.starts_with(CONSTANT) => CONSTANT_BYTES,
            // Longer than any other store's, so that `STRLEN` tells which store answered.
            Err(_) if self.store == Store::DEFAULT && key.contains(':') => 20,
            Err(_) => return None,
        };
        let is_null = has_flaw(GOES_NULL);
        let version = if key.starts_with(CONSTANT) && !is_null { 0 } else { version };
        let at = format!(r#""at":"{}/{version}/{}""#, self.store, join_name(key, self.name));
        let place = self.store.tables().position(|table| table == self).unwrap_or_default();
        let table = 100 * place + usize::from(self.store.0);
        let whole = || {
            let padding = match is_null {
                true if self.types().is_some() => "null".into(),
                true => r#""NaN""#.into(),
                false => format!(r#""{}""#, "x".repeat(padding + version as usize)),
            };
            format!(r#"{{{at},"ids":[{version},{table},0],"padding":{padding}}}"#)
        };
        Some(match shape {
            Shape::Whole => whole(),
            Shape::Field => format!("{{{at}}}"),
            Shape::Items => format!(r#"{{"ids":[{version},{table}]}}"#),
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
