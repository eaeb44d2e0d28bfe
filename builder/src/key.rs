//! How a cell becomes a key, or a part of one: as the text that a reader would ask for.

use crate::cell::Kind;

/// A whole number with more digits than this is not exact in any float.
const MOST_EXACT_DIGITS: usize = 16;
const AS_IT_IS: &str = "--literal-keys takes it as it is";
pub(crate) const PANDAS_ADVICE: &str =
    "if pandas wrote the file, give to_json orient=\"records\" and lines=True";

/// One row's key.
#[derive(Default)]
pub(crate) struct Key {
    pub bytes: Vec<u8>,
    pub oddities: Oddities,
    /// For the cells of a typed row.
    pub scratch: Vec<u8>,
}

/// What a user should hear about keys, as counts of rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Oddities {
    /// A whole number lost its fraction or exponent.
    pub respelled: u64,
    /// Text such as `1.0`.
    pub like_floats: u64,
}

impl Oddities {
    #[inline]
    pub fn add(&mut self, other: Self) {
        self.respelled += other.respelled;
        self.like_floats += other.like_floats;
    }

    pub fn notes(self, rows: u64) -> Vec<String> {
        let respelled = format!(
            "{} of {rows} keys are whole floats or decimals, and are stored as integers: 5.0 as 5; \
             --literal-keys keeps their spelling",
            self.respelled
        );
        let like_floats = "every key is text such as 1.0, and stays so: a reader that asks for 1 finds nothing; \
                           if the ids turned into floats, export them as integers";
        let notes =
            [(self.respelled > 0, respelled), (rows > 0 && self.like_floats == rows, like_floats.into())];
        notes.into_iter().filter_map(|(is_due, note)| is_due.then_some(note)).collect()
    }
}

/// Rewrites a cell as a key. The error continues the words "its key".
#[inline]
pub(crate) fn spell(cell: &mut Vec<u8>, kind: Kind, oddities: &mut Oddities) -> Result<(), String> {
    match (kind, cell.first()) {
        (Kind::Text, _) => oddities.like_floats |= u64::from(is_like_a_float(cell)),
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
    let number = number.trim_start_matches('-');
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (before, after) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = format!("{before}{after}");
    let digits = all.trim_matches('0');
    if digits.is_empty() {
        return Some(("0".into(), 0));
    }
    let exponent = exponent.parse().unwrap_or(if exponent.starts_with('-') { i32::MIN } else { i32::MAX });
    let trailing = all.len() - all.trim_end_matches('0').len();
    let zeros = i64::from(exponent) + trailing as i64 - after.len() as i64;
    Some((digits.into(), zeros.try_into().ok()?))
}

/// As pandas and spreadsheets write an id that became a float: `17.0`, `1.23E+15`.
#[inline]
fn is_like_a_float(text: &[u8]) -> bool {
    let are_digits = |digits: &[u8]| !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    match text.strip_prefix(b"-").unwrap_or(text) {
        [whole @ .., b'.', b'0'] | [whole @ .., b'.', b'0', b'0'] => are_digits(whole),
        [b'1'..=b'9', b'.', fraction @ .., b'e' | b'E', b'+', _, _] => are_digits(fraction),
        [b'1'..=b'9', b'e' | b'E', b'+', _, _] => true,
        _ => false,
    }
}
