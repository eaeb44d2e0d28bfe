//! Typed rows, as the values that they stand for.

use std::io::Cursor;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_ipc::reader::StreamReader;

use crate::wire::Failure;

pub fn values_of(batch: &RecordBatch) -> Vec<Option<String>> {
    let value = |row: usize| {
        let text = |name: &str| batch[name].as_string::<i32>().value(row);
        if batch.column_by_name("ids").is_none() {
            return format!(r#"{{"at":"{}"}}"#, text("at"));
        }
        let ids = batch["ids"].as_fixed_size_list().value(row);
        let ids = serde_json::json!(ids.as_primitive::<Int64Type>().values()[..]);
        let padding = serde_json::json!(batch["padding"].is_valid(row).then(|| text("padding")));
        format!(r#"{{"at":"{}","ids":{ids},"padding":{padding}}}"#, text("at"))
    };
    (0..batch.num_rows()).map(|row| batch["_found"].as_boolean().value(row).then(|| value(row))).collect()
}

pub fn values_in(stream: &[u8]) -> Result<Vec<Option<String>>, Failure> {
    let batches = StreamReader::try_new(Cursor::new(stream), None).and_then(Iterator::collect);
    let batches: Vec<RecordBatch> = batches.map_err(|error| Failure::Malformed(error.to_string()))?;
    Ok(batches.iter().flat_map(values_of).collect())
}
