//! Every record of a version, page by page and partition by partition.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use lockstep_control::Lane;
use lockstep_proto::control::v1::{KeyRange, PageRequest, PageResponse};
use lockstep_proto::v1::{Origin, Record, ScanRequest, ScanResponse, Transform};
use lockstep_read::{Cursor, Cut};
use lockstep_rollout::Pin;
use tonic::Status;

use super::page::{self, PAGE_BYTES};
use super::{Query, Reader, View, Wanted};
use crate::budget::{Account, Hold};
use crate::tokens::Token;

const PEER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub partition: u32,
    pub position: u64,
    /// Asks for keys alone, in place of the records from the position.
    pub keys: Option<KeyRange>,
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
                (Pin::Digest(digest), Place { partition, position, keys: None })
            }
            None => (self.views.pin_of(&pin), Place::default()),
        };
        let view = self
            .admit(&Query { token, store: &store, pin, wanted: Wanted::values(transform.as_ref()) })
            .await;
        let origin = view.inspect_err(|status| self.count_failure(&store, status))?.origin;
        let scan = Arc::new((self, Scan { token, store, origin, transform, account }));
        let pages = stream::try_unfold(Some(start), move |place| {
            let scan = scan.clone();
            async move {
                let ((reader, scan), Some(place)) = (&*scan, place) else { return Ok(None) };
                let mut hold = scan.account.hold();
                let (page, next) = reader.scan_page(scan, place, &mut hold).await?;
                Ok(Some(((page, hold), next)))
            }
        });
        Ok(pages.into_stream().boxed())
    }

    async fn scan_page(
        &self,
        scan: &Scan,
        place: Place,
        hold: &mut Hold,
    ) -> Result<(ScanResponse, Option<Place>), Status> {
        if self.closing.is_cancelled() {
            return Err(Status::unavailable("the node is stopping; resume from the last cursor"));
        }
        let pin = Pin::Digest(&scan.origin.digest);
        let view =
            self.admit(&Query { token: scan.token, store: &scan.store, pin, wanted: Wanted::WHOLE }).await?;
        let PageResponse { mut records, next_position, .. } = self.page(&view, place, hold).await?;
        if let Some(cut) = scan.transform.as_ref().map(Cut::new) {
            let mut part = Vec::new();
            for Record { key, value } in &mut records {
                *value = cut.apply(key, value, &mut part)?.to_vec().into();
            }
        }
        let cursor =
            Cursor { digest: &scan.origin.digest, partition: place.partition, position: place.position };
        let next = cursor.next(next_position, view.placement.partitions());
        let cursor = next.map(|next| next.to_string()).unwrap_or_default();
        let next = next.map(|Cursor { partition, position, .. }| Place { partition, position, keys: None });
        Ok((ScanResponse { origin: Some(scan.origin.clone()), records, cursor }, next))
    }

    /// From this node's files, or else from a peer's.
    pub(super) async fn page(
        &self,
        view: &View,
        place: Place,
        hold: &mut Hold,
    ) -> Result<PageResponse, Status> {
        let mut room_bytes = PAGE_BYTES;
        loop {
            hold.grow_to(page::memory_bytes(room_bytes)).await?;
            let page = match self.local_page(view, place, room_bytes, hold).await {
                Ok(page) => page,
                Err(status) => self.remote_page(view, place, room_bytes, status).await?,
            };
            match page.needed_bytes {
                Some(needed_bytes) => room_bytes = needed_bytes as usize,
                None => return Ok(page),
            }
        }
    }

    pub async fn page_for_peer(
        &self,
        request: &PageRequest,
        hold: &mut Hold,
    ) -> Result<PageResponse, Status> {
        let view = self.views.for_peer(&request.store, Pin::Digest(&request.digest))?;
        let place = Place { partition: request.partition, position: request.position, keys: request.keys };
        let mut room_bytes = request.room_bytes.map_or(PAGE_BYTES, |room| room as usize);
        loop {
            hold.grow_to(page::memory_bytes(room_bytes)).await?;
            let page = self.local_page(&view, place, room_bytes, hold).await?;
            match page.needed_bytes {
                // A node of the first release names no room, and takes any page.
                Some(needed_bytes) if request.room_bytes.is_none() => room_bytes = needed_bytes as usize,
                _ => return Ok(page),
            }
        }
    }

    async fn local_page(
        &self,
        view: &View,
        place: Place,
        room_bytes: usize,
        hold: &mut Hold,
    ) -> Result<PageResponse, Status> {
        let (Place { partition, position, keys }, node) = (place, self.views.stores.node);
        let lacking = || Status::unavailable(format!("node {node} has no intact partition {partition}"));
        let local = view.local.clone().ok_or_else(lacking)?;
        let data = local.partition(partition).ok_or_else(lacking)?.data().clone();
        let lent = hold.lend();
        let read = move || {
            let read = |partition| match keys {
                Some(range) => page::read_keys(partition, local.manifest.partition_count(), range),
                None => page::read(partition, &local, position, room_bytes),
            };
            (local.partition(partition).and_then(read), lent)
        };
        let page;
        (page, *hold) = self.local.on_disk(read).await?;
        page.ok_or_else(|| {
            self.local.shelf.suspect(&data);
            lacking()
        })
    }

    async fn remote_page(
        &self,
        view: &View,
        Place { partition, position, keys }: Place,
        room_bytes: usize,
        mut failure: Status,
    ) -> Result<PageResponse, Status> {
        let (peers, room_bytes) = (&self.views.peers, Some(room_bytes as u64));
        let preference = peers.preference(self.views.stores.node, fastrand::u16(..));
        for peer in self.forwarder.holders(view, partition, preference) {
            let (store, digest) = (view.store.name.clone(), view.origin.digest.clone());
            let request =
                PageRequest { node: peer.into(), store, digest, partition, position, room_bytes, keys };
            let page = async { peers.knock(peer)?.client_of(peer, Lane::Copies)?.page(request).await };
            match tokio::time::timeout(PEER_PATIENCE, page).await {
                Ok(Ok(page)) => return Ok(page.into_inner()),
                Ok(Err(status)) => failure = status,
                Err(_) => peers.set_suspect(peer, true),
            }
        }
        Err(Status::unavailable(format!(
            "no replica could scan partition {partition}: {}",
            failure.message()
        )))
    }
}
