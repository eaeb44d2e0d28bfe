//! Keys from Python: text as UTF-8, and a whole number as its decimal text.

use arrow_array::cast::AsArray;
use arrow_array::{Array, downcast_dictionary_array, downcast_integer_array};
use arrow_schema::DataType;
use lockstep_proto::Keys;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyInt, PyString, PyTuple};

use crate::arrow::arrays_of;

const USUAL_KEY_BYTES: usize = 16;

/// Taken by the read that it is given to.
#[pyclass(name = "Keys")]
pub struct KeyList(pub Keys);

#[pymethods]
impl KeyList {
    #[staticmethod]
    fn of_objects(objects: &Bound<'_, PyTuple>) -> PyResult<Self> {
        let mut keys = Keys::default();
        keys.reserve(objects.len(), USUAL_KEY_BYTES * objects.len());
        objects.iter_borrowed().try_for_each(|key| push_object(&key, &mut keys))?;
        Ok(Self(keys))
    }

    /// From the bytes of 64-bit integers.
    #[staticmethod]
    fn of_integers(bytes: &[u8], are_signed: bool) -> Self {
        let mut keys = Keys::default();
        for &number in bytes.as_chunks().0 {
            match are_signed {
                true => push_integer(i64::from_ne_bytes(number), &mut keys),
                false => push_integer(u64::from_ne_bytes(number), &mut keys),
            }
        }
        Self(keys)
    }

    #[staticmethod]
    fn of_arrow(column: &Bound<'_, PyAny>) -> PyResult<Self> {
        let mut keys = Keys::default();
        for array in arrays_of(column)? {
            if array.logical_null_count() > 0 {
                return Err(PyValueError::new_err("a key is null; drop or fill the nulls first"));
            }
            (0..array.len()).try_for_each(|row| push_cell(&array, row, &mut keys))?;
        }
        Ok(Self(keys))
    }
}

/// Lends the bytes of one key, with no copy of text or bytes.
#[inline]
pub fn with_key<T>(key: &Bound<'_, PyAny>, read: impl FnOnce(&[u8]) -> PyResult<T>) -> PyResult<T> {
    if let Ok(bytes) = key.cast_exact::<PyBytes>() {
        return read(bytes.as_bytes());
    } else if let Ok(text) = key.cast_exact::<PyString>() {
        return read(text.to_str()?.as_bytes());
    }
    let mut keys = Keys::default();
    push_object(key, &mut keys)?;
    read(keys.iter().next().unwrap_or_default())
}

fn push_integer(number: impl itoa::Integer, keys: &mut Keys) {
    keys.push(itoa::Buffer::new().format(number).as_bytes());
}

fn push_object(key: &Bound<'_, PyAny>, keys: &mut Keys) -> PyResult<()> {
    // The exact type first, which takes no call to tell.
    if let Ok(bytes) = key.cast_exact::<PyBytes>() {
        keys.push(bytes.as_bytes());
    } else if let Some(text) = key.cast_exact::<PyString>().ok().or_else(|| key.cast().ok()) {
        keys.push(text.to_str()?.as_bytes());
    } else if let Ok(bytes) = key.cast::<PyBytes>() {
        keys.push(bytes.as_bytes());
    } else if key.is_instance_of::<PyBool>()
        || !(key.is_instance_of::<PyInt>() || key.hasattr("__index__")?)
    {
        return Err(PyTypeError::new_err(format!(
            "a key is str, bytes or int, not {}",
            key.get_type().name()?
        )));
    } else if let Ok(number) = key.extract::<i64>() {
        push_integer(number, keys);
    } else {
        keys.push(key.call_method0("__index__")?.str()?.to_str()?.as_bytes());
    }
    Ok(())
}

fn push_cell(array: &dyn Array, row: usize, keys: &mut Keys) -> PyResult<()> {
    let refuse =
        |other| Err(PyTypeError::new_err(format!("a key is text, binary or an integer, not {other}")));
    match array.data_type() {
        DataType::Utf8 => keys.push(array.as_string::<i32>().value(row).as_bytes()),
        DataType::LargeUtf8 => keys.push(array.as_string::<i64>().value(row).as_bytes()),
        DataType::Utf8View => keys.push(array.as_string_view().value(row).as_bytes()),
        DataType::Binary => keys.push(array.as_binary::<i32>().value(row)),
        DataType::LargeBinary => keys.push(array.as_binary::<i64>().value(row)),
        DataType::BinaryView => keys.push(array.as_binary_view().value(row)),
        DataType::Dictionary(..) => downcast_dictionary_array! {
            array => push_cell(array.values(), array.key(row).unwrap_or_default(), keys)?,
            other => return refuse(other),
        },
        _ => downcast_integer_array! {
            array => push_integer(array.value(row), keys),
            other => return refuse(other),
        },
    }
    Ok(())
}
