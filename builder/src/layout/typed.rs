//! A layout whose value is a typed row.

use std::collections::HashMap;

use lockstep_format::MAX_VALUE_BYTES;
use lockstep_rows::{Packed, RowType, Shape, Type};

use super::{Layout, Names, Value};
use crate::Columns;
use crate::cell::{Cell, Kind};

pub(super) struct Typed {
    pub row: RowType,
    /// For each field, its column, and whether the user stated its type.
    pub sources: Vec<(usize, bool)>,
}

impl Layout {
    /// Does nothing in a plain build. `declared` gives the type that the input has for a column.
    pub fn with_types(
        mut self,
        columns: &Columns,
        declared: impl Fn(usize) -> Result<Type, String>,
    ) -> Result<Self, String> {
        let Some(types) = &columns.types else { return Ok(self) };
        let names = Names::new(&self.names, types.named().count());
        let stated = types.named().map(|(name, kind)| Ok((names.find(name)?, kind)));
        let stated: HashMap<usize, &Type> = stated.collect::<Result<_, String>>()?;
        let members: Vec<(usize, &str)> = match &self.value {
            Value::Lone(column) => vec![(*column, &self.names[*column])],
            Value::Object(members) => members.iter().map(|member| (member.column, &*member.name)).collect(),
        };
        let (mut fields, mut sources) = (Vec::new(), Vec::new());
        for (column, name) in members {
            let is_constant = column >= self.width;
            let stated = stated.get(&column).copied().or(types.of_others().filter(|_| !is_constant));
            let kind = match stated {
                Some(kind) => kind.clone(),
                None if is_constant => Type::String,
                None => declared(column).map_err(|cause| format!("column {}: {cause}", self.show(column)))?,
            };
            fields.push((name.into(), kind));
            sources.push((column, stated.is_some()));
        }
        let row = RowType::new(Shape::new(fields)?, matches!(self.value, Value::Lone(_)))?;
        // A damaged file may declare a type that no reader would take.
        RowType::from_info(&row.info())?;
        self.typed = Some(Typed { row, sources });
        Ok(self)
    }

    pub fn row_type(&self) -> Option<&RowType> {
        self.typed.as_ref().map(|typed| &typed.row)
    }

    /// Writes the row to `value`, and returns the kind that readers of bytes get.
    pub(super) fn pack(
        &self,
        Typed { row, sources }: &Typed,
        (value, scratch): (&mut Vec<u8>, &mut Vec<u8>),
        read: impl Fn(usize, &mut Vec<u8>) -> Cell,
        copy: impl Fn(usize, &Type, &mut Vec<u8>) -> Option<Packed>,
    ) -> Cell {
        let fields = row.shape().fields();
        row.shape().pack(value, |position, out| {
            let (column, kind) = (sources[position].0, &fields[position].kind);
            let packed = match (column < self.width).then(|| copy(column, kind, out)).flatten() {
                Some(packed) => packed,
                None => {
                    scratch.clear();
                    let found = read(column, scratch)?;
                    kind.pack_cell(scratch, found, out)
                }
            };
            packed.map_err(|cause| {
                format!("column {}: {cause}; --type NAME=TYPE states another type", self.show(column))
            })
        })?;
        // Only a lone scalar may be other than JSON, and only a large row may be too large as JSON.
        let is_in_doubt = row.is_lone() && !fields[0].kind.is_nested()
            || row.most_shown_bytes(value.len()) > MAX_VALUE_BYTES;
        if is_in_doubt { row.show(value, scratch) } else { Ok(Kind::Json) }
    }
}
