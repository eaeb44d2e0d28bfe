//! Whether changes are of their base's type, and what the two are together. Pure.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_format::Manifest;
use lockstep_rows::{RowType, Type};

use super::content::{ContentType, Description};
use super::schema::{BYTES_PER_FIELD, MAX_BYTES};

const REMEDY: &str = "a merge takes whole rows, in the form and with the options of the base's build; \
                      to change the form, build in full";

type Fields = BTreeMap<String, String>;

pub(crate) struct Changes {
    pub description: Description,
    pub rows: u64,
    /// Text or bytes, and not only words such as `NaN`.
    pub has_text: bool,
    /// JSON leaves out what is null.
    pub may_lack_fields: bool,
    /// The user has said what the values are, as for JSON in a column of text.
    pub is_type_stated: bool,
}

pub(crate) fn expect_same_typing(base: &Manifest, is_typed: bool) -> Result<(), String> {
    match (base.row(), is_typed) {
        (Some(_), false) => Err("the base has typed rows, and the changes have not; give the --typed or --type of the base's build".into()),
        (None, true) => Err("the changes are typed, and the base is not; leave out --typed and --type, or build in full".into()),
        _ => Ok(()),
    }
}

/// Whether a null among its values could be taken for the text `null`.
pub(crate) fn has_text(base: &Manifest) -> bool {
    let is_number =
        |row: RowType| matches!(row.shape().fields(), [lone] if matches!(lone.kind, Type::Number(_)));
    matches!(base.content_type().parse(), Ok(ContentType::Text | ContentType::Bytes))
        && !RowType::of(base).ok().flatten().is_some_and(is_number)
}

/// The content type of typed rows is that of the changes alone, since it depends on which rows are kept.
pub(crate) fn merged(base: &Manifest, changes: Changes) -> Result<Description, String> {
    let (Description { content_type, schema, .. }, old) = (&changes.description, base.schema_fields());
    let (old_type, new_type) = (base.content_type().parse::<ContentType>().ok(), content_type.parse().ok());
    let kept_type = match old_type.zip(new_type) {
        Some(_) if base.row().is_some() => content_type.clone(),
        Some((old, new)) if changes.rows > 0 => old.max(new).to_string(),
        _ => base.content_type().into(),
    };
    if base.row().is_some() || changes.rows == 0 {
        return Ok(Description { content_type: kept_type, schema: old, row: base.row().cloned() });
    }
    let is_other_content = match old_type.zip(new_type).filter(|_| !changes.is_type_stated) {
        Some((ContentType::Json, _)) => changes.has_text,
        Some((old, new)) => new > old,
        None => false,
    };
    let clash = match is_other_content {
        true => Some(format!("the changes are {content_type}, and the base is {}", base.content_type())),
        false => clash(&old, schema, changes.may_lack_fields),
    };
    match clash.filter(|_| base.records() > 0) {
        Some(clash) => Err(format!("{clash}; {REMEDY}")),
        None => Ok(Description { content_type: kept_type, schema: union(old, schema), row: None }),
    }
}

fn types(spelled: &str) -> BTreeSet<&str> {
    spelled.split('|').filter(|name| *name != "null").collect()
}

/// A column of `other`. Its name may have a dot, so a path is nested only if what holds it is listed too.
fn lacking<'a>(own: &Fields, other: &'a Fields) -> Option<&'a String> {
    let is_nested =
        |path: &str| path.match_indices(['.', '[']).any(|(at, _)| at == 0 || other.contains_key(&path[..at]));
    other.keys().find(|path| !is_nested(path) && !own.contains_key(*path))
}

fn clash(old: &Fields, new: &Fields, may_lack_fields: bool) -> Option<String> {
    let is_retyped = |path: &&String| {
        let (old, new) = (old.get(*path).map(|it| types(it)).unwrap_or_default(), types(&new[*path]));
        !old.is_empty() && !new.is_empty() && old.is_disjoint(&new)
    };
    if let Some(path) = new.keys().find(is_retyped) {
        return Some(format!("{path:?} is {} in the changes, and {} in the base", new[path], old[path]));
    }
    match (lacking(new, old), lacking(old, new)) {
        _ if may_lack_fields && !old.is_empty() => None,
        (Some(path), _) => Some(format!("the changes lack the base's {path:?}")),
        (_, Some(path)) => Some(format!("the changes have {path:?}, which the base has not")),
        _ => None,
    }
}

/// Objects that are used as maps have fields without end, so new ones are listed only while there is room.
fn union(mut fields: Fields, new: &Fields) -> Fields {
    let mut bytes: usize = fields.keys().map(|path| path.len() + BYTES_PER_FIELD).sum();
    for (path, kind) in new {
        if let Some(known) = fields.get_mut(path) {
            let both = Vec::from_iter(&types(known) | &types(kind)).join("|");
            *known = if both.is_empty() { kind.clone() } else { both };
        } else if bytes + path.len() + BYTES_PER_FIELD <= MAX_BYTES {
            bytes += path.len() + BYTES_PER_FIELD;
            fields.insert(path.clone(), kind.clone());
        }
    }
    fields
}
