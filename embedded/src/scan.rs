//! A scan of the copy, which goes on in the cluster where the copy is damaged.

use std::sync::Arc;

use bytes::Bytes;
use lockstep_client::{Error, Origin, Page, internal};
use lockstep_read::{Cursor, Form, Wanted};

use crate::EmbeddedStore;
use crate::edition::{Edition, Miss};

const PAGE_BYTES: usize = 256 << 10;

/// The pages of one version. Its cursors are those of the cluster's scans.
pub struct Scan {
    handle: EmbeddedStore,
    place: Place,
}

enum Place {
    Local {
        edition: Arc<Edition>,
        cursor: String,
    },
    Remote(Box<lockstep_client::Scan>),
    /// With the copy's origin, since the cluster may know no epoch for that version.
    PastDamage(Box<lockstep_client::Scan>, Origin),
    End,
}

impl EmbeddedStore {
    /// Every record of one version, in no useful order.
    pub fn scan(&self) -> Scan {
        self.scan_from("")
    }

    /// Continues a scan from a [`Page::cursor`].
    pub fn scan_from(&self, cursor: impl Into<String>) -> Scan {
        let cursor = cursor.into();
        let is_of = |edition: &Arc<Edition>| {
            Cursor::parse(&cursor).is_ok_and(|it| it.is_none_or(|it| it.digest == edition.origin.digest))
        };
        let place = match self.with_edition(|edition| edition.cloned()).filter(is_of) {
            Some(edition) => Place::Local { edition, cursor },
            None => Place::Remote(self.remote().scan_from(cursor).into()),
        };
        Scan { handle: self.clone(), place }
    }
}

impl Scan {
    /// `None` at the end. After an error, calling it again tries again from the same place.
    pub async fn next_page(&mut self) -> Result<Option<Page>, Error> {
        loop {
            match &mut self.place {
                Place::End => return Ok(None),
                Place::Remote(scan) => {
                    return scan
                        .next_page()
                        .await
                        .inspect(|page| page.iter().for_each(|page| self.handle.note(&page.origin)));
                }
                Place::PastDamage(scan, origin) => {
                    let page = scan.next_page().await?;
                    return Ok(page.map(|page| internal::page(page.records, origin.clone(), page.cursor)));
                }
                Place::Local { edition, cursor } => {
                    match read_page(edition, self.handle.wanted(Form::Values), cursor) {
                        Ok(page) => {
                            match &page.cursor {
                                Some(next) => cursor.clone_from(next),
                                None => self.place = Place::End,
                            }
                            return Ok(Some(page));
                        }
                        Err(Miss::Refusal(status)) => return Err(internal::error_of(&status)),
                        Err(Miss::Damage) => {
                            let pinned = internal::pinned(&self.handle.remote(), &edition.origin.digest);
                            self.place = Place::PastDamage(
                                pinned.scan_from(cursor.clone()).into(),
                                edition.origin.clone(),
                            );
                        }
                    }
                }
            }
        }
    }
}

fn read_page(Edition { origin, files }: &Edition, wanted: Wanted<'_>, cursor: &str) -> Result<Page, Miss> {
    let cursor =
        Cursor::parse(cursor)?.unwrap_or(Cursor { digest: &origin.digest, partition: 0, position: 0 });
    let (partition, mut shaper) = (files.partition(cursor.partition)?, files.shaping(wanted)?);
    let (mut scan, mut records, mut bytes) = (partition.scan(cursor.position), Vec::new(), 0);
    while bytes < PAGE_BYTES
        && let Some(record) = scan.next()
    {
        let record = record.map_err(|_| files.damaged(cursor.partition))?;
        let value = shaper.shape(cursor.partition, record.key, record.value)?;
        bytes += record.key.len() + value.len() + size_of::<(Bytes, Bytes)>();
        records.push((Bytes::copy_from_slice(record.key), Bytes::copy_from_slice(value)));
    }
    if partition.data().is_torn() {
        return Err(files.damaged(cursor.partition));
    }
    let position =
        Some(scan.position()).filter(|&position| position < partition.data().as_ref().len() as u64);
    let next = cursor.next(position, files.visit.version.manifest.partition_count());
    Ok(internal::page(records, origin.clone(), next.map(|next| next.to_string())))
}
