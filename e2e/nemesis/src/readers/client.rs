//! A request through the Rust client, which routes, hedges and retries.

use lockstep_client::{Client, Store, Transform};

use super::request::{Command, Request};
use super::rows;
use crate::data::Shape;
use crate::rules::answers::Seen;
use crate::wire::{Failure, Origin, text};

fn origin(origin: &lockstep_client::Origin) -> Origin {
    Origin { version: origin.version, epoch: origin.epoch, is_unconfirmed: origin.unconfirmed }
}

pub async fn read(client: &Client, request: &Request) -> Result<Seen, Failure> {
    let store = client.store(&request.store.to_string());
    let store = match request.version() {
        Some(version) => store.version(version),
        None if request.min_epoch() > 0 => store.min_epoch(request.min_epoch()),
        None => store,
    };
    remote::ask(store, request).await
}

/// The two kinds of handle have the same methods, and no trait.
macro_rules! reads {
    ($module:ident, $handle:ty) => {
        pub mod $module {
            use super::*;

            pub async fn ask(store: $handle, request: &Request) -> Result<Seen, Failure> {
                let store = match request.shape {
                    Shape::Whole => store,
                    Shape::Field => store.transform(Transform::new().fields(["at"])),
                    Shape::Items => store.transform(Transform::new().fields(["ids"]).items(0, Some(2))),
                    Shape::Bytes => store.transform(Transform::new().bytes(7, Some(12))),
                };
                match request.command {
                    Command::Get => {
                        let answer = store.get(&request.keys[0]).await?;
                        request.values(origin(&answer.origin), vec![answer.value.as_deref().map(text)])
                    }
                    Command::Batch => batch(&store, request).await,
                    Command::Rows => {
                        let rows = store.rows(&request.keys).await?;
                        request.values(origin(&rows.origin), rows::values_of(&rows.batch))
                    }
                    Command::Describe => {
                        let description = store.describe().await?;
                        Ok(request.count(origin(&description.origin), description.records))
                    }
                    Command::Scan => scan(&store, request).await,
                    Command::Snapshot => {
                        let snapshot = store.snapshot().await?;
                        let mut seen = batch(&snapshot, request).await?;
                        seen.items.extend(scan(&snapshot, request).await?.items);
                        // It was chosen before these reads, so its epoch says nothing about their order.
                        Ok(Seen { origin: None, ..seen })
                    }
                    command => unreachable!("the client has no {command:?}"),
                }
            }

            async fn batch(store: &$handle, request: &Request) -> Result<Seen, Failure> {
                let batch = store.batch_get(&request.keys).await?;
                let values = batch.values.iter().map(|value| value.map(text));
                request.values(origin(&batch.origin), values.collect())
            }

            async fn scan(store: &$handle, request: &Request) -> Result<Seen, Failure> {
                let (mut scan, mut first, mut records) = (store.scan(), None, Vec::new());
                while let Some(page) = scan.next_page().await? {
                    first.get_or_insert(origin(&page.origin));
                    records.extend(page.records.iter().map(|(key, value)| (text(key), text(value))));
                }
                Ok(request.records(first.unwrap_or_default(), records))
            }
        }
    };
}
reads!(remote, Store);
reads!(embedded, lockstep_embedded::EmbeddedStore);
