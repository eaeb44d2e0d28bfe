//! Typed rows as an Arrow stream of one record batch.

use std::sync::Arc;

use arrow_ipc::writer::StreamWriter;
use lockstep_proto::{Values, too_much};
use lockstep_rows::{ColumnsError, Shape};
use tonic::Status;

use crate::budget::Hold;

pub const CONTENT_TYPE: &str = "application/vnd.apache.arrow.stream";
/// Absent keys and nulls take their full width in a column.
const MAX_ARROW_BYTES: usize = 72 << 20;
/// More is encoded on another thread, so that other requests need not wait.
pub const QUICK_BYTES: usize = 2 << 20;

/// The hold counts the rows twice already, and grows by their columns and their stream.
pub async fn encode(shape: Arc<Shape>, rows: Values, hold: &mut Hold) -> Result<Vec<u8>, Status> {
    let held_bytes = hold.bytes() - rows.total_bytes();
    let mut max_bytes = shape.likely_column_bytes(rows.len(), rows.total_bytes()).min(MAX_ARROW_BYTES);
    let answer = Arc::new((shape, rows));
    loop {
        hold.grow_to(held_bytes + 2 * max_bytes).await?;
        let answer = answer.clone();
        match hold.offload_if(max_bytes > QUICK_BYTES, move || write(&answer, max_bytes)).await? {
            Ok(stream) => return Ok(stream),
            Err(ColumnsError::TooLarge) if max_bytes < MAX_ARROW_BYTES => {
                max_bytes = (4 * max_bytes).min(MAX_ARROW_BYTES)
            }
            Err(ColumnsError::TooLarge) => return Err(too_large()),
            Err(ColumnsError::Malformed(cause)) => {
                return Err(Status::invalid_argument(format!("a row: {cause}")));
            }
        }
    }
}

/// Of all streams of one answer.
pub fn check_size(bytes: usize) -> Result<(), Status> {
    if bytes > MAX_ARROW_BYTES { Err(too_large()) } else { Ok(()) }
}

fn too_large() -> Status {
    too_much(&format!("as Arrow, the rows exceed {} MiB", MAX_ARROW_BYTES >> 20))
}

fn write((shape, rows): &(Arc<Shape>, Values), max_bytes: usize) -> Result<Vec<u8>, ColumnsError> {
    let batch = shape.to_record_batch(rows.iter(), max_bytes)?;
    let mut stream = StreamWriter::try_new(Vec::with_capacity(max_bytes), batch.schema_ref())?;
    stream.write(&batch)?;
    let mut bytes = stream.into_inner()?;
    bytes.shrink_to_fit();
    Ok(bytes)
}
