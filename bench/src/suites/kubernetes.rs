//! A rollback through the real operator. Runs inside the cluster of `e2e/cluster`, which `bench/run` starts.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use lockstep_proto::v1::GetRequest;
use lockstep_proto::v1::read_service_client::ReadServiceClient;
use serde_json::{Value, json};

use crate::data::{SMALL_VALUES, TENTH, key};
use crate::machine::{self, block_on, seconds, wait_for, work_folder};
use crate::nodes::{STORE, store_version};
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::Runs;

const ROLLBACKS: usize = 9;

fn words(line: &str) -> Result<String> {
    let mut words = line.split(' ');
    machine::run(Command::new(words.next().unwrap_or_default()).args(words))
}

fn apply(object: &Value) -> Result<()> {
    let path = work_folder()?.join("object.json");
    fs::write(&path, object.to_string())?;
    machine::run(Command::new("kubectl").args(["apply", "-f"]).arg(path)).map(drop)
}

pub fn run() -> Result<Vec<Row>> {
    let config = std::env::var("KUBECONFIG").unwrap_or_default();
    let bucket = Path::new(&config).with_file_name("s3");
    ensure!(bucket.is_dir(), "this suite runs only in the cluster of e2e/cluster; use bench/run");
    let bucket = bucket.join("bench");
    fs::create_dir(&bucket)?;

    words(
        "helm install lockstep charts/lockstep --wait --set image.repository=localhost/lockstep,image.tag=bench",
    )?;
    let keys = json!({"AWS_ACCESS_KEY_ID": "lockstep", "AWS_SECRET_ACCESS_KEY": "lockstep-secret", "AWS_REGION": "us-east-1"});
    apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s3"}, "stringData": keys}))?;
    let source =
        json!({"prefix": "s3://bench/", "endpoint": "http://10.200.0.1:9000", "secretRef": {"name": "s3"}});
    apply(&json!({
        "apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreCluster", "metadata": {"name": "main"},
        "spec": {"nodes": 3, "storage": {"size": "100Gi"}, "sources": [source]},
    }))?;
    words("kubectl wait --for=condition=Ready storecluster/main --timeout=3m")?;
    let service = format!("http://{}:7400", words("kubectl get service main -o jsonpath={.spec.clusterIP}")?);

    let serving = || {
        block_on(async {
            let request =
                GetRequest { store: STORE.into(), key: key(7).to_vec().into(), ..Default::default() };
            let answer = ReadServiceClient::connect(service.clone()).await?.get(request).await?.into_inner();
            Ok((answer.origin.unwrap_or_default().version, answer.value))
        })
    };
    let mut rows = Vec::new();
    for (first, dataset) in [(10, TENTH), (20, SMALL_VALUES)] {
        for edition in 0..2 {
            let target = bucket.join((first + edition).to_string());
            machine::run(Command::new("cp").arg("-r").arg(dataset.version(edition as u64)?).arg(target))?;
        }
        let serve = |edition: i64| {
            let number = first + edition;
            let is_it = |(version, value)| version == number && value == dataset.value(7, edition as u64);
            apply(&store_version(number, &format!("s3://bench/{number}"), false))?;
            wait_for(&format!("version {number}"), || serving().is_ok_and(is_it))
        };
        serve(0)?;
        let rollback = |_| {
            serve(1)?;
            words("kubectl wait --for=condition=Ready storeversion/bench")?;
            seconds(|| serve(0))
        };
        let times = (0..ROLLBACKS).map(rollback).collect::<Result<Vec<f64>>>()?;
        let figures =
            format!("median of {ROLLBACKS}; the worst {:.2} s", times.iter().copied().fold(0.0, f64::max));
        let measure = format!("rollback from `kubectl apply` to served, {}", dataset.name);
        rows.push(Row::new(measure, figures, Runs(times).median(), " s", AtMost(1.0)));
    }
    Ok(rows)
}
