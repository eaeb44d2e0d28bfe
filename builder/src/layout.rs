//! Which columns of a row make its key and its value, and how they are put together.

use std::collections::{HashMap, HashSet};

use crate::cell::{self, Cell, Kind};
use crate::key::{self, Key};
use crate::schema::{FieldPath, Schema, Type};

pub(crate) const MAX_COLUMNS: usize = 1 << 16;
const LISTED_COLUMNS: usize = 50;

/// Columns by name, or by position from 1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Columns {
    /// Several are joined with `:`, after a `\` is put before each `:` and `\` in them.
    pub key: Vec<String>,
    /// One is stored as it is. Several, or none for all but the key's, make a JSON object.
    pub value: Vec<String>,
    /// Spell a key as a value is spelled: `5.0` stays, and NaN, a list or an object is taken.
    pub literal_keys: bool,
}

/// A column that a `day=…` folder gives to all rows below it.
pub(crate) type Constant = (String, Option<String>);

struct Member {
    column: usize,
    name: String,
    /// The name as it starts a member of an object.
    label: Vec<u8>,
    /// Spreadsheets export columns that have no name and no content.
    omit_if_empty: bool,
}

enum Value {
    Lone(usize),
    Object(Vec<Member>),
}

pub(crate) struct Layout {
    key: Vec<usize>,
    has_literal_keys: bool,
    value: Value,
    names: Vec<String>,
    /// Columns from here on are constants.
    width: usize,
    constants: Vec<Constant>,
}

/// Whether `wanted` can only be a position.
pub(crate) fn position(wanted: &str) -> Option<usize> {
    wanted.parse().ok().filter(|_| wanted.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Equal but for case, and for spaces, which may also stand for underscores.
pub(crate) fn is_alike(left: &str, right: &str) -> bool {
    let words =
        |name: &str| name.replace('_', " ").to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ");
    words(left) == words(right)
}

pub(crate) fn find(names: &[String], wanted: &str) -> Result<usize, String> {
    let exact: &dyn Fn(&str, &str) -> bool = &|left, right| left == right;
    for matches in [exact, &is_alike] {
        let mut found = (0..names.len()).filter(|&column| matches(&names[column], wanted));
        match (found.next(), found.next()) {
            (Some(column), None) => return Ok(column),
            (Some(first), Some(second)) => {
                let (first, second) = (first + 1, second + 1);
                return Err(format!(
                    "columns {first} and {second} are both named {wanted:?}; choose by position"
                ));
            }
            (None, _) => {}
        }
    }
    if let Some(position) = position(wanted).filter(|position| (1..=names.len()).contains(position)) {
        return Ok(position - 1);
    }
    let listed: Vec<_> =
        names.iter().enumerate().take(LISTED_COLUMNS).map(|(at, name)| show(at, name)).collect();
    let rest = if names.len() > LISTED_COLUMNS { ", …" } else { "" };
    Err(format!("there is no column {wanted:?}; the columns are {}{rest}", listed.join(", ")))
}

fn show(column: usize, name: &str) -> String {
    if name.is_empty() { (column + 1).to_string() } else { crate::show_key(name.as_bytes()) }
}

impl Layout {
    pub fn new(columns: &Columns, names: &[String], constants: &[Constant]) -> Result<Self, String> {
        Self::resolve(columns, names, constants, false)
    }

    /// For delimited text, where an empty name stands for a column that has none.
    pub fn with_unnamed(columns: &Columns, names: &[String], constants: &[Constant]) -> Result<Self, String> {
        Self::resolve(columns, names, constants, true)
    }

    fn resolve(
        columns: &Columns,
        names: &[String],
        constants: &[Constant],
        has_unnamed: bool,
    ) -> Result<Self, String> {
        if names.len() > MAX_COLUMNS {
            return Err(format!("it has {} columns, and the limit is 65,536; export fewer", names.len()));
        }
        let constants: Vec<_> = constants.iter().filter(|(name, _)| !names.contains(name)).cloned().collect();
        let width = names.len();
        let names: Vec<_> = names.iter().chain(constants.iter().map(|(name, _)| name)).cloned().collect();
        // `None` for a name that comes twice. Searching for each of thousands of columns would be quadratic.
        let mut places: HashMap<&str, Option<usize>> = HashMap::new();
        for (column, name) in names.iter().enumerate().filter(|_| columns.value.len() > LISTED_COLUMNS) {
            places.entry(name).and_modify(|place| *place = None).or_insert(Some(column));
        }
        let place = |wanted: &String| {
            places.get(&**wanted).copied().flatten().map_or_else(|| find(&names, wanted), Ok)
        };
        let find_all = |wanted: &[String]| wanted.iter().map(place).collect();
        let (key, value): (Result<Vec<_>, _>, Result<Vec<_>, _>) =
            (find_all(&columns.key), find_all(&columns.value));
        let (key, mut value, has_literal_keys) = (key?, value?, columns.literal_keys);
        if let [column] = value[..] {
            return Ok(Self { key, has_literal_keys, value: Value::Lone(column), names, width, constants });
        }
        if value.is_empty() {
            value = (0..names.len()).filter(|column| !key.contains(column)).collect();
        }
        let (mut members, mut seen) = (Vec::new(), HashSet::new());
        for column in value {
            let omit_if_empty = has_unnamed && names[column].is_empty();
            let name = if omit_if_empty { (column + 1).to_string() } else { names[column].clone() };
            if !seen.insert(name.clone()) {
                return Err(format!(
                    "two columns of the value are named {name:?}; rename one or leave it out"
                ));
            }
            let mut label = Vec::new();
            cell::json(&mut label, &name);
            label.push(b':');
            members.push(Member { column, name, label, omit_if_empty });
        }
        Ok(Self { key, has_literal_keys, value: Value::Object(members), names, width, constants })
    }

    /// The file's columns that go into the key or the value, in order.
    pub fn used(&self) -> Vec<usize> {
        let mut used = self.key.clone();
        match &self.value {
            Value::Lone(column) => used.push(*column),
            Value::Object(members) => used.extend(members.iter().map(|member| member.column)),
        }
        used.retain(|&column| column < self.width);
        used.sort_unstable();
        used.dedup();
        used
    }

    /// A column, for a message.
    pub fn show(&self, column: usize) -> String {
        show(column, &self.names[column])
    }

    /// Adds the value's fields to `schema`, for a format that declares its columns' types.
    pub fn describe(&self, schema: &mut Schema, describe_column: impl Fn(usize, &FieldPath, &mut Schema)) {
        let mut describe = |column: usize, path: FieldPath| match column < self.width {
            true => describe_column(column, &path, schema),
            false => drop(schema.add(&path, Type::String)),
        };
        match &self.value {
            Value::Lone(column) => describe(*column, FieldPath::default()),
            Value::Object(members) => {
                for member in members.iter().filter(|member| !member.omit_if_empty) {
                    describe(member.column, FieldPath::default().field(&member.name));
                }
            }
        }
    }

    /// Fills `key` and `value` from the cells that `read` appends, and returns the value's kind.
    #[inline]
    pub fn assemble(
        &self,
        Key { bytes: key, oddities }: &mut Key,
        value: &mut Vec<u8>,
        read: impl Fn(usize, &mut Vec<u8>) -> Cell,
    ) -> Cell {
        let read = |column: usize, out: &mut Vec<u8>| match column.checked_sub(self.width) {
            None => read(column, out).map_err(|cause| format!("column {}: {cause}", self.show(column))),
            Some(constant) => match &self.constants[constant].1 {
                Some(text) => Ok(cell::raw(out, text.as_bytes(), Kind::Text)),
                None => Ok(cell::null(out)),
            },
        };
        key.clear();
        *oddities = Default::default();
        for (part, &column) in self.key.iter().enumerate() {
            value.clear();
            let cell = if self.key.len() == 1 { &mut *key } else { &mut *value };
            match read(column, cell)? {
                Kind::Null => return Err(format!("its key is null, in column {}", self.show(column))),
                _ if self.has_literal_keys => Ok(()),
                kind => key::spell(cell, kind, oddities),
            }
            .map_err(|cause| format!("column {}: its key {cause}", self.show(column)))?;
            if part > 0 {
                key.push(b':');
            }
            for &byte in value.iter() {
                if matches!(byte, b':' | b'\\') {
                    key.push(b'\\');
                }
                key.push(byte);
            }
        }
        value.clear();
        let members = match &self.value {
            Value::Lone(column) => return read(*column, value),
            Value::Object(members) => members,
        };
        value.push(b'{');
        for member in members {
            let start = value.len();
            cell::separate(value);
            value.extend_from_slice(&member.label);
            cell::nested(value, |out| read(member.column, out))?;
            if member.omit_if_empty && value.ends_with(b":\"\"") {
                value.truncate(start);
            }
        }
        Ok(cell::raw(value, b"}", Kind::Json))
    }
}
