//! Types as text, such as `list<float32, 384>`: in manifests, on the wire, and as users state them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::cell::{MAX_DEPTH, TOO_DEEP};
use crate::{Field, Shape, Type, Unit};

const PLAIN: [(Type, &str); 7] = [
    (Type::Null, "null"),
    (Type::String, "string"),
    (Type::Binary, "binary"),
    (Type::Uuid, "uuid"),
    (Type::Json, "json"),
    (Type::Date, "date"),
    (Type::Interval, "interval"),
];
const EXAMPLES: &str = "write one such as bool, int64, float32, string, decimal(9, 2), timestamp(us, UTC), \
                        list<int32>, list<float32, 384>, map<string, float64> or struct<a: int8, b: date>";

fn is_word_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '-' | '.')
}

impl fmt::Display for Type {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(out, "{number}"),
            Self::Decimal { precision, scale } => write!(out, "decimal({precision}, {scale})"),
            Self::FixedBinary(bytes) => write!(out, "binary({bytes})"),
            Self::Time(unit) => write!(out, "time({unit})"),
            Self::Timestamp { unit, in_utc: false } => write!(out, "timestamp({unit})"),
            Self::Timestamp { unit, in_utc: true } => write!(out, "timestamp({unit}, UTC)"),
            Self::Duration(unit) => write!(out, "duration({unit})"),
            Self::List(item, None) => write!(out, "list<{item}>"),
            Self::List(item, Some(size)) => write!(out, "list<{item}, {size}>"),
            Self::Map(entry) => write!(out, "map<{}, {}>", entry.fields()[0].kind, entry.fields()[1].kind),
            Self::Struct(shape) => write!(out, "struct<{shape}>"),
            plain => out.write_str(PLAIN.iter().find(|(kind, _)| kind == plain).ok_or(fmt::Error)?.1),
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.name.is_empty() && self.name.chars().all(is_word_character) {
            out.write_str(&self.name)?;
        } else {
            out.write_str(&serde_json::to_string(&*self.name).map_err(|_| fmt::Error)?)?;
        }
        out.write_str(": ")?;
        self.kind.fmt(out)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, field) in self.fields().iter().enumerate() {
            out.write_str(if position == 0 { "" } else { ", " })?;
            field.fmt(out)?;
        }
        Ok(())
    }
}

impl FromStr for Type {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Text::whole(text, |text| text.kind(0))
            .map_err(|cause| format!("{:?} is no type: {cause}; {EXAMPLES}", format!("{text:.80}")))
    }
}

impl FromStr for Shape {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Text::whole(text, |text| text.shape(0))
    }
}

/// What is left to read.
struct Text<'a>(&'a str);

impl<'a> Text<'a> {
    fn whole<T>(text: &'a str, read: impl FnOnce(&mut Self) -> Result<T, String>) -> Result<T, String> {
        let mut text = Self(text);
        let found = read(&mut text)?;
        if text.0.trim().is_empty() { Ok(found) } else { Err(text.lacks("the end")) }
    }

    fn lacks(&self, what: &str) -> String {
        match self.0.trim() {
            "" => format!("{what} is missing"),
            rest => format!("{what} should stand before {:?}", format!("{rest:.20}")),
        }
    }

    fn skip(&mut self, sign: char) -> bool {
        self.0.trim_start().strip_prefix(sign).map(|rest| self.0 = rest).is_some()
    }

    fn expect(&mut self, sign: char) -> Result<&mut Self, String> {
        if self.skip(sign) { Ok(self) } else { Err(self.lacks(&format!("'{sign}'"))) }
    }

    /// Takes a word if `meaning` knows it.
    fn word<T>(&mut self, what: &str, meaning: impl FnOnce(&'a str) -> Option<T>) -> Result<T, String> {
        let text = self.0.trim_start();
        let (word, rest) = text.split_at(text.find(|it| !is_word_character(it)).unwrap_or(text.len()));
        let found = Some(word).filter(|word| !word.is_empty()).and_then(meaning);
        found.ok_or_else(|| self.lacks(what)).inspect(|_| self.0 = rest)
    }

    fn size(&mut self) -> Result<u32, String> {
        self.word("a size", |word| word.parse().ok().filter(|&size| i32::try_from(size).is_ok()))
    }

    fn unit(&mut self) -> Result<Unit, String> {
        self.expect('(')?.word("s, ms, us or ns", |word| word.parse().ok())
    }

    fn name(&mut self) -> Result<Arc<str>, String> {
        if !self.0.trim_start().starts_with('"') {
            return self.word("a name", |word| Some(word.into()));
        }
        let mut names = serde_json::Deserializer::from_str(self.0).into_iter::<String>();
        let name = names.next().and_then(Result::ok).ok_or_else(|| self.lacks("a name"))?;
        self.0 = &self.0[names.byte_offset()..];
        Ok(name.into())
    }

    fn shape(&mut self, depth: usize) -> Result<Shape, String> {
        let mut fields = Vec::new();
        let is_empty = matches!(self.0.trim_start().chars().next(), None | Some('>'));
        while if fields.is_empty() { !is_empty } else { self.skip(',') } {
            fields.push((self.name()?, self.expect(':')?.kind(depth)?));
        }
        Shape::new(fields)
    }

    fn kind(&mut self, depth: usize) -> Result<Type, String> {
        if depth > MAX_DEPTH {
            return Err(TOO_DEEP.into());
        }
        let (kind, closing) = match self.word("a type", Some)? {
            "binary" if self.skip('(') => (Type::FixedBinary(self.size()?), ')'),
            "decimal" => (self.decimal()?, ')'),
            "time" => (Type::Time(self.unit()?), ')'),
            "duration" => (Type::Duration(self.unit()?), ')'),
            "timestamp" => {
                let unit = self.unit()?;
                let in_utc = self.skip(',') && self.word("UTC", |word| (word == "UTC").then_some(true))?;
                (Type::Timestamp { unit, in_utc }, ')')
            }
            "list" => {
                let item = self.expect('<')?.kind(depth + 1)?;
                (Type::List(item.into(), self.skip(',').then(|| self.size()).transpose()?), '>')
            }
            "map" => {
                (Type::map(self.expect('<')?.kind(depth + 1)?, self.expect(',')?.kind(depth + 1)?)?, '>')
            }
            "struct" => (Type::Struct(self.expect('<')?.shape(depth + 1)?.into()), '>'),
            word => {
                let plain = || PLAIN.into_iter().find(|(_, name)| *name == word).map(|(kind, _)| kind);
                let kind = word.parse().ok().map(Type::Number).or_else(plain);
                return kind.ok_or_else(|| format!("{word:.20} is not known"));
            }
        };
        self.expect(closing).map(|_| kind)
    }

    fn decimal(&mut self) -> Result<Type, String> {
        let precision = |word: &str| word.parse().ok().filter(|it| (1..=Type::MAX_PRECISION).contains(it));
        let precision = self.expect('(')?.word("a precision from 1 to 76", precision)?;
        let scale = |word: &str| word.parse().ok().filter(|&scale| scale <= precision as i8);
        Ok(Type::Decimal { precision, scale: self.expect(',')?.word("a scale up to the precision", scale)? })
    }
}
