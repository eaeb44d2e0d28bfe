//! Finds a column by what a user calls it.

use std::collections::HashMap;

const LISTED_COLUMNS: usize = 50;
/// For more, searching for each would cost more than an index of all.
const MOST_SEARCHES: usize = 50;

/// For finding many columns.
pub(super) struct Names<'a> {
    all: &'a [String],
    /// `None` for a name that comes twice.
    places: HashMap<&'a str, Option<usize>>,
}

impl<'a> Names<'a> {
    pub fn new(all: &'a [String], searches: usize) -> Self {
        let mut places = HashMap::new();
        for (column, name) in all.iter().enumerate().filter(|_| searches > MOST_SEARCHES) {
            places.entry(&**name).and_modify(|place| *place = None).or_insert(Some(column));
        }
        Self { all, places }
    }

    pub fn find(&self, wanted: &str) -> Result<usize, String> {
        self.places.get(wanted).copied().flatten().map_or_else(|| find(self.all, wanted), Ok)
    }
}

/// Whether `wanted` can only be a position.
pub(crate) fn position(wanted: &str) -> Option<usize> {
    wanted.parse().ok().filter(|_| wanted.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Equal but for case, and for spaces, which may also stand for underscores.
pub(crate) fn is_alike(left: &str, right: &str) -> bool {
    let words =
        |name: &str| name.replace('_', " ").to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ");
    words(left) == words(right)
}

pub(crate) fn find(names: &[String], wanted: &str) -> Result<usize, String> {
    let exact: &dyn Fn(&str, &str) -> bool = &|left, right| left == right;
    for matches in [exact, &is_alike] {
        let mut found = (0..names.len()).filter(|&column| matches(&names[column], wanted));
        match (found.next(), found.next()) {
            (Some(column), None) => return Ok(column),
            (Some(first), Some(second)) => {
                let (first, second) = (first + 1, second + 1);
                return Err(format!(
                    "columns {first} and {second} are both named {wanted:?}; choose by position"
                ));
            }
            (None, _) => {}
        }
    }
    if let Some(position) = position(wanted).filter(|position| (1..=names.len()).contains(position)) {
        return Ok(position - 1);
    }
    let listed: Vec<_> =
        names.iter().enumerate().take(LISTED_COLUMNS).map(|(at, name)| show(at, name)).collect();
    let rest = if names.len() > LISTED_COLUMNS { ", …" } else { "" };
    Err(format!("there is no column {wanted:?}; the columns are {}{rest}", listed.join(", ")))
}

pub(super) fn show(column: usize, name: &str) -> String {
    if name.is_empty() { (column + 1).to_string() } else { crate::show_key(name.as_bytes()) }
}
