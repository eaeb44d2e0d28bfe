//! How a cell becomes a key, or a part of one: as the text that a reader would ask for.

use lockstep_rows::{json, significant_digits};

use super::doubts::{Oddities, Sign};
use crate::cell::{self, Kind};

/// A whole number with more digits than this is not exact in any float.
const MOST_EXACT_DIGITS: usize = 16;
/// Tools that round a float for show keep about this many digits, or more.
const FEWEST_ROUNDED_DIGITS: usize = 5;
const AS_IT_IS: &str = "--literal-keys takes it as it is";
pub(crate) const PANDAS_ADVICE: &str =
    "if pandas wrote the file, give to_json orient=\"records\" and lines=True";

/// One row's key.
#[derive(Default)]
pub(crate) struct Key {
    pub bytes: Vec<u8>,
    pub oddities: Oddities,
    /// See [`super::stamp`].
    pub stamp: Vec<u8>,
    /// For the cells of a typed row.
    pub scratch: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spelling {
    Usual,
    /// Text such as `5.0` is a number too.
    Integers,
    Literal,
}

/// Rewrites a cell as one part of a key. The error continues the words "its key".
#[inline]
pub(crate) fn spell(
    (cell, kind): (&mut Vec<u8>, Kind),
    (part, spelling): (usize, Spelling),
    oddities: &mut Oddities,
) -> Result<(), String> {
    match (kind, cell.first()) {
        (Kind::Null, _) => return Err("is null".into()),
        _ if spelling == Spelling::Literal => {}
        (Kind::Blank, _) => {
            return Err(
                "is an empty cell, which counts as null; --literal-keys takes it as empty text".into()
            );
        }
        (Kind::Text, _) => match Looks::of(cell) {
            Looks::Integer => {}
            Looks::Word => oddities.show(Sign::WordKey(part)),
            Looks::WholeFloat if spelling == Spelling::Usual => oddities.show(Sign::FloatKey(part)),
            Looks::WholeFloat => {
                spell_number(cell, Kind::Float(f64::MANTISSA_DIGITS), &mut Oddities::default())?
            }
            Looks::Rounded => {
                return Err(format!(
                    "is {}, an id that has lost its digits, as in a spreadsheet; export the ids as text; {AS_IT_IS}",
                    crate::show_key(cell)
                ));
            }
        },
        (Kind::NotFinite, Some(b'N')) => return Err("is NaN, which counts as null".into()),
        (Kind::NotFinite, _) => return Err(format!("is infinite; {AS_IT_IS}")),
        (Kind::Json, Some(first @ (b'{' | b'['))) => {
            let what = if *first == b'{' { "an object" } else { "a list" };
            return Err(format!("is {what}; {PANDAS_ADVICE}; otherwise {AS_IT_IS}"));
        }
        _ => spell_number(cell, kind, oddities)?,
    }
    Ok(())
}

/// Gives a whole number as integer text, and leaves any other cell alone.
#[inline]
pub(crate) fn spell_number(cell: &mut Vec<u8>, kind: Kind, oddities: &mut Oddities) -> Result<(), String> {
    let is_number = matches!(kind, Kind::Json | Kind::Float(_)) && matches!(cell[0], b'-' | b'0'..=b'9');
    if !is_number || cell != b"-0" && !cell.iter().any(|byte| matches!(byte, b'.' | b'e' | b'E')) {
        return Ok(());
    }
    let text = String::from_utf8_lossy(cell);
    let Some((digits, zeros)) = whole(&text) else { return Ok(()) };
    let magnitude = || format!("{digits}{}", "0".repeat(zeros));
    if let Kind::Float(exact_bits) = kind
        && (digits.len().saturating_add(zeros) > MOST_EXACT_DIGITS
            || magnitude().parse::<u64>().is_ok_and(|number| number >> exact_bits > 0))
    {
        return Err(format!(
            "is the float {text:.40}, which is too large to be exact, so ids may have been rounded; \
             export them as integers or text; {AS_IT_IS}"
        ));
    }
    let sign = if text.starts_with('-') && digits != "0" { "-" } else { "" };
    *cell = format!("{sign}{}", magnitude()).into_bytes();
    oddities.respelled = 1;
    Ok(())
}

/// A JSON number's digits and how many zeros follow them; `None` if it has a fraction.
fn whole(number: &str) -> Option<(String, usize)> {
    significant_digits(number).and_then(|(digits, power)| Some((digits, power.try_into().ok()?)))
}

/// What a key of text may have been before it was written.
enum Looks {
    /// Or a word for a missing one.
    Integer,
    /// As pandas, R and Spark write an id that became a float: `17.0`, `1e+05`, `1.0E7`.
    WholeFloat,
    /// `1.23457E+15`.
    Rounded,
    Word,
}

impl Looks {
    #[inline]
    fn of(text: &[u8]) -> Self {
        match text.strip_prefix(b"-").unwrap_or(text) {
            digits if digits.iter().all(u8::is_ascii_digit) => Self::Integer,
            [b'0'..=b'9', within @ .., b'0'..=b'9'] if within.iter().any(|it| matches!(it, b'.' | b'+')) => {
                let text = String::from_utf8_lossy(text);
                // A spreadsheet may write its point as a comma.
                match Self::of_number(&text.replace(',', ".")) {
                    Self::WholeFloat if text.contains(',') => Self::Word,
                    looks => looks,
                }
            }
            _ if cell::is_word_for_missing(text) => Self::Integer,
            _ => Self::Word,
        }
    }

    fn of_number(text: &str) -> Self {
        match json::is_valid(text).then(|| whole(text)).flatten() {
            None => Self::Word,
            Some((_, 1..)) if text.contains("E+") => Self::Rounded,
            Some((digits, 1..)) if text.contains("e+") && digits.len() >= FEWEST_ROUNDED_DIGITS => {
                Self::Rounded
            }
            Some(_) => Self::WholeFloat,
        }
    }
}
