//! The types of a typed build's columns: those that the user states, and else those that the input declares.

use lockstep_format::Manifest;
use lockstep_rows::{Number, Type};

use super::schema::{self, FieldPath, Schema};

const EVERY_OTHER: &str = "*";
/// With fewer, JSON costs a reader little.
const NOTABLE_NUMERIC_COLUMNS: usize = 4;

/// What a user states, by column. It converts a column of another type.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Types(Vec<(String, Type)>);

impl Types {
    /// The name `*` stands for every column that is not named.
    pub fn new<'a>(stated: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self, String> {
        let parse = |(name, kind): (&str, &str)| Ok((name.to_owned(), kind.parse()?));
        stated.into_iter().map(parse).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn named(&self) -> impl Iterator<Item = &(String, Type)> {
        self.0.iter().filter(|(name, _)| name != EVERY_OTHER)
    }

    pub(crate) fn of_others(&self) -> Option<&Type> {
        self.0.iter().rfind(|(name, _)| name == EVERY_OTHER).map(|(_, kind)| kind)
    }
}

/// For formats that declare no types.
pub(crate) fn unstated(_: usize) -> Result<Type, String> {
    Err("text has no types; state one with --type NAME=TYPE, or for all other columns with --type '*=TYPE'"
        .into())
}

/// Lists a value of this type as its JSON would be listed.
pub(crate) fn describe(kind: &Type, path: &FieldPath, schema: &mut Schema) {
    let found = match kind {
        Type::Null | Type::Json => schema::Type::Null,
        Type::Number(Number::Bool) => schema::Type::Boolean,
        Type::Number(_) | Type::Decimal { .. } => schema::Type::Number,
        Type::List(..) => schema::Type::Array,
        Type::Map(_) | Type::Struct(_) => schema::Type::Object,
        _ => schema::Type::String,
    };
    match (schema.add(path, found), kind) {
        (false, _) => {}
        (_, Type::List(item, _)) => describe(item, &path.item(), schema),
        (_, Type::Map(entry)) => describe(&entry.fields()[1].kind, &path.field("*"), schema),
        _ => kind.fields().iter().for_each(|field| describe(&field.kind, &path.field(&field.name), schema)),
    }
}

/// Advice for a plain version whose values are mostly numbers.
pub fn advice_on_types(manifest: &Manifest) -> Option<&'static str> {
    let fields = manifest.schema_fields();
    let is_number = |path: &str| fields.get(path).is_some_and(|kind| kind == "number");
    let columns: Vec<_> = fields.keys().filter(|path| !path.contains(['.', '['])).collect();
    let lists = columns.iter().filter(|path| is_number(&format!("{path}[]"))).count();
    let numeric = lists + columns.iter().filter(|path| is_number(path)).count();
    let is_notable = 2 * numeric > columns.len() && (lists > 0 || numeric >= NOTABLE_NUMERIC_COLUMNS);
    (manifest.row().is_none() && (is_notable || is_number("[]")))
        .then_some("the values are mostly numbers: --typed stores them in binary, and readers can then get Arrow or NumPy")
}
