//! What one read may ask for.

use std::time::Duration;

use lockstep_format::MAX_KEY_BYTES;
use lockstep_proto::{Keys, MAX_ANSWER_BYTES, MAX_BATCH_KEYS, answer_too_large, too_much};
use tonic::Status;

/// The longest that a read waits for a release and for peers, together.
pub const WAIT_LIMIT: Duration = Duration::from_secs(5);
pub const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// The most that a node copies, decompresses and writes as JSON for one request. A repeated key counts once.
pub const MAX_WORK_BYTES: usize = 1 << 30;

pub fn check_keys(keys: &Keys) -> Result<(), Status> {
    if keys.len() > MAX_BATCH_KEYS {
        return Err(Status::invalid_argument(format!("a batch has at most {MAX_BATCH_KEYS} keys; split it")));
    }
    if keys.total_bytes() > MAX_KEY_BYTES && keys.iter().any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(Status::invalid_argument(format!("a key has at most {MAX_KEY_BYTES} bytes")));
    }
    Ok(())
}

/// `bytes` is what would be sent, after any transform.
pub fn check_answer(bytes: usize) -> Result<(), Status> {
    if bytes > MAX_ANSWER_BYTES { Err(answer_too_large()) } else { Ok(()) }
}

pub fn too_much_work() -> Status {
    too_much("the values exceed 1 GiB before the transform")
}
