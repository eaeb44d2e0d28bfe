//! A layout whose value is a typed row.

use std::collections::HashMap;

use lockstep_format::MAX_VALUE_BYTES;
use lockstep_rows::{Packed, RowType, Shape, Type};

use super::{Layout, Member, Names};
use crate::Columns;
use crate::cell::{Cell, Kind};

pub(super) struct Typed {
    pub row: RowType,
    /// For each field, its column, and whether the user stated its type.
    pub sources: Vec<(usize, bool)>,
    /// Columns with neither a name nor a type, as a separator at the end of each line makes. They must be empty.
    spare: Vec<usize>,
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
        let last_named = self.names[..self.width].iter().rposition(|name| !name.is_empty());
        let is_spare = |member: &&Member| {
            let has_others_type = |last| member.column < last && types.of_others().is_some();
            member.omit_if_empty
                && !stated.contains_key(&member.column)
                && last_named.is_some_and(|last| !has_others_type(last))
        };
        let spare = self.members.iter().filter(is_spare).map(|member| member.column).collect();
        let (mut fields, mut sources) = (Vec::new(), Vec::new());
        for &Member { column, ref name, .. } in self.members.iter().filter(|member| !is_spare(member)) {
            let is_constant = column >= self.width;
            let stated = stated.get(&column).copied().or(types.of_others().filter(|_| !is_constant));
            let kind = match stated {
                Some(kind) => kind.clone(),
                None if is_constant => Type::String,
                None => declared(column).map_err(|cause| format!("column {}: {cause}", self.show(column)))?,
            };
            fields.push((name.as_str().into(), kind));
            sources.push((column, stated.is_some()));
        }
        let row = RowType::new(Shape::new(fields)?, self.is_lone)?;
        // A damaged file may declare a type that no reader would take.
        RowType::from_info(&row.info())?;
        self.typed = Some(Typed { row, sources, spare });
        Ok(self)
    }

    pub fn row_type(&self) -> Option<&RowType> {
        self.typed.as_ref().map(|typed| &typed.row)
    }

    /// The new type differs only where this layout's is null.
    pub fn adopt(&mut self, row: RowType) {
        if let Some(typed) = &mut self.typed {
            typed.row = row;
        }
    }

    /// Writes the row to `value`, and returns the kind that readers of bytes get.
    pub(super) fn pack(
        &self,
        Typed { row, sources, spare }: &Typed,
        (value, scratch): (&mut Vec<u8>, &mut Vec<u8>),
        read: impl Fn(usize, &mut Vec<u8>) -> Cell,
        pack: impl Fn(usize, &Type, &mut Vec<u8>) -> Option<Packed>,
    ) -> Cell {
        for &column in spare {
            scratch.clear();
            if read(column, scratch)? != Kind::Null && !scratch.is_empty() {
                let position = column + 1;
                return Err(format!(
                    "column {position} has no name and no type, and is not empty; \
                     state one with --type {position}=TYPE, or choose columns with --value"
                ));
            }
        }
        let (fields, mut has_any) = (row.shape().fields(), false);
        row.shape().pack(value, |position, out| {
            let (column, kind) = (sources[position].0, &fields[position].kind);
            let packed = match (column < self.width).then(|| pack(column, kind, out)).flatten() {
                Some(packed) => packed,
                None => {
                    scratch.clear();
                    let found = read(column, scratch)?;
                    kind.pack_cell(scratch, found, out)
                }
            };
            has_any |= matches!(packed, Ok(true));
            packed.map_err(|cause| format!("column {}: {cause}", self.show(column)))
        })?;
        // Only a lone scalar or null may be other than JSON, and only a large row may be too large as JSON.
        let is_in_doubt = row.is_lone() && !(has_any && fields[0].kind.is_nested())
            || row.most_shown_bytes(value.len()) > MAX_VALUE_BYTES;
        if is_in_doubt { row.show(value, scratch) } else { Ok(Kind::Json) }
    }
}
