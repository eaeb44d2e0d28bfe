//! A version's keys in the order of their hashes, which is the same in every version and on every node.

use lockstep_format::KeyHash;
use lockstep_proto::control::v1::KeyRange;
use lockstep_proto::v1::Record;
use tonic::Status;

use super::scan::Place;
use super::{Query, Reader};
use crate::budget::Hold;

pub struct KeyPage {
    /// Without values.
    pub records: Vec<Record>,
    /// No key up to this hash is left out.
    pub last_hash: u64,
}

impl Reader {
    /// About as many keys as the range asks for, or fewer. The hold counts them.
    pub async fn keys(&self, query: &Query<'_>, range: KeyRange, hold: &mut Hold) -> Result<KeyPage, Status> {
        let view = self.admit(query).await?;
        let partition = KeyHash(range.first_hash).partition(view.placement.partitions());
        let page = self.page(&view, Place { partition, position: 0, keys: Some(range) }, hold).await?;
        let last_hash = page.last_hash.filter(|&last| last >= range.first_hash);
        let last_hash =
            last_hash.ok_or_else(|| Status::unavailable("a node is of a release that lists no keys"))?;
        Ok(KeyPage { records: page.records, last_hash })
    }
}
