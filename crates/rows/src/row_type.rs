//! The rows of a typed version, and the values that readers of bytes get for them.

use std::sync::Arc;

use lockstep_format::{Manifest, RowInfo};

use crate::cell::Cell;
use crate::expansion::Expansion;
use crate::show::{self, Part};
use crate::unpack::Row;
use crate::{FOUND, Shape, Type};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowType {
    shape: Arc<Shape>,
    /// The value is the only column's cell, and not an object.
    is_lone: bool,
    expansion: Expansion,
}

impl RowType {
    pub fn new(shape: Shape, is_lone: bool) -> Result<Self, String> {
        let fields = shape.fields();
        if let Some((_, field)) =
            fields.iter().enumerate().find(|(at, it)| shape.position(&it.name) != Some(*at))
        {
            return Err(format!("two columns are named {:?}", field.name));
        }
        if shape.position(FOUND).is_some() {
            return Err(format!("readers of rows get a column {FOUND:?} of their own; rename this one"));
        }
        match fields {
            [lone] if is_lone && lone.kind == Type::Json => Err(format!(
                "column {:?} has no single type; state one, add another column, or build without types",
                lone.name
            )),
            [] | [_, _, ..] if is_lone => Err("a lone value has one column".into()),
            _ => Ok(Self {
                expansion: Expansion::of_object(fields.iter(), usize::MAX),
                shape: shape.into(),
                is_lone,
            }),
        }
    }

    /// `None` for a version that is not typed.
    pub fn of(manifest: &Manifest) -> Result<Option<Self>, lockstep_format::Error> {
        let invalid = |cause| lockstep_format::Error::Manifest(format!("in its columns, {cause}"));
        manifest.row().map(Self::from_info).transpose().map_err(invalid)
    }

    pub fn from_info(info: &RowInfo) -> Result<Self, String> {
        Self::new(info.columns.join(", ").parse()?, info.lone)
    }

    pub fn info(&self) -> RowInfo {
        RowInfo { columns: self.shape.fields().iter().map(ToString::to_string).collect(), lone: self.is_lone }
    }

    pub fn shape(&self) -> &Arc<Shape> {
        &self.shape
    }

    pub fn is_lone(&self) -> bool {
        self.is_lone
    }

    /// Replaces `out` with the value that a plain build of the same row stores.
    pub fn show(&self, row: &[u8], out: &mut Vec<u8>) -> Cell {
        self.excerpt(None, Part::ALL).show(row, out)
    }

    /// No row of this size is shown in more bytes.
    pub fn most_shown_bytes(&self, row_bytes: usize) -> usize {
        self.expansion.most_bytes(row_bytes)
    }

    /// Of the columns at these positions, as an object, or else of the whole value.
    pub fn excerpt(&self, positions: Option<Vec<usize>>, part: Part) -> Excerpt<'_> {
        let (fields, most_items) = (self.shape.fields(), part.items.len());
        let expansion = match &positions {
            Some(positions) => Expansion::of_object(positions.iter().map(|&at| &fields[at]), most_items),
            None if part.items == Part::ALL.items => self.expansion,
            None => Expansion::of_object(fields.iter(), most_items),
        };
        Excerpt { row_type: self, positions, part, expansion }
    }
}

/// Shows some of each row, and does no work for the rest.
pub struct Excerpt<'a> {
    row_type: &'a RowType,
    positions: Option<Vec<usize>>,
    part: Part,
    expansion: Expansion,
}

impl Excerpt<'_> {
    /// Replaces `out`.
    pub fn show(&self, row: &[u8], out: &mut Vec<u8>) -> Cell {
        let Self { row_type: RowType { shape, is_lone, .. }, positions, part, .. } = self;
        out.clear();
        match positions {
            Some(positions) => show::object(shape, row, positions.iter().copied(), part, out),
            None if *is_lone => show::value(&shape.fields()[0].kind, Row::new(shape, row)?.get(0), part, out),
            None => show::object(shape, row, 0..shape.fields().len(), part, out),
        }
    }

    /// No row of this size is shown in more bytes. The bound is closer if the row itself is at hand.
    #[inline]
    pub fn most_bytes(&self, row_bytes: usize, row: Option<&[u8]>) -> usize {
        let chosen_bytes = self.positions.as_ref().zip(row).and_then(|(positions, row)| {
            let row = Row::new(&self.row_type.shape, row).ok()?;
            Some(
                positions.iter().filter_map(|&position| row.get(position)).map(|slot| slot.bytes.len()).sum(),
            )
        });
        self.expansion.most_bytes(chosen_bytes.unwrap_or(row_bytes))
    }
}
