//! A bucket with Object Lock refuses an upload that has no checksum, and some services that speak S3's protocol
//! refuse one that has. Neither says so beforehand, so a folder sends checksums until its service turns them down.

use std::sync::atomic::Ordering::Relaxed;

use crate::clients::{Clients, Store};
use crate::failure::{is_denial, is_not_implemented, status_of};

impl Clients {
    /// Runs a whole upload with checksums and, if the service may have minded them, once more without.
    pub async fn with_checksums<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        upload: impl Fn(Store) -> F,
    ) -> object_store::Result<T> {
        let Some(checksummed) = self.checksummed.as_ref().filter(|_| !self.refuses_checksums.load(Relaxed))
        else {
            return upload(self.plain.clone()).await;
        };
        let first = match upload(checksummed.clone()).await {
            Err(error) if may_mind_checksums(&error) => error,
            settled => return settled,
        };
        match upload(self.plain.clone()).await {
            Err(error) if error.to_string().contains("Object Lock") => Err(first),
            second => second.inspect(|_| self.refuses_checksums.store(true, Relaxed)),
        }
    }
}

/// Services word it in many ways, so any bad request counts but one that has another known cause.
fn may_mind_checksums(error: &object_store::Error) -> bool {
    let has_other_cause = || {
        let text = error.to_string();
        ["BadDigest", "XAmzContentSHA256Mismatch", "IncompleteBody", "RequestTimeout"]
            .iter()
            .any(|code| text.contains(&format!("<Code>{code}<")))
    };
    is_not_implemented(error) || status_of(error) == Some(400) && !is_denial(error) && !has_other_cause()
}
