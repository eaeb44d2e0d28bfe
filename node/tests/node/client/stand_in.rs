//! A server in a node's place, for what real nodes cannot count or be made to do on cue.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use futures::stream::{self, BoxStream, StreamExt};
use lockstep_format::split_name;
use lockstep_proto::Values;
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::read_service_server::{ReadService, ReadServiceServer};
use lockstep_proto::v1::*;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

/// As on a node.
const STREAMS_PER_CONNECTION: u32 = 1024;
/// The only store that takes a pin on a version.
pub const PINNABLE: &str = "pinnable";

/// Has every store and table. Each answer names a new version, and so does its first value.
pub struct StandIn {
    pub address: String,
    pub watches: AtomicUsize,
    pub refusals: AtomicUsize,
    /// That batches have asked for.
    pub min_epochs: Mutex<Vec<u64>>,
    epoch: AtomicUsize,
}

impl StandIn {
    pub fn start() -> Arc<Self> {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
        let address = incoming.local_addr().unwrap().to_string();
        let this = Arc::new(Self {
            address,
            watches: 0.into(),
            refusals: 0.into(),
            min_epochs: Mutex::default(),
            epoch: 1.into(),
        });
        let server = Server::builder().max_concurrent_streams(STREAMS_PER_CONNECTION);
        tokio::spawn(server.serve_with_incoming(ReadServiceServer::from_arc(this.clone()), incoming));
        this
    }

    fn refuse(&self) -> Status {
        self.refusals.fetch_add(1, SeqCst);
        Status::invalid_argument("refused")
    }
}

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl ReadService for StandIn {
    type ScanStream = BoxStream<'static, Result<ScanResponse, Status>>;
    type WatchPlacementStream = BoxStream<'static, Result<WatchPlacementResponse, Status>>;

    async fn get(&self, _: Request<GetRequest>) -> Answer<GetResponse> {
        Err(self.refuse())
    }

    async fn batch_get(&self, request: Request<BatchGetRequest>) -> Answer<BatchGetResponse> {
        let BatchGetRequest { store, keys, pin, .. } = request.into_inner();
        let ((store, table), mut values) = (split_name(&store), Values::default());
        let epoch = match pin.and_then(|pin| pin.to) {
            Some(To::Digest(digest)) if store == PINNABLE => digest.parse().unwrap(),
            Some(To::MinEpoch(epoch)) => {
                self.min_epochs.lock().unwrap().push(epoch);
                self.epoch.fetch_add(1, SeqCst) as u64
            }
            _ => return Err(self.refuse()),
        };
        values.reset(keys.len());
        values.set(0, format!("{table} in {epoch}").as_bytes());
        let origin = Some(Origin { digest: epoch.to_string(), epoch, ..Origin::default() });
        Ok(Response::new(BatchGetResponse { origin, values, gaps: Vec::new() }))
    }

    async fn batch_get_rows(&self, _: Request<BatchGetRequest>) -> Answer<BatchGetRowsResponse> {
        Err(self.refuse())
    }

    async fn batch_get_packed_rows(&self, _: Request<BatchGetRequest>) -> Answer<BatchGetPackedRowsResponse> {
        Err(self.refuse())
    }

    /// As a node of release 0.1.
    async fn read_many(&self, _: Request<ReadManyRequest>) -> Answer<ReadManyResponse> {
        Err(Status::unimplemented(""))
    }

    async fn top(&self, _: Request<TopRequest>) -> Answer<TopResponse> {
        Err(Status::unimplemented(""))
    }

    /// Refuses the second page.
    async fn scan(&self, request: Request<ScanRequest>) -> Answer<Self::ScanStream> {
        let first = ScanResponse { cursor: "second".into(), ..ScanResponse::default() };
        let pages = request.into_inner().cursor.is_empty().then_some(Ok(first));
        Ok(Response::new(stream::iter(pages.into_iter().chain([Err(self.refuse())])).boxed()))
    }

    async fn wait_for_versions(&self, _: Request<WaitForVersionsRequest>) -> Answer<WaitForVersionsResponse> {
        Err(self.refuse())
    }

    async fn read_file(&self, _: Request<ReadFileRequest>) -> Answer<ReadFileResponse> {
        Err(self.refuse())
    }

    async fn list_stores(&self, _: Request<ListStoresRequest>) -> Answer<ListStoresResponse> {
        Ok(Response::new(ListStoresResponse::default()))
    }

    async fn describe_store(&self, _: Request<DescribeStoreRequest>) -> Answer<DescribeStoreResponse> {
        Ok(Response::new(DescribeStoreResponse::default()))
    }

    async fn watch_placement(&self, _: Request<WatchPlacementRequest>) -> Answer<Self::WatchPlacementStream> {
        self.watches.fetch_add(1, SeqCst);
        let nodes = vec![Node { address: self.address.clone(), ..Node::default() }];
        let only =
            WatchPlacementResponse { origin: None, partitions: 1, replicas: 1, holders: vec![0], nodes };
        Ok(Response::new(stream::iter([Ok(only)]).chain(stream::pending()).boxed()))
    }
}
