//! The HTTP client under every store. object_store's own follows redirects, which could leave an allowed
//! source, and limits a whole body to 30 seconds, which ends large or throttled transfers. reqwest's read
//! timeout is no remedy, since it also runs while a throttled reader pauses.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::stream;
use http_body_util::{BodyExt, Limited, StreamBody};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService,
};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Certificate, StatusCode};

use crate::failure::{NotImplemented, causes, is_refusal};
use crate::trouble::{self, Kind};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the 20 seconds after which S3 closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const LARGE_BODY_BYTES: usize = 64 << 10;
const MAX_ERROR_BYTES: usize = 64 << 10;
/// The wait for an answer includes sending the body, so uploads get this many times the patience.
pub(crate) const UPLOAD_PATIENCE: u32 = 8;

#[derive(Clone, Debug)]
pub(crate) struct Transport {
    /// How long a server may send nothing.
    patience: Duration,
    authorization: Option<HeaderValue>,
    authorities: Vec<Certificate>,
    /// It asks for credentials, and not for files.
    is_for_identity: bool,
    /// By whether they speak TLS. Each is made on first use, so that `http://` works where no certificate
    /// authority is installed.
    clients: Arc<[OnceLock<reqwest::Client>; 2]>,
}

impl Transport {
    pub fn new(patience: Duration, authorities: Vec<Certificate>) -> Self {
        Self { patience, authorization: None, authorities, is_for_identity: false, clients: Arc::default() }
    }

    pub fn for_identity(&self) -> Self {
        Self { is_for_identity: true, ..self.clone() }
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
        let builder = client_builder();
        let client =
            if tls { builder.tls_certs_merge(self.authorities.clone()) } else { builder.tls_certs_only([]) }
                .build()?;
        Ok(slot.get_or_init(|| client))
    }
}

pub(crate) fn client_builder() -> reqwest::ClientBuilder {
    choose_tls_provider();
    reqwest::Client::builder()
        .user_agent(concat!("lockstep/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .http1_only()
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(IDLE_TIMEOUT)
}

/// Call it before a library makes a TLS client. With the table readers rustls has two providers, and picks neither.
pub fn choose_tls_provider() {
    // An error means that the process has chosen already.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is in every build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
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
        let role = if self.is_for_identity { "the identity provider " } else { "" };
        let server = format!("{role}{}", request.uri().host().unwrap_or_default());
        trouble::note(Kind::Silent, || format!("{server} does not answer"));
        let response = within(patience, client.call(request)).await?.inspect_err(|error| {
            let root = || causes(error).last().map(ToString::to_string).unwrap_or_default();
            trouble::note(Kind::Failing, || format!("cannot reach {server}: {}", root()));
        })?;
        let (head, body) = response.map(|body| watched(body, self.patience)).into_parts();
        let status = head.status;
        if !status.is_client_error() && !status.is_server_error() {
            return Ok(HttpResponse::from_parts(head, body));
        }
        let body = Limited::new(body, MAX_ERROR_BYTES).collect().await.unwrap_or_default().to_bytes();
        let words = || String::from_utf8_lossy(&body).into_owned();
        if status == StatusCode::NOT_IMPLEMENTED {
            return Err(HttpError::new(HttpErrorKind::Unknown, NotImplemented(words())));
        }
        let kind =
            if self.is_for_identity && is_refusal(status.as_u16()) { Kind::Refused } else { Kind::Failing };
        trouble::note(kind, || format!("{server} answers {status}: {}", words()));
        Ok(HttpResponse::from_parts(head, body.into()))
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
