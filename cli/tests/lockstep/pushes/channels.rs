use std::fs;

use lockstep_nemesis::harness::{store_version, wait_for};
use serde_json::{Value, json};

use super::{Dev, expect_failure, push_of};

#[test]
fn a_channel_takes_over_the_stores_settings_and_is_promoted_with_no_fetch() {
    let dev = Dev::new();
    dev.build_all("users/1 users/2 users/3 items/1");
    dev.succeed(&(push_of("users/1 items/1") + " --check maxLostKeysPercent=100"));
    dev.patch("recs", json!({"replicas": 1, "tables": {"users": {"checks": {"minRecords": 5}}}}));
    let (second, serving) = (push_of("users/2 items/1"), dev.spec("recs"));
    dev.fail(&format!("{second} --channel b"), "minRecords is 5");
    let said = dev.succeed(&format!("{second} --channel b --check users.minRecords=1"));
    assert!(said.starts_with("channel b of store recs serves version "), "{said}");
    assert_eq!([dev.value("recs/users"), dev.value("recs/users --channel b")], ["users/1", "users/2"]);
    assert!(dev.succeed("dump recs/users -n shop --channel b").contains("users/2"));
    let tried = dev.spec("recs-b");
    assert_eq!(dev.spec("recs"), serving);
    assert_eq!((&tried["replicas"], &tried["checks"]["maxLostKeysPercent"]), (&json!(1), &Value::Null));
    assert!(dev.succeed("status").contains(&format!(" b={} ", tried["version"])));

    dev.fail(&second, "minRecords is 5");
    assert_eq!(dev.value("recs/users --channel b"), "users/2");
    for path in fs::read_dir(dev.path("users/2")).unwrap().map(|entry| entry.unwrap().path()) {
        if !path.ends_with("manifest.json") {
            fs::remove_file(path).unwrap();
        }
    }
    dev.succeed(&format!("{second} --check users.minRecords=1"));
    assert_eq!(
        (dev.value("recs/users"), &dev.spec("recs")["version"]),
        ("users/2".into(), &tried["version"])
    );

    dev.succeed(&(push_of("users/3 items/1") + " --check users.minRecords=1"));
    assert_eq!(dev.value("recs/users --channel b"), "users/3");
}

#[test]
fn no_push_takes_the_number_of_a_channel_that_is_open_or_closed() {
    let dev = Dev::new();
    dev.build_all("recs/a recs/b recs/c recs/d");
    let number = |name: &str| dev.spec(name)["version"].as_i64().unwrap() - 90_000_000_000;
    dev.succeed("push recs/a --store recs --version 90000000000");
    dev.succeed("push recs/b --store recs --channel one");
    dev.succeed("push recs/c --store recs --channel two");
    assert_eq!([number("recs-one"), number("recs-two")], [1, 2]);
    assert!(dev.succeed("close-channel recs one").contains("storeversion/recs-one deleted"));
    assert_eq!(dev.value("recs --channel one"), "recs/a");
    dev.fail("close-channel recs one", "no channel one; it has two");

    dev.succeed("push recs/d --store recs");
    assert_eq!((number("recs"), dev.value("recs --channel two")), (3, "recs/c".into()));
    dev.succeed("push recs/c --store recs");
    assert_eq!((number("recs"), dev.value("recs")), (4, "recs/c".into()));
    assert!(!dev.path("recs-two.json").exists());
}

#[test]
fn a_channel_takes_its_folders_number_only_from_the_stores_own_series() {
    let dev = Dev::new();
    dev.build_all("recs/1 recs/2 recs/3 trials/3");
    dev.succeed("push recs/1");
    assert!(dev.succeed("push recs/2 --channel b").contains("serves version 2 "));
    dev.fail("push recs/1 --channel b", "channel b of recs is at version 2");
    dev.succeed("push trials/3 --store recs --channel c");
    assert!(dev.succeed("push recs/3").contains("serves version 3 "));
    let values = ["recs", "recs --channel b", "recs --channel c"].map(|name| dev.value(name));
    assert_eq!(values, ["recs/3", "recs/2", "trials/3"]);
}

#[test]
fn a_push_whose_number_is_taken_meanwhile_takes_another() {
    let mut dev = Dev::new();
    dev.build_all("recs/a recs/b recs/c");
    dev.succeed("push recs/a --store recs --version 90000000000");
    dev.process.as_mut().unwrap().signal("STOP");
    let waiting = dev.command("push recs/b --store recs").spawn().unwrap();
    wait_for("its object", || (dev.spec("recs")["version"] == 90_000_000_001_i64).then_some(()));
    // In one file, so that no pass sees one without the other.
    let rival = store_version("recs", 90_000_000_001, "recs/c", "channel: c");
    fs::write(dev.path("draft"), fs::read_to_string(dev.path("recs.json")).unwrap() + &rival).unwrap();
    fs::rename(dev.path("draft"), dev.path("recs.json")).unwrap();
    dev.process.as_mut().unwrap().signal("CONT");
    let output = waiting.wait_with_output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("serves version 90000000002 "), "{output:?}");
    assert_eq!(dev.value("recs"), "recs/b");
}

#[test]
fn a_push_to_a_channel_leaves_alone_an_object_that_only_has_its_name() {
    let dev = Dev::new();
    dev.build_all("recs/1 recs/2 recs/3 recs/4");
    dev.succeed("push recs/1");
    dev.succeed("push recs/1 --store recs-eu");
    dev.fail("push recs/2 --channel eu", "is of store recs-eu");

    dev.succeed("push recs/2 --channel b");
    dev.patch("recs-b", json!({"channel": null}));
    wait_for("the promotion", || (dev.value("recs") == "recs/2").then_some(()));
    dev.fail("push recs/4 --channel b", "recs-b has no channel");
    dev.succeed("push recs/3");
    dev.succeed("push recs/4 --channel b");
    assert_eq!([dev.value("recs"), dev.value("recs --channel b")], ["recs/3", "recs/4"]);
}

#[test]
fn a_rollback_passes_over_a_channel_and_leaves_its_bars_on_an_object_that_lasts() {
    let dev = Dev::new();
    dev.build_all("users/1 users/2 users/3");
    for flags in ["users/1 --version 1", "users/2 --version 2", "users/3 --version 3 --channel b"] {
        dev.succeed(&format!("push --store recs --table users={flags}"));
    }
    dev.fail("rollback recs --to 3", "version 3 has served only a channel");
    fs::remove_file(dev.path("recs.json")).unwrap();
    let said = dev.succeed("rollback recs");
    for words in ["storeversion/recs-1 created", "version 2 is barred", "channel b keeps version 3"] {
        assert!(said.contains(words), "{said}");
    }
    assert_eq!([dev.value("recs/users"), dev.value("recs/users --channel b")], ["users/1", "users/3"]);
    dev.succeed("close-channel recs b");
    dev.fail("push --store recs --table users=users/2 --channel b", "RolledBack");
    assert_eq!(dev.value("recs/users --channel b"), "users/1");
}

#[test]
fn a_promotion_tells_of_a_channel_that_no_push_made_and_leaves_it() {
    let dev = Dev::new();
    dev.build_all("recs/1 recs/2");
    dev.succeed("push recs/1");
    dev.succeed("push recs/2 --channel b");
    let renamed = fs::read_to_string(dev.path("recs-b.json")).unwrap().replace("recs-b", "recs-trial");
    fs::write(dev.path("draft"), renamed).unwrap();
    fs::rename(dev.path("draft"), dev.path("recs-b.json")).unwrap();
    let output = dev.command("push recs/2").output().unwrap();
    let is_told = String::from_utf8_lossy(&output.stderr).contains("channel b of recs stays open");
    assert!(output.status.success() && is_told, "{output:?}");
    assert_eq!(dev.spec("recs-b")["channel"], "b");
}

#[test]
fn a_push_to_a_channel_fails_if_an_earlier_operator_serves_it_to_everyone() {
    let mut dev = Dev::new();
    dev.build_all("recs/1 recs/2");
    dev.succeed("push recs/1");
    dev.succeed("push recs/2 --channel b");
    dev.process.as_mut().unwrap().signal("STOP");
    // The phase that such an operator reports.
    let report = dev.path("data/reports/recs.json");
    fs::write(&report, fs::read_to_string(&report).unwrap().replace("OnChannel", "Serving")).unwrap();
    let output = dev.command("push recs/2 --channel b").output().unwrap();
    dev.process.as_mut().unwrap().signal("CONT");
    expect_failure(output, "serves every reader, since the operator knows of no channels");
}

#[test]
fn a_promotion_closes_a_channel_whose_next_version_was_refused_and_warns_if_that_may_yet_come() {
    let dev = Dev::new();
    dev.build_all("users/1 users/2 users/3 users/4");
    dev.succeed(&push_of("users/1"));
    for channel in ["refused", "waiting"] {
        dev.succeed(&format!("{} --channel {channel}", push_of("users/2")));
    }
    dev.fail(&(push_of("users/3") + " --channel refused --check minRecords=5"), "minRecords is 5");
    let unbuilt = json!({"users": {"source": {"url": "users/5", "digest": null}}});
    dev.patch("recs-waiting", json!({"version": 7, "tables": unbuilt}));

    let warnings = dev.warnings(&push_of("users/2"));
    let words = "channel waiting of recs stays open, since version 7 is on its way";
    assert!(matches!(&warnings[..], [only] if only.starts_with(words)), "{warnings:?}");
    dev.succeed(&push_of("users/4"));
    let values = ["refused", "waiting"].map(|it| dev.value(&format!("recs/users --channel {it}")));
    assert_eq!(values, ["users/4", "users/2"]);
}

#[test]
fn a_push_warns_of_each_table_that_it_takes_back() {
    let dev = Dev::new();
    dev.build_all("users/1 users/2 items/1 items/2 items/3");
    let [first, tried, second, third] =
        ["users/1 items/1", "users/2 items/1", "users/1 items/2", "users/1 items/3"].map(push_of);
    for push in [&first, &format!("{tried} --channel b"), &second, &third, &third] {
        assert_eq!(dev.warnings(push), [""; 0]);
    }
    let [from, to] = ["items/3", "items/1"].map(|it| dev.path(it).canonicalize().unwrap());
    let warnings = dev.warnings(&tried);
    let words = format!("table items of recs back from {} to {},", from.display(), to.display());
    assert!(matches!(&warnings[..], [only] if only.replace("file://", "").contains(&words)), "{warnings:?}");
}
