//! The layout for a JSON object, whose fields may differ from row to row.

use std::collections::BTreeSet;

use crate::input::Context;
use crate::record::layout::{Layout, Style, find};
use crate::record::typing;
use crate::record::unseen::UnseenColumns;
use crate::{Columns, Types};

pub(super) fn of_row(context: &Context, names: &[String], unseen: &UnseenColumns) -> Result<Layout, String> {
    let columns = &context.columns;
    if !columns.value.is_empty() || columns.latest_by.is_some() {
        unseen.saw(&with_constants(context, names));
    }
    match &columns.types {
        Some(types) if columns.value.is_empty() => {
            let known = [stated_columns(context, types), columns.key.clone()].concat();
            if let Some(name) = names.iter().find(|name| !known.contains(name)) {
                return Err(format!(
                    "its field {} has no type; state one with --type NAME=TYPE, or choose fields with --value",
                    crate::show_key(name.as_bytes())
                ));
            }
        }
        _ => {}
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
    let (all, constants) = (with_constants(context, names), &context.constants);
    let latest_by = context.columns.latest_by.clone().filter(|wanted| find(&all, wanted).is_ok());
    let columns = &Columns { latest_by, ..context.columns.clone() };
    let (chosen, style) = match &columns.types {
        _ if !columns.value.is_empty() => (columns, Style::Usual),
        Some(types) => {
            let value = stated_columns(context, types);
            (&Columns { value, types: None, ..columns.clone() }, Style::AlwaysObject)
        }
        None => return Layout::new(columns, names, constants, Style::Usual),
    };
    let lacking = chosen.value.iter().filter(|wanted| find(&all, wanted).is_err());
    let names: Vec<_> = names.iter().chain(lacking).cloned().collect();
    Layout::new(chosen, &names, constants, style)?.with_types(columns, typing::unstated)
}
