use lockstep_operator::resources::{Bytes, Store, StoreCluster, StoreVersion, human_bytes};
use lockstep_operator::{definitions, pod_template};
use lockstep_rollout::Wish;
use serde_json::{Value, json};

use crate::read;

fn every_value(value: &Value, visit: &mut impl FnMut(&str, &Value)) {
    match value {
        Value::Object(fields) => fields.iter().for_each(|(name, field)| {
            visit(name, field);
            every_value(field, visit);
        }),
        Value::Array(items) => items.iter().for_each(|item| every_value(item, visit)),
        _ => {}
    }
}

fn template(edit: impl FnOnce(&mut Value)) -> Value {
    let mut cluster: Value = serde_yaml::from_str(&read("deploy/examples/cluster-production.yaml")).unwrap();
    edit(&mut cluster["spec"]);
    pod_template("main", &serde_json::from_value::<StoreCluster>(cluster).unwrap().spec, "image", None, false)
}

#[test]
fn an_object_without_status_does_not_look_finished() {
    for definition in definitions() {
        let status = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["status"];
        assert_eq!(status["default"], json!({"observedGeneration": -1}));
    }
}

#[test]
fn the_crds_hold_nothing_that_the_api_server_drops_or_warns_about() {
    every_value(&json!(definitions()), &mut |name, value| {
        assert!(!value.is_null() && *value != json!([]) && !value.is_f64(), "{name}: {value}");
        if let ("format", Some(format)) = (name, value.as_str()) {
            assert!(["int32", "int64", "double", "date-time"].contains(&format), "{format}");
        }
    });
}

#[test]
fn sizes_are_read_as_numbers_or_quantities() {
    let count = |value| serde_json::from_value::<Bytes>(value).map(|bytes| bytes.count());
    assert_eq!(count(json!(4096)).unwrap(), 4096);
    assert_eq!(count(json!("100Mi")).unwrap(), 100 << 20);
    assert_eq!(count(json!("1.5G")).unwrap(), 1_500_000_000);
    for bad in ["", "Mi", "100MB", "-1", "1e3", "inf", "1é"] {
        assert!(count(json!(bad)).unwrap_err().to_string().contains("such as 100Mi"), "{bad}");
    }
    assert_eq!([0, 1023, 1536, 5 << 40].map(human_bytes), ["0 B", "1023 B", "1.5 KiB", "5.0 TiB"]);
}

#[test]
fn a_bare_store_version_asks_for_the_rollouts_defaults() {
    let text = "{metadata: {name: recs}, spec: {cluster: main, version: 7, source: {url: /data/7}}}";
    let version: StoreVersion = serde_yaml::from_str(text).unwrap();
    assert_eq!(
        (version.store(), version.spec.wish(&version.metadata, None)),
        ("recs".into(), Wish::new(7, "/data/7"))
    );
}

#[test]
fn settings_that_nodes_reload_restart_no_pod() {
    let edited = template(|spec| {
        spec["nodes"] = json!(40);
        spec["storage"]["size"] = json!("9Ti");
        spec["fetch"] = json!({"maxBytesPerSecond": 1});
        spec["clients"]["defaultStore"] = json!("other");
        spec["clients"]["prefixedStores"] = json!(["recs"]);
        spec["clients"]["allowAnonymous"] = json!(true);
        let mut twin = spec["sources"][0].clone();
        twin["prefix"] = json!("s3://more/");
        let sources = spec["sources"].as_array_mut().unwrap();
        sources.push(twin);
        sources.reverse();
    });
    assert_eq!(edited, template(|_| {}));
    assert_ne!(edited, template(|spec| spec["image"] = json!("other")));
}

#[test]
fn a_platform_that_assigns_user_ids_is_told_none() {
    let cluster: StoreCluster = serde_yaml::from_str(&read("deploy/examples/cluster.yaml")).unwrap();
    let template = pod_template("main", &cluster.spec, "image", None, true);
    let restricted = json!({
        "runAsNonRoot": true,
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    assert_eq!(template["spec"]["securityContext"], restricted);
}

#[test]
fn a_users_labels_cannot_take_a_pod_out_of_its_cluster() {
    let labels = json!({"team": "ml", "lockstep.dev/cluster": "other"});
    let labels = &template(|spec| spec["pod"]["labels"] = labels)["metadata"]["labels"];
    assert_eq!((&labels["team"], &labels["lockstep.dev/cluster"]), (&json!("ml"), &json!("main")));
}

/// The fixture is as a real cluster stored it, after two pushes and a rollback. Never edit it.
#[test]
fn a_store_of_the_first_format_opens() {
    let store: Store = serde_yaml::from_str(&read("operator/tests/fixtures/store-format-1.yaml")).unwrap();
    let record = store.spec.record().unwrap();
    let serving = record.plan.serving.as_ref().unwrap();
    assert_eq!(
        (record.plan.epoch, serving.version.number, record.plan.retained[0].version.number),
        (3, 1, 2)
    );
    let placement = &serving.table("").unwrap().placement;
    assert_eq!((placement.holders(0), placement.holders(15)), (&[1, 0][..], &[2, 1][..]));
    assert_eq!(record.history.iter().map(|entry| entry.version).collect::<Vec<_>>(), [1, 2, 1]);
    assert_eq!(record.nodes_needed(), 3);
}

/// As a real cluster stored it, after a tenant's two pushes and a rollback. Never edit it.
#[test]
fn a_tenants_store_of_the_second_format_opens_with_its_bars() {
    let store: Store = serde_yaml::from_str(&read("operator/tests/fixtures/store-format-2.yaml")).unwrap();
    let record = store.spec.record().unwrap();
    assert!(store.spec.tenant.is_some_and(|namespace| namespace.contains("ads")));
    assert_eq!(record.history.iter().map(|entry| entry.version).collect::<Vec<_>>(), [1, 2, 1]);
    assert_eq!(record.bars.unwrap().barred.iter().map(|build| build.version).collect::<Vec<_>>(), [2]);
}
