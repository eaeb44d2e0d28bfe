//! Typed rows as an Arrow stream of one record batch.

use std::sync::Arc;

use arrow_ipc::writer::StreamWriter;
use lockstep_proto::Values;
use lockstep_rows::{ColumnsError, Shape};
use lockstep_shelf::threads::READS;
use tonic::Status;

use crate::budget::Hold;

pub const CONTENT_TYPE: &str = "application/vnd.apache.arrow.stream";
/// Absent keys and nulls take their full width in a column.
const MAX_ARROW_BYTES: usize = 72 << 20;
/// More is encoded on another thread, so that other requests need not wait.
const QUICK_BYTES: usize = 2 << 20;

/// The hold counts the rows twice already, and grows by their columns and their stream.
pub async fn encode(shape: Arc<Shape>, rows: Values, hold: &mut Hold) -> Result<Vec<u8>, Status> {
    let held_bytes = hold.bytes() - rows.total_bytes();
    let mut room = shape.likely_column_bytes(rows.len(), rows.total_bytes()).min(MAX_ARROW_BYTES);
    let answer = Arc::new((shape, rows));
    loop {
        hold.grow_to(held_bytes + 2 * room).await?;
        let stream = if room <= QUICK_BYTES {
            write(&answer, room)
        } else {
            let (answer, lent) = (answer.clone(), hold.lend());
            let written = READS.run(move || Ok((write(&answer, room), lent))).await;
            let stream;
            (stream, *hold) = written.map_err(|error| Status::internal(error.to_string()))?;
            stream
        };
        match stream {
            Ok(stream) => return Ok(stream),
            Err(ColumnsError::TooLarge) if room < MAX_ARROW_BYTES => room = (4 * room).min(MAX_ARROW_BYTES),
            Err(ColumnsError::TooLarge) => {
                let limit = MAX_ARROW_BYTES >> 20;
                let message = format!("as Arrow, the rows exceed {limit} MiB; ask for fewer keys at a time");
                return Err(Status::invalid_argument(message));
            }
            Err(ColumnsError::Malformed(cause)) => {
                return Err(Status::invalid_argument(format!("a row: {cause}")));
            }
        }
    }
}

fn write((shape, rows): &(Arc<Shape>, Values), room: usize) -> Result<Vec<u8>, ColumnsError> {
    let batch = shape.to_record_batch(rows.iter(), room)?;
    let mut stream = StreamWriter::try_new(Vec::with_capacity(room), batch.schema_ref())?;
    stream.write(&batch)?;
    let mut bytes = stream.into_inner()?;
    bytes.shrink_to_fit();
    Ok(bytes)
}
