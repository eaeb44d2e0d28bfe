//! The HTTP client under every store. object_store's own follows redirects, which could leave an allowed
//! source, and limits a whole body to 30 seconds, which ends large or throttled transfers. reqwest's read
//! timeout is no remedy, since it also runs while a throttled reader pauses.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::stream;
use http_body_util::{BodyExt, StreamBody};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService,
};
use reqwest::header::{AUTHORIZATION, HeaderValue};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the 20 seconds after which S3 closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const LARGE_BODY_BYTES: usize = 64 << 10;
/// The wait for an answer includes sending the body, so uploads get this many times the patience.
pub(crate) const UPLOAD_PATIENCE: u32 = 8;

#[derive(Clone, Debug)]
pub(crate) struct Transport {
    /// How long a server may send nothing.
    patience: Duration,
    authorization: Option<HeaderValue>,
    /// By whether they speak TLS. Each is made on first use, so that `http://` works where no certificate
    /// authority is installed.
    clients: Arc<[OnceLock<reqwest::Client>; 2]>,
}

impl Transport {
    pub fn new(patience: Duration) -> Self {
        Self { patience, authorization: None, clients: Arc::default() }
    }

    pub fn with_authorization(self, mut authorization: HeaderValue) -> Self {
        authorization.set_sensitive(true);
        Self { authorization: Some(authorization), ..self }
    }

    fn client(&self, tls: bool) -> reqwest::Result<&reqwest::Client> {
        let slot = &self.clients[usize::from(tls)];
        if let Some(client) = slot.get() {
            return Ok(client);
        }
        // An error means that the process has chosen a provider already.
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = reqwest::Client::builder()
            .user_agent(concat!("lockstep/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .http1_only()
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT);
        let client = if tls { builder } else { builder.tls_certs_only([]) }.build()?;
        Ok(slot.get_or_init(|| client))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if let Some(authorization) = &self.authorization {
            request.headers_mut().insert(AUTHORIZATION, authorization.clone());
        }
        let tls = request.uri().scheme_str() == Some("https");
        let client = self.client(tls).map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))?;
        let is_upload = request.body().content_length() > LARGE_BODY_BYTES;
        let patience = self.patience * if is_upload { UPLOAD_PATIENCE } else { 1 };
        let response = within(patience, client.call(request)).await??;
        Ok(response.map(|body| watched(body, self.patience)))
    }
}

/// The clock runs only while a reader waits for the next piece.
fn watched(body: HttpResponseBody, patience: Duration) -> HttpResponseBody {
    let frames = stream::try_unfold(body, move |mut body| async move {
        Ok(within(patience, body.frame()).await?.transpose()?.map(|frame| (frame, body)))
    });
    HttpResponseBody::new(StreamBody::new(frames))
}

async fn within<T>(patience: Duration, wait: impl Future<Output = T>) -> Result<T, HttpError> {
    tokio::time::timeout(patience, wait).await.map_err(|_| {
        let cause = std::io::Error::other(format!("the server sent nothing for {} s", patience.as_secs()));
        HttpError::new(HttpErrorKind::Timeout, cause)
    })
}
