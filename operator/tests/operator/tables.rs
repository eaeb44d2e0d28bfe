use jiff::Timestamp;
use lockstep_operator::resources::{DeletionPolicy, Limits, Store, StoreSpec, StoreVersionSpec};
use lockstep_rollout::{EVERY_NODE, Record};

use crate::read;

fn spec(fields: &str) -> StoreVersionSpec {
    serde_yaml::from_str(&format!("{{cluster: main, {fields}}}")).unwrap()
}

#[test]
fn a_tables_checks_go_before_the_versions_and_those_before_the_clusters_field_by_field() {
    let spec = spec(
        "version: 1, checks: {minRecords: 2, maxShrinkPercent: 2, probeKeys: [k]}, tables: {
            own: {source: {url: /own}, checks: {minRecords: 1, probeKeys: [], allowSchemaChange: true}},
            plain: {source: {url: /plain}}}",
    );
    let limits: Limits =
        serde_yaml::from_str("{minRecords: 3, maxShrinkPercent: 3, maxGrowthPercent: 3}").unwrap();
    let wish = spec.wish(&Default::default(), Some(&limits));
    let checks = |name| {
        let it = &wish.table(name).unwrap().checks;
        (
            it.min_records,
            it.max_shrink_percent,
            it.max_growth_percent,
            it.probe_keys.len(),
            it.allow_schema_change,
        )
    };
    assert_eq!(checks("own"), (Some(1), Some(2), Some(3), 0, true));
    assert_eq!(checks("plain"), (Some(2), Some(2), Some(3), 1, false));
    assert!(!wish.may_remove_tables);
}

#[test]
fn a_table_has_the_versions_replicas_unless_it_names_its_own() {
    let cases = [
        ("", "", None),
        ("replicas: 3,", "", Some(3)),
        ("replicas: 3,", "replicas: 1,", Some(1)),
        ("replicas: 3,", "everyNode: true,", Some(EVERY_NODE)),
        ("everyNode: true,", "", Some(EVERY_NODE)),
        ("everyNode: true,", "replicas: 1,", Some(1)),
        ("everyNode: true, replicas: 3,", "everyNode: false,", Some(3)),
    ];
    for (version, table, expected) in cases {
        let spec = spec(&format!("version: 1, {version} tables: {{a: {{{table} source: {{url: /a}}}}}}"));
        assert_eq!(spec.wish(&Default::default(), None).tables[0].replicas, expected, "{version} {table}");
    }
}

#[test]
fn a_spec_is_refused_without_an_api_server_as_it_is_with_one() {
    let tables = |names: &[String]| {
        let tables: String = names.iter().map(|name| format!("{name:?}: {{source: {{url: /a}}}},")).collect();
        format!("tables: {{{tables}}}")
    };
    let many = |count| tables(&(0..count).map(|index| format!("{index:_<63}")).collect::<Vec<_>>());
    let mut refusals = vec![
        (String::new(), "exactly one of source and tables"),
        (many(1) + ", source: {url: /a}", "exactly one of source and tables"),
        (many(0), "at least one table"),
        (many(65), "at most 64"),
    ];
    let long = "a".repeat(64);
    refusals
        .extend(["", "a/b", "a:b", "_a", "é", &long].map(|name| (tables(&[name.into()]), "a table's name")));
    let on_channel = |name| (format!("channel: {name:?}, source: {{url: /a}}"), "a channel's name");
    refusals.extend(["", "Beta", "-a", "a-", "a.b", &long].map(on_channel));
    for (fields, message) in refusals {
        assert!(spec(&format!("version: 1, {fields}")).validate().unwrap_err().contains(message), "{fields}");
    }
    assert_eq!(spec(&format!("version: 1, channel: beta-2, {}", many(64))).validate(), Ok(()));
}

#[test]
fn a_channels_version_never_gives_its_store_the_policy_delete() {
    use DeletionPolicy::{Delete, Retain};
    let policy = |versions: &[&str]| {
        let specs: Vec<_> = versions.iter().map(|fields| spec(fields)).collect();
        DeletionPolicy::of_store(specs.iter(), Timestamp::UNIX_EPOCH)
    };
    let deleting = "version: 2, channel: beta, deletionPolicy: Delete";
    assert_eq!(policy(&[]), None);
    assert_eq!(policy(&[deleting]), Some(Retain));
    assert_eq!(policy(&[deleting, "version: 1, hold: true"]), Some(Retain));
    assert_eq!(policy(&["version: 2, channel: beta", "version: 1, deletionPolicy: Delete"]), Some(Delete));
}

/// As a real cluster stored it, after two pushes and one to a channel. Never edit it.
#[test]
fn a_store_with_tables_and_a_channel_opens_and_only_such_a_one_needs_the_second_format() {
    let open = |name: &str| {
        let store: Store =
            serde_yaml::from_str(&read(&format!("operator/tests/fixtures/{name}.yaml"))).unwrap();
        store.spec.record().unwrap()
    };
    let record = open("store-format-2-tables");
    let (serving, candidate) = (record.plan.serving.as_ref().unwrap(), &record.plan.channels["candidate"]);
    assert_eq!((record.plan.epoch, serving.version.number, candidate.version.number), (3, 2, 3));
    assert_eq!(serving.version.digest, record.history[1].digest);
    let tables: Vec<_> = serving.tables.iter().map(|it| (&*it.table.name, it.placement.replicas())).collect();
    assert_eq!(tables, [("countries", 3), ("features", 2), ("items", 2), ("users", 2)]);
    assert_eq!(record.swaps().map(|entry| entry.version).collect::<Vec<_>>(), [2, 1]);

    let format = |record: &Record| StoreSpec::new("main", "recs", DeletionPolicy::Retain, record).format;
    assert_eq!((format(&record), format(&open("store-format-1"))), (2, 1));
}
