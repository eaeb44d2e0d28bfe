//! A scan that outlives the node it began on.

use lockstep_proto::v1::{ScanRequest, ScanResponse};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use crate::client::retry;
use crate::store::ATTEMPT_TIMEOUT;
use crate::{Error, Page, Store};

/// The pages of one version. The deadline applies to each page.
pub struct Scan {
    store: Store,
    /// `None` after the last page.
    cursor: Option<String>,
    pages: Option<Streaming<ScanResponse>>,
}

impl Scan {
    pub(crate) fn new(store: Store, cursor: String) -> Self {
        Self { store, cursor: Some(cursor), pages: None }
    }

    /// `None` at the end. After an error, calling it again tries again from the same place.
    pub async fn next_page(&mut self) -> Result<Option<Page>, Error> {
        let Some(cursor) = &self.cursor else { return Ok(None) };
        let next = match self.pages.take() {
            Some(pages) => timeout(ATTEMPT_TIMEOUT, next(pages)).await.ok().and_then(Result::ok),
            None => None,
        };
        let (ScanResponse { origin, records, cursor }, pages) = match next {
            Some(next) => next,
            None => retry(self.store.timeout, |attempt| open(&self.store, cursor, attempt)).await?,
        };
        self.pages = Some(pages);
        self.cursor = Some(cursor).filter(|cursor| !cursor.is_empty());
        Ok(Some(Page {
            records: records.into_iter().map(|record| (record.key, record.value)).collect(),
            origin: self.store.note(origin.unwrap_or_default()),
            cursor: self.cursor.clone(),
        }))
    }
}

async fn open(
    store: &Store,
    cursor: &str,
    attempt: usize,
) -> Result<(ScanResponse, Streaming<ScanResponse>), Status> {
    let Store { shared, router, transform, .. } = store;
    router.start(shared, store.timeout).await;
    let connection = router.routes(shared).any(attempt);
    let pin = Some(store.pin().into());
    let request =
        ScanRequest { store: router.store.clone(), cursor: cursor.into(), pin, transform: transform.clone() };
    let first = async { next(connection.service().scan(shared.request(request)).await?.into_inner()).await };
    timeout(ATTEMPT_TIMEOUT, first).await.map_err(|_| connection.silent())?
}

async fn next(mut pages: Streaming<ScanResponse>) -> Result<(ScanResponse, Streaming<ScanResponse>), Status> {
    let page =
        pages.message().await?.ok_or_else(|| Status::unavailable("the scan ended before its last page"))?;
    Ok((page, pages))
}
