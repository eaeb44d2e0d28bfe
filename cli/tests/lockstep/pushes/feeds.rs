//! StoreFeeds.

use super::*;

const KEYS: usize = 200;

impl Dev {
    fn feed(&self, more: &str) {
        let text = format!(
            "apiVersion: lockstep.dev/v1alpha1\nkind: StoreFeed\nmetadata: {{name: recs}}\n\
             spec: {{cluster: main, key: [k], value: [v], output: built, every: 1s, flags: [--partitions=2], {more}}}\n"
        );
        self.put("feed.yaml", &text);
    }

    fn put(&self, name: &str, text: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path("draft"), text).unwrap();
        fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    fn status(&self) -> Value {
        fs::read(self.path(".recs.feed")).map_or(Value::Null, |bytes| serde_json::from_slice(&bytes).unwrap())
    }

    /// Waits for this reason, and gives its message.
    #[track_caller]
    fn stands(&self, reason: &str) -> String {
        let ready = || Some(self.status()["conditions"][0].clone()).filter(|it| it["reason"] == reason);
        wait_for(reason, ready)["message"].as_str().unwrap().into()
    }

    #[track_caller]
    fn comes_to_serve(&self, value: &str) {
        let get = || self.command("get recs a").output().unwrap().stdout;
        wait_for(value, || (get() == format!("{value}\n").as_bytes()).then_some(()));
        self.stands("Serving");
    }

    /// Makes a change, and waits until the feed has dealt with the snapshot that comes of it.
    #[track_caller]
    fn takes_in(&self, change: impl FnOnce()) {
        let (seen, before) =
            (|| self.status()["lastRun"]["snapshot"].take(), self.status()["lastRun"]["snapshot"].take());
        change();
        wait_for("the snapshot", || (seen() != before).then_some(()));
    }

    fn folders(&self) -> Vec<String> {
        let entries = fs::read_dir(self.path("built")).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }
}

fn rows(value: &str) -> String {
    (0..KEYS).fold(format!("k,v\na,{value}\n"), |text, key| format!("{text}{key},{}\n", "x".repeat(100)))
}

#[test]
fn a_feed_follows_a_file_and_pushes_neither_the_same_rows_nor_barred_ones() {
    let dev = Dev::new();
    dev.build("built/1", "someone else's");
    dev.put("in.csv", &rows("one"));
    dev.feed("input: {url: in.csv}, keep: 1");
    dev.comes_to_serve("one");
    let first = dev.status()["version"].take();
    dev.takes_in(|| dev.put("in.csv", &rows("one")));
    assert_eq!((&dev.status()["builds"][0]["version"], dev.folders().len()), (&first, 2));

    for value in ["two", "bad"] {
        dev.put("in.csv", &rows(value));
        dev.comes_to_serve(value);
    }
    let url = dev.spec("recs-feed")["source"]["url"].take();
    let manifest = fs::read(format!("{}/manifest.json", url.as_str().unwrap())).unwrap();
    assert!(lockstep_format::Manifest::parse(&manifest).unwrap().base().is_some(), "it has patches");
    dev.succeed("rollback recs");
    dev.stands("RolledBack");
    dev.put("in.csv", &rows("mended"));
    dev.comes_to_serve("mended");
    // Its base is now another, and so its digest would be.
    dev.takes_in(|| dev.put("in.csv", &rows("bad")));
    assert!(dev.stands("RolledBack").contains("has the data of version"));
    dev.serves("mended");

    wait_for("pruning", || {
        dev.folders().iter().all(|name| !name.starts_with(&first.to_string())).then_some(())
    });
    dev.succeed("verify built/1");

    // As after a restore, which brings the store's bars and not the feed's status.
    dev.put("in.csv", &rows("worse"));
    dev.comes_to_serve("worse");
    dev.succeed("rollback recs");
    dev.feed("input: {url: in.csv}, suspend: true");
    dev.stands("Suspended");
    fs::remove_file(dev.path(".recs.feed")).unwrap();
    dev.feed("input: {url: in.csv}, compress: zstd");
    wait_for("the comparison", || dev.status()["lastRun"]["repeats"].as_i64());
    dev.stands("RolledBack");
    fs::remove_file(dev.path("feed.yaml")).unwrap();
    wait_for("the StoreVersion to go", || (!dev.path("recs-feed.json").exists()).then_some(()));
    dev.serves("mended");
}

#[test]
fn a_feed_takes_the_newest_finished_export_and_recovers_from_a_refusal() {
    let dev = Dev::new();
    let export = |day: u8, text: &str| {
        dev.put(&format!("in/day={day}/part-0.csv"), text);
        dev.put(&format!("in/day={day}/_SUCCESS"), "");
    };
    export(9, &rows("ninth"));
    dev.put("in/day=10/part-0.csv", &rows("half"));
    dev.feed("input: {url: in, newest: true}, template: {checks: {minRecords: 100}}");
    dev.comes_to_serve("ninth");
    assert!(dev.status()["snapshot"].as_str().unwrap().starts_with("day=9@"));

    export(10, "k,v\na,ruin\n");
    assert!(dev.stands("CheckFailed").contains("minRecords"));
    assert!(dev.status()["lastFailure"]["cause"].as_str().unwrap().contains("day=10@"));
    dev.serves("ninth");
    export(11, &rows("eleventh"));
    dev.comes_to_serve("eleventh");
}

#[test]
fn a_feed_that_cannot_build_says_why_and_starts_once_it_is_mended() {
    let dev = Dev::new();
    dev.put("in.csv", &rows("old\na,new"));
    fs::create_dir(dev.path("empty")).unwrap();
    for (more, words) in [
        ("input: {url: empty}", "check input.url"),
        ("input: {url: in.csv}, types: {v: integer?}", "the feed's flags"),
        ("input: {url: in.csv}", "set input.newest"),
    ] {
        dev.feed(more);
        wait_for(words, || dev.stands("BuildFailed").contains(words).then_some(()));
    }
    dev.put("mended.csv", &rows("new"));
    dev.feed("input: {url: ./empty/../mended.csv}");
    dev.comes_to_serve("new");
}
