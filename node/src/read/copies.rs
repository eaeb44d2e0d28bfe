//! What a reader needs to keep its own copy of a store: which versions to have, and their files.
//!
//! Such a reader is no member of anything. Between its calls the node holds nothing for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use lockstep_format::{FileInfo, FileKind, KeyHash, MANIFEST_FILE, Manifest, join_name};
use lockstep_proto::MAX_PIECE_BYTES;
use lockstep_proto::v1::{ReadFileRequest, Table, WaitForVersionsRequest, WaitForVersionsResponse};
use lockstep_rollout::{Cause, Kept, MAX_TABLES, Pin, Plan, Reason};
use lockstep_shelf::threads::{BACKGROUND, Pool};
use lockstep_shelf::{Chunks, Shelf, Stream, Throttle};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tonic::Status;

use super::limits::WAIT_LIMIT;
use super::view::{lacks_manifest, tables_of};
use super::{Query, Reader, View, Views};
use crate::budget::Hold;
use crate::sources::Sources;
use crate::suppliers;
use crate::tokens::Token;

const LONGEST_POLL: Duration = Duration::from_secs(1);
const PIECES_AT_ONCE: usize = 4;
const LONGEST_QUEUE: Duration = Duration::from_secs(2);

pub struct Copies {
    reader: Arc<Reader>,
    sources: Arc<Sources>,
    turns: Semaphore,
    throttle: Throttle,
}

impl Copies {
    pub fn new(reader: Arc<Reader>, sources: Arc<Sources>) -> Self {
        Self { reader, sources, turns: Semaphore::new(PIECES_AT_ONCE), throttle: Throttle::default() }
    }

    pub async fn wait_for_versions(
        &self,
        token: Option<Token>,
        request: &WaitForVersionsRequest,
    ) -> Result<WaitForVersionsResponse, Status> {
        let (started, WaitForVersionsRequest { store, known, pin, tables }) = (Instant::now(), request);
        self.authorize(token, store, tables)?;
        // A token for a table counts even while the version lacks that.
        let name = join_name(store, tables.first().map_or("", String::as_str));
        let query = Query::new(token, &name, self.reader.views.pin_of(pin));
        let asked = |kept: &Kept| {
            let is_asked = |table: &Table| tables.is_empty() || tables.contains(&table.name);
            tables_of(kept).into_iter().filter(is_asked).collect()
        };
        loop {
            let (changed, waited) = (self.reader.views.next_change(store), started.elapsed());
            let choice = match pin {
                Some(_) => self.reader.admit_version(&query).await?,
                // A reader of the release before sends no pin, and knows no tables. Refused a version that has
                // some, it deletes none of their files, and leaves its folder to a process that can keep it.
                None => self.reader.admit(&query).await?.choice,
            };
            let coming = next_for(&choice.follower().instruction().plan, query.pin);
            let next = coming.map(|kept| kept.version.digest.clone()).unwrap_or_default();
            let origin = &choice.origin;
            let mark = KeyHash::of(format!("{} {} {next}", origin.epoch, origin.digest).as_bytes()).0;
            if mark != *known || waited >= LONGEST_POLL || self.reader.closing.is_cancelled() {
                return Ok(WaitForVersionsResponse {
                    origin: Some(origin.clone()),
                    next,
                    cluster: self.reader.settings.config().cluster_id.clone().unwrap_or_default(),
                    mark,
                    waited_ms: waited.as_millis() as u32,
                    tables: asked(choice.kept()),
                    next_tables: coming.map(asked).unwrap_or_default(),
                });
            }
            let _ = timeout(LONGEST_POLL - waited, changed).await;
        }
    }

    /// All or nothing: an answer that depended on the token would set the readers of one folder at odds.
    fn authorize(&self, token: Option<Token>, store: &str, tables: &[String]) -> Result<(), Status> {
        if tables.len() > MAX_TABLES || store.contains('/') {
            let message =
                format!("name the store without a table, and at most {MAX_TABLES} tables beside it");
            return Err(Status::invalid_argument(message));
        } else if tables.is_empty() {
            return self.reader.authorize(token, Some(store));
        }
        tables.iter().try_for_each(|table| self.reader.authorize(token, Some(&join_name(store, table))))
    }

    /// The hold counts the piece.
    pub async fn read_file(
        &self,
        token: Option<Token>,
        request: &ReadFileRequest,
        hold: &mut Hold,
    ) -> Result<Bytes, Status> {
        let ReadFileRequest { store, digest, name, offset } = request;
        self.reader.authorize(token, Some(store))?;
        let turn = timeout(LONGEST_QUEUE, self.turns.acquire()).await;
        let _turn = turn
            .map_err(|_| Status::resource_exhausted("the node is sending other copies; try again later"))?;
        let mut view = self.reader.view_of_manifest(token, store, digest).await?;
        let manifest = view.local.take().ok_or_else(lacks_manifest)?.manifest.clone();
        let rate = Some(self.reader.settings.config().copy_bytes_per_second).filter(|&rate| rate > 0);
        // At a low rate, smaller pieces keep each call short.
        let most_bytes = rate
            .map_or(MAX_PIECE_BYTES, |rate| (rate as usize / (2 * PIECES_AT_ONCE)).clamp(1, MAX_PIECE_BYTES));
        hold.grow_to(hold.bytes() + 2 * MAX_PIECE_BYTES).await?;
        let mut piece = if name == MANIFEST_FILE {
            let rest = manifest.as_bytes().get(*offset as usize..).unwrap_or_default();
            rest[..rest.len().min(most_bytes)].to_vec()
        } else {
            let file = find(&manifest, name)
                .ok_or_else(|| Status::invalid_argument("the version has no such file"))?;
            let piece = timeout(WAIT_LIMIT, self.read_piece(&view, file, *offset, most_bytes)).await;
            piece.map_err(|_| Status::unavailable("the file did not come in time"))??
        };
        piece.truncate(most_bytes);
        piece.shrink_to_fit();
        view.table().metrics.copied_bytes.inc_by(piece.len() as u64);
        if let Some(rate) = rate {
            self.throttle.take(piece.len(), rate).await;
        }
        Ok(piece.into())
    }

    /// At least `most_bytes`, unless the file ends before.
    async fn read_piece(
        &self,
        view: &View,
        (partition, kind, file): (u32, FileKind, FileInfo),
        offset: u64,
        most_bytes: usize,
    ) -> Result<Vec<u8>, Status> {
        if offset >= file.size {
            return Ok(Vec::new());
        } else if kind == FileKind::Patch {
            return self
                .read_patch(
                    view,
                    &file.name(partition, kind),
                    offset..file.size.min(offset + most_bytes as u64),
                )
                .await;
        }
        let Views { shelf, peers, .. } = &self.reader.views;
        if let Ok(piece) = first_bytes(chunks_of(shelf.clone(), file, offset, &BACKGROUND), most_bytes).await
        {
            return Ok(piece);
        }
        let ask = |peer| first_bytes(suppliers::copy(&peers.control, peer, file, offset), most_bytes);
        self.reader.forwarder.ask_holders(view, partition, ask).await
    }

    /// Nodes keep no patch once it is applied, so it comes from the source.
    async fn read_patch(
        &self,
        view: &View,
        name: &str,
        range: std::ops::Range<u64>,
    ) -> Result<Vec<u8>, Status> {
        // Why is not for readers to know: it names the bucket.
        let unavailable =
            || Status::failed_precondition("the node cannot get the patch; copy the whole files");
        let folder = self.sources.open(&view.placed().table.url).map_err(|_| unavailable())?;
        folder.read_range(name, range).await.map(Vec::from).map_err(|_| unavailable())
    }
}

/// The version that a reader with this pin is most likely to be given next.
fn next_for<'a>(plan: &'a Plan, pin: Pin<'_>) -> Option<&'a Kept> {
    let Pin::Serving { channel, .. } = pin else { return None };
    let coming_for = |channel: &str| {
        plan.target.iter().chain(&plan.held).find(|Kept { version, .. }| {
            let bound_for = plan.bound_for.get(&version.number).map_or("", String::as_str);
            bound_for == channel && !plan.refused.contains(&version.number)
        })
    };
    // A channel's readers go back to the serving version the moment that it closes.
    let is_open = plan.channels.contains_key(channel);
    coming_for(channel).or_else(|| if is_open { plan.serving.as_ref() } else { coming_for("") })
}

/// One of this node's files from an offset on, read on a pool's threads.
pub async fn chunks_of(
    shelf: Arc<Shelf>,
    file: FileInfo,
    offset: u64,
    pool: &'static Pool,
) -> Result<Stream, Cause> {
    let chunks = pool.run(move || shelf.lend(file, offset)).await.map_err(unreadable)?;
    let chunks = chunks.ok_or_else(|| Cause::new(Reason::FileMissing, "no such file"))?;
    let next = move |mut chunks: Chunks| {
        pool.run(move || Ok(chunks.next().transpose()?.map(|chunk| (chunk.into(), chunks))))
    };
    Ok(stream::try_unfold(chunks, next).map_err(unreadable).boxed())
}

fn unreadable(error: std::io::Error) -> Cause {
    Cause::new(Reason::DiskError, error.to_string())
}

async fn first_bytes(
    chunks: impl Future<Output = Result<Stream, Cause>>,
    least_bytes: usize,
) -> Result<Vec<u8>, Status> {
    let failed = |cause: Cause| Status::unavailable(cause.message);
    let (mut chunks, mut piece) = (chunks.await.map_err(failed)?, Vec::new());
    while piece.len() < least_bytes
        && let Some(chunk) = chunks.try_next().await.map_err(failed)?
    {
        piece.extend_from_slice(&chunk);
    }
    Ok(piece)
}

fn find(manifest: &Manifest, name: &str) -> Option<(u32, FileKind, FileInfo)> {
    let partition = name.split_once('-')?.0.parse().ok()?;
    let info = manifest.partition(partition).ok()?;
    let kinds = [FileKind::Data, FileKind::Index, FileKind::Patch].into_iter();
    kinds
        .filter_map(|kind| Some((partition, kind, info.file(kind)?)))
        .find(|(_, kind, file)| file.name(partition, *kind) == name)
}
