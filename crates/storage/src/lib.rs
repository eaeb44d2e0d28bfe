//! Object storage by URL: where a version is ([`Location`]), how to get in ([`Access`]), and its files
//! ([`Folder`]).

mod access;
mod checksums;
mod clients;
mod error;
mod failure;
mod folder;
mod hdfs;
mod identity;
mod location;
mod scratch;
mod secret;
mod transport;
mod trouble;
mod variables;
mod write;

pub use access::Access;
pub use clients::uploads::Upload;
pub use error::Error;
pub use folder::{Folder, Listed};
pub use location::{Location, is_within, redact};
pub use scratch::Scratch;
pub use transport::choose_tls_provider;
