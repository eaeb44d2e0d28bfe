//! A request through the Rust client, which routes, hedges and retries.

use lockstep_client::{Client, Store, Transform};

use super::request::{Command, Request};
use super::rows;
use crate::data::Shape;
use crate::rules::answers::Seen;
use crate::wire::{Answer, Failure, Origin, text};

fn origin(origin: &lockstep_client::Origin) -> Origin {
    Origin { version: origin.version, epoch: origin.epoch, is_unconfirmed: origin.unconfirmed }
}

pub async fn read(client: &Client, request: &Request) -> Result<Vec<Seen>, Failure> {
    if !matches!(request.command, Command::Many | Command::ManyRows) {
        return Ok(vec![remote::ask(handle(client, request), request).await?]);
    }
    let parts = request.parts();
    let handles = Vec::from_iter(parts.iter().map(|part| remote::shaped(handle(client, part), part.shape)));
    let reads = handles.iter().zip(parts.iter().map(|part| &part.keys));
    match request.command {
        Command::ManyRows => request.answers(client.read_many_rows(reads).await?, |_, rows| {
            Ok(Answer { origin: origin(&rows.origin), values: rows::values_of(&rows.batch) })
        }),
        _ => request.answers(client.read_many(reads).await?, |_, batch| {
            let values = batch.values.iter().map(|value| value.map(text)).collect();
            Ok(Answer { origin: origin(&batch.origin), values })
        }),
    }
}

fn handle(client: &Client, request: &Request) -> Store {
    let store = on_channel(client.store(&request.table.to_string()), request.channel);
    match request.version() {
        Some(version) => store.version(version),
        None if request.min_epoch() > 0 => store.min_epoch(request.min_epoch()),
        None => store,
    }
}

pub fn on_channel(store: Store, channel: &str) -> Store {
    if channel.is_empty() { store } else { store.channel(channel) }
}

/// The two kinds of handle have the same methods, and no trait.
macro_rules! reads {
    ($module:ident, $handle:ty) => {
        pub mod $module {
            use super::*;

            pub fn shaped(store: $handle, shape: Shape) -> $handle {
                match shape {
                    Shape::Whole => store,
                    Shape::Field => store.transform(Transform::new().fields(["at"])),
                    Shape::Items => store.transform(Transform::new().fields(["ids"]).items(0, Some(2))),
                    Shape::Bytes => store.transform(Transform::new().bytes(7, Some(12))),
                }
            }

            /// `store` is the handle of the request's table.
            pub async fn ask(store: $handle, request: &Request) -> Result<Seen, Failure> {
                let store = shaped(store, request.shape);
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
                        seen.extend(scan(&snapshot, request).await?);
                        for other in &request.others {
                            seen.extend(batch(&snapshot.table(other.table.name), other).await?);
                        }
                        // It was chosen before these reads, so its epoch says nothing about their order.
                        Ok(Seen { origins: Vec::new(), ..seen })
                    }
                    command => unreachable!("a handle has no {command:?}"),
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
