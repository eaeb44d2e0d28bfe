//! Uploads in parts that were begun on S3 and never finished. They hold records, and no listing of files shows them.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3;
use object_store::client::{HttpRequest, HttpRequestBody, HttpService};
use object_store::path::Path;
use object_store::signer::{Method, SignedUrlOptions, Signer};
use roxmltree::{Document, Node};

use super::{Connected, Network, s3};
use crate::folder::with_attempts;
use crate::location::Service;
use crate::transport::Transport;
use crate::{Access, Error, Folder};

type Failure = Box<dyn std::error::Error + Send + Sync>;

const SIGNATURE_LIFE: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct Upload {
    /// Of the file that it would have become, relative to the folder.
    pub name: String,
    pub started_unix_millis: i64,
    id: String,
    bucket: Arc<Bucket>,
}

impl Upload {
    /// Those for files at any depth below `folder`. None on other services than S3.
    pub async fn list(folder: Folder, access: &Access) -> Result<Vec<Self>, Error> {
        if folder.location().service != Service::S3 {
            return Ok(Vec::new());
        }
        let url = folder.location().to_string();
        let bucket = Bucket::connect(folder, access).map(Arc::new);
        let bucket = bucket.map_err(|error| Error::Settings { url, cause: access.describe(&*error) })?;
        let prefix: String = bucket.folder.location().segments.iter().flat_map(|it| [it, "/"]).collect();
        let (mut uploads, mut after) = (Vec::new(), Some(Vec::new()));
        while let Some(mut query) = after {
            query.extend([("uploads", String::new()), ("prefix", prefix.clone())]);
            let page = bucket.send(Method::GET, &Path::default(), &query, "").await?;
            after = read_page(&page, &prefix, &bucket, &mut uploads).map_err(|it| bucket.failed("", it))?;
        }
        Ok(uploads)
    }

    /// Deletes its parts. Aborting one that has ended succeeds.
    pub async fn abort(&self) -> Result<(), Error> {
        let (path, query) = (self.bucket.folder.path(&self.name)?, [("uploadId", self.id.clone())]);
        self.bucket.send(Method::DELETE, &path, &query, &self.name).await.map(drop)
    }
}

type Query = Vec<(&'static str, String)>;

/// Gives the query for the next page, if there is one.
fn read_page(
    page: &str,
    prefix: &str,
    bucket: &Arc<Bucket>,
    uploads: &mut Vec<Upload>,
) -> Result<Option<Query>, Failure> {
    let document = Document::parse(page)?;
    let root = document.root_element();
    if root.tag_name().name() != "ListMultipartUploadsResult" {
        return Err("the server's answer is no list of uploads".into());
    }
    let field = |parent: Node<'_, '_>, name: &str| {
        let text = parent.children().find(|child| child.tag_name().name() == name).and_then(|it| it.text());
        text.map(String::from).ok_or_else(|| format!("the server's list of uploads lacks {name}"))
    };
    for upload in root.children().filter(|child| child.tag_name().name() == "Upload") {
        if let Some(name) = field(upload, "Key")?.strip_prefix(prefix) {
            uploads.push(Upload {
                name: name.into(),
                started_unix_millis: field(upload, "Initiated")?.parse::<jiff::Timestamp>()?.as_millisecond(),
                id: field(upload, "UploadId")?,
                bucket: bucket.clone(),
            });
        }
    }
    if field(root, "IsTruncated").ok().as_deref() != Some("true") {
        return Ok(None);
    }
    let id = field(root, "NextUploadIdMarker").ok().map(|id| ("upload-id-marker", id));
    Ok(Some([("key-marker", field(root, "NextKeyMarker")?)].into_iter().chain(id).collect()))
}

/// object_store has no call that lists uploads, but it signs any request.
struct Bucket {
    folder: Folder,
    signer: AmazonS3,
    transport: Transport,
}

impl Bucket {
    fn connect(folder: Folder, access: &Access) -> Connected<Self> {
        let network = Network::new(Service::S3, access)?;
        let signer = s3::builder(&folder.location().authority, access, &network).build()?;
        Ok(Self { folder, signer, transport: network.transport })
    }

    async fn send(
        &self,
        method: Method,
        path: &Path,
        query: &[(&str, String)],
        name: &str,
    ) -> Result<String, Error> {
        let options = SignedUrlOptions::new().with_query(query.iter().cloned());
        let attempt = async || {
            let url = self.signer.signed_url_opts(method.clone(), path, SIGNATURE_LIFE, &options).await?;
            let mut request = HttpRequest::new(HttpRequestBody::empty());
            (*request.method_mut(), *request.uri_mut()) = (method.clone(), url.as_str().parse()?);
            let (head, body) = self.transport.call(request).await?.into_parts();
            let text = String::from_utf8_lossy(&body.bytes().await?).into_owned();
            if head.status.is_success() || text.contains("<Code>NoSuchUpload<") {
                return Ok::<_, Failure>(text);
            }
            Err(format!("the server answered with status code: {}: {text}", head.status).into())
        };
        with_attempts(|| async { attempt().await.map_err(|failure| self.failed(name, failure)) }).await
    }

    fn failed(&self, name: &str, source: Failure) -> Error {
        self.folder.error(name, &object_store::Error::Generic { store: "S3", source })
    }
}
