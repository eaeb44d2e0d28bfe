//! Which columns of a row make its key and its value, and how they are put together.

mod names;
mod stamp_place;
mod typed;

use std::collections::{BTreeSet, HashSet};

use lockstep_rows::Packed;

use self::names::{Names, show};
pub(crate) use self::names::{find, is_alike, position};
pub(crate) use self::stamp_place::StampPlace;
use self::typed::Typed;
use crate::cell::{self, Cell, Kind};
use crate::record::key::{self, Key, Spelling};
use crate::record::schema::{FieldPath, Schema, Type};
use crate::record::stamp;
use crate::record::typing::{self, Types};

pub(crate) const MAX_COLUMNS: usize = 1 << 16;

/// Columns by name, or by position from 1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Columns {
    /// Several are joined with `:`, after a `\` is put before each `:` and `\` in them.
    pub key: Vec<String>,
    /// One is stored as it is. Several, or none for all but the key's, make a JSON object.
    pub value: Vec<String>,
    /// Spell a key as a value is spelled: `5.0` stays, and an empty cell, NaN, a list or an object is taken.
    pub literal_keys: bool,
    /// Store a key that is text such as `5.0` as `5`.
    pub integer_keys: bool,
    /// Without a choice, a lone value that is null stops the build if others are text or bytes.
    pub nulls: Option<Nulls>,
    /// Makes the values typed rows.
    pub types: Option<Types>,
    /// Of the rows of one key, the one with the greatest number or time in this column counts.
    pub latest_by: Option<String>,
    /// Set by a build for its deletes, which have no value and may lack `latest_by`.
    pub are_deletes: bool,
}

impl Columns {
    /// For rows that have no one layout. `name` is the column's own, if the deletes told it.
    pub(crate) fn stamp_place(&self, name: Option<&String>) -> Option<StampPlace> {
        let wanted = self.latest_by.as_ref()?;
        let name = name.unwrap_or(wanted);
        match &*self.value {
            [lone] => (is_alike(lone, wanted) || is_alike(lone, name)).then_some(StampPlace::Whole),
            _ => Some(StampPlace::Field(name.clone())),
        }
    }

    pub(crate) fn of_deletes(&self) -> Self {
        Self { value: Vec::new(), nulls: None, types: None, are_deletes: true, ..self.clone() }
    }
}

/// What becomes of a row whose lone value is null.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nulls {
    /// Its key is left out.
    Skip,
    /// Readers of bytes get the four letters `null`.
    Keep,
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

pub(crate) struct Layout {
    key: Vec<usize>,
    key_spelling: Spelling,
    latest_by: Option<usize>,
    members: Vec<Member>,
    /// The value is the only member's cell, and not an object.
    is_lone: bool,
    names: Vec<String>,
    /// Columns from here on are constants.
    width: usize,
    constants: Vec<Constant>,
    typed: Option<Typed>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Style {
    Usual,
    /// For delimited text, where an empty name stands for a column that has none.
    WithUnnamed,
    /// The value is an object even if it has one column.
    AlwaysObject,
}

impl Layout {
    pub fn new(
        columns: &Columns,
        names: &[String],
        constants: &[Constant],
        style: Style,
    ) -> Result<Self, String> {
        if names.len() > MAX_COLUMNS {
            return Err(format!("it has {} columns, and the limit is 65,536; export fewer", names.len()));
        }
        let constants: Vec<_> = constants.iter().filter(|(name, _)| !names.contains(name)).cloned().collect();
        let width = names.len();
        let names: Vec<_> = names.iter().chain(constants.iter().map(|(name, _)| name)).cloned().collect();
        let index = Names::new(&names, columns.value.len());
        let find_all =
            |wanted: &[String]| wanted.iter().map(|it| index.find(it)).collect::<Result<Vec<_>, _>>();
        let (key, mut value) = (find_all(&columns.key)?, find_all(&columns.value)?);
        let latest_by = columns.latest_by.as_ref().map(|wanted| index.find(wanted));
        let latest_by = latest_by.filter(|found| found.is_ok() || !columns.are_deletes).transpose()?;
        let key_spelling = match columns {
            Columns { literal_keys: true, .. } => Spelling::Literal,
            Columns { integer_keys: true, .. } => Spelling::Integers,
            _ => Spelling::Usual,
        };
        let is_lone = value.len() == 1 && style != Style::AlwaysObject;
        if value.is_empty() && !columns.are_deletes {
            value = (0..names.len()).filter(|column| !key.contains(column)).collect();
        }
        let (mut members, mut seen) = (Vec::new(), HashSet::new());
        for column in value {
            let omit_if_empty = style == Style::WithUnnamed && !is_lone && names[column].is_empty();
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
        Ok(Self { key, key_spelling, latest_by, members, is_lone, names, width, constants, typed: None })
    }

    /// Takes columns out of a value that is an object.
    pub fn without(mut self, names: &[&str]) -> Self {
        self.members.retain(|member| self.is_lone || !names.contains(&&*member.name));
        self
    }

    /// The file's columns that a build reads, in order.
    pub fn used(&self) -> Vec<usize> {
        let all = self.members.iter().map(|member| member.column).chain(self.key.iter().copied());
        let all = all.chain(self.latest_by);
        Vec::from_iter(BTreeSet::from_iter(all.filter(|&column| column < self.width)))
    }

    /// That column's name, and where the value has it.
    pub fn latest_by(&self) -> Option<(String, Option<StampPlace>)> {
        let column = self.latest_by?;
        let name = Some(self.names[column].clone()).filter(|name| !name.is_empty());
        let member = self.members.iter().find(|member| member.column == column);
        let place = member
            .map(|it| if self.is_lone { StampPlace::Whole } else { StampPlace::Field(it.name.clone()) });
        Some((name.unwrap_or_else(|| (column + 1).to_string()), place))
    }

    /// A column, for a message.
    pub fn show(&self, column: usize) -> String {
        show(column, &self.names[column])
    }

    /// Adds the value's fields to `schema`, for a format that declares its columns' types.
    pub fn describe(&self, schema: &mut Schema, describe_column: impl Fn(usize, &FieldPath, &mut Schema)) {
        let mut describe = |column: usize, name: &str, stated: Option<&lockstep_rows::Type>| {
            let path = if self.is_lone { FieldPath::default() } else { FieldPath::default().field(name) };
            match stated {
                Some(kind) => typing::describe(kind, &path, schema),
                None if column < self.width => describe_column(column, &path, schema),
                None => _ = schema.add(&path, Type::String),
            }
        };
        if let Some(Typed { row, sources, .. }) = &self.typed {
            for (field, &(column, is_stated)) in row.shape().fields().iter().zip(sources) {
                describe(column, &field.name, is_stated.then_some(&field.kind));
            }
        } else {
            let named = self.members.iter().filter(|member| !member.omit_if_empty);
            named.for_each(|member| describe(member.column, &member.name, None));
        }
    }

    /// Fills `key` and `value` from the cells that `read` appends, and returns the value's kind. In a typed build,
    /// `pack` appends a column's value as the type given, or leaves that to its cell.
    #[inline]
    pub fn assemble(
        &self,
        Key { bytes: key, oddities, stamp, scratch }: &mut Key,
        value: &mut Vec<u8>,
        read: impl Fn(usize, &mut Vec<u8>) -> Cell,
        pack: impl Fn(usize, &lockstep_rows::Type, &mut Vec<u8>) -> Option<Packed>,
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
            let kind = read(column, cell)?;
            key::spell((cell, kind), (part, self.key_spelling), oddities)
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
        if let Some(column) = self.latest_by {
            let kind = read(column, value)?;
            stamp::of_cell(value, kind, stamp)
                .map_err(|cause| format!("column {}: {cause}", self.show(column)))?;
            value.clear();
        }
        if let Some(typed) = &self.typed {
            return self.pack(typed, (value, scratch), read, pack);
        }
        if self.is_lone {
            return read(self.members[0].column, value);
        }
        value.push(b'{');
        for member in &self.members {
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
