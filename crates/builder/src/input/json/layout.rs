//! The layout for a JSON object, whose fields may differ from row to row.

use std::collections::BTreeSet;
use std::sync::Mutex;

use crate::input::{Context, lock};
use crate::record::layout::{Layout, Style, find};
use crate::record::typing;
use crate::{Columns, Error, Types};

const REMEMBERED_NAMES: usize = 200;

/// Writers leave out null fields, so a value column may be missing from a row. One that is
/// missing from all rows is a mistake, which only the end of the input can show.
pub(crate) struct UnseenColumns {
    /// The columns not seen yet, and some names that were.
    state: Mutex<(Vec<String>, BTreeSet<String>)>,
}

impl UnseenColumns {
    pub fn new(columns: &Columns) -> Self {
        Self { state: Mutex::new((columns.value.clone(), BTreeSet::new())) }
    }

    fn saw(&self, names: &[String]) {
        let (unseen, seen) = &mut *lock(&self.state);
        unseen.retain(|wanted| find(names, wanted).is_err());
        let left = REMEMBERED_NAMES.saturating_sub(seen.len());
        seen.extend(names.iter().take(left).cloned());
    }

    pub fn check(&self) -> Result<(), Error> {
        let (unseen, seen) = &*lock(&self.state);
        let seen: Vec<_> = seen.iter().cloned().collect();
        match unseen.first().filter(|_| !seen.is_empty()) {
            Some(wanted) => find(&seen, wanted).map(drop).map_err(Error::Options),
            None => Ok(()),
        }
    }
}

pub(super) fn of_row(context: &Context, names: &[String], unseen: &UnseenColumns) -> Result<Layout, String> {
    let columns = &context.columns;
    match &columns.types {
        _ if !columns.value.is_empty() => unseen.saw(&with_constants(context, names)),
        Some(types) => {
            let known = [stated_columns(context, types), columns.key.clone()].concat();
            if let Some(name) = names.iter().find(|name| !known.contains(name)) {
                return Err(format!(
                    "its field {} has no type; state one with --type NAME=TYPE, or choose fields with --value",
                    crate::show_key(name.as_bytes())
                ));
            }
        }
        None => {}
    }
    arrange(context, names)
}

/// The layout of a row that has every field, if the build is typed.
pub(super) fn of_full_row(context: &Context) -> Result<Option<Layout>, String> {
    let Columns { key, value, types: Some(types), .. } = &context.columns else { return Ok(None) };
    if value.is_empty() && types.named().next().is_none() {
        return Err("JSON has no types; state one for each field with --type NAME=TYPE, \
                    or name the fields with --value and give --type '*=TYPE'"
            .into());
    }
    let named = key.iter().chain(value).filter(|name| context.constants.iter().all(|(it, _)| it != *name));
    arrange(context, &Vec::from_iter(BTreeSet::from_iter(named.cloned()))).map(Some)
}

/// A typed value's columns, in the order in which their types are stated.
fn stated_columns(context: &Context, types: &Types) -> Vec<String> {
    let stated = types.named().map(|(name, _)| name);
    let mut seen: BTreeSet<_> = context.columns.key.iter().collect();
    stated
        .chain(context.constants.iter().map(|(name, _)| name))
        .filter(|name| seen.insert(name))
        .cloned()
        .collect()
}

fn with_constants(context: &Context, names: &[String]) -> Vec<String> {
    names.iter().chain(context.constants.iter().map(|(name, _)| name)).cloned().collect()
}

/// A column that the row lacks is added after its fields, and is null.
fn arrange(context: &Context, names: &[String]) -> Result<Layout, String> {
    let Context { columns, constants, .. } = context;
    let (chosen, style) = match &columns.types {
        _ if !columns.value.is_empty() => (columns, Style::Usual),
        Some(types) => {
            let value = stated_columns(context, types);
            (&Columns { key: columns.key.clone(), value, types: None, ..*columns }, Style::AlwaysObject)
        }
        None => return Layout::new(columns, names, constants, Style::Usual),
    };
    let all = with_constants(context, names);
    let lacking = chosen.value.iter().filter(|wanted| find(&all, wanted).is_err());
    let names: Vec<_> = names.iter().chain(lacking).cloned().collect();
    Layout::new(chosen, &names, constants, style)?.with_types(columns, typing::unstated)
}
