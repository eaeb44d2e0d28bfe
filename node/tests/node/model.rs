//! Versions with tables, and reads across them.

use std::fs;

use lockstep_proto::v1::table_answer::Answer;
use lockstep_proto::v1::table_read::Read;
use lockstep_proto::v1::{BatchGetRequest, BatchGetResponse, Pin, ReadManyRequest, TableRead};
use lockstep_rollout::{Outcome, State, TableWish, Wish};
use tonic::Status;

use crate::bucket::Built;
use crate::cluster::{Cluster, STORE};
use crate::host::Host;

/// Each table has one replica, so that every node must forward.
pub fn model(number: i64, tables: &[(&str, &Built)]) -> Wish {
    let table = |&(name, built): &(&str, &Built)| TableWish {
        name: name.into(),
        replicas: Some(1),
        ..built.wish.tables[0].clone()
    };
    Wish { number, tables: tables.iter().map(table).collect(), ..Wish::default() }
}

pub fn on_channel(wish: &Wish, channel: &str) -> Wish {
    Wish { channel: Some(channel.into()), ..wish.clone() }
}

/// The keys of each table of [`Cluster::recommender`].
pub const LETTERS: [&str; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];

impl Cluster {
    /// In version 2, each user's value is `u2` and each item's `i2`. The tables differ in their partition counts.
    pub fn recommender(&self, number: i64) -> Wish {
        let build = |mark: &str, partitions: u32| {
            let records = LETTERS.map(|key| (key, format!("{mark}{number}")));
            let folder = 100 * number + i64::from(partitions);
            self.bucket.build_from(folder, records, |options| options.partitions = Some(partitions))
        };
        model(number, &[("users", &build("u", 6)), ("items", &build("i", 4))])
    }

    /// Until each wish serves, or is on its channel, and no other channel is open.
    pub async fn settle(&mut self, wishes: &[Wish]) {
        let is_done = |outcome: &Outcome| {
            let plan = &outcome.record.plan;
            let is_live = |wish: &Wish| {
                let kept = plan.on_channel(wish.channel.as_deref().unwrap_or_default());
                kept.is_some_and(|kept| kept.version.number == wish.number)
            };
            wishes.iter().all(is_live)
                && plan.channels.len() == wishes.iter().filter(|wish| wish.channel.is_some()).count()
                && outcome.verdicts.iter().all(|verdict| verdict.state == State::Ready)
        };
        self.drive_store(STORE, wishes, is_done).await;
    }

    /// Each token is also its reader's name.
    pub async fn with_tokens(nodes: usize, grants: &[(&str, &str)]) -> Self {
        let mut cluster = Self::prepare(&vec![""; nodes]).await;
        let folder = cluster.root.path().join("tokens");
        fs::create_dir(&folder).unwrap();
        for (token, stores) in grants {
            fs::write(folder.join(token), format!("{token}\n{stores}")).unwrap();
        }
        cluster.configure(|config| config.tokens_folder = Some(folder));
        cluster.boot().await;
        cluster
    }
}

pub fn batch(store: &str, keys: &[&str], pin: Pin) -> BatchGetRequest {
    BatchGetRequest {
        store: store.into(),
        keys: keys.iter().collect(),
        pin: Some(pin),
        ..BatchGetRequest::default()
    }
}

pub fn channel(name: &str) -> Pin {
    Pin { channel: name.into(), ..Pin::default() }
}

pub async fn read_many(host: &Host, batches: Vec<BatchGetRequest>) -> Result<Vec<BatchGetResponse>, Status> {
    let reads = batches.into_iter().map(|batch| TableRead { read: Some(Read::Values(batch)) }).collect();
    let answers = host.grpc().read_many(ReadManyRequest { reads }).await?.into_inner().answers;
    let values = |answer| if let Some(Answer::Values(batch)) = answer { batch } else { panic!("{answer:?}") };
    Ok(answers.into_iter().map(|it| values(it.answer)).collect())
}

/// The version and the epoch, after checking every value of both tables against them.
pub async fn read_model(host: &Host, pin: Pin) -> (i64, u64) {
    let batches = ["recs/users", "recs/items"].map(|name| batch(name, &LETTERS, pin.clone()));
    let answers = read_many(host, batches.into()).await.unwrap();
    let origin = answers[0].origin.clone().unwrap();
    for (answer, mark) in answers.iter().zip(["u", "i"]) {
        let value = format!("{mark}{}", origin.version);
        assert_eq!(Vec::from_iter(answer.values.iter()), [Some(value.as_bytes()); LETTERS.len()]);
        assert_eq!(answer.origin.as_ref(), Some(&origin));
    }
    (origin.version, origin.epoch)
}
