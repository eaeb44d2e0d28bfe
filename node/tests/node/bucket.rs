//! A folder served over HTTP, which counts what leaves it and can fail.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arrow_array::{RecordBatch, RecordBatchIterator};
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use futures::{StreamExt, stream};
use lockstep_builder::{Columns, Options, Reading, Types, build_batches, build_records};
use lockstep_format::{FileKind, Manifest};
use lockstep_rollout::Wish;
use tempfile::TempDir;

pub const KEYS: usize = 600;

pub fn key(number: usize) -> String {
    format!("key-{number}")
}

pub fn keys() -> Vec<String> {
    (0..KEYS).map(key).collect()
}

pub fn value(version: i64, key: &str) -> String {
    format!("{key} in version {version} {}", ".".repeat(100))
}

pub struct Bucket {
    pub folder: TempDir,
    pub url: String,
    /// Of all files but manifests.
    pub sent_bytes: AtomicU64,
    pub is_gone: AtomicBool,
    /// Sends the first half of each data file, and then nothing.
    pub stalls: AtomicBool,
}

pub struct Built {
    pub wish: Wish,
    pub manifest: Manifest,
    pub folder: PathBuf,
}

impl Built {
    pub fn file(&self, partition: u32, kind: FileKind) -> PathBuf {
        let info = self.manifest.partitions()[partition as usize].file(kind).unwrap();
        self.folder.join(info.name(partition, kind))
    }

    pub fn with(&self, change: impl FnOnce(&mut Wish)) -> Wish {
        let mut wish = self.wish.clone();
        change(&mut wish);
        wish
    }
}

impl Bucket {
    pub async fn start() -> Arc<Self> {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let bucket = Arc::new(Self {
            folder: TempDir::new().unwrap(),
            url: format!("http://{}", listener.local_addr().unwrap()),
            sent_bytes: 0.into(),
            is_gone: false.into(),
            stalls: false.into(),
        });
        let routes = axum::Router::new().fallback(answer).with_state(bucket.clone());
        tokio::spawn(axum::serve(listener, routes).into_future());
        bucket
    }

    pub fn build(&self, version: i64) -> Built {
        self.build_from(version, keys().into_iter().map(|key| (key.clone(), value(version, &key))), |_| {})
    }

    pub fn build_from(
        &self,
        version: i64,
        records: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)> + Send,
        change: impl FnOnce(&mut Options),
    ) -> Built {
        self.build_with(version, change, |url, options| build_records(url, records, options).unwrap())
    }

    /// Its key is the column `id`.
    pub fn build_table(
        &self,
        version: i64,
        table: &RecordBatch,
        types: Option<Types>,
        change: impl FnOnce(&mut Options),
    ) -> Built {
        let columns = Columns { key: vec!["id".into()], types, ..Columns::default() };
        let (reading, batches) = (
            Reading { columns, ..Reading::default() },
            RecordBatchIterator::new([Ok(table.clone())], table.schema()),
        );
        self.build_with(version, change, |url, options| {
            build_batches(url, Box::new(batches), &reading, options).unwrap().manifest
        })
    }

    fn build_with(
        &self,
        version: i64,
        change: impl FnOnce(&mut Options),
        build: impl FnOnce(&str, &Options) -> Manifest + Send,
    ) -> Built {
        let folder = self.folder.path().join(version.to_string());
        let mut options = Options { partitions: Some(6), threads: 1, ..Options::default() };
        change(&mut options);
        let build = || build(folder.to_str().unwrap(), &options);
        let manifest = std::thread::scope(|scope| scope.spawn(build).join().unwrap());
        Built { wish: Wish::new(version, format!("{}/{version}", self.url)), manifest, folder }
    }

    pub fn take_sent_bytes(&self) -> u64 {
        self.sent_bytes.swap(0, SeqCst)
    }
}

async fn answer(State(bucket): State<Arc<Bucket>>, request: Request) -> Response {
    let path = request.uri().path();
    let file = fs::read(bucket.folder.path().join(&path[1..])).ok().filter(|_| !bucket.is_gone.load(SeqCst));
    let Some(mut bytes) = file else { return Response::builder().status(404).body(Body::empty()).unwrap() };
    let mut response = Response::builder();
    if let Some(range) = request.headers().get("range") {
        let (first, last) = range.to_str().unwrap().trim_start_matches("bytes=").split_once('-').unwrap();
        let (first, last): (usize, usize) = (first.parse().unwrap(), last.parse().unwrap());
        response =
            response.status(206).header("content-range", format!("bytes {first}-{last}/{}", bytes.len()));
        bytes = bytes[first..=last].to_vec();
    }
    response = response.header("content-length", bytes.len());
    let stalls = bucket.stalls.load(SeqCst) && path.ends_with(".data");
    bytes.truncate(if stalls { bytes.len() / 2 } else { bytes.len() });
    if !path.ends_with("manifest.json") {
        bucket.sent_bytes.fetch_add(bytes.len() as u64, SeqCst);
    }
    let chunks = stream::iter([Ok::<_, std::io::Error>(bytes)]).chain(stream::pending().take(stalls.into()));
    response.body(Body::from_stream(chunks)).unwrap()
}

/// Flips one bit in place, so that a mapping of the file sees it.
pub fn flip(path: &Path, offset: u64) {
    use std::os::unix::fs::FileExt;
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x40], offset).unwrap();
}
