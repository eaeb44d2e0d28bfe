//! A scan that outlives the node it began on.

use lockstep_proto::v1::{ScanRequest, ScanResponse};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use crate::connection::ATTEMPT_TIMEOUT;
use crate::gather::is_final;
use crate::retry::retry;
use crate::{Error, Page, Store};

type Pages = Streaming<ScanResponse>;

/// The pages of one version. The deadline applies to each page.
pub struct Scan {
    store: Store,
    /// `None` after the last page.
    cursor: Option<String>,
    /// Keeps the scan's connection open.
    pages: Option<Pages>,
}

impl Store {
    /// Every record of one version, in no useful order. It resumes by itself when a node fails.
    pub fn scan(&self) -> Scan {
        self.scan_from("")
    }

    /// Continues a scan from a [`crate::Page::cursor`].
    pub fn scan_from(&self, cursor: impl Into<String>) -> Scan {
        Scan { store: self.clone(), cursor: Some(cursor.into()), pages: None }
    }
}

impl Scan {
    /// `None` at the end. After an error, calling it again tries again from the same place.
    pub async fn next_page(&mut self) -> Result<Option<Page>, Error> {
        let Some(cursor) = &self.cursor else { return Ok(None) };
        let following = match self.pages.take() {
            Some(pages) => timeout(ATTEMPT_TIMEOUT, next(&self.store, pages)).await.ok(),
            None => None,
        };
        let (page, pages) = match following {
            Some(Ok(following)) => following,
            Some(Err(status)) if is_final(&status) => return Err(Error::from_status(&status)),
            _ => retry(self.store.timeout, |attempt| open(&self.store, cursor, attempt)).await?,
        };
        self.cursor.clone_from(&page.cursor);
        self.pages = self.cursor.is_some().then_some(pages);
        Ok(Some(page))
    }
}

async fn open(store: &Store, cursor: &str, attempt: usize) -> Result<(Page, Pages), Status> {
    let Store { shared, router, transform, .. } = store;
    let (connection, pin) = (store.any_node(attempt).await, Some(store.pin()));
    let request =
        ScanRequest { store: router.name.clone(), cursor: cursor.into(), pin, transform: transform.clone() };
    let first = async {
        let pages = connection.service_for_scan().scan(shared.pool.request(request)).await?;
        next(store, pages.into_inner()).await
    };
    connection.attempt(first).await
}

async fn next(store: &Store, mut pages: Pages) -> Result<(Page, Pages), Status> {
    let ended = || Status::unavailable("the scan ended before its last page");
    let ScanResponse { origin, records, cursor } = pages.message().await?.ok_or_else(ended)?;
    let page = Page {
        records: records.into_iter().map(|record| (record.key, record.value)).collect(),
        origin: store.note(origin.unwrap_or_default())?,
        cursor: Some(cursor).filter(|cursor| !cursor.is_empty()),
    };
    Ok((page, pages))
}
