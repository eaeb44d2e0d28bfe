//! A scan of the copy, which goes on in the cluster where the copy is damaged or leaves the table out.

use std::sync::Arc;

use lockstep_client::{Error, Origin, Page, internal};
use lockstep_read::{Cursor, Form};

use crate::edition::Edition;
use crate::files::Miss;
use crate::handle::EmbeddedStore;

/// The pages of one version. Its cursors are those of the cluster's scans.
pub struct Scan {
    handle: EmbeddedStore,
    stage: Stage,
}

enum Stage {
    /// With its cursor.
    Start(String),
    Local {
        edition: Arc<Edition>,
        cursor: String,
    },
    Remote(Box<lockstep_client::Scan>),
    /// With the copy's origin, since the cluster may know no epoch for that version.
    PastLack(Box<lockstep_client::Scan>, Origin),
    End,
}

impl EmbeddedStore {
    /// Every record of one version, in no useful order.
    pub fn scan(&self) -> Scan {
        self.scan_from("")
    }

    /// Continues a scan from a [`Page::cursor`].
    pub fn scan_from(&self, cursor: impl Into<String>) -> Scan {
        Scan { handle: self.clone(), stage: Stage::Start(cursor.into()) }
    }

    async fn first_stage(&self, cursor: String) -> Stage {
        self.until_decided().await;
        let is_of = |edition: &Arc<Edition>| {
            Cursor::parse(&cursor, &self.table)
                .is_ok_and(|it| it.is_none_or(|it| it.digest == edition.origin.digest))
        };
        match self.with_edition(|edition| edition.cloned()).filter(is_of) {
            Some(edition) => Stage::Local { edition, cursor },
            None => Stage::Remote(self.remote().scan_from(cursor).into()),
        }
    }
}

impl Scan {
    /// `None` at the end. After an error, calling it again tries again from the same place.
    pub async fn next_page(&mut self) -> Result<Option<Page>, Error> {
        loop {
            match &mut self.stage {
                Stage::Start(cursor) => self.stage = self.handle.first_stage(cursor.clone()).await,
                Stage::End => return Ok(None),
                Stage::Remote(scan) => {
                    return Ok(scan.next_page().await?.inspect(|page| self.handle.note(&page.origin)));
                }
                Stage::PastLack(scan, origin) => {
                    let page = scan.next_page().await?;
                    return Ok(page.map(|page| internal::page(page.records, origin.clone(), page.cursor)));
                }
                Stage::Local { edition, cursor } => match read_page(edition, &self.handle, cursor) {
                    Ok(page) => {
                        match &page.cursor {
                            Some(next) => cursor.clone_from(next),
                            None => self.stage = Stage::End,
                        }
                        return Ok(Some(page));
                    }
                    Err(Miss::Refusal(status)) => return Err(Error::from_status(&status)),
                    Err(Miss::Lack) => {
                        let pinned = internal::pinned(&self.handle.remote(), &edition.origin.digest);
                        let scan = pinned.scan_from(cursor.clone());
                        self.stage = Stage::PastLack(scan.into(), edition.origin.clone());
                    }
                },
            }
        }
    }
}

fn read_page(edition: &Edition, handle: &EmbeddedStore, cursor: &str) -> Result<Page, Miss> {
    let (origin, files, wanted) =
        (&edition.origin, edition.table(&handle.table)?, handle.wanted(Form::Values));
    let cursor = Cursor::parse(cursor, &handle.table)?.unwrap_or(Cursor {
        digest: &origin.digest,
        table: &handle.table,
        partition: 0,
        position: 0,
    });
    let data = files.partition(cursor.partition)?.data().as_ref();
    let page = files.decoder(wanted)?.page(data, cursor.position, usize::MAX);
    let page = page.map_err(|(fault, key)| files.miss(fault, cursor.partition, &key))?;
    let next = cursor.next(page.next_position, files.visit.version.manifest.partition_count());
    let records = page.records.into_iter().map(|record| (record.key, record.value)).collect();
    Ok(internal::page(records, origin.clone(), next.map(|next| next.to_string())))
}
