/// No message holds a credential or a URL's query.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{url} is not a usable URL: {cause}")]
    InvalidUrl { url: String, cause: &'static str },
    #[error("{url} leads outside the allowed source {prefix}")]
    Outside { url: String, prefix: String },
    #[error("cannot set up access to {url}: {cause}")]
    Settings { url: String, cause: String },
    #[error("{url} does not exist")]
    NotFound { url: String },
    /// S3's answer for both, to someone who may not list the bucket.
    #[error("{url} does not exist, or may not be read: without s3:ListBucket, S3 does not say which")]
    Hidden { url: String },
    #[error("access to {url} was denied; check the credentials: {cause}")]
    Denied { url: String, cause: String },
    #[error("{url} holds another finished version, which is never overwritten: build into a new folder")]
    Finished { url: String },
    #[error("{url}: {cause}")]
    Manifest { url: String, cause: lockstep_format::Error },
    /// Anything that may pass, after the retries were used up.
    #[error("{url}: {cause}")]
    Unavailable { url: String, cause: String },
}
