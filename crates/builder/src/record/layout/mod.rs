//! Which columns of a row make its key and its value, and how they are put together.

mod names;
mod typed;

use std::collections::HashSet;

use lockstep_rows::Packed;

use self::names::{Names, show};
pub(crate) use self::names::{find, is_alike, position};
use self::typed::Typed;
use crate::cell::{self, Cell, Kind};
use crate::record::key::{self, Key, Spelling};
use crate::record::schema::{FieldPath, Schema, Type};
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

enum Value {
    Lone(usize),
    Object(Vec<Member>),
}

pub(crate) struct Layout {
    key: Vec<usize>,
    key_spelling: Spelling,
    value: Value,
    names: Vec<String>,
    /// Columns from here on are constants.
    width: usize,
    constants: Vec<Constant>,
    typed: Option<Typed>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Usual,
    WithUnnamed,
    AlwaysObject,
}

impl Layout {
    pub fn new(columns: &Columns, names: &[String], constants: &[Constant]) -> Result<Self, String> {
        Self::resolve(columns, names, constants, Style::Usual)
    }

    /// For delimited text, where an empty name stands for a column that has none.
    pub fn with_unnamed(columns: &Columns, names: &[String], constants: &[Constant]) -> Result<Self, String> {
        Self::resolve(columns, names, constants, Style::WithUnnamed)
    }

    /// The value is an object even if it has one column.
    pub fn of_object(columns: &Columns, names: &[String], constants: &[Constant]) -> Result<Self, String> {
        Self::resolve(columns, names, constants, Style::AlwaysObject)
    }

    /// Takes columns out of a value that is an object.
    pub fn without(mut self, names: &[&str]) -> Self {
        if let Value::Object(members) = &mut self.value {
            members.retain(|member| !names.contains(&&*member.name));
        }
        self
    }

    fn resolve(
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
        let find_all = |wanted: &[String]| wanted.iter().map(|wanted| index.find(wanted)).collect();
        let (key, value): (Result<Vec<_>, _>, Result<Vec<_>, _>) =
            (find_all(&columns.key), find_all(&columns.value));
        let (key, mut value) = (key?, value?);
        let key_spelling = match columns {
            Columns { literal_keys: true, .. } => Spelling::Literal,
            Columns { integer_keys: true, .. } => Spelling::Integers,
            _ => Spelling::Usual,
        };
        if let ([column], false) = (&value[..], style == Style::AlwaysObject) {
            return Ok(Self {
                key,
                key_spelling,
                value: Value::Lone(*column),
                names,
                width,
                constants,
                typed: None,
            });
        }
        if value.is_empty() {
            value = (0..names.len()).filter(|column| !key.contains(column)).collect();
        }
        let (mut members, mut seen) = (Vec::new(), HashSet::new());
        for column in value {
            let omit_if_empty = style == Style::WithUnnamed && names[column].is_empty();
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
        Ok(Self { key, key_spelling, value: Value::Object(members), names, width, constants, typed: None })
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
        if let Some(Typed { row, sources, .. }) = &self.typed {
            let mut stated = Schema::default();
            for (field, &(column, is_stated)) in row.shape().fields().iter().zip(sources) {
                let path = if row.is_lone() {
                    FieldPath::default()
                } else {
                    FieldPath::default().field(&field.name)
                };
                if is_stated {
                    typing::describe(&field.kind, &path, &mut stated)
                } else {
                    describe(column, path)
                }
            }
            return schema.absorb(&stated);
        }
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
        key: &mut Key,
        value: &mut Vec<u8>,
        read: impl Fn(usize, &mut Vec<u8>) -> Cell,
    ) -> Cell {
        self.assemble_declared(key, value, read, |_, _, _| None)
    }

    /// For a format whose values have types: `pack` appends one as the type given, or leaves that to its cell.
    #[inline]
    pub fn assemble_declared(
        &self,
        Key { bytes: key, oddities, scratch }: &mut Key,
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
        if let Some(typed) = &self.typed {
            return self.pack(typed, (value, scratch), read, pack);
        }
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
