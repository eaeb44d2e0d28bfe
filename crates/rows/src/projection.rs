//! Cuts rows down to some of their fields. The result is a row too, of a narrower shape.

use std::collections::HashSet;
use std::ops::Range;

use crate::Shape;
use crate::pack::{NullBits, mark_end};
use crate::types::{Extent, WORD_BYTES};
use crate::unpack::Row;

const LISTED_COLUMNS: usize = 20;

impl Shape {
    pub fn no_such_column(&self, name: &str) -> String {
        let listed: Vec<_> =
            self.fields().iter().take(LISTED_COLUMNS).map(|it| format!("{:.80}", it.name)).collect();
        let rest = if self.fields().len() > LISTED_COLUMNS { ", …" } else { "" };
        format!("there is no column {:?}; the columns are {}{rest}", format!("{name:.80}"), listed.join(", "))
    }
}

pub struct Projection<'a> {
    from: &'a Shape,
    pub shape: Shape,
    /// Where each kept field is in `from`.
    positions: Vec<usize>,
    /// Neighbouring fixed-width fields are one copy.
    runs: Vec<Range<usize>>,
    variables: Vec<usize>,
}

impl<'a> Projection<'a> {
    /// No name may come twice, so that what is kept is never much larger than the row.
    pub fn new(from: &'a Shape, names: &[String]) -> Result<Self, String> {
        let mut seen = HashSet::with_capacity(names.len().min(from.fields().len()));
        let find = |name: &String| match from.position(name) {
            Some(position) if seen.insert(position) => Ok(position),
            Some(_) => Err(format!("column {name:?} is asked for twice")),
            None => Err(from.no_such_column(name)),
        };
        let positions: Vec<usize> = names.iter().map(find).collect::<Result<_, _>>()?;
        let kept = || positions.iter().map(|&position| &from.fields()[position]);
        let (mut runs, mut variables) = (Vec::<Range<usize>>::new(), Vec::new());
        for field in kept() {
            match (&field.extent, runs.last_mut()) {
                (Extent::Fixed(place), Some(run)) if run.end == place.start => run.end = place.end,
                (Extent::Fixed(place), _) => runs.push(place.clone()),
                (Extent::Variable(number), _) => variables.push(*number),
            }
        }
        let shape = Shape::new(kept().map(|field| (field.name.clone(), field.kind.clone())))?;
        Ok(Self { from, shape, positions, runs, variables })
    }

    /// Gives a part of `row`, or `out` filled anew.
    #[inline]
    pub fn apply<'r>(&self, row: &'r [u8], out: &'r mut Vec<u8>) -> Result<&'r [u8], String> {
        let whole = Row::new(self.from, row)?;
        if let ([run], [], false) = (&self.runs[..], &self.variables[..], whole.nulls.may_have_any()) {
            return Ok(&row[run.clone()]);
        }
        // Every byte of the head is written below.
        out.resize(self.shape.head_bytes(), 0);
        let mut rest = &mut out[..];
        for run in &self.runs {
            let (from, to);
            (from, (to, rest)) = (&whole.fixed[run.clone()], rest.split_at_mut(run.len()));
            // A known length needs no call.
            match run.len() {
                4 => to[..4].copy_from_slice(&from[..4]),
                8 => to[..8].copy_from_slice(&from[..8]),
                _ => to.copy_from_slice(from),
            }
        }
        for (kept, &number) in self.variables.iter().enumerate() {
            out.extend_from_slice(whole.parts.get(number));
            mark_end(out, self.shape.fixed_bytes + WORD_BYTES * kept, self.shape.head_bytes());
        }
        if whole.nulls.may_have_any() {
            out.extend_from_slice(&self.null_bits(&whole).0);
        }
        Ok(out)
    }

    fn null_bits(&self, whole: &Row<'_>) -> NullBits {
        let mut nulls = NullBits::default();
        for (kept, (&position, field)) in self.positions.iter().zip(self.shape.fields()).enumerate() {
            let items = self.from.fields()[position].item_bits.clone().zip(field.item_bits.clone());
            let bits = [(position, kept)].into_iter().chain(items);
            bits.filter(|&(from, _)| whole.nulls.has(from)).for_each(|(_, to)| nulls.set(to));
        }
        nulls
    }
}
