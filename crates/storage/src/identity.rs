//! Tells an identity provider that refuses from one that is down. object_store reports both alike.

use std::sync::Arc;

use object_store::CredentialProvider;
use object_store::client::HttpError;

use crate::failure::{Refused, causes, is_refusal, status_of};

type Provider<T> = Arc<dyn CredentialProvider<Credential = T>>;

#[derive(Debug, thiserror::Error)]
#[error("no keys are given, and the identity provider fails: {0}")]
struct Down(#[source] object_store::Error);

#[derive(Debug)]
pub(crate) struct Identity<T>(Provider<T>);

impl<T: std::fmt::Debug + Send + Sync + 'static> Identity<T> {
    pub fn around(provider: &Provider<T>) -> Provider<T> {
        Arc::new(Self(provider.clone()))
    }
}

#[async_trait::async_trait]
impl<T: std::fmt::Debug + Send + Sync + 'static> CredentialProvider for Identity<T> {
    type Credential = T;

    async fn get_credential(&self) -> object_store::Result<Arc<T>> {
        self.0.get_credential().await.map_err(|error| {
            let may_pass = causes(&error).any(|cause| cause.is::<HttpError>())
                || status_of(&error).is_some_and(|status| !is_refusal(status));
            let source = if may_pass { Down(error).into() } else { Refused(error).into() };
            object_store::Error::Generic { store: "identity", source }
        })
    }
}
