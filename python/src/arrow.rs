//! Arrow's PyCapsule interface, both ways.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_void};

use arrow_array::cast::AsArray;
use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi, from_ffi_and_data_type};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{
    ArrayRef, RecordBatch, RecordBatchIterator, RecordBatchOptions, RecordBatchReader, make_array,
};
use arrow_schema::{ArrowError, DataType, Field, Schema, SchemaRef};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::BuildError;

const STREAM: &CStr = c"arrow_array_stream";

fn invalid(error: ArrowError) -> PyErr {
    PyValueError::new_err(error.to_string())
}

/// A stream of arrays of any type. Unlike the library's reader it takes the columns of nulls that Polars gives.
struct Arrays {
    stream: FFI_ArrowArrayStream,
    field: Field,
}

impl Arrays {
    fn of(data: &Bound<'_, PyAny>) -> PyResult<Result<Self, ArrowError>> {
        let capsule = data.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
        let pointer = capsule.pointer_checked(Some(STREAM))?;
        // SAFETY: a capsule of this name holds an ArrowArrayStream, which its consumer may move out.
        let mut stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.cast().as_ptr()) };
        let mut schema = FFI_ArrowSchema::empty();
        // SAFETY: the stream has not been released, and the schema is there to be filled.
        let code = stream
            .release()
            .and(stream.get_schema())
            .map(|get| unsafe { get(&raw mut stream, &raw mut schema) });
        Ok(match code {
            Some(0) => field_of(&schema).map(|field| Self { stream, field }),
            Some(_) => Err(failure(&mut stream)),
            None => Err(ArrowError::CDataInterface("the stream was read already".into())),
        })
    }
}

/// Arrow's own error does not tell which column has the type that it does not know.
fn field_of(schema: &FFI_ArrowSchema) -> Result<Field, ArrowError> {
    Field::try_from(schema).map_err(|error| {
        match schema.children().find(|column| Field::try_from(*column).is_err()).and_then(|it| it.name()) {
            Some(name) => ArrowError::SchemaError(format!(
                "column {name:?} has a type that is not Arrow's, as Polars' Int128 is; cast it, or drop it ({error})"
            )),
            None => error,
        }
    })
}

fn failure(stream: &mut FFI_ArrowArrayStream) -> ArrowError {
    // SAFETY: a live stream gives null, or a string that lasts until its next call.
    let message = unsafe {
        let message = stream.get_last_error().map(|get| get(stream)).filter(|message| !message.is_null());
        message.map(|message| CStr::from_ptr(message).to_string_lossy().into_owned())
    };
    ArrowError::CDataInterface(message.unwrap_or_else(|| "the stream failed".into()))
}

impl Iterator for Arrays {
    type Item = Result<ArrayRef, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut array = FFI_ArrowArray::empty();
        // SAFETY: the stream has not been released, and the array is there to be filled.
        if self.stream.get_next().map(|get| unsafe { get(&raw mut self.stream, &raw mut array) }) != Some(0) {
            return Some(Err(failure(&mut self.stream)));
        }
        // SAFETY: the stream's arrays have its type, and ours starts as the C interface's struct does.
        (!array.is_released()).then(|| unsafe {
            drop_buffers_of_nulls((&raw mut array).cast(), self.field.data_type());
            from_ffi_and_data_type(array, self.field.data_type().clone()).map(make_array)
        })
    }
}

/// The start of the C interface's `ArrowArray`.
#[repr(C)]
struct RawArray {
    length_nulls_and_offset: [i64; 3],
    buffer_count: i64,
    child_count: i64,
    buffers: *mut *const c_void,
    children: *mut *mut RawArray,
}

/// # Safety
/// `array` is a live array of this type, which the caller owns.
unsafe fn drop_buffers_of_nulls(array: *mut RawArray, data_type: &DataType) {
    use DataType::{FixedSizeList, LargeList, List, Map, Null, Struct};
    // SAFETY: the caller's promise.
    let array = unsafe { &mut *array };
    let children = match data_type {
        Null => return array.buffer_count = 0,
        Struct(fields) => &fields[..],
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => std::slice::from_ref(item),
        _ => &[],
    };
    for (position, child) in children.iter().enumerate().take(array.child_count as usize) {
        // SAFETY: an array owns `child_count` live children, of its type's children's types.
        unsafe { drop_buffers_of_nulls(*array.children.add(position), child.data_type()) };
    }
}

pub type Batches = Box<dyn RecordBatchReader + Send>;

/// Takes over the stream of a table, for a build.
pub fn batches_of(data: &Bound<'_, PyAny>) -> PyResult<Batches> {
    let kind = data.get_type().name()?;
    let refuse = |advice: &str| Err(PyTypeError::new_err(format!("a {kind} {advice}")));
    if !data.hasattr("__arrow_c_stream__")? {
        return refuse(match kind.to_str()? {
            "LazyFrame" => "has no rows yet; pass its .collect(), or its .collect_batches() if it is large",
            "DeltaTable" => "is read by its path; pass its .table_uri",
            _ => "does not speak Arrow; pass a pandas, Polars, DuckDB or PyArrow table",
        });
    }
    let arrays = Arrays::of(data)?.map_err(|error| BuildError::new_err(error.to_string()))?;
    let DataType::Struct(fields) = arrays.field.data_type() else {
        return refuse("is one column; pass a table");
    };
    let schema = SchemaRef::new(Schema::new_with_metadata(fields.clone(), arrays.field.metadata().clone()));
    let batch_schema = schema.clone();
    let to_batch = move |array: Result<ArrayRef, ArrowError>| {
        let array = array?;
        let options = RecordBatchOptions::new().with_row_count(Some(array.len()));
        RecordBatch::try_new_with_options(batch_schema.clone(), array.as_struct().columns().into(), &options)
    };
    Ok(Box::new(RecordBatchIterator::new(arrays.map(to_batch), schema)))
}

/// The chunks of an array or of a stream of arrays.
pub fn arrays_of(data: &Bound<'_, PyAny>) -> PyResult<Vec<ArrayRef>> {
    if !data.hasattr("__arrow_c_array__")? {
        return Arrays::of(data)?.and_then(Iterator::collect).map_err(invalid);
    }
    let (schema, array): (Bound<'_, PyCapsule>, Bound<'_, PyCapsule>) =
        data.call_method0("__arrow_c_array__")?.extract()?;
    let (schema, array) =
        (schema.pointer_checked(Some(c"arrow_schema"))?, array.pointer_checked(Some(c"arrow_array"))?);
    // SAFETY: capsules of these names hold an array, which its consumer may move out, and its schema.
    let data = unsafe { from_ffi(FFI_ArrowArray::from_raw(array.cast().as_ptr()), schema.cast().as_ref()) };
    Ok(vec![make_array(data.map_err(invalid)?)])
}

pub fn stream_of(python: Python<'_>, batch: RecordBatch) -> PyResult<Bound<'_, PyCapsule>> {
    export(python, Box::new(RecordBatchIterator::new([Ok(batch.clone())], batch.schema())))
}

pub fn export(python: Python<'_>, batches: Batches) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(python, FFI_ArrowArrayStream::new(batches), STREAM)
}
