//! Several reads as one batch for `gather`. Each of its keys starts with a byte that tells whose it is.

use std::sync::{Arc, Mutex, PoisonError};

use futures::future::try_join_all;
use lockstep_format::KeyHash;
use lockstep_proto::v1::table_answer::Answer;
use lockstep_proto::v1::{self, BatchGetResponse, Gap, ReadManyRequest, TableRead, table_read};
use lockstep_proto::{Gaps, Keys, MAX_READS, Values, express};
use tonic::{Code, Status};

use crate::connection::{Connection, Service};
use crate::cover::Choices;
use crate::gather::{Hedging, Replicas, Turn, gather};
use crate::read::{ALL_KEYS, Form, Gathered, Read, max_bytes};

const _: () = assert!(MAX_READS <= 1 << u8::BITS, "a read's number must fit its keys' first byte");

/// Gives what each read got.
pub(super) async fn gather_all(reads: Vec<Read<'_>>, hedging: &Hedging) -> Result<Vec<Gathered>, Status> {
    let (joined, mut values) = (Joined::new(reads), Values::default());
    values.reset(joined.keys.len());
    let all = (&joined.keys, 0..joined.keys.len());
    gather(&joined, hedging, ALL_KEYS, all, &mut values, &mut Gaps::default()).await?;
    let mut end = 0;
    let own = |Member { read, origins, .. }: Member<'_>| {
        end += read.keys.len();
        let values = values.part(end - read.keys.len()..end);
        read.into_gathered(origins.into_inner().unwrap_or_else(PoisonError::into_inner), values)
    };
    Ok(joined.members.into_iter().map(own).collect())
}

/// Its ids are positions in `nodes`. Each read's routes have ids of their own.
struct Joined<'a> {
    members: Vec<Member<'a>>,
    keys: Keys,
    /// The best first.
    nodes: Vec<Arc<Connection>>,
    /// For each key, whom to ask first.
    first: Vec<usize>,
}

struct Member<'a> {
    read: Read<'a>,
    /// The joint id for each id of its routes.
    ids: Vec<usize>,
    /// `gather` would keep one for each answer, which here has one for each read.
    origins: Mutex<Vec<v1::Origin>>,
}

impl<'a> Member<'a> {
    /// Adds the nodes that only this read knows.
    fn new(read: Read<'a>, nodes: &mut Vec<Arc<Connection>>) -> Self {
        let mut ids = vec![0; read.routes.order().len()];
        for &own in read.routes.order() {
            let connection = read.routes.connection(own);
            ids[own] = nodes.iter().position(|node| Arc::ptr_eq(node, connection)).unwrap_or_else(|| {
                nodes.push(connection.clone());
                nodes.len() - 1
            });
        }
        Self { read, ids, origins: Mutex::default() }
    }

    fn own_id(&self, node: usize) -> Option<usize> {
        self.ids.iter().position(|&id| id == node)
    }
}

impl<'a> Joined<'a> {
    fn new(reads: Vec<Read<'a>>) -> Self {
        let (mut nodes, mut keys) = (Vec::new(), Keys::default());
        let count = reads.iter().map(|read| read.keys.len()).sum();
        keys.reserve(count, count + reads.iter().map(|read| read.keys.total_bytes()).sum::<usize>());
        let members: Vec<_> = reads.into_iter().map(|read| Member::new(read, &mut nodes)).collect();
        let mut choices = Choices::for_keys(count);
        for (number, Member { read, ids, .. }) in members.iter().enumerate() {
            let mut marked = vec![number as u8];
            for key in read.keys.iter() {
                marked.truncate(1);
                marked.extend_from_slice(key);
                keys.push(&marked);
                choices.add_key(|nodes| read.routes.for_best(KeyHash::of(key), |own| nodes.push(ids[own])));
            }
        }
        let first = choices.cover(nodes.len());
        Self { members, keys, nodes, first }
    }

    fn owner<'k>(&self, marked: &'k [u8]) -> (&Member<'a>, &'k [u8]) {
        (&self.members[usize::from(marked[0])], &marked[1..])
    }

    /// `gather` keeps the keys in order, so each read comes once.
    fn split(&self, marked: &Keys) -> Vec<(&Member<'a>, Keys)> {
        let (mut shares, mut last) = (Vec::<(_, Keys)>::new(), None);
        for key in marked.iter() {
            let (member, own) = self.owner(key);
            if last.replace(key[0]) != Some(key[0]) {
                let (all, mut keys) = (member.read.keys, Keys::default());
                let most = all.len().min(marked.len());
                keys.reserve(most, all.total_bytes().min(marked.total_bytes()));
                shares.push((member, keys));
            }
            shares.last_mut().into_iter().for_each(|(_, keys)| keys.push(own));
        }
        shares
    }

    async fn ask_together(
        &self,
        node: usize,
        shares: Vec<(&Member<'a>, Keys)>,
        max_bytes: u64,
    ) -> Result<Vec<BatchGetResponse>, Status> {
        let asked: Vec<_> = shares.iter().map(|(member, _)| &member.read).collect();
        let ask = |(Member { read, .. }, keys): (&Member<'_>, Keys)| {
            let request = read.request(keys, max_bytes);
            let read = match read.form {
                Form::Values => table_read::Read::Values(request),
                Form::Rows => table_read::Read::PackedRows(request),
            };
            TableRead { read: Some(read) }
        };
        // Reads that share a connection share a client, and so a token.
        let pool = &asked[0].store.shared.pool;
        let request = pool.request(ReadManyRequest { reads: shares.into_iter().map(ask).collect() });
        let call = async |mut service: Service, request| service.read_many(request).await;
        let answers = self.nodes[node].read(express::READ_MANY, request, call).await?.answers;
        let unpack = |(answer, read): (v1::TableAnswer, &Read<'_>)| match (answer.answer, read.form) {
            (Some(Answer::Values(values)), Form::Values) => Ok(values),
            (Some(Answer::PackedRows(rows)), Form::Rows) => read.unpack(rows),
            _ => Err(mismatch()),
        };
        answers.into_iter().zip(asked).map(unpack).collect()
    }

    /// For a node of release 0.1, which has no `ReadMany`.
    async fn ask_apart(&self, node: usize, keys: &Keys, turn: Turn) -> Result<Vec<BatchGetResponse>, Status> {
        let mut asks = Vec::new();
        for (member, keys) in self.split(keys) {
            asks.push(member.read.ask(member.own_id(node).ok_or_else(mismatch)?, keys, turn));
        }
        try_join_all(asks).await
    }
}

impl Replicas for Joined<'_> {
    type Id = usize;

    fn candidate(&self, position: usize, attempt: usize) -> Option<usize> {
        let first = self.first[position];
        let Some(later) = attempt.checked_sub(1) else { return Some(first) };
        let (Member { read, ids, .. }, key) = self.owner(self.keys.get(position));
        read.routes.candidates(KeyHash::of(key)).map(|own| ids[own]).filter(|&node| node != first).nth(later)
    }

    async fn ask(&self, node: usize, keys: Keys, turn: Turn) -> Result<BatchGetResponse, Status> {
        let shares = self.split(&keys);
        let asked: Vec<_> = shares.iter().map(|(member, keys)| (*member, keys.len())).collect();
        let answers = match self.ask_together(node, shares, max_bytes(keys.len(), turn)).await {
            Ok(answers) => answers,
            Err(status) if status.code() == Code::Unimplemented => {
                Box::pin(self.ask_apart(node, &keys, turn)).await?
            }
            Err(status) => {
                for (member, _) in asked {
                    member.own_id(node).into_iter().for_each(|own| member.read.note_failure(own, &status));
                }
                return Err(status);
            }
        };
        merge(&asked, answers)
    }

    fn distrust(&self, node: usize, _: bool) {
        let mut views = self.members.iter().filter_map(|member| Some((&member.read, member.own_id(node)?)));
        // Only the reads that were in the request know that the node gave a reason.
        let view = views.clone().find(|(read, own)| read.routes.is_avoided(*own)).or_else(|| views.next());
        view.into_iter().for_each(|(read, own)| read.distrust(own, false));
    }
}

/// One answer for all keys, from one for each read with the number of its keys.
fn merge(asked: &[(&Member<'_>, usize)], answers: Vec<BatchGetResponse>) -> Result<BatchGetResponse, Status> {
    let fits = |(answer, (_, count)): (&BatchGetResponse, &(_, usize))| {
        answer.values.len() == *count && answer.gaps.iter().all(|gap| (gap.position as usize) < *count)
    };
    if answers.len() != asked.len() || !answers.iter().zip(asked).all(fits) {
        return Err(mismatch());
    }
    let (mut all, mut start) = (BatchGetResponse::default(), 0);
    all.values.reset(asked.iter().map(|(_, count)| count).sum());
    for (BatchGetResponse { origin, values, gaps }, (member, count)) in answers.into_iter().zip(asked) {
        member.origins.lock().unwrap_or_else(PoisonError::into_inner).extend(origin);
        all.values.adopt(values, start..start + count);
        all.gaps.extend(gaps.into_iter().map(|gap| Gap { position: gap.position + start as u32, ..gap }));
        start += count;
    }
    Ok(all)
}

fn mismatch() -> Status {
    Status::internal("an answer does not match its reads")
}
