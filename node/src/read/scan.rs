//! Every record of a version, page by page and partition by partition.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use lockstep_format::{FileKind, KeyHash};
use lockstep_proto::control::v1::{KeyRange, PageRequest, PageResponse};
use lockstep_proto::v1::{Origin, Record, ScanRequest, ScanResponse, Transform};
use lockstep_read::{Cursor, Cut, PAGE_BYTES};
use lockstep_rollout::Pin;
use lockstep_shelf::{LocalVersion, index_range, load_ranges};
use tonic::Status;

use super::local::decoder;
use super::{Query, Reader, View, Wanted};
use crate::budget::{Account, Hold};
use crate::tokens::Token;

/// Where a page starts.
#[derive(Clone, Copy, Default)]
struct Start {
    partition: u32,
    position: u64,
    /// Asks for keys alone, in place of the records from the position.
    keys: Option<KeyRange>,
}

/// What a scan keeps between pages. It has no view, so a reader who pauses keeps no file alive.
struct Scan {
    token: Option<Token>,
    store: String,
    origin: Origin,
    transform: Option<Transform>,
    account: Arc<Account>,
}

impl Reader {
    /// Each page comes with the memory that it takes.
    pub async fn scan(
        self: Arc<Self>,
        token: Option<Token>,
        request: ScanRequest,
        account: Arc<Account>,
    ) -> Result<BoxStream<'static, Result<(ScanResponse, Hold), Status>>, Status> {
        let ScanRequest { store, cursor, pin, transform } = request;
        let (pin, start) = match Cursor::parse(&cursor)? {
            Some(Cursor { digest, partition, position }) => {
                (Pin::Digest(digest), Start { partition, position, keys: None })
            }
            None => (self.views.pin_of(&pin), Start::default()),
        };
        let view = self
            .admit(&Query { token, store: &store, pin, wanted: Wanted::values(transform.as_ref()) })
            .await;
        let origin = view.inspect_err(|status| self.count_failure(&store, status))?.origin;
        let scan = Arc::new((self, Scan { token, store, origin, transform, account }));
        let pages = stream::try_unfold(Some(start), move |start| {
            let scan = scan.clone();
            async move {
                let ((reader, scan), Some(start)) = (&*scan, start) else { return Ok(None) };
                let mut hold = scan.account.hold();
                let (page, next) = reader.scan_page(scan, start, &mut hold).await?;
                Ok(Some(((page, hold), next)))
            }
        });
        Ok(pages.into_stream().boxed())
    }

    async fn scan_page(
        &self,
        scan: &Scan,
        start: Start,
        hold: &mut Hold,
    ) -> Result<(ScanResponse, Option<Start>), Status> {
        if self.closing.is_cancelled() {
            return Err(Status::unavailable("the node is stopping; resume from the last cursor"));
        }
        let pin = Pin::Digest(&scan.origin.digest);
        let view =
            self.admit(&Query { token: scan.token, store: &scan.store, pin, wanted: Wanted::WHOLE }).await?;
        let PageResponse { mut records, next_position, .. } = self.page(&view, start, hold).await?;
        if let Some(cut) = scan.transform.as_ref().map(Cut::new) {
            let mut part = Vec::new();
            for Record { key, value } in &mut records {
                *value = cut.apply(value, &mut part).map_err(|refusal| refusal.of_key(key))?.to_vec().into();
            }
        }
        let cursor =
            Cursor { digest: &scan.origin.digest, partition: start.partition, position: start.position };
        let next = cursor.next(next_position, view.placement.partitions());
        let cursor = next.map(|next| next.to_string()).unwrap_or_default();
        let next = next.map(|Cursor { partition, position, .. }| Start { partition, position, keys: None });
        Ok((ScanResponse { origin: Some(scan.origin.clone()), records, cursor }, next))
    }

    /// A version's keys in the order of their hashes, which is the same in every version and on every node. It gives
    /// about as many as the range asks for, or fewer. The hold counts them.
    pub async fn keys(
        &self,
        query: &Query<'_>,
        range: KeyRange,
        hold: &mut Hold,
    ) -> Result<PageResponse, Status> {
        let view = self.admit(query).await?;
        let partition = KeyHash(range.first_hash).partition(view.placement.partitions());
        self.page(&view, Start { partition, position: 0, keys: Some(range) }, hold).await
    }

    /// From this node's files, or else from a peer's.
    async fn page(&self, view: &View, start: Start, hold: &mut Hold) -> Result<PageResponse, Status> {
        let (Start { partition, position, keys }, peers, mut max_record_bytes) =
            (start, &self.views.peers, PAGE_BYTES as u64);
        loop {
            let ask = |peer: u16| async move {
                let (store, digest) = (view.store.name.clone(), view.origin.digest.clone());
                let request = PageRequest {
                    node: peer.into(),
                    store,
                    digest,
                    partition,
                    position,
                    max_record_bytes,
                    keys,
                };
                peers.knock(peer)?.page(peer, &request).await
            };
            let page = match self.local_page(view, start, max_record_bytes as usize, hold).await? {
                Some(page) => page,
                None => self.forwarder.ask_holders(view, partition, ask).await?,
            };
            match page.needed_bytes {
                Some(needed_bytes) => max_record_bytes = needed_bytes,
                None => return Ok(page),
            }
        }
    }

    pub async fn page_for_peer(&self, request: PageRequest, hold: &mut Hold) -> Result<PageResponse, Status> {
        let PageRequest { node, store, digest, partition, position, max_record_bytes, keys } = request;
        let view = self.views.for_peer(&store, Pin::Digest(&digest))?;
        let page = self
            .local_page(&view, Start { partition, position, keys }, max_record_bytes as usize, hold)
            .await?;
        page.ok_or_else(|| Status::unavailable(format!("node {node} does not have it intact")))
    }

    /// `None` if the partition is missing or damaged here. The hold counts a page even so.
    async fn local_page(
        &self,
        view: &View,
        start: Start,
        max_record_bytes: usize,
        hold: &mut Hold,
    ) -> Result<Option<PageResponse>, Status> {
        hold.grow_to(2 * (PAGE_BYTES + max_record_bytes)).await?;
        let Some(version) = view.local.as_ref().filter(|it| it.partition(start.partition).is_some()) else {
            return Ok(None);
        };
        let lent = version.clone();
        let page = hold.offload(move || read_page(&lent, start, max_record_bytes)).await?;
        Ok(page.inspect_err(|&file| self.local.suspect(version, start.partition, file)).ok())
    }
}

/// Waits for the disk. The error is the file to suspect.
fn read_page(
    version: &LocalVersion,
    start: Start,
    max_record_bytes: usize,
) -> Result<PageResponse, FileKind> {
    let partition = version.partition(start.partition).ok_or(FileKind::Data)?;
    let decoder = decoder(version, Wanted::WHOLE).map_err(|_| FileKind::Data)?;
    let (data, first) = (partition.data(), start.keys.map(|range| KeyHash(range.first_hash)));
    // Touching a page that the disk cannot read would cost the rest of the mapping.
    let load = |file, range, kind| load_ranges(&[(file, range)]).then_some(()).ok_or(kind);
    let position = first.map_or(Ok(start.position), |first| {
        load(partition.index(), index_range(partition, first), FileKind::Index)?;
        partition.position_before(first).map_err(|damage| damage.file)
    })? as usize;
    load(data, position..position.saturating_add(PAGE_BYTES), FileKind::Data)?;
    match start.keys {
        Some(range) => decoder.page_of_keys(partition, range, max_record_bytes).map_err(|damage| damage.file),
        None => decoder.page(data.as_ref(), start.position, max_record_bytes).map_err(|_| FileKind::Data),
    }
}
