//! A namespace beside a scene's, and a ServiceAccount in it that uses the scene's cluster.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::scene::rows;
use crate::{Run, Scene};

pub struct Team<'a> {
    scene: &'a Scene,
    pub name: &'a str,
    pub namespace: String,
    /// Beside the team's other files.
    kubeconfig: PathBuf,
}

impl<'a> Team<'a> {
    pub fn new(scene: &'a Scene, name: &'a str) -> Self {
        let namespace = format!("{}-{name}", scene.namespace);
        Run::new(&format!("kubectl create namespace {namespace}")).succeed();
        Self { scene, name, namespace, kubeconfig: scene.file(&format!("{name}/kubeconfig"), "") }
    }

    /// From now on, the team's commands have this account's token and no other credential.
    pub fn sign_in(&self, account: &str) {
        let token = Run::new(&format!("kubectl create token {account} -n {}", self.namespace)).succeed();
        let config = Run::new("kubectl config view --flatten --minify -o json").succeed();
        let mut config: Value = serde_json::from_str(&config).unwrap();
        config["users"][0]["user"] = json!({"token": token.trim()});
        config["contexts"][0]["context"]["namespace"] = json!(self.namespace);
        std::fs::write(&self.kubeconfig, config.to_string()).unwrap();
    }

    /// `kubectl` or `lockstep`, as the team.
    pub fn run(&self, line: &str) -> Run {
        self.scene.with_s3(Run::new(line)).env("KUBECONFIG", self.kubeconfig.to_str().unwrap())
    }

    /// Lines of shell, as the team and in its folder.
    pub fn script(&self, lines: &str) -> Run {
        let start = r#"cd "${KUBECONFIG%/*}"; lockstep() { "$E2E_LOCKSTEP" "$@"; }"#;
        self.run("sh -ec").arg(format!("{start}\n{lines}"))
    }

    /// Where the team builds a store's versions.
    pub fn folder(&self, store: &str) -> String {
        format!("s3://datasets/{}/{store}", self.name)
    }

    /// Builds and pushes the first `keys` of the records that a [`crate::Reader`] expects.
    pub fn push(&self, store: &str, version: i64, keys: usize) -> Run {
        let input = self
            .scene
            .file(&format!("{}/input.csv", self.name), &format!("key,value\n{}", rows(version, keys)));
        let (folder, cluster) = (self.folder(store), &self.scene.namespace);
        self.run(&format!(
            "lockstep push --key key --value value --partitions 4 --output {folder}/{version} --timeout 240 \
             --cluster-namespace {cluster}"
        ))
        .arg(input)
    }

    /// A StoreVersion for the scene's cluster.
    pub fn version(&self, store: &str, version: i64, url: &str) -> Value {
        let spec = json!({"cluster": "main", "clusterNamespace": self.scene.namespace, "version": version, "source": {"url": url}});
        json!({"apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreVersion", "metadata": {"name": store}, "spec": spec})
    }

    pub fn apply(&self, object: &Value) -> Run {
        self.run("kubectl apply --server-side --force-conflicts -f -").input(&object.to_string())
    }

    /// One of its StoreVersions, as a [`Scene`]'s methods take it.
    pub fn object(&self, name: &str) -> String {
        format!("storeversion/{name} -n {}", self.namespace)
    }
}

impl Drop for Team<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!(
                "{}",
                Run::new(&format!("kubectl get lockstep -o wide -n {}", self.namespace)).finish().stdout
            );
        }
        Run::new(&format!("kubectl delete namespace {} --wait=false", self.namespace)).finish();
    }
}
