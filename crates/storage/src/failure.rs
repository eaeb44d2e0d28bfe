//! What a client's error says about the server's answer.

use std::error::Error;

/// The server answered 501. As a status, object_store would ask again for half a minute.
#[derive(Debug, thiserror::Error)]
#[error("the server does not implement the request: {0}")]
pub(crate) struct NotImplemented(pub String);

/// The workload's identity gave no credentials, and trying again will not help.
#[derive(Debug, thiserror::Error)]
#[error("the identity provider gave no credentials")]
pub(crate) struct Refused(#[source] pub object_store::Error);

/// The error itself, then its causes.
pub(crate) fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&cause| cause.source())
}

/// From the text, since object_store keeps the type that holds the status to itself.
pub(crate) fn status_of(error: &(dyn Error + 'static)) -> Option<u16> {
    causes(error).find_map(|cause| cause.to_string().split_once("status code: ")?.1.get(..3)?.parse().ok())
}

/// Whether asking again would get the same answer.
pub(crate) fn is_refusal(status: u16) -> bool {
    (400..500).contains(&status) && ![408, 429].contains(&status)
}

pub(crate) fn is_not_implemented(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotImplemented { .. })
        || causes(error).any(|cause| cause.is::<NotImplemented>())
}

/// Whether a listing failed because there is no such folder, or the server lists nothing for this caller.
pub(crate) fn withholds_listing(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotFound { .. })
        || matches!(status_of(error), Some(404 | 405))
        || is_denial(error)
        || is_not_implemented(error)
        || causes(error).any(|cause| cause.is::<Refused>())
}

/// object_store sees a denial in reads and writes, but not in listings, in S3's 400 for a token, nor from HDFS.
pub(crate) fn is_denial(error: &object_store::Error) -> bool {
    use object_store::Error::{PermissionDenied, Unauthenticated};
    let names_a_token = || {
        ["ExpiredToken", "InvalidToken"]
            .iter()
            .any(|code| error.to_string().contains(&format!("<Code>{code}<")))
    };
    matches!(error, PermissionDenied { .. } | Unauthenticated { .. })
        || error.to_string().contains("org.apache.hadoop.security.AccessControlException")
        || status_of(error)
            .is_some_and(|status| [401, 403].contains(&status) || status == 400 && names_a_token())
}

/// Whether a 403 from S3 could be its answer for an absent key, to someone who may not list the bucket. An
/// answer to `HEAD` has no words at all.
pub(crate) fn may_hide_absence(error: &object_store::Error) -> bool {
    let text = error.to_string();
    let after = |label| text.split_once(label).map(|(_, rest)| rest);
    status_of(error) == Some(403)
        && !causes(error).any(|cause| cause.is::<Refused>())
        && after("<Code>").is_none_or(|code| code.starts_with("AccessDenied<"))
        && after("not authorized to perform: ").is_none_or(|action| action.starts_with("s3:ListBucket"))
}
