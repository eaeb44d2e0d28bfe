//! One test's world: a `restricted` namespace, an operator that watches it alone, and an S3 server.

use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    KEYS, PATIENCE, Run, S3, at, batch_get, condition, eventually, key, merged, setting, text, until, value,
};

/// Each test's operator is a Helm release here, named for the test's namespace.
pub const OPERATOR_NAMESPACE: &str = "e2e-operators";

pub struct Scene {
    pub namespace: String,
    pub s3: S3,
    /// The program that builds versions.
    pub builder: String,
    files: TempDir,
}

impl Scene {
    /// With an operator.
    pub fn new(name: &str) -> Self {
        let scene = Self::bare(name);
        scene.install("");
        scene
    }

    /// With an operator, and a ready cluster of three nodes that serves version 1 of `recs`.
    pub fn serving(name: &str, cluster: Value) -> Self {
        let scene = Self::new(name);
        scene.start_cluster(cluster);
        scene.push(&scene.build(1));
        scene
    }

    /// Without an operator.
    pub fn bare(name: &str) -> Self {
        let namespace = format!("e2e-{name}-{}", std::process::id());
        let scene = Self {
            namespace,
            s3: S3::new(),
            builder: "lockstep".into(),
            files: tempfile::tempdir().unwrap(),
        };
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        for name in [OPERATOR_NAMESPACE, &scene.namespace] {
            let namespace = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}});
            Run::new("kubectl apply --server-side -f -").input(&namespace.to_string()).succeed();
        }
        scene.secret("datasets", &S3::CREDENTIALS);
        scene
    }

    /// Installs or upgrades the operator. `settings` are more arguments for Helm.
    pub fn install(&self, settings: &str) {
        let (namespace, image) = (&self.namespace, setting("IMAGE"));
        let (repository, tag) = image.rsplit_once(':').expect("the image has a tag");
        Run::new(&format!(
            "helm upgrade --install {namespace} charts/lockstep -n {OPERATOR_NAMESPACE} --wait --timeout {}s \
             --set image.repository={repository},image.tag={tag},crds.enabled=false,rbac.aggregate=false \
             --set watchNamespaces={{{namespace}}} {settings}",
            PATIENCE.as_secs()
        ))
        .succeed();
    }

    /// The label selector of the operator's pods and Deployment.
    pub fn operator(&self) -> String {
        format!("-n {OPERATOR_NAMESPACE} -l app.kubernetes.io/instance={}", self.namespace)
    }

    pub fn stop_operator(&self) {
        self.kubectl(&format!("scale deployment {} --replicas 0", self.operator()));
        eventually("the operator is gone", || self.list(&format!("pods {}", self.operator())).is_empty());
    }

    pub fn start_operator(&self) {
        self.kubectl(&format!("scale deployment {} --replicas 1", self.operator()));
    }

    /// The operator pod that holds the Lease.
    pub fn leader(&self) -> String {
        let lease = format!("lease/{}-operator -n {OPERATOR_NAMESPACE}", self.namespace);
        until("an operator leads", || self.get(&lease)["spec"]["holderIdentity"].as_str().map(Into::into))
    }

    /// `program` is `kubectl`, `helm` or `lockstep status`, say. A later `-n` overrides the namespace.
    pub fn run(&self, program: &str, arguments: &str) -> Run {
        Run::new(&format!("{program} --namespace {} {arguments}", self.namespace))
    }

    #[track_caller]
    pub fn kubectl(&self, arguments: &str) -> String {
        self.run("kubectl", arguments).succeed()
    }

    /// Null if there is no such object.
    #[track_caller]
    pub fn get(&self, object: &str) -> Value {
        serde_json::from_str(&self.kubectl(&format!("get {object} -o json --ignore-not-found")))
            .unwrap_or_default()
    }

    #[track_caller]
    pub fn list(&self, objects: &str) -> Vec<Value> {
        self.get(objects)["items"].as_array().cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn apply(&self, object: &Value) {
        self.run("kubectl", "apply -f -").input(&object.to_string()).succeed();
    }

    #[track_caller]
    pub fn patch(&self, object: &str, spec: Value) {
        self.run("kubectl", &format!("patch {object} --type merge -p"))
            .arg(json!({"spec": spec}).to_string())
            .succeed();
    }

    pub fn secret(&self, name: &str, entries: &[(&str, &str)]) {
        let entries: Value = entries.iter().copied().collect();
        self.apply(
            &json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": entries}),
        );
    }

    /// `goal` is what follows `--for=`.
    #[track_caller]
    pub fn wait_for(&self, object: &str, goal: &str) {
        self.kubectl(&format!("wait {object} --for={goal} --timeout={}s", PATIENCE.as_secs()));
    }

    #[track_caller]
    pub fn ready(&self, object: &str) {
        self.wait_for(object, "condition=Ready");
    }

    /// Waits until the object is `Reconciling` or `Stalled` for this reason, and gives the message.
    #[track_caller]
    pub fn unready(&self, object: &str, state: &str, reason: &str) -> String {
        let found = until(&format!("{object} is {state} with {reason}"), || {
            let found = self.get(object);
            let is_current = found["status"]["observedGeneration"] == found["metadata"]["generation"];
            (is_current && condition(&found, state)["reason"] == reason).then_some(found)
        });
        let other = if state == "Stalled" { "Reconciling" } else { "Stalled" };
        assert_eq!(condition(&found, other), &Value::Null);
        assert_eq!(condition(&found, "Ready")["status"], "False");
        assert_eq!(condition(&found, state)["status"], "True");
        assert_eq!(condition(&found, state)["observedGeneration"], found["metadata"]["generation"]);
        text(&condition(&found, state)["message"])
    }

    #[track_caller]
    pub fn stalled(&self, object: &str, reason: &str) -> String {
        self.unready(object, "Stalled", reason)
    }

    /// The StoreCluster `main`, with `spec` merged into three nodes that read this scene's S3.
    pub fn cluster(&self, spec: Value) -> Value {
        let source = json!({"prefix": "s3://datasets/", "endpoint": self.s3.endpoint(), "secretRef": {"name": "datasets"}});
        json!({
            "apiVersion": "lockstep.dev/v1alpha1",
            "kind": "StoreCluster",
            "metadata": {"name": "main"},
            "spec": merged(json!({"nodes": 3, "storage": {"size": "1Gi"}, "sources": [source]}), spec),
        })
    }

    #[track_caller]
    pub fn start_cluster(&self, spec: Value) {
        self.apply(&self.cluster(spec));
        self.ready("storecluster/main");
    }

    /// The uid and the restart count of each node pod.
    pub fn pods(&self) -> Vec<(Value, Value)> {
        let identity = |pod: Value| {
            (pod["metadata"]["uid"].clone(), pod["status"]["containerStatuses"][0]["restartCount"].clone())
        };
        self.list("pods -l lockstep.dev/cluster=main").into_iter().map(identity).collect()
    }

    /// What a node's or an operator's pod exports, if it answers.
    pub fn metrics(&self, pod: &str) -> Option<String> {
        let port = if pod.contains(OPERATOR_NAMESPACE) { 8080 } else { 7401 };
        let address = at(&self.get(pod)["status"]["podIP"], port);
        Run::new(&format!("curl -fsS --max-time 30 http://{address}/metrics")).attempt()
    }

    pub fn fetched_bytes(&self, node: u16) -> u64 {
        let metrics = self.metrics(&format!("pod/main-{node}")).unwrap();
        let counters = metrics.lines().filter(|line| line.starts_with("lockstep_fetch_bytes_total"));
        counters.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// A file in a folder that goes with the scene.
    pub fn file(&self, name: &str, contents: &str) -> PathBuf {
        let file = self.files.path().join(name);
        std::fs::create_dir_all(file.parent().unwrap())
            .and_then(|()| std::fs::write(&file, contents))
            .unwrap();
        file
    }

    /// `lockstep`, with this scene's S3.
    pub fn lockstep(&self, arguments: &str) -> Run {
        self.with_s3(Run::new(&format!("{} {arguments}", self.builder)))
    }

    pub(crate) fn with_s3(&self, run: Run) -> Run {
        let run = run.env("AWS_ENDPOINT_URL", &self.s3.endpoint());
        S3::CREDENTIALS.iter().fold(run, |run, (name, value)| run.env(name, value))
    }

    /// Builds the records that a [`crate::Reader`] expects, and gives the StoreVersion that is printed.
    pub fn build(&self, version: i64) -> Value {
        self.build_to(&format!("s3://datasets/recs/{version}"), version, KEYS)
    }

    /// The same, with filler that takes a cluster of [`Self::throttled`] minutes to fetch.
    pub fn build_large(&self, version: i64) -> Value {
        let filler = "x".repeat(100_000);
        let filler: String = (0..400).map(|index| format!("filler-{index},{filler}\n")).collect();
        self.build_rows(&format!("s3://datasets/recs/{version}"), version, &(rows(version, KEYS) + &filler))
    }

    /// With only the first few keys.
    pub fn build_to(&self, url: &str, version: i64, keys: usize) -> Value {
        self.build_rows(url, version, &rows(version, keys))
    }

    fn build_rows(&self, url: &str, version: i64, rows: &str) -> Value {
        let input = self.file("input.csv", &format!("key,value\n{rows}"));
        let arguments = format!(
            "build --key key --value value --partitions 12 --output {url} --store recs --version {version} --cluster main"
        );
        serde_yaml::from_str(&self.lockstep(&arguments).arg(input).succeed()).unwrap()
    }

    /// Applies a StoreVersion, and waits until it serves.
    #[track_caller]
    pub fn push(&self, version: &Value) {
        self.apply(version);
        self.ready(&format!("storeversion/{}", text(&version["metadata"]["name"])));
    }

    /// A cluster's spec with a fetch limit, which [`Self::unthrottle`] lifts.
    pub fn throttled() -> Value {
        json!({"fetch": {"maxBytesPerSecond": "150Ki"}})
    }

    pub fn unthrottle(&self) {
        self.patch("storecluster/main", json!({"fetch": null}));
    }

    /// Waits until some of a version has arrived.
    #[track_caller]
    pub fn fetching(&self, object: &str) {
        eventually(&format!("{object} is being fetched"), || {
            self.get(object)["status"]["fetchedPercent"].as_u64() > Some(0)
        });
    }

    /// The Service's gRPC address, once it leads to a pod.
    pub fn address(&self) -> String {
        let address = at(&self.get("service/main")["spec"]["clusterIP"], 7400);
        let is_reached =
            || !batch_get(&address, "none", &[], None).is_err_and(|it| it.code() == tonic::Code::Unavailable);
        eventually("the Service answers", is_reached);
        address
    }

    fn save_evidence(&self) {
        let folder = PathBuf::from(setting("LOGS")).join(&self.namespace);
        let logs = "logs --prefix --timestamps --tail=2000 --ignore-errors";
        let sources = [
            ("objects.yaml", "get lockstep,statefulsets,pods,pvc,pdb,endpointslices -o yaml".into()),
            ("events.txt", "events".into()),
            ("nodes.log", format!("{logs} -l lockstep.dev/cluster")),
            ("nodes-before-restart.log", format!("{logs} --previous -l lockstep.dev/cluster")),
            ("operator.log", format!("{logs} {}", self.operator())),
        ];
        let _ = std::fs::create_dir_all(&folder);
        for (name, arguments) in sources {
            let found = self.run("kubectl", &arguments).finish();
            let _ = std::fs::write(folder.join(name), found.stdout + &found.stderr);
        }
        let summary = self.run("kubectl", "get lockstep,pods -o wide").finish().stdout;
        println!("{summary}\nObjects, Events and logs are in {}", folder.display());
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.save_evidence();
        }
        Run::new(&format!("helm uninstall {} -n {OPERATOR_NAMESPACE} --ignore-not-found", self.namespace))
            .finish();
        Run::new(&format!("kubectl delete namespace {} --wait=false", self.namespace)).finish();
    }
}

pub(crate) fn rows(version: i64, keys: usize) -> String {
    (0..keys).map(|index| format!("{},{}\n", key(index), value(version, index))).collect()
}
