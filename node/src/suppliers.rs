//! Where a node's files come from: object storage, or a peer.

use std::io;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use lockstep_control::{Control, Lane};
use lockstep_format::FileInfo;
use lockstep_proto::control::v1::CopyRequest;
use lockstep_rollout::{Cause, NodeId, Reason};
use lockstep_shelf::{Caching, Chunks, Stream, Supplier};
use lockstep_storage::Folder;
use prometheus_client::metrics::counter::Counter;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::sources::cause;

const PEER_PATIENCE: Duration = Duration::from_secs(5);

pub struct FromSource<'a> {
    pub folder: &'a Folder,
    /// For a local source, whose pages would evict those that serve just as the copy's would.
    pub caching: Caching,
    pub counter: Counter,
}

impl Supplier for FromSource<'_> {
    fn describe(&self, name: &str) -> String {
        self.folder.url_of(name)
    }

    async fn open(&self, name: &str, file: FileInfo, offset: u64) -> Result<Stream, Cause> {
        let folder = self.folder;
        if folder.location().local_path().is_none() {
            let range = (offset > 0).then_some(offset..file.size);
            return Ok(folder.stream(name, range).await.map_err(cause)?.map_err(cause).boxed());
        }
        // For its errors, which say whether the file is missing or may not be read.
        folder.size(name).await.map_err(cause)?;
        let (path, caching, url) =
            (folder.real_path(name).map_err(cause)?, self.caching, folder.url_of(name));
        let unreadable =
            move |error| Cause::new(Reason::SourceUnavailable, format!("cannot read {url}: {error}"));
        // On the runtime's own threads: a network mount that hangs must not use up those that write.
        let next = move |open: Option<Chunks>| {
            let path = path.clone();
            let read = spawn_blocking(move || {
                let mut chunks = open.map_or_else(|| Chunks::open(&path, offset, caching), Ok)?;
                Ok(chunks.next().transpose()?.map(|chunk| (chunk.into(), Some(chunks))))
            });
            async { read.await? }
        };
        Ok(stream::try_unfold(None, next).map_err(move |error: io::Error| unreadable(error)).boxed())
    }

    fn count(&self, bytes: u64) {
        self.counter.inc_by(bytes);
    }
}

pub struct FromPeer<'a> {
    pub control: &'a Control,
    pub peer: NodeId,
    pub counter: Counter,
}

impl Supplier for FromPeer<'_> {
    fn describe(&self, name: &str) -> String {
        format!("node {}'s copy of {name}", self.peer)
    }

    async fn open(&self, _: &str, file: FileInfo, offset: u64) -> Result<Stream, Cause> {
        copy(self.control, self.peer, file, offset).await
    }

    fn count(&self, bytes: u64) {
        self.counter.inc_by(bytes);
    }
}

pub async fn copy(control: &Control, peer: NodeId, file: FileInfo, offset: u64) -> Result<Stream, Cause> {
    let failed =
        move |why: &str| Cause::new(Reason::WaitingForNode, format!("cannot copy from node {peer}: {why}"));
    let client = control.client_of(peer, Lane::Copies);
    let mut client = client.map_err(|status| failed(status.message()))?;
    let request = CopyRequest { node: peer.into(), md5: file.md5.to_string(), size: file.size, offset };
    let answer = timeout(PEER_PATIENCE, client.copy(request)).await.map_err(|_| failed("no answer"))?;
    let messages = answer.map_err(|status| failed(status.message()))?.into_inner();
    let chunks = stream::try_unfold(messages, move |mut messages| async move {
        let message = timeout(PEER_PATIENCE, messages.message()).await.map_err(|_| failed("it stalled"))?;
        Ok(message.map_err(|status| failed(status.message()))?.map(|message| (message.data, messages)))
    });
    Ok(chunks.boxed())
}
