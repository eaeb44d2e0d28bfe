//! A request over gRPC.

use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{
    self, BatchGetRequest, DescribeStoreRequest, GetRequest, Range, ScanRequest, Transform,
};

use super::request::{Command, Pin, Request};
use crate::data::Shape;
use crate::rules::answers::Seen;
use crate::wire::{self, Failure, Grpc, text};

/// `other_port` is where a scan resumes.
pub async fn read(client: &mut Grpc, request: &Request, other_port: u16) -> Result<Seen, Failure> {
    let (store, pin, transform) = (request.store.to_string(), pin(request), transform(request.shape));
    match request.command {
        Command::Get => {
            let key = request.keys[0].clone().into();
            let answer = client.get(GetRequest { store, key, pin, transform }).await?.into_inner();
            request.values(answer.origin.into(), vec![answer.found.then(|| text(&answer.value))])
        }
        Command::Batch => {
            let keys = request.keys.iter().collect();
            let answer = client
                .batch_get(BatchGetRequest { store, keys, pin, transform, partial: None })
                .await?
                .into_inner();
            request.values(answer.origin.into(), answer.values.iter().map(|value| value.map(text)).collect())
        }
        Command::Rows => {
            let keys = request.keys.iter().collect();
            let answer = client
                .batch_get_rows(BatchGetRequest { store, keys, pin, transform, partial: None })
                .await?
                .into_inner();
            request.values(answer.origin.into(), super::rows::values_in(&answer.arrow)?)
        }
        Command::Describe => {
            let answer = client.describe_store(DescribeStoreRequest { store, pin }).await?.into_inner();
            Ok(request.count(answer.origin.into(), answer.records))
        }
        Command::Scan => scan(client, request, None, async {}).await,
        Command::ResumedScan => scan(client, request, Some(wire::grpc(other_port).await?), async {}).await,
        command => unreachable!("gRPC has no {command:?}"),
    }
}

/// Awaits `pause` before it takes the first page. With `other`, it takes each later page from there.
pub async fn scan(
    client: &mut Grpc,
    request: &Request,
    mut other: Option<Grpc>,
    pause: impl Future<Output = ()>,
) -> Result<Seen, Failure> {
    let from = |cursor| ScanRequest {
        store: request.store.to_string(),
        cursor,
        pin: pin(request),
        transform: transform(request.shape),
    };
    let mut pages = client.scan(from(String::new())).await?.into_inner();
    pause.await;
    let (mut origin, mut records) = (None, Vec::new());
    loop {
        let page =
            pages.message().await?.ok_or_else(|| Failure::Broken("the scan has no last page".into()))?;
        let origin = *origin.get_or_insert(page.origin.into());
        records.extend(page.records.iter().map(|record| (text(&record.key), text(&record.value))));
        if page.cursor.is_empty() {
            return Ok(request.records(origin, records));
        }
        if let Some(other) = &mut other {
            pages = other.scan(from(page.cursor)).await?.into_inner();
        }
    }
}

fn pin(request: &Request) -> Option<v1::Pin> {
    let to = match request.pin.clone()? {
        Pin::MinEpoch(epoch) => To::MinEpoch(epoch),
        Pin::Version(version) => To::Version(version),
        Pin::Digest(_, digest) => To::Digest(digest),
    };
    Some(to.into())
}

fn transform(shape: Shape) -> Option<Transform> {
    let range = |offset, limit| Some(Range { offset, limit: Some(limit) });
    let (field, items, bytes) = match shape {
        Shape::Whole => return None,
        Shape::Field => (Some("at"), None, None),
        Shape::Items => (Some("ids"), range(0, 2), None),
        Shape::Bytes => (None, None, range(7, 12)),
    };
    Some(Transform { fields: field.into_iter().map(String::from).collect(), items, bytes })
}
