//! How much JSON a typed value can give, from its type and size alone.

use crate::types::WORD_BYTES;
use crate::{Field, Type, cell};

/// `\u0000`.
const ESCAPE_BYTES: usize = 6;

/// Some bytes, and some more for each that is stored, up to a ceiling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Expansion {
    base: usize,
    per_byte: usize,
    ceiling: usize,
}

impl Expansion {
    pub fn most_bytes(self, stored_bytes: usize) -> usize {
        self.base.saturating_add(self.per_byte.saturating_mul(stored_bytes)).min(self.ceiling)
    }

    /// If it is a list, at most so many of its items are shown.
    fn of(kind: &Type, most_items: usize) -> Self {
        let (base, per_byte) = match kind {
            Type::Number(number) if number.is_float() => (24, 0),
            Type::Number(number) => (2 + 3 * number.width(), 0),
            Type::Decimal { scale, .. } => (84 + usize::from(scale.unsigned_abs()), 0),
            Type::String => (4, ESCAPE_BYTES),
            Type::Binary | Type::FixedBinary(_) | Type::Json => (8, 2),
            Type::List(item, size) => {
                let count = size.map_or(most_items, |size| most_items.min(size as usize));
                return Self::of(item, usize::MAX).repeated(item.width().unwrap_or(WORD_BYTES), count);
            }
            Type::Map(entry) => {
                let factor = 1 + usize::from(entry.fields()[0].kind.is_nested());
                // A key that is JSON is escaped again.
                let Self { base, per_byte, ceiling } = Self::of(entry, usize::MAX);
                let [base, per_byte] = [base, per_byte].map(|bytes| bytes.saturating_mul(factor));
                return Self { base, per_byte, ceiling }.repeated(WORD_BYTES, usize::MAX);
            }
            Type::Struct(shape) => return Self::of_object(shape.fields().iter(), usize::MAX),
            _ => (64, 0),
        };
        Self { base, per_byte, ceiling: if per_byte == 0 { base } else { usize::MAX } }
    }

    /// For a list of such values, each of which takes at least `least_bytes`.
    fn repeated(self, least_bytes: usize, most_items: usize) -> Self {
        Self {
            base: 4,
            per_byte: self.per_byte.saturating_add(self.base.saturating_add(1).div_ceil(least_bytes)),
            ceiling: self.ceiling.saturating_add(1).saturating_mul(most_items).saturating_add(4),
        }
    }

    pub fn of_object<'a>(fields: impl Iterator<Item = &'a Field>, most_items: usize) -> Self {
        let mut label = Vec::new();
        fields.fold(Self { base: 4, per_byte: 0, ceiling: 4 }, |sum, field| {
            let Self { base, per_byte, ceiling } = Self::of(&field.kind, most_items);
            label.clear();
            cell::member(&mut label, &field.name);
            Self {
                base: sum.base.saturating_add(base).saturating_add(label.len()),
                per_byte: sum.per_byte.max(per_byte),
                ceiling: sum.ceiling.saturating_add(ceiling).saturating_add(label.len()),
            }
        })
    }
}
