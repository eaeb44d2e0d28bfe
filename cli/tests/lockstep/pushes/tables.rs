use std::fs;

use serde_json::{Value, json};

use super::{Dev, push_of};

#[test]
fn tables_are_pushed_read_shown_and_rolled_back_as_one() {
    let dev = Dev::new();
    dev.build_all("users/1 users/2 items/1 items/2");
    dev.succeed(&(push_of("users/1 items/1") + " --version 1"));
    let second = push_of("users/2 items/2");
    dev.fail(&format!("{second} --check items.minRecords=5"), "table items: ");
    assert_eq!(dev.value("recs/users"), "users/1");
    let said = dev.succeed(&second);
    assert_eq!(dev.succeed(&second), said);
    assert_eq!([dev.value("recs/users"), dev.value("recs/items")], ["users/2", "items/2"]);
    assert_eq!(dev.succeed("dump recs/items -n shop"), "{\"key\":\"a\",\"value\":\"items/2\"}\n");
    dev.fail("get recs a", "users");
    for command in ["status", "history", "rollback"] {
        dev.fail(&format!("{command} recs/users"), "takes the whole store; give recs\n");
    }
    dev.fail(&push_of("users/1 items/2"), "each folder that this push changes comes before that");

    let (status, history) = (dev.succeed("status"), dev.succeed("history recs"));
    assert!(status.lines().any(|it| it.contains(" items ") && it.ends_with("items/2")), "{status}");
    assert!(status.lines().any(|it| it.starts_with("recs/users ")), "{status}");
    assert!(history.contains("items/1 users=") && !history.contains("tables:"), "{history}");
    let history: Value = serde_json::from_str(&dev.succeed("history recs -o json")).unwrap();
    assert!(
        history[0]["url"].is_null() && history[0]["tables"]["users"].as_str().unwrap().ends_with("users/2")
    );

    assert!(dev.succeed("rollback recs").contains("serves version 1"));
    assert_eq!([dev.value("recs/users"), dev.value("recs/items")], ["users/1", "items/1"]);
    dev.fail(&second, "RolledBack");
}

#[test]
fn a_table_that_is_left_out_is_refused_and_comes_back_with_its_settings() {
    let dev = Dev::new();
    dev.build_all("users/1 users/2 users/3 items/1");
    dev.succeed(&push_of("users/1 items/1"));
    dev.patch("recs", json!({"tables": {"items": {"everyNode": true, "checks": {"minRecords": 1}}}}));
    let items = dev.spec("recs")["tables"]["items"].take();

    dev.fail(&push_of("users/2"), "lacks the serving version's table");
    dev.fail("push users/2 --store recs --version 99999999999", "lacks the serving version's table");
    assert_eq!(dev.value("recs/users"), "users/1");
    dev.succeed(&(push_of("users/2 items/1") + " --check items.minRecords=0"));
    dev.succeed(&push_of("users/3 items/1"));
    assert_eq!(dev.spec("recs")["tables"]["items"], items);

    dev.succeed(&(push_of("users/3") + " --check allowSchemaChange=true"));
    dev.fail("get recs/items a", "users");
}

#[test]
fn a_store_goes_from_one_source_to_tables_and_back_only_when_that_is_allowed() {
    let dev = Dev::new();
    dev.build_all("recs/1 users/1 other/next");
    dev.succeed("push recs/1");
    dev.patch("recs", json!({"replicas": 1}));
    for (push, name, value) in [
        (push_of("users/1"), "recs/users", "users/1"),
        ("push other/next --store recs".into(), "recs", "other/next"),
    ] {
        dev.fail(&push, "set checks.allowSchemaChange");
        dev.succeed(&format!("{push} --check allowSchemaChange=true"));
        assert_eq!(dev.value(name), value);
        assert_eq!(dev.spec("recs")["replicas"], 1);
    }
}

#[test]
fn prune_keeps_the_folder_of_each_table_that_is_served_retained_wished_or_on_a_channel() {
    let dev = Dev::new();
    dev.build_all("users/1 users/2 items/1 items/2 items/3 items/4 items/5 items/6 items/7");
    for folders in ["users/1 items/1", "users/1 items/2", "users/1 items/3"] {
        dev.succeed(&push_of(folders));
    }
    dev.succeed(&(push_of("users/1 items/4") + " --channel b"));
    dev.fail(&(push_of("users/1 items/5") + " --channel b --check minRecords=9"), "minRecords");
    let left = |table: &str| {
        dev.succeed(&format!("prune {table} --keep 1 --no-cluster --yes"));
        (1..=7).filter(|number| dev.path(&format!("{table}/{number}")).exists()).collect::<Vec<_>>()
    };
    assert_eq!(left("users"), [1, 2]);
    assert_eq!(left("items"), [2, 3, 4, 5, 7]);
}

#[test]
fn a_rollback_to_a_version_that_is_gone_bars_nothing() {
    let dev = Dev::new();
    dev.build_all("users/1 items/1 items/2 items/3");
    for number in 1..=3 {
        dev.succeed(&format!("{} --version {number}", push_of(&format!("users/1 items/{number}"))));
    }
    // The nodes still have that one.
    fs::remove_dir_all(dev.path("users/1")).unwrap();
    fs::rename(dev.path("items/1"), dev.path("away")).unwrap();
    dev.fail("rollback recs --to 1 --timeout 0", "version 1 is gone: its table items has left the nodes");
    assert!(!dev.path(".recs.rollback").exists());
    assert!(dev.succeed("rollback recs --to 1 --force --dry-run").contains("goes to version 1"));

    fs::rename(dev.path("away"), dev.path("items/1")).unwrap();
    assert!(dev.succeed("rollback recs --to 1").contains("table items of version 1 has to be fetched again"));
    assert_eq!(dev.value("recs/items"), "items/1");
}

#[test]
fn a_slip_in_a_table_or_a_channel_writes_nothing() {
    let dev = Dev::new();
    dev.build_all("users/1");
    for (flags, words) in [
        ("--table users=users/1", "--store"),
        ("--store recs --table users/1", "NAME=URL"),
        ("--store recs --table a.b=users/1", "a table's name has"),
        ("--store recs --table =users/1", "a table's name has"),
        ("--store recs --table a=users/1 --table a=users/1", "given twice"),
        ("--store recs --table a=users/2", "as the built table a"),
        ("--store recs --table a=users/1 users/1", "cannot be used with"),
        ("--store recs --table a=users/1 --compress zstd", "cannot be used with"),
        ("--store recs --table a=users/1 --check b.minRecords=1", "table \"b\", which is not pushed"),
        ("--store recs users/1 --channel Blue", "lower-case"),
        ("--store recs users/1 --channel blue", "serves nothing"),
    ] {
        dev.fail(&format!("push {flags}"), words);
    }
    assert!(dev.succeed("status").starts_with("Nothing"));
}
