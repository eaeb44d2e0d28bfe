//! A request over gRPC.

use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{
    self, BatchGetRequest, BatchGetResponse, BatchGetRowsResponse, DescribeStoreRequest, GetRequest, Range,
    ReadManyRequest, ScanRequest, TableAnswer, TableRead, Transform, table_answer, table_read,
};

use super::request::{Command, Pin, Request};
use crate::data::Shape;
use crate::rules::answers::Seen;
use crate::wire::{self, Answer, Failure, Grpc, text};

/// `other_port` is where a scan resumes.
pub async fn read(client: &mut Grpc, request: &Request, other_port: u16) -> Result<Vec<Seen>, Failure> {
    let (store, pin, transform) = (request.table.to_string(), pin(request), transform(request.shape));
    let seen = |answer: Answer| request.values(answer.origin, answer.values);
    let only = match request.command {
        Command::Get => {
            let key = request.keys[0].clone().into();
            let answer = client.get(GetRequest { store, key, pin, transform }).await?.into_inner();
            request.values(answer.origin.into(), vec![answer.found.then(|| text(&answer.value))])
        }
        Command::Batch => seen(values(client.batch_get(batch(request)).await?.into_inner())),
        Command::Rows => seen(rows(client.batch_get_rows(batch(request)).await?.into_inner())?),
        Command::Many | Command::ManyRows => return many(client, request).await,
        Command::Describe => {
            let answer = client.describe_store(DescribeStoreRequest { store, pin }).await?.into_inner();
            Ok(request.count(answer.origin.into(), answer.records))
        }
        Command::Scan => scan(client, request, None, async {}).await,
        Command::ResumedScan => scan(client, request, Some(wire::grpc(other_port).await?), async {}).await,
        command => unreachable!("gRPC has no {command:?}"),
    };
    Ok(vec![only?])
}

async fn many(client: &mut Grpc, request: &Request) -> Result<Vec<Seen>, Failure> {
    let read = |part: &Request| {
        let kind =
            if part.command == Command::Rows { table_read::Read::Rows } else { table_read::Read::Values };
        TableRead { read: Some(kind(batch(part))) }
    };
    let reads = request.parts().iter().map(read).collect();
    let answers = client.read_many(ReadManyRequest { reads }).await?.into_inner().answers;
    request.answers(answers, |part, TableAnswer { answer }| match (part.command, answer) {
        (Command::Batch, Some(table_answer::Answer::Values(answer))) => Ok(values(answer)),
        (Command::Rows, Some(table_answer::Answer::Rows(answer))) => rows(answer),
        (command, answer) => Err(Failure::Malformed(format!("{command:?} was answered with {answer:?}"))),
    })
}

fn batch(request: &Request) -> BatchGetRequest {
    let (store, keys) = (request.table.to_string(), request.keys.iter().collect());
    BatchGetRequest { store, keys, pin: pin(request), transform: transform(request.shape), partial: None }
}

fn values(answer: BatchGetResponse) -> Answer {
    Answer {
        origin: answer.origin.into(),
        values: answer.values.iter().map(|value| value.map(text)).collect(),
    }
}

fn rows(answer: BatchGetRowsResponse) -> Result<Answer, Failure> {
    Ok(Answer { origin: answer.origin.into(), values: super::rows::values_in(&answer.arrow)? })
}

/// Awaits `pause` before it takes the first page. With `other`, it takes each later page from there.
pub async fn scan(
    client: &mut Grpc,
    request: &Request,
    mut other: Option<Grpc>,
    pause: impl Future<Output = ()>,
) -> Result<Seen, Failure> {
    let from = |cursor| ScanRequest {
        store: request.table.to_string(),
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
    let to = request.pin.clone().map(|pin| match pin {
        Pin::MinEpoch(epoch) => To::MinEpoch(epoch),
        Pin::Version(version) => To::Version(version),
        Pin::Digest(_, digest) => To::Digest(digest),
    });
    let pin = v1::Pin { to, channel: request.channel.into(), ..v1::Pin::default() };
    (pin != v1::Pin::default()).then_some(pin)
}

fn transform(shape: Shape) -> Option<Transform> {
    let range = |offset, limit| Some(Range { offset, limit: Some(limit) });
    let (field, items, bytes) = match shape {
        Shape::Whole => return None,
        Shape::Field => (Some("at"), None, None),
        Shape::Items => (Some("ids"), range(0, 2), None),
        Shape::Bytes => (None, None, range(7, 12)),
    };
    Some(Transform { fields: field.into_iter().map(String::from).collect(), items, bytes, score: None })
}
