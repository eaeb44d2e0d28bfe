//! What becomes of a stored value on its way to a reader.

use std::collections::HashSet;
use std::sync::Arc;

use lockstep_format::{MAX_VALUE_BYTES, Record};
use lockstep_proto::v1::Transform;
use lockstep_rows::{Excerpt, Part, Projection, RowType, Shape, Type};
use tonic::Status;

use crate::cut::{Cut, MAX_FIELDS, Refusal, range_of, within};
use crate::scoring::{SCORE_BYTES, Scorer};

/// A loose bound on the JSON of such a row costs less than a close one.
const SMALL_ROW_BYTES: usize = 4 << 10;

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
        let Some(Transform { fields, items, bytes, score }) = self.transform else { return Ok(()) };
        Err(Status::invalid_argument(match self.form {
            Form::Rows if items.is_some() || bytes.is_some() => {
                "rows can be cut to fields, and not to items or bytes".into()
            }
            Form::Values if score.is_some() => "only rows have a score".into(),
            Form::Values if bytes.is_some() && (items.is_some() || !fields.is_empty()) => {
                "a byte range cannot be combined with fields or items".into()
            }
            Form::Values if fields.len() > MAX_FIELDS => {
                format!("a transform names at most {MAX_FIELDS} fields")
            }
            _ => return Ok(()),
        }))
    }
}

/// What the first bytes of a record tell, under one shaping.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    pub record_bytes: usize,
    pub plain_bytes: usize,
    is_compressed: bool,
    /// The most JSON that is written of it.
    shown_bytes: usize,
}

impl Size {
    /// The most that is copied, decompressed and written as JSON on the way to the value.
    #[inline]
    pub fn most_work_bytes(&self) -> usize {
        self.record_bytes + if self.is_compressed { self.plain_bytes } else { 0 } + self.shown_bytes
    }
}

/// Prepared for many values of one version.
pub struct Shaping<'a> {
    conversion: Conversion<'a>,
    cut: Option<Cut<'a>>,
}

enum Conversion<'a> {
    None,
    Shown(Excerpt<'a>),
    Narrowed(Projection<'a>),
    Scored(Scorer<'a>),
}

impl<'a> Shaping<'a> {
    #[inline]
    pub fn new(
        Wanted { form, transform }: Wanted<'a>,
        row_type: Option<&'a RowType>,
    ) -> Result<Self, Status> {
        let fields = transform.map_or(&[][..], |it| &it.fields);
        let conversion = match (form, row_type) {
            (Form::Values, None) => {
                return Ok(Self { conversion: Conversion::None, cut: transform.map(Cut::new) });
            }
            (Form::Values, Some(row_type)) => return Ok(Self::of_typed_values(row_type, transform)),
            (Form::Rows, None) => return Err(untyped()),
            (Form::Rows, Some(typed)) if let Some(score) = transform.and_then(|it| it.score.as_ref()) => {
                Conversion::Scored(Scorer::new(typed.shape(), score).map_err(Status::invalid_argument)?)
            }
            (Form::Rows, Some(typed)) if fields.is_empty() || names_all(fields, typed.shape()) => {
                Conversion::None
            }
            (Form::Rows, Some(typed)) => Conversion::Narrowed(
                Projection::new(typed.shape(), fields).map_err(Status::invalid_argument)?,
            ),
        };
        Ok(Self { conversion, cut: None })
    }

    /// Gives what cutting the whole row's JSON would, and writes as little of that as it can.
    fn of_typed_values(row_type: &'a RowType, transform: Option<&'a Transform>) -> Self {
        let (shape, is_lone) = (row_type.shape(), row_type.is_lone());
        let shown = |positions, part, cut| Self {
            conversion: Conversion::Shown(row_type.excerpt(positions, part)),
            cut,
        };
        if let Some(Transform { fields, items, .. }) =
            transform.filter(|it| !it.fields.is_empty() && !is_lone)
        {
            let (named, mut seen) = (fields.iter().filter_map(|name| shape.position(name)), HashSet::new());
            let positions = named.filter(|&position| seen.insert(position)).collect();
            return shown(Some(positions), Part { items: range_of(*items), ..Part::ALL }, None);
        }
        match transform.map(Cut::new) {
            Some(Cut::Bytes(kept)) if kept.is_empty() => {
                Self { conversion: Conversion::None, cut: Some(Cut::Bytes(kept)) }
            }
            Some(Cut::Bytes(kept)) => {
                shown(None, Part { enough_bytes: kept.end, ..Part::ALL }, Some(Cut::Bytes(kept)))
            }
            // The cut is left to refuse a null.
            Some(Cut::Items(items)) if is_lone && matches!(shape.fields()[0].kind, Type::List(..)) => {
                shown(None, Part { items, ..Part::ALL }, Some(Cut::Items(Part::ALL.items)))
            }
            cut => shown(None, Part::ALL, cut),
        }
    }

    /// Of what a read of [`Form::Rows`] gives.
    pub fn shape_of_rows(
        transform: Option<&'a Transform>,
        row_type: Option<&'a RowType>,
    ) -> Result<Arc<Shape>, Status> {
        match Self::new(Wanted { form: Form::Rows, transform }, row_type)?.conversion {
            Conversion::Narrowed(projection) => Ok(projection.shape.into()),
            Conversion::Scored(_) => Scorer::shape().map(Arc::new).map_err(Status::internal),
            _ => row_type.map(|typed| typed.shape().clone()).ok_or_else(untyped),
        }
    }

    #[inline(always)]
    pub fn size_of(&self, Record { value, encoded, .. }: &Record<'_>) -> Size {
        let (record_bytes, plain_bytes, is_compressed) =
            (encoded.len(), value.plain_bytes(), value.compressed);
        let shown_bytes = match &self.conversion {
            Conversion::Shown(excerpt) => {
                let row = (!is_compressed && plain_bytes > SMALL_ROW_BYTES).then_some(value.stored);
                excerpt.most_bytes(plain_bytes, row).min(MAX_VALUE_BYTES)
            }
            _ => 0,
        };
        Size { record_bytes, plain_bytes, is_compressed, shown_bytes }
    }

    /// What is kept of a value, if its size alone tells.
    pub fn kept_bytes(&self, size: Size) -> Option<usize> {
        match (&self.conversion, &self.cut) {
            (Conversion::None, None | Some(Cut::Bytes(_))) => Some(self.most_kept_bytes(size)),
            _ => None,
        }
    }

    pub fn most_kept_bytes(&self, size: Size) -> usize {
        let uncut = match self.conversion {
            Conversion::Shown(_) => size.shown_bytes,
            Conversion::Scored(_) => SCORE_BYTES,
            _ => size.plain_bytes,
        };
        if let Some(Cut::Bytes(kept)) = &self.cut { within(kept, uncut).len() } else { uncut }
    }

    /// What is worth reserving for the value of a record of this size.
    pub(crate) fn likely_bytes(&self, record_bytes: usize) -> usize {
        match (&self.conversion, &self.cut) {
            (Conversion::None, None) => record_bytes,
            (Conversion::Narrowed(projection), _) => projection.shape.head_bytes(),
            (Conversion::Scored(_), _) => SCORE_BYTES,
            _ => 0,
        }
    }

    /// The most memory that a decoder takes for one value.
    pub fn most_scratch_bytes(&self, size: Size) -> usize {
        let is_copied_again = matches!(self.cut, Some(Cut::Fields { .. } | Cut::Items(_)))
            || matches!(self.conversion, Conversion::Narrowed(_));
        let second_copy = if is_copied_again { self.most_kept_bytes(size) } else { 0 };
        // The frame that is decompressed is a copy too, and is gone by then.
        size.most_work_bytes() + second_copy.max(if size.is_compressed { size.record_bytes } else { 0 })
    }

    /// Gives a part of `value` or of the buffers. Adds the JSON that it writes to `work_bytes`.
    #[inline(always)]
    pub(crate) fn apply<'v>(
        &self,
        value: &'v [u8],
        [converted, part]: &'v mut [Vec<u8>; 2],
        work_bytes: &mut usize,
    ) -> Result<&'v [u8], Refusal> {
        let value = match &self.conversion {
            Conversion::None => value,
            Conversion::Narrowed(projection) => {
                projection.apply(value, converted).map_err(Refusal::MalformedRow)?
            }
            Conversion::Scored(scorer) => {
                converted.clear();
                converted.extend(scorer.score(value)?.to_le_bytes());
                converted
            }
            Conversion::Shown(excerpt) => {
                let shown = excerpt.show(value, converted);
                *work_bytes += converted.len();
                shown.map(|_| &converted[..]).map_err(Refusal::MalformedRow)?
            }
        };
        self.cut.as_ref().map_or(Ok(value), |cut| cut.apply(value, part))
    }
}

fn untyped() -> Status {
    Status::invalid_argument(
        "the version has no typed rows; build it with --typed, or in Python with typed=True",
    )
}

/// As a model's reader does, to be safe from new columns.
fn names_all(names: &[String], shape: &Shape) -> bool {
    names.iter().map(String::as_str).eq(shape.fields().iter().map(|field| &*field.name))
}
