//! Which columns of a row make its key and its value, and how they are put together.

use crate::cell::{self, Cell, Kind};
use crate::schema::{FieldPath, Schema, Type};

const LISTED_COLUMNS: usize = 50;

/// Columns by name, or by position from 1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Columns {
    /// Several are joined with `:`, after a `\` is put before each `:` and `\` in them.
    pub key: Vec<String>,
    /// One is stored as it is. Several, or none for all but the key's, make a JSON object.
    pub value: Vec<String>,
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
    value: Value,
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
    let shown = |(column, name): (usize, &String)| match name.is_empty() {
        true => (column + 1).to_string(),
        false => crate::show_key(name.as_bytes()),
    };
    let listed: Vec<_> = names.iter().enumerate().take(LISTED_COLUMNS).map(shown).collect();
    let rest = if names.len() > LISTED_COLUMNS { ", …" } else { "" };
    Err(format!("there is no column {wanted:?}; the columns are {}{rest}", listed.join(", ")))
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
        let constants: Vec<_> = constants.iter().filter(|(name, _)| !names.contains(name)).cloned().collect();
        let width = names.len();
        let names: Vec<_> = names.iter().chain(constants.iter().map(|(name, _)| name)).cloned().collect();
        let find_all = |wanted: &[String]| wanted.iter().map(|wanted| find(&names, wanted)).collect();
        let (key, value): (Result<Vec<_>, _>, Result<Vec<_>, _>) =
            (find_all(&columns.key), find_all(&columns.value));
        let (key, mut value) = (key?, value?);
        if let [column] = value[..] {
            return Ok(Self { key, value: Value::Lone(column), width, constants });
        }
        if value.is_empty() {
            value = (0..names.len()).filter(|column| !key.contains(column)).collect();
        }
        let (mut members, mut seen) = (Vec::new(), std::collections::HashSet::new());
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
        Ok(Self { key, value: Value::Object(members), width, constants })
    }

    /// Whether a column of the file goes into the key or the value.
    pub fn uses(&self, column: usize) -> bool {
        self.key.contains(&column)
            || match &self.value {
                Value::Lone(lone) => *lone == column,
                Value::Object(members) => members.iter().any(|member| member.column == column),
            }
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
        key: &mut Vec<u8>,
        value: &mut Vec<u8>,
        read: impl Fn(usize, &mut Vec<u8>) -> Cell,
    ) -> Cell {
        let read = |column: usize, out: &mut Vec<u8>| match column.checked_sub(self.width) {
            None => read(column, out),
            Some(constant) => match &self.constants[constant].1 {
                Some(text) => Ok(cell::raw(out, text.as_bytes(), Kind::Text)),
                None => Ok(cell::null(out)),
            },
        };
        key.clear();
        for (part, &column) in self.key.iter().enumerate() {
            value.clear();
            if read(column, if self.key.len() == 1 { key } else { value })? == Kind::Null {
                return Err("its key is null".into());
            }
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
