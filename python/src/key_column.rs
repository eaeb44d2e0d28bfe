//! The keys of scanned rows, as a column.

use std::str::FromStr;
use std::sync::Arc;

use arrow_array::{ArrayRef, BinaryArray, Int64Array, RecordBatch, StringArray, UInt64Array};
use arrow_schema::{Field, Schema};
use lockstep_builder::show_key;
use lockstep_client::{Error, ErrorKind};
use lockstep_proto::Keys;
use lockstep_rows::Shape;

#[derive(Clone)]
pub struct KeyColumn {
    pub name: String,
    /// The type's name.
    pub kind: String,
    pub keys: Keys,
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

impl KeyColumn {
    /// With no keys yet.
    pub fn beside(shape: &Shape, name: String, kind: String) -> Result<Self, Error> {
        if shape.position(&name).is_some() {
            return Err(invalid(format!("the rows have a column {name:?} already; give key= another name")));
        }
        let column = Self { name, kind, keys: Keys::default() };
        column.to_array().map(|_| column)
    }

    /// Puts the keys first, and drops the last column, which says that every row was found.
    pub fn lead(&self, rows: &RecordBatch) -> Result<RecordBatch, Error> {
        let (keys, kept) = (self.to_array()?, rows.num_columns() - 1);
        let (mut fields, mut columns) =
            (rows.schema().fields()[..kept].to_vec(), rows.columns()[..kept].to_vec());
        fields.insert(0, Field::new(&self.name, keys.data_type().clone(), false).into());
        columns.insert(0, keys);
        RecordBatch::try_new(Schema::new(fields).into(), columns).map_err(|error| invalid(error.to_string()))
    }

    fn to_array(&self) -> Result<ArrayRef, Error> {
        Ok(match &*self.kind {
            "binary" => Arc::new(BinaryArray::from_iter_values(self.keys.iter())),
            "string" => Arc::new(StringArray::from(self.each(Some)?)),
            "int64" => Arc::new(Int64Array::from(self.each(whole_number::<i64>)?)),
            "uint64" => Arc::new(UInt64Array::from(self.each(whole_number::<u64>)?)),
            other => {
                return Err(invalid(format!(
                    "key_type is 'binary', 'string', 'int64' or 'uint64', not {other:?}"
                )));
            }
        })
    }

    fn each<'a, T>(&'a self, read: impl Fn(&'a str) -> Option<T>) -> Result<Vec<T>, Error> {
        let unfit = |key| {
            invalid(format!("the key {} is no {}; scan with key_type='binary'", show_key(key), self.kind))
        };
        self.keys
            .iter()
            .map(|key| str::from_utf8(key).ok().and_then(&read).ok_or_else(|| unfit(key)))
            .collect()
    }
}

/// Not 007 or +7, which are other keys than 7.
fn whole_number<T: FromStr + itoa::Integer + Copy>(text: &str) -> Option<T> {
    text.parse::<T>().ok().filter(|&number| itoa::Buffer::new().format(number) == text)
}
