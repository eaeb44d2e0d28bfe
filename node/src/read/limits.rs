//! What one read may ask for.

use std::time::Duration;

use lockstep_format::MAX_KEY_BYTES;
use lockstep_proto::{Keys, MAX_BATCH_KEYS, MAX_READS, answer_too_large, too_much};
use tonic::Status;

/// The longest that a read waits for a release and for peers, together.
pub const WAIT_LIMIT: Duration = Duration::from_secs(5);
pub const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// The most that a node copies, decompresses and writes as JSON for one request. A repeated key counts once.
pub const MAX_WORK_BYTES: usize = 1 << 30;
const MAX_CHANNEL_BYTES: usize = 63;

/// No version can be on a channel of another name, so its reader would get the serving one and never know why.
#[inline]
pub fn check_channel(name: &str) -> Result<(), Status> {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    if name.len() > MAX_CHANNEL_BYTES || !name.bytes().all(is_allowed) {
        let rule = format!(
            "a channel's name has at most {MAX_CHANNEL_BYTES} lower-case letters, digits and hyphens"
        );
        return Err(Status::invalid_argument(rule));
    }
    Ok(())
}

pub fn check_read_count(count: usize) -> Result<(), Status> {
    if count > MAX_READS {
        return Err(Status::invalid_argument(format!("a request has at most {MAX_READS} reads; split it")));
    }
    Ok(())
}

pub fn check_key_count(count: usize) -> Result<(), Status> {
    if count > MAX_BATCH_KEYS {
        return Err(Status::invalid_argument(format!("a batch has at most {MAX_BATCH_KEYS} keys; split it")));
    }
    Ok(())
}

pub fn check_keys(keys: &Keys) -> Result<(), Status> {
    check_key_count(keys.len())?;
    if keys.total_bytes() > MAX_KEY_BYTES && keys.iter().any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(Status::invalid_argument(format!("a key has at most {MAX_KEY_BYTES} bytes")));
    }
    Ok(())
}

/// `bytes` is what would be sent, after any transform.
pub fn check_answer(bytes: usize, room_bytes: usize) -> Result<(), Status> {
    if bytes > room_bytes { Err(answer_too_large()) } else { Ok(()) }
}

pub fn too_much_work() -> Status {
    too_much("the values exceed 1 GiB before the transform")
}
