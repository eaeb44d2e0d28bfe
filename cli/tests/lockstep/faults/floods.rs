//! Readers that take turns on a real node, with all of its threads.

use std::fs;

use futures::future::join_all;
use lockstep_nemesis::wire::{Redis, Reply};

use crate::faults::scene::{STORE, keys, metric, prepare, push, run, value};

#[test]
fn readers_that_flood_together_get_every_answer_though_some_leave_in_the_middle() {
    const CONNECTIONS: usize = 20;
    const ROUNDS: usize = 5;
    let (mut cluster, readers) = (prepare(2), ["shop", "ads", "leaver"]);
    let tokens = cluster.folder().join("data/tokens");
    fs::create_dir(&tokens).unwrap();
    readers.iter().for_each(|name| fs::write(tokens.join(name), format!("{name}\n*")).unwrap());
    cluster.set("tokensFolder", tokens.to_str().unwrap());
    cluster.start_all();
    push(&cluster, STORE, 1, "replicas: 1");

    let named: Vec<_> = keys().iter().map(|key| format!("{STORE}:{key}")).collect();
    let values: Vec<_> = keys().iter().map(|key| Reply::Text(value(STORE, 1, key))).collect();
    let mut commands: Vec<_> = named.iter().map(|key| format!("GET {key}")).collect();
    commands.push(format!("MGET {}", named.join(" ")));
    let expected = [values.clone(), vec![Reply::List(values)]].concat();
    let flood = async |reader: &str| {
        let mut redis = Redis::open(cluster.port(0)).await.unwrap();
        redis.call(&format!("AUTH {reader}")).await.unwrap();
        for _ in 0..ROUNDS {
            match reader {
                "leaver" => redis.send(&commands).await.unwrap(),
                _ => assert!(redis.pipeline(&commands).await.unwrap() == expected),
            }
        }
    };
    run(join_all(readers.repeat(CONNECTIONS).into_iter().map(flood)));
    let counted = metric(&cluster, 0, "reader_keys_total{reader=\"shop\"}");
    assert_eq!(counted as usize, CONNECTIONS * ROUNDS * 2 * named.len());
}
