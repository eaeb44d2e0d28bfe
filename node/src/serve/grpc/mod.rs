//! The gRPC port: reads, health and reflection.

mod many;

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use http_body_util::{BodyStream, StreamBody};
use hyper::body::Frame;
use hyper::header::AUTHORIZATION;
use lockstep_proto::v1::*;
use lockstep_proto::{MAX_REQUEST_BYTES, Values, express};
use prost::Message;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use super::framing::{
    self, Reply, encode, grpc_answer, grpc_refusal, respond, respond_with_stream, respond_with_tail,
};
use super::upload::REQUEST_BYTES;
use super::{Answer, Request, Response, arrow};
use crate::budget::Hold;
use crate::read::{Copies, Form, Manner, Query, Reader, View, Wanted};
use crate::tokens::Token;

/// The numbers of three fields in `read.proto`.
const DATA_FIELD: u32 = 1;
const ARROW_FIELD: u32 = 2;
const ROWS_FIELD: u32 = 4;

pub struct Routes {
    reader: Arc<Reader>,
    copies: Arc<Copies>,
    others: tonic::service::Routes,
}

impl Routes {
    pub fn new(reader: &Arc<Reader>, copies: Copies, health: HealthReporter) -> Self {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let health = HealthServer::new(HealthService::from_health_reporter(health));
        let v1 = reflection().build_v1().expect("the descriptors are compiled in");
        let v1alpha = reflection().build_v1alpha().expect("the descriptors are compiled in");
        let others = tonic::service::Routes::new(health.max_decoding_message_size(REQUEST_BYTES))
            .add_service(v1.max_decoding_message_size(REQUEST_BYTES))
            .add_service(v1alpha.max_decoding_message_size(REQUEST_BYTES))
            .prepare();
        Self { reader: reader.clone(), copies: copies.into(), others }
    }

    pub(super) fn answer(&self, request: Request, refusal: Option<&Status>, hold: Hold) -> Answer {
        let method = match (request.uri().path().strip_prefix("/lockstep.v1.ReadService/"), refusal) {
            (None, _) => return grpc_answer(other(self.others.clone(), request, hold)),
            (_, Some(refusal)) => return grpc_refusal(refusal.clone()),
            (Some(method), None) => method,
        };
        let token = Token::from_header(request.headers().get(AUTHORIZATION).map(|value| value.as_bytes()));
        let call = Call { reader: self.reader.clone(), token, hold };
        match method {
            "Get" => grpc_answer(call.get(request)),
            "BatchGet" => grpc_answer(call.batch_get(request)),
            "BatchGetRows" => grpc_answer(call.batch_get_rows(request)),
            "BatchGetPackedRows" => grpc_answer(call.batch_get_packed_rows(request)),
            "ReadMany" => grpc_answer(call.read_many(request)),
            "Top" => grpc_answer(call.top(request)),
            "Scan" => grpc_answer(call.scan(request)),
            "ListStores" => grpc_answer(call.list_stores(request)),
            "DescribeStore" => grpc_answer(call.describe_store(request)),
            "WatchPlacement" => grpc_answer(call.watch_placement(request)),
            "WaitForVersions" => grpc_answer(call.wait_for_versions(self.copies.clone(), request)),
            "ReadFile" => grpc_answer(call.read_file(self.copies.clone(), request)),
            _ => grpc_refusal(Status::unimplemented("no such method")),
        }
    }

    /// The hold must cover the message.
    pub(super) async fn answer_express(
        &self,
        method: u8,
        message: Vec<u8>,
        token: Option<Token>,
        hold: Hold,
    ) -> Result<Reply, Status> {
        let call = Call { reader: self.reader.clone(), token, hold };
        match method {
            express::BATCH_GET => call.batch_get(message).await,
            express::BATCH_GET_PACKED_ROWS => call.batch_get_packed_rows(message).await,
            express::READ_MANY => Box::pin(call.read_many(message)).await,
            _ => Err(Status::unimplemented("no such method")),
        }
    }
}

/// Health and reflection, whose streams may stay open, and are counted like any other.
async fn other(
    mut routes: tonic::service::Routes,
    request: Request,
    mut hold: Hold,
) -> Result<Response, Status> {
    hold.try_grow_to(2 * REQUEST_BYTES)?;
    hold.idle();
    let Ok(response) = routes.call(request).await;
    let count = move |frame: Result<Frame<_>, Status>| match frame?.into_data() {
        Ok(bytes) => outgoing(&hold, bytes).map(Frame::data),
        Err(trailers) => Ok(trailers),
    };
    Ok(response.map(|body| Body::new(StreamBody::new(BodyStream::new(body).map(count)))))
}

/// One message of a stream that `open` stands for.
fn outgoing(open: &Hold, message: bytes::Bytes) -> Result<bytes::Bytes, Status> {
    let mut hold = open.account().hold();
    hold.try_grow_to(message.len())?;
    Ok(hold.into_outgoing(message))
}

struct Call {
    reader: Arc<Reader>,
    token: Option<Token>,
    hold: Hold,
}

/// A request as it came: as a call, or as a message on an express connection.
trait Arrival {
    async fn decode<M: Message + Default>(self, hold: &mut Hold) -> Result<M, Status>;
}

impl Arrival for Request {
    async fn decode<M: Message + Default>(self, hold: &mut Hold) -> Result<M, Status> {
        hold.try_grow_to(REQUEST_BYTES)?;
        framing::receive(self, MAX_REQUEST_BYTES, Some(hold)).await
    }
}

impl Arrival for Vec<u8> {
    async fn decode<M: Message + Default>(self, _: &mut Hold) -> Result<M, Status> {
        framing::decode(&self)
    }
}

impl Call {
    async fn receive<M: Message + Default>(&mut self, request: impl Arrival) -> Result<M, Status> {
        request
            .decode(&mut self.hold)
            .await
            .inspect_err(|status| self.reader.note_failure(self.token, status))
    }

    async fn read(
        &mut self,
        request: &BatchGetRequest,
        form: Form,
    ) -> Result<(View, Values, Vec<Gap>), Status> {
        let BatchGetRequest { store, keys, pin, transform, partial } = request;
        let (pin, wanted) = (self.reader.views.pin_of(pin), Wanted { form, transform: transform.as_ref() });
        let (query, mut values) = (Query { token: self.token, store, pin, wanted }, Values::default());
        let manner = Manner { partial: *partial, ..Manner::default() };
        let (view, gaps) = self.reader.read(manner, &query, keys, &mut values, &mut self.hold).await?;
        Ok((view, values, gaps))
    }

    async fn get(mut self, request: Request) -> Result<Reply, Status> {
        let GetRequest { store, key, pin, transform } = self.receive(request).await?;
        let request =
            BatchGetRequest { store, keys: [key].into_iter().collect(), pin, transform, partial: None };
        let (view, values, _) = self.read(&request, Form::Values).await?;
        let (origin, value) = (Some(view.choice.origin), values.into_first());
        let answer = GetResponse { origin, found: value.is_some(), value: value.unwrap_or_default() };
        Ok(respond(answer, self.hold))
    }

    async fn batch_get(mut self, request: impl Arrival) -> Result<Reply, Status> {
        let request = self.receive(request).await?;
        let (view, values, gaps) = self.read(&request, Form::Values).await?;
        Ok(respond(BatchGetResponse { origin: Some(view.choice.origin), values, gaps }, self.hold))
    }

    async fn batch_get_rows(mut self, request: Request) -> Result<Reply, Status> {
        let request = BatchGetRequest { partial: None, ..self.receive(request).await? };
        let (view, rows, _) = self.read(&request, Form::Rows).await?;
        let arrow = arrow::encode(view.shape(request.transform.as_ref())?, rows, &mut self.hold).await?;
        let head = BatchGetRowsResponse { origin: Some(view.choice.origin), ..Default::default() };
        Ok(respond_with_tail(head, (ARROW_FIELD, vec![arrow.into()]), self.hold))
    }

    async fn batch_get_packed_rows(mut self, request: impl Arrival) -> Result<Reply, Status> {
        let request = self.receive(request).await?;
        let (view, rows, gaps) = self.read(&request, Form::Rows).await?;
        let (columns, (spans, pieces)) =
            (view.shape(request.transform.as_ref())?.to_string(), rows.into_packed());
        self.hold.grow_to(self.hold.bytes() + 2 * (columns.len() + spans.len())).await?;
        let (origin, spans) = (Some(view.choice.origin), spans.into());
        let head = BatchGetPackedRowsResponse { origin, columns, spans, gaps, ..Default::default() };
        Ok(respond_with_tail(head, (ROWS_FIELD, pieces), self.hold))
    }

    async fn top(mut self, request: Request) -> Result<Reply, Status> {
        let request: TopRequest = self.receive(request).await?;
        let BatchGetRequest { store, keys, pin, .. } = &request.batch;
        let query = Query::new(self.token, store, self.reader.views.pin_of(pin));
        let answer = self.reader.top(query, keys, &request.ranking(), &mut self.hold).await?;
        Ok(respond(answer, self.hold))
    }

    async fn scan(mut self, request: Request) -> Result<Response, Status> {
        let request = self.receive(request).await?;
        let pages = self.reader.scan(self.token, request, self.hold.account().clone()).await?;
        let open = self.hold;
        Ok(respond_with_stream(pages.map_ok(move |(page, hold)| {
            let _open = &open;
            hold.into_outgoing(encode(page))
        })))
    }

    async fn list_stores(mut self, request: Request) -> Result<Reply, Status> {
        let ListStoresRequest {} = self.receive(request).await?;
        Ok(respond(
            ListStoresResponse { stores: self.reader.list_stores(self.token, "", |_| None)? },
            self.hold,
        ))
    }

    async fn describe_store(mut self, request: Request) -> Result<Reply, Status> {
        let DescribeStoreRequest { store, pin } = self.receive(request).await?;
        let pin = self.reader.views.pin_of(&pin);
        let query = Query::new(self.token, &store, pin);
        Ok(respond(self.reader.describe(&query).await?, self.hold))
    }

    async fn wait_for_versions(mut self, copies: Arc<Copies>, request: Request) -> Result<Reply, Status> {
        let request = self.receive(request).await?;
        Ok(respond(copies.wait_for_versions(self.token, &request).await?, self.hold))
    }

    async fn read_file(mut self, copies: Arc<Copies>, request: Request) -> Result<Reply, Status> {
        let request = self.receive(request).await?;
        let piece = copies.read_file(self.token, &request, &mut self.hold).await?;
        Ok(respond_with_tail(ReadFileResponse::default(), (DATA_FIELD, vec![piece]), self.hold))
    }

    async fn watch_placement(mut self, request: Request) -> Result<Response, Status> {
        let request = self.receive(request).await?;
        let (placements, mut open) = (self.reader.watch_placement(self.token, request), self.hold);
        open.idle();
        let held_bytes = open.bytes();
        Ok(respond_with_stream(placements.map(move |placement| {
            let placement = placement?;
            // The watch keeps the last one, to compare.
            open.set(held_bytes + size_of_val(&placement.holders[..]));
            outgoing(&open, encode(placement))
        })))
    }
}
