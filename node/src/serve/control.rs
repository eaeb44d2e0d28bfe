//! The control port. The TLS handshake has already shown that the caller belongs to the cluster.

use std::sync::Arc;

use futures::StreamExt;
use lockstep_control::call::Call;
use lockstep_proto::control::v1::*;
use lockstep_shelf::threads::{BACKGROUND, READS};
use lockstep_shelf::{Shelf, file_named};
use serde::Serialize;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::framing::{Reply, encode, grpc_answer, grpc_refusal, receive, respond, respond_with_stream};
use super::{Answer, Request, Response};
use crate::budget::Hold;
use crate::loops::greetings::Greeter;
use crate::peers::Peers;
use crate::read::{Reader, chunks_of};
use crate::sources::Sources;
use crate::stores::Stores;
use crate::{status, survey};

const MAX_MESSAGE_BYTES: usize = 64 << 20;

pub struct Controlled {
    pub reader: Arc<Reader>,
    pub status: Arc<status::Status>,
    pub greeter: Arc<Greeter>,
    pub sources: Arc<Sources>,
    pub stores: Arc<Stores>,
    pub peers: Arc<Peers>,
    pub shelf: Arc<Shelf>,
    pub closing: CancellationToken,
}

impl Controlled {
    pub(super) fn answer(self: Arc<Self>, request: Request, hold: Hold) -> Answer {
        match request.uri().path().strip_prefix("/lockstep.control.v1.ControlService/") {
            Some("Call") => grpc_answer(self.call(request, hold)),
            Some("Read") => grpc_answer(self.read(request, hold)),
            Some("Page") => grpc_answer(self.page(request, hold)),
            Some("Copy") => grpc_answer(self.copy(request)),
            _ => grpc_refusal(Status::unimplemented("no such method")),
        }
    }

    fn check_meant(&self, meant: u32) -> Result<(), Status> {
        let own = self.stores.node;
        if meant != u32::from(own) {
            return Err(Status::unavailable(format!("this is node {own}, not node {meant}")));
        }
        Ok(())
    }

    /// Never refused for lack of memory: readers must not be able to hold up a swap.
    async fn call(self: Arc<Self>, request: Request, mut hold: Hold) -> Result<Reply, Status> {
        let request: CallRequest = receive(request, MAX_MESSAGE_BYTES, None).await?;
        self.check_meant(request.node)?;
        let call = serde_json::from_slice(&request.json)
            .map_err(|error| Status::unimplemented(error.to_string()))?;
        Ok(respond(CallResponse { json: self.run(call, &mut hold).await?.into() }, hold))
    }

    async fn run(&self, call: Call, hold: &mut Hold) -> Result<Vec<u8>, Status> {
        match call {
            Call::Report { store } => json(self.status.report(&store)),
            Call::Instruction { store } => json(self.stores.follower(&store).instruction()),
            Call::Instruct(instruction) => {
                let store = instruction.store.clone();
                self.stores.accept(*instruction).await;
                json(self.status.report(&store).acknowledge().map_err(|cause| internal(cause.message))?)
            }
            Call::Inspect { url, digest } => json(self.sources.inspect(&url, digest.as_deref()).await),
            Call::AbsentKeys { store, digest, keys } => {
                json(self.reader.absent_keys(&store, &digest, keys, hold).await?)
            }
            Call::Hits { store, digest, most } => {
                let (table, local) = (self.stores.table(&store), self.shelf.version(&digest));
                let hits = move || Ok(table.map(|table| survey::hits(&table.hits, local.as_deref(), most)));
                json(BACKGROUND.run(hits).await.map_err(internal)?.unwrap_or_default())
            }
            Call::Survey(asked) => {
                let shelf = self.shelf.clone();
                let findings = BACKGROUND.run(move || Ok(survey::survey_or_suspect(&shelf, &asked)));
                let findings = findings.await.map_err(internal)?;
                json(findings.ok_or(Status::data_loss("a partition is missing or damaged"))?)
            }
            Call::Addresses(book) => {
                self.peers.take_book(book).await;
                json(())
            }
            Call::Stores => json(self.stores.names_with_versions()),
            Call::Faults => json(&**self.reader.settings.faults.load()),
            Call::Greet(greeting) => json(self.greeter.answer(greeting).await),
            Call::Manifest { digest } => {
                let local = self.shelf.version(&digest);
                json(local.as_ref().and_then(|local| str::from_utf8(local.manifest.as_bytes()).ok()))
            }
            Call::Stock { digest } => json(self.status.stock(&digest)),
            Call::Serving { store, min_epoch, channel } => {
                json(self.reader.views.serving(&store, min_epoch, &channel).await?)
            }
        }
    }

    async fn read(self: Arc<Self>, request: Request, mut hold: Hold) -> Result<Reply, Status> {
        let request = receive(request, MAX_MESSAGE_BYTES, Some(&mut hold)).await?;
        Ok(respond(self.read_own(request, &mut hold).await?, hold))
    }

    pub(super) async fn read_own(
        &self,
        request: ReadRequest,
        hold: &mut Hold,
    ) -> Result<ReadResponse, Status> {
        self.check_meant(request.node)?;
        self.reader.read_for_peer(request, hold).await
    }

    async fn page(self: Arc<Self>, request: Request, mut hold: Hold) -> Result<Reply, Status> {
        let request: PageRequest = receive(request, MAX_MESSAGE_BYTES, Some(&mut hold)).await?;
        self.check_meant(request.node)?;
        Ok(respond(self.reader.page_for_peer(request, &mut hold).await?, hold))
    }

    /// Outside the budget: a peer makes few copies at once, and a throttled one may be as slow as it likes.
    async fn copy(self: Arc<Self>, request: Request) -> Result<Response, Status> {
        let CopyRequest { node, md5, size, offset } = receive(request, MAX_MESSAGE_BYTES, None).await?;
        self.check_meant(node)?;
        let file = file_named(&md5, size).ok_or_else(|| Status::not_found("no such file"))?;
        let chunks = chunks_of(self.shelf.clone(), file, offset, &READS).await;
        let chunks = chunks.map_err(|cause| Status::not_found(cause.message))?;
        Ok(respond_with_stream(chunks.map(move |chunk| match self.closing.is_cancelled() {
            true => Err(Status::unavailable("the node is stopping")),
            false => Ok(encode(CopyResponse { data: chunk.map_err(|cause| internal(cause.message))? })),
        })))
    }
}

fn internal(error: impl ToString) -> Status {
    Status::internal(error.to_string())
}

fn json(answer: impl Serialize) -> Result<Vec<u8>, Status> {
    serde_json::to_vec(&answer).map_err(internal)
}
