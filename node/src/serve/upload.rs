//! A request's body, counted as it arrives.

use std::io::Read;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tonic::Status;

use crate::budget::Hold;

/// What an open request is taken to cost, beside its keys and values.
pub const REQUEST_BYTES: usize = 4 << 10;
/// More than a decoder takes itself.
const GUNZIP_STEP_BYTES: usize = 64 << 10;

/// Adds the body's size to the hold twice, since the caller has yet to decode it. Without a hold, the body
/// is never refused for lack of memory. `None` if it is larger than the limit.
pub async fn collect(
    mut body: Incoming,
    limit_bytes: usize,
    mut hold: Option<&mut Hold>,
) -> Result<Option<Bytes>, Status> {
    let held_bytes = hold.as_mut().map_or(0, |hold| {
        hold.wait_for_peer();
        hold.bytes()
    });
    // Nearly always the first piece is all.
    let (mut first, mut joined) = (Bytes::new(), Vec::new());
    while !body.is_end_stream()
        && let Some(frame) = body.frame().await
    {
        let piece = frame.map_err(|error| Status::from_error(error.into()))?.into_data().unwrap_or_default();
        let bytes = first.len() + joined.len() + piece.len();
        if bytes > limit_bytes {
            return Ok(None);
        }
        if let Some(hold) = &mut hold {
            hold.grow_to(held_bytes + bytes).await?;
        }
        if bytes == piece.len() {
            first = piece;
        } else if !piece.is_empty() {
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&piece);
        }
    }
    let whole = if joined.is_empty() { first } else { joined.into() };
    if let Some(hold) = hold {
        hold.wait_for_node();
        hold.grow_to(held_bytes + 2 * whole.len()).await?;
    }
    Ok(Some(whole))
}

/// Counts what comes out as [`collect`] does, step by step. `None` if it is larger than the limit.
pub async fn gunzip(
    packed: &[u8],
    limit_bytes: usize,
    mut hold: Option<&mut Hold>,
) -> Result<Option<Vec<u8>>, Status> {
    let held_bytes = hold.as_ref().map_or(0, |hold| hold.bytes());
    let (mut decoder, mut plain) = (None, Vec::new());
    while plain.len() <= limit_bytes {
        if let Some(hold) = &mut hold {
            hold.grow_to(held_bytes + 2 * (plain.len() + GUNZIP_STEP_BYTES)).await?;
        }
        let decoder = decoder.get_or_insert_with(|| flate2::bufread::GzDecoder::new(packed));
        let read = decoder.take(GUNZIP_STEP_BYTES as u64).read_to_end(&mut plain);
        if read.map_err(|error| Status::invalid_argument(format!("the request is not gzip: {error}")))? == 0 {
            return Ok(Some(plain));
        }
    }
    Ok(None)
}
