//! The Secrets that a cluster mounts, and who can reach it.
//! The node's own tests try each protocol and each refusal.

use std::fs;
use std::path::PathBuf;

use lockstep_e2e::*;
use serde_json::{Value, json};

/// Writes a new certificate for `main.example` into the Secret `main-tls`, and gives its file.
fn issue(scene: &Scene, name: &str) -> PathBuf {
    let (certificate, key) = (scene.file(&format!("{name}.crt"), ""), scene.file(&format!("{name}.key"), ""));
    let request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=main.example \
                   -addext subjectAltName=DNS:main.example -addext basicConstraints=CA:FALSE -out";
    Run::new(request).arg(&certificate).arg("-keyout").arg(&key).succeed();
    let pem = |file| fs::read_to_string(file).unwrap();
    scene.secret("main-tls", &[("tls.crt", &pem(&certificate)), ("tls.key", &pem(&key))]);
    certificate
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn certificates_tokens_and_source_credentials_reload_and_are_never_shown() {
    let scene = Scene::new("secrets");
    let [access, (secret_name, secret), region] = S3::CREDENTIALS;
    scene.secret("datasets", &[access, (secret_name, "e2e-wrong-secret"), region]);
    scene.secret("main-tokens", &[("shop", "first-token\nrecs\n"), ("ads", "other-token\nbids\n")]);
    let first = issue(&scene, "first");
    let clients = json!({"tlsSecretRef": {"name": "main-tls"}, "tokensSecretRef": {"name": "main-tokens"}});
    scene.start_cluster(json!({"nodes": 1, "clients": clients}));
    let pods = scene.pods();
    assert_eq!(scene.kubectl("get service/main -o jsonpath={.spec.ports[*].appProtocol}"), "tls tls tls");

    scene.apply(&scene.build(1));
    scene.stalled("storeversion/recs", "AccessDenied");
    let mut shown = scene.kubectl("get lockstep -o yaml");
    scene.secret("datasets", &S3::CREDENTIALS);
    scene.ready("storeversion/recs");

    let ip = text(&scene.get("pod/main-0")["status"]["podIP"]);
    let read = |certificate: &PathBuf, token: &str| {
        let curl = format!(
            "curl -s -w |%{{http_code}} --resolve main.example:7401:{ip} https://main.example:7401/v1/stores/recs/keys/key-1"
        );
        Run::new(&curl).arg("--cacert").arg(certificate).arg("--oauth2-bearer").arg(token).finish().stdout
    };
    let granted = format!("{}|200", value(1, 1));
    assert_eq!(read(&first, "first-token"), granted);
    assert!(read(&first, "other-token").ends_with("|403"));
    assert!(read(&first, "no-token").ends_with("|401"));
    assert!(batch_get(&format!("{ip}:7400"), "recs", &[key(1)], None).is_err());

    let get = |name: &str| {
        scene.run("lockstep get", &format!("recs key-1 --token first-token {name} --ca-file")).arg(&first)
    };
    assert_eq!(get("--server-name main.example").succeed(), value(1, 1) + "\n");
    assert_says(&get("").fail(), &[&format!("main.{}.svc", scene.namespace)]);

    let second = issue(&scene, "second");
    scene.secret("main-tokens", &[("shop", "second-token\nrecs\n"), ("ads", "other-token\nbids\n")]);
    eventually("the new certificate and token work", || read(&second, "second-token") == granted);
    assert!(read(&second, "first-token").ends_with("|401"));
    assert_eq!(scene.pods(), pods);

    scene.secret("main-tokens", &[("shop", "second-token\nrecs\n"), ("ads", "other-token bids")]);
    assert_says(&scene.stalled("storecluster/main", "InvalidSecret"), &["main-0", "ads must hold a token"]);
    assert_eq!(read(&second, "second-token"), granted);

    shown += &scene.kubectl("get lockstep,events,configmaps,pods -o yaml");
    shown += &scene.kubectl("logs main-0");
    shown += &scene.kubectl(&format!("logs --tail=-1 {}", scene.operator()));
    assert_says(&shown, &["AccessDenied"]);
    for secret in [secret, "e2e-wrong-secret", "first-token", "second-token", "other-token", "PRIVATE KEY"] {
        assert!(!shown.contains(secret), "{secret} is shown");
    }
}

/// Its rules under another name, so that a test can change them with no harm to the others.
fn copy_of_the_cluster_crd() -> Value {
    let mut crd: Value =
        serde_yaml::from_str(&fs::read_to_string(path("crds/storeclusters.yaml")).unwrap()).unwrap();
    crd["metadata"] = json!({"name": "copies.exposure.test"});
    crd["spec"]["group"] = json!("exposure.test");
    crd["spec"]["names"] = json!({"kind": "Copy", "plural": "copies"});
    crd
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn an_open_service_without_tokens_is_refused_unless_it_is_allowed_or_was_there_before_the_rule() {
    let scene = Scene::bare("exposure");
    let attempt = |object: &Value| {
        let ended = scene.run("kubectl", "apply --dry-run=server -f -").input(&object.to_string()).finish();
        assert!(
            ended.stdout.contains("dry run") || ended.stderr.contains("clients.allowAnonymous"),
            "{}",
            ended.stderr
        );
        ended.stdout.contains("dry run")
    };
    let cluster =
        |kind: &str, clients: Value| scene.cluster(json!({"service": {"type": kind}, "clients": clients}));
    let (tokens, allowed) = (json!({"tokensSecretRef": {"name": "tokens"}}), json!({"allowAnonymous": true}));
    // A new cluster, and then a change of each kind of cluster that was let in.
    let kinds = [("ClusterIP", Value::Null), ("NodePort", tokens.clone()), ("NodePort", allowed.clone())];
    for stored in std::iter::once(None).chain(kinds.map(Some)) {
        stored.into_iter().for_each(|(kind, clients)| scene.apply(&cluster(kind, clients)));
        for kind in ["NodePort", "LoadBalancer"] {
            let clients = [Value::Null, json!({"allowAnonymous": false}), tokens.clone(), allowed.clone()];
            assert_eq!(clients.map(|clients| attempt(&cluster(kind, clients))), [false, false, true, true]);
        }
    }

    let (crd, copy) =
        (copy_of_the_cluster_crd(), json!({"apiVersion": "exposure.test/v1alpha1", "kind": "Copy"}));
    let mut released = crd.clone();
    released["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["x-kubernetes-validations"] =
        json!([]);
    scene.apply(&released);
    scene.wait_for("crd/copies.exposure.test", "condition=Established");
    let old = merged(cluster("NodePort", Value::Null), copy);
    eventually("the kind is known", || {
        scene.run("kubectl", "apply -f -").input(&old.to_string()).attempt().is_some()
    });
    scene.apply(&crd);
    let changed = |change: Value| attempt(&merged(old.clone(), change));
    eventually("the rule holds", || !changed(json!({"metadata": {"name": "new"}})));
    assert!(changed(json!({"spec": {"nodes": 5, "clients": {"defaultStore": "recs"}}})));
    assert!(!changed(json!({"spec": {"service": {"type": "LoadBalancer"}}})));
    scene.kubectl("scale copies.exposure.test/main --replicas 4");
    scene.kubectl("delete crd copies.exposure.test");
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_service_opens_only_once_every_pod_asks_for_tokens_and_a_misspelt_secret_stalls() {
    let scene = Scene::new("opening");
    scene.kubectl("delete secret datasets");
    scene.secret(
        "datasets",
        &[("aws_access_key_id", "e2e-reader"), ("AWS_METADATA_ENDPOINT", "http://127.0.0.1:1")],
    );
    let clients = json!({"defaultStore": "other", "prefixedStores": ["recs"]});
    scene.start_cluster(json!({"nodes": 2, "storage": {"ephemeral": true}, "clients": clients}));
    assert_says(&scene.get("configmap/main-nodes")["data"]["node.json"].to_string(), &["prefixedStores"]);
    scene.apply(&scene.build(1));
    assert_says(
        &scene.stalled("storeversion/recs", "AccessDenied"),
        &["Secret datasets", "aws_access_key_id"],
    );

    // The Secret is missing, so one pod cannot start, and the other goes on without tokens.
    let opened =
        json!({"service": {"type": "NodePort"}, "clients": {"tokensSecretRef": {"name": "main-tokens"}}});
    scene.patch("storecluster/main", opened);
    eventually("a pod waits for the Secret", || {
        scene
            .list("pods -l lockstep.dev/cluster")
            .iter()
            .any(|pod| pod["spec"].to_string().contains("main-tokens"))
    });
    assert_eq!(scene.get("service/main")["spec"]["type"], "ClusterIP");
    scene.secret("main-tokens", &[("shop", "a-token\n*\n")]);
    scene.ready("storecluster/main");
    assert_eq!(scene.get("service/main")["spec"]["type"], "NodePort");
}
