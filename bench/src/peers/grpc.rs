//! Our read service on a stock tonic server: with a handler that looks nothing up, or over RocksDB.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use lockstep_proto::Values;
use lockstep_proto::v1::read_service_server::{ReadService, ReadServiceServer};
use lockstep_proto::v1::*;
use rocksdb::DB;
use tonic::{Request, Response, Status, Streaming};

use crate::data::SMALL_VALUES;

/// Small, so that under a memory limit the page cache gets the rest, as it does for Lockstep.
const BLOCK_CACHE_BYTES: usize = 32 << 20;

struct Peer(Option<Arc<DB>>);

type Reply<T> = Result<Response<T>, Status>;

pub fn serve(port: u16, rocksdb: Option<&Path>) -> Result<()> {
    let database = rocksdb.map(|folder| super::rocksdb::open(folder, BLOCK_CACHE_BYTES)).transpose()?;
    let server =
        tonic::transport::Server::builder().add_service(ReadServiceServer::new(Peer(database.map(Arc::new))));
    let runtime = tokio::runtime::Runtime::new()?;
    Ok(runtime.block_on(runtime.spawn(server.serve((Ipv4Addr::LOCALHOST, port).into())))??)
}

impl Peer {
    /// On a thread of its own, so that disk reads of different requests overlap.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&DB) -> Result<T, rocksdb::Error> + Send + 'static,
    ) -> Result<T, Status> {
        let database = self.0.clone().ok_or_else(unused)?;
        let result = tokio::task::spawn_blocking(move || read(&database)).await.expect("reads do not panic");
        result.map_err(|error| Status::internal(error.to_string()))
    }
}

fn unused() -> Status {
    Status::unimplemented("the benchmark does not call this")
}

#[tonic::async_trait]
impl ReadService for Peer {
    type ScanStream = Streaming<ScanResponse>;
    type WatchPlacementStream = Streaming<WatchPlacementResponse>;

    async fn get(&self, request: Request<GetRequest>) -> Reply<GetResponse> {
        let key = request.into_inner().key;
        let value = if self.0.is_some() {
            self.read(move |database| database.get(key)).await?
        } else {
            // As many bytes as a real answer, and enough to pass the readers' check.
            let mut value = key.to_vec();
            value.resize(SMALL_VALUES.value_bytes, 0);
            Some(value)
        };
        Ok(Response::new(GetResponse {
            origin: None,
            found: value.is_some(),
            value: value.unwrap_or_default().into(),
        }))
    }

    async fn batch_get(&self, request: Request<BatchGetRequest>) -> Reply<BatchGetResponse> {
        let keys = request.into_inner().keys;
        let read = self.read(move |database| {
            let mut values = Values::default();
            values.reset(keys.len());
            for (index, value) in database.multi_get(keys.iter()).into_iter().enumerate() {
                value?.inspect(|value| values.set(index, value));
            }
            Ok(values)
        });
        Ok(Response::new(BatchGetResponse { origin: None, values: read.await?, gaps: Vec::new() }))
    }

    async fn batch_get_rows(&self, _: Request<BatchGetRequest>) -> Reply<BatchGetRowsResponse> {
        Err(unused())
    }

    async fn batch_get_packed_rows(&self, _: Request<BatchGetRequest>) -> Reply<BatchGetPackedRowsResponse> {
        Err(unused())
    }

    async fn read_many(&self, _: Request<ReadManyRequest>) -> Reply<ReadManyResponse> {
        Err(unused())
    }

    async fn top(&self, _: Request<TopRequest>) -> Reply<TopResponse> {
        Err(unused())
    }

    async fn scan(&self, _: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        Err(unused())
    }

    async fn wait_for_versions(&self, _: Request<WaitForVersionsRequest>) -> Reply<WaitForVersionsResponse> {
        Err(unused())
    }

    async fn read_file(&self, _: Request<ReadFileRequest>) -> Reply<ReadFileResponse> {
        Err(unused())
    }

    async fn list_stores(&self, _: Request<ListStoresRequest>) -> Reply<ListStoresResponse> {
        Err(unused())
    }

    async fn describe_store(&self, _: Request<DescribeStoreRequest>) -> Reply<DescribeStoreResponse> {
        Err(unused())
    }

    async fn watch_placement(&self, _: Request<WatchPlacementRequest>) -> Reply<Self::WatchPlacementStream> {
        Err(unused())
    }
}
