//! Every record of a table, page by page and partition by partition.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use lockstep_format::{FileKind, KeyHash, split_name};
use lockstep_proto::control::v1::{KeyRange, PageRequest, PageResponse};
use lockstep_proto::v1::{Origin, Record, ScanRequest, ScanResponse, Transform};
use lockstep_read::{Cursor, Cut, PAGE_BYTES};
use lockstep_rollout::Pin;
use lockstep_shelf::{LocalVersion, index_range, load_ranges};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::local::decoder;
use super::visit::{Visit, wait_for_place};
use super::{Query, Reader, View, Wanted};
use crate::budget::{Account, Awaited, Hold};
use crate::callers::Share;
use crate::callers::turns::TURN_WORK;
use crate::tokens::Token;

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
        let cursor = Cursor::parse(&cursor, split_name(&store).1)?;
        let pin = cursor.map_or(self.views.pin_of(&pin), |cursor| Pin::Digest(cursor.digest));
        let query = Query { token, store: &store, pin, wanted: Wanted::values(transform.as_ref()) };
        let origin = self
            .admit(&query)
            .await
            .inspect_err(|status| self.count_failure(&store, status.code()))?
            .choice
            .origin;
        let start = cursor.map_or((0, 0), |cursor| (cursor.partition, cursor.position));
        let scan = Arc::new((self, Scan { token, store, origin, transform, account }));
        let pages = stream::try_unfold(Some(start), move |start| {
            let scan = scan.clone();
            let page = async move {
                let ((reader, scan), Some(start)) = (&*scan, start) else { return Ok(None) };
                let mut hold = scan.account.hold();
                let (page, next) = reader.scan_page(scan, start, &mut hold).await?;
                hold.wait_for_peer();
                Ok(Some(((page, hold), next)))
            };
            // A stream is not polled while its client takes nothing, and a page must not stop with its reader's turn in hand.
            AbortOnDropHandle::new(tokio::spawn(page))
                .map(|page| page.map_err(|error| Status::internal(error.to_string()))?)
        });
        Ok(pages.boxed())
    }

    /// Starts at a partition and a position in it, and also gives those of the next page.
    async fn scan_page(
        &self,
        scan: &Scan,
        (partition, position): (u32, u64),
        hold: &mut Hold,
    ) -> Result<(ScanResponse, Option<(u32, u64)>), Status> {
        if self.closing.is_cancelled() {
            return Err(Status::unavailable("the node is stopping; resume from the last cursor"));
        }
        let pin = Pin::Digest(&scan.origin.digest);
        let query = Query::new(scan.token, &scan.store, pin);
        let request = |_| PageRequest { partition, position, ..PageRequest::default() };
        let (PageResponse { mut records, next_position, .. }, partitions) =
            self.visit_page(&query, request, hold).await?;
        if let Some(cut) = scan.transform.as_ref().map(Cut::new) {
            let mut part = Vec::new();
            for Record { key, value } in &mut records {
                *value = cut.apply(value, &mut part).map_err(|refusal| refusal.of_key(key))?.to_vec().into();
            }
        }
        let cursor =
            Cursor { digest: &scan.origin.digest, table: split_name(&scan.store).1, partition, position };
        let next = cursor.next(next_position, partitions);
        let cursor = next.map(|next| next.to_string()).unwrap_or_default();
        let next = next.map(|next| (next.partition, next.position));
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
        let request = |partitions| PageRequest {
            partition: KeyHash(range.first_hash).partition(partitions),
            keys: Some(range),
            ..PageRequest::default()
        };
        Ok(self.visit_page(query, request, hold).await?.0)
    }

    /// A page counts as a read of its records. `request` is given the number of partitions, and so is the caller.
    async fn visit_page(
        &self,
        query: &Query<'_>,
        request: impl FnOnce(u32) -> PageRequest,
        hold: &mut Hold,
    ) -> Result<(PageResponse, u32), Status> {
        let (caller, allowed) = self.settings.identify(query.token, Some(query.store));
        let mut visit = Visit::begin(self, self.settings.callers.or_nameless(&caller), query.store, 0, hold);
        let read = async {
            let view = visit.admit(allowed, query, None).await?;
            visit.share.inspect(|share| share.turns.spend(TURN_WORK));
            let partitions = view.placed().table.partitions;
            Ok::<_, Status>((
                self.page(&view, request(partitions), visit.share, visit.hold).await?,
                partitions,
            ))
        };
        let outcome = read.await;
        match &outcome {
            Ok((page, _)) => _ = visit.answered(page.records.len(), None),
            Err(status) => visit.failed(status.code()),
        }
        outcome
    }

    /// From this node's files, or else from a peer's.
    async fn page(
        &self,
        view: &View,
        start: PageRequest,
        share: Option<&Share>,
        hold: &mut Hold,
    ) -> Result<PageResponse, Status> {
        let (store, digest) = (view.table().name.clone(), view.choice.origin.digest.clone());
        let mut request = PageRequest { store, digest, max_record_bytes: PAGE_BYTES as u64, ..start };
        loop {
            let ask = |peer: u16| {
                let request = PageRequest { node: peer.into(), ..request.clone() };
                async move { self.views.peers.knock(peer)?.page(peer, &request).await }
            };
            let page = match self.local_page(view, request.clone(), share, hold).await? {
                Some(page) => page,
                None => {
                    let waiting = hold.waits.begin(Awaited::Peer);
                    let page = self.forwarder.ask_holders(view, request.partition, ask).await;
                    hold.waits.end(waiting);
                    page?
                }
            };
            let Some(needed_bytes) = page.needed_bytes else { return Ok(page) };
            request.max_record_bytes = needed_bytes;
        }
    }

    pub async fn page_for_peer(&self, request: PageRequest, hold: &mut Hold) -> Result<PageResponse, Status> {
        let (view, node) = (self.views.for_peer(&request.store, Pin::Digest(&request.digest))?, request.node);
        let page = self.local_page(&view, request, None, hold).await?;
        page.ok_or_else(|| Status::unavailable(format!("node {node} does not have it intact")))
    }

    /// `None` if the partition is missing or damaged here. The hold counts a page even so.
    async fn local_page(
        &self,
        view: &View,
        request: PageRequest,
        share: Option<&Share>,
        hold: &mut Hold,
    ) -> Result<Option<PageResponse>, Status> {
        hold.grow_to(2 * (PAGE_BYTES + request.max_record_bytes as usize)).await?;
        let Some(version) = view.local.as_ref().filter(|it| it.partition(request.partition).is_some()) else {
            return Ok(None);
        };
        let places = (
            wait_for_place(share.map(|share| &share.pages), Awaited::Turn, hold).await,
            wait_for_place(share.map(|share| &share.disk_reads), Awaited::Disk, hold).await,
        );
        let (lent, partition) = (version.clone(), request.partition);
        let page = hold
            .offload(move || {
                let _places = places;
                read_page(&lent, request)
            })
            .await?;
        Ok(page.inspect_err(|&file| self.local.suspect(version, partition, file)).ok())
    }
}

/// Waits for the disk. The error is the file to suspect.
fn read_page(version: &LocalVersion, start: PageRequest) -> Result<PageResponse, FileKind> {
    let max_record_bytes = start.max_record_bytes as usize;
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
