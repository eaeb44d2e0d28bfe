//! What becomes of a stored value on its way to a reader.

use std::collections::HashSet;
use std::sync::Arc;

use lockstep_format::MAX_VALUE_BYTES;
use lockstep_proto::v1::{Range, Transform};
use lockstep_rows::{Projection, RowType, Shape};
use tonic::Status;

use crate::transform::{self, Cut, show_key};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// What a plain build stores, also of a typed version.
    Values,
    /// Typed rows as they are stored.
    Rows,
}

/// What a request asks for of each value.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub form: Form,
    pub transform: Option<&'a Transform>,
}

impl<'a> Wanted<'a> {
    pub const WHOLE: Self = Self::values(None);

    pub const fn values(transform: Option<&'a Transform>) -> Self {
        Self { form: Form::Values, transform }
    }

    pub fn check(self) -> Result<(), Status> {
        match (self.form, self.transform) {
            (Form::Values, Some(transform)) => transform::check(transform),
            (Form::Rows, Some(Transform { items, bytes, .. })) if items.is_some() || bytes.is_some() => {
                Err(Status::invalid_argument("rows can be cut to fields, and not to items or bytes"))
            }
            _ => Ok(()),
        }
    }
}

/// Prepared for many values of one version.
pub enum Shaping<'a> {
    Stored,
    Cut(Cut<'a>),
    /// As JSON: of all columns or of those at some positions, and then cut as a plain value would be.
    Shown {
        row_type: &'a RowType,
        positions: Option<Vec<usize>>,
        cut: Option<Cut<'a>>,
    },
    Narrowed(Projection<'a>),
}

#[derive(Default)]
pub struct Buffers {
    shown: Vec<u8>,
    part: Vec<u8>,
}

impl<'a> Shaping<'a> {
    #[inline]
    pub fn new(
        Wanted { form, transform }: Wanted<'a>,
        row_type: Option<&'a RowType>,
    ) -> Result<Self, Status> {
        let (fields, cut) = (transform.map_or(&[][..], |it| &it.fields), || transform.map(Cut::new));
        let keeps_nothing =
            transform.is_some_and(|it| matches!(it.bytes, Some(Range { limit: Some(0), .. })));
        Ok(match (form, row_type) {
            (Form::Rows, None) => {
                return Err(Status::invalid_argument("the version has no typed rows; build it with --typed"));
            }
            (Form::Rows, Some(row_type)) if fields.is_empty() || names_all(fields, row_type.shape()) => {
                Self::Stored
            }
            (Form::Rows, Some(row_type)) => {
                Self::Narrowed(Projection::new(row_type.shape(), fields).map_err(Status::invalid_argument)?)
            }
            (Form::Values, Some(row_type)) if !fields.is_empty() && !row_type.is_lone() => {
                let (named, mut seen) =
                    (fields.iter().filter_map(|name| row_type.shape().position(name)), HashSet::new());
                let positions = Some(named.filter(|&position| seen.insert(position)).collect());
                Self::Shown {
                    row_type,
                    positions,
                    cut: transform.filter(|it| it.items.is_some()).map(Cut::new),
                }
            }
            (Form::Values, Some(row_type)) if !keeps_nothing => {
                Self::Shown { row_type, positions: None, cut: cut() }
            }
            (Form::Values, _) => cut().map_or(Self::Stored, Self::Cut),
        })
    }

    /// The shape of the rows that come out, given that of the stored ones.
    pub fn into_shape(self, stored: &Arc<Shape>) -> Arc<Shape> {
        if let Self::Narrowed(projection) = self { projection.shape.into() } else { stored.clone() }
    }

    /// What is kept of a value of this size, if the size alone tells.
    pub fn kept_bytes(&self, bytes: usize) -> Option<usize> {
        match self {
            Self::Stored => Some(bytes),
            Self::Cut(cut) => cut.kept_bytes(bytes),
            Self::Shown { .. } | Self::Narrowed(_) => None,
        }
    }

    /// What is worth reserving for a record of this size.
    pub fn likely_bytes(&self, record_bytes: usize) -> usize {
        match self {
            Self::Stored | Self::Shown { positions: None, cut: None, .. } => record_bytes,
            Self::Narrowed(projection) => projection.shape.head_bytes(),
            _ => 0,
        }
    }

    /// The most JSON that is written for a value of this size.
    #[inline]
    pub fn most_shown_bytes(&self, bytes: usize) -> usize {
        match self {
            Self::Shown { row_type, .. } => row_type.most_shown_bytes(bytes).min(MAX_VALUE_BYTES),
            _ => 0,
        }
    }

    /// Gives a part of `value` or of the buffers, and how much JSON was written on the way.
    #[inline]
    pub fn apply<'v>(
        &self,
        key: &[u8],
        value: &'v [u8],
        Buffers { shown, part }: &'v mut Buffers,
    ) -> Result<(&'v [u8], usize), Status> {
        let malformed = |cause| Status::invalid_argument(format!("the row of {}: {cause}", show_key(key)));
        match self {
            Self::Stored => Ok((value, 0)),
            Self::Cut(cut) => Ok((cut.apply(key, value, part)?, 0)),
            Self::Narrowed(projection) => Ok((projection.apply(value, part).map_err(malformed)?, 0)),
            Self::Shown { row_type, positions, cut } => {
                match positions {
                    Some(positions) => row_type.show_some(value, positions, shown),
                    None => row_type.show(value, shown),
                }
                .map_err(malformed)?;
                Ok((cut.as_ref().map_or(Ok(&shown[..]), |cut| cut.apply(key, shown, part))?, shown.len()))
            }
        }
    }
}

/// As a model's reader does, to be safe from new columns.
fn names_all(names: &[String], shape: &Shape) -> bool {
    names.iter().map(String::as_str).eq(shape.fields().iter().map(|field| &*field.name))
}
