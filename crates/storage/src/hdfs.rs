//! HDFS with the timeouts and retries of the other stores. Its client has none for a server that falls
//! silent, and stays on that connection, so each failure also replaces the client.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use hdfs_native_object_store::{HdfsObjectStore, HdfsObjectStoreBuilder};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, RetryConfig,
    UploadPart,
};

use crate::transport::UPLOAD_PATIENCE;

/// A read of at most this size is completed within the retries; a larger one is streamed.
const BUFFERED_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Hdfs {
    url: String,
    client: Arc<Mutex<Option<Arc<HdfsObjectStore>>>>,
    patience: Duration,
    retry: RetryConfig,
}

impl Hdfs {
    /// The client reads `HADOOP_CONF_DIR` and `HADOOP_USER_NAME` from the process's environment by itself.
    pub fn new(name_node: &str, patience: Duration, retry: RetryConfig) -> Self {
        Self { url: format!("hdfs://{name_node}"), client: Arc::default(), patience, retry }
    }

    fn client(&self) -> Result<Arc<HdfsObjectStore>> {
        match &mut *self.client.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(client) => Ok(client.clone()),
            none => {
                Ok(none.insert(Arc::new(HdfsObjectStoreBuilder::new().with_url(&self.url).build()?)).clone())
            }
        }
    }

    async fn watch<T>(&self, patience: u32, call: impl Future<Output = Result<T>>) -> Result<T> {
        let result = tokio::time::timeout(self.patience * patience, call).await;
        let result =
            result.unwrap_or_else(|elapsed| Err(Error::Generic { store: "HDFS", source: elapsed.into() }));
        if let Err(Error::Generic { .. }) = result {
            *self.client.lock().unwrap_or_else(PoisonError::into_inner) = None;
        }
        result
    }

    async fn retried<T, F: Future<Output = Result<T>>>(&self, attempt: impl Fn() -> F) -> Result<T> {
        let mut pause = self.retry.backoff.init_backoff;
        for _ in 0..self.retry.max_retries {
            match attempt().await {
                Err(Error::Generic { .. }) => tokio::time::sleep(pause).await,
                settled => return settled,
            }
            pause = (pause * 2).min(self.retry.backoff.max_backoff);
        }
        attempt().await
    }

    fn watch_each<T: Send + 'static>(
        &self,
        items: BoxStream<'static, Result<T>>,
    ) -> BoxStream<'static, Result<T>> {
        let next = |(hdfs, mut items): (Self, BoxStream<'static, Result<T>>)| async move {
            Ok(hdfs.watch(1, items.try_next()).await?.map(|item| (item, (hdfs, items))))
        };
        stream::try_unfold((self.clone(), items), next).boxed()
    }

    async fn get_once(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let is_head = options.head;
        let mut found = self.watch(1, self.client()?.get_opts(path, options)).await?;
        if let GetResultPayload::Stream(chunks) = &mut found.payload {
            *chunks = self.watch_each(std::mem::replace(chunks, stream::empty().boxed()));
            if !is_head && found.range.end - found.range.start <= BUFFERED_BYTES {
                let read: Vec<_> = chunks.try_collect().await?;
                *chunks = stream::iter(read).map(Ok).boxed();
            }
        }
        Ok(found)
    }
}

impl fmt::Display for Hdfs {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.url)
    }
}

#[async_trait::async_trait]
impl ObjectStore for Hdfs {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let put = || async { self.client()?.put_opts(path, payload.clone(), options.clone()).await };
        self.retried(|| self.watch(UPLOAD_PATIENCE, put())).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let start = || async { self.client()?.put_multipart_opts(path, options.clone()).await };
        Ok(Box::new(Upload { hdfs: self.clone(), parts: self.retried(|| self.watch(1, start())).await? }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.retried(|| self.get_once(path, options.clone())).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let delete = |hdfs: Self, path: Path| async move {
            hdfs.retried(|| hdfs.watch(1, async { hdfs.client()?.delete(&path).await })).await.map(|()| path)
        };
        let hdfs = self.clone();
        paths.and_then(move |path| delete(hdfs.clone(), path)).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (hdfs, prefix) = (self.clone(), prefix.cloned());
        let listed = async move {
            let list = || async {
                hdfs.watch_each(hdfs.client()?.list(prefix.as_ref())).try_collect::<Vec<_>>().await
            };
            hdfs.retried(list).await.map(|files| stream::iter(files).map(Ok))
        };
        stream::once(listed).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.watch(1, self.client()?.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.client()?.copy_opts(from, to, options).await
    }
}

#[derive(Debug)]
struct Upload {
    hdfs: Hdfs,
    parts: Box<dyn MultipartUpload>,
}

#[async_trait::async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, payload: PutPayload) -> UploadPart {
        let (hdfs, sent) = (self.hdfs.clone(), self.parts.put_part(payload));
        async move { hdfs.watch(UPLOAD_PATIENCE, sent).await }.boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        self.hdfs.watch(UPLOAD_PATIENCE, self.parts.complete()).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.hdfs.watch(1, self.parts.abort()).await
    }
}
