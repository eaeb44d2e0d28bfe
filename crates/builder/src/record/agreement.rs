//! The one type that the rows of all files get. A column of nulls takes the type that it has in other files. Pure.

use lockstep_rows::{Field, RowType, Shape, Type};

#[derive(Default)]
pub(crate) struct Agreement {
    /// With the last file that added to it.
    row: Option<(RowType, String)>,
    is_in_use: bool,
}

impl Agreement {
    /// In a merge, the type is settled before any file is read.
    pub fn with_base(row: &RowType) -> Self {
        Self { row: Some((row.clone(), "the base".into())), is_in_use: true }
    }

    /// The type to read a file's rows as. `None` if the file is to wait until all others have told theirs.
    pub fn join(&mut self, own: &RowType, file: &str, may_wait: bool) -> Result<Option<RowType>, String> {
        let (row, other_file) = self.row.get_or_insert_with(|| (own.clone(), file.into()));
        if own != row {
            let joined = join_shapes(own.shape(), row.shape()).map(|it| RowType::new(it, own.is_lone()));
            match joined.transpose()? {
                Some(joined) if joined == *row => {}
                Some(joined) if !self.is_in_use => (*row, *other_file) = (joined, file.into()),
                _ => return Err(difference(own, row, other_file)),
            }
        }
        self.is_in_use |=
            !may_wait || !row.shape().fields().iter().any(|field| has_unknown_part(&field.kind));
        Ok(self.is_in_use.then(|| row.clone()))
    }

    pub fn row(&self) -> Option<&RowType> {
        self.row.as_ref().map(|(row, _)| row)
    }
}

fn has_unknown_part(kind: &Type) -> bool {
    match kind {
        Type::Null => true,
        Type::List(item, _) => has_unknown_part(item),
        _ => kind.fields().iter().any(|field| has_unknown_part(&field.kind)),
    }
}

fn join_types(left: &Type, right: &Type) -> Option<Type> {
    Some(match (left, right) {
        (Type::Null, known) | (known, Type::Null) => known.clone(),
        (Type::List(left, size), Type::List(right, other_size)) if size == other_size => {
            Type::List(join_types(left, right)?.into(), *size)
        }
        (Type::Map(left), Type::Map(right)) => Type::Map(join_types(left, right)?.into()),
        (Type::Struct(left), Type::Struct(right)) => Type::Struct(join_shapes(left, right)?.into()),
        _ => Some(left).filter(|_| left == right)?.clone(),
    })
}

fn join_fields(left: &Field, right: &Field) -> Option<Type> {
    join_types(&left.kind, &right.kind).filter(|_| left.name == right.name)
}

fn join_shapes(left: &Shape, right: &Shape) -> Option<Shape> {
    let (left, right) = (left.fields(), right.fields());
    let fields =
        left.iter().zip(right).map(|(left, right)| Some((left.name.clone(), join_fields(left, right)?)));
    Shape::new(fields.collect::<Option<Vec<_>>>().filter(|_| left.len() == right.len())?).ok()
}

/// Why two files cannot go into one version.
fn difference(own: &RowType, other: &RowType, other_file: &str) -> String {
    if own.shape() == other.shape() {
        let form = |row: &RowType| if row.is_lone() { "a lone value" } else { "an object of one column" };
        return format!(
            "it has {} where {other_file} has {}; one --value gives a lone value",
            form(own),
            form(other)
        );
    }
    let (own, other) = (own.shape().fields(), other.shape().fields());
    let pairs = || own.iter().zip(other);
    let clash = pairs().position(|(own, other)| join_fields(own, other).is_none());
    let unequal = || pairs().position(|(own, other)| own.kind != other.kind);
    let at = clash.or_else(|| unequal().filter(|_| own.len() == other.len()));
    let at = at.unwrap_or(pairs().len());
    let show = |field: Option<&Field>| {
        field.map_or("no more columns".into(), |it| format!("{:.200}", it.to_string()))
    };
    format!(
        "it has {} where {other_file} has {}; choose and order the columns with --value, \
         or give them one type with --type NAME=TYPE",
        show(own.get(at)),
        show(other.get(at))
    )
}
