//! What the end-to-end tests share. `e2e/run` runs them; anything unexpected here is a panic.

mod command;
mod model;
mod reader;
mod s3;
mod scene;
mod team;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde_json::Value;

pub use crate::command::{Finished, Following, Run};
pub use crate::model::TABLES;
pub use crate::reader::{KEYS, Reader, batch_get, key, replica_zones, top_score, value};
pub use crate::s3::S3;
pub use crate::scene::{OPERATOR_NAMESPACE, Scene};
pub use crate::team::Team;

/// How long any one thing may take. Generous, since the suite shares two cores with a whole Kubernetes.
pub const PATIENCE: Duration = Duration::from_secs(240);

/// What `e2e/run` has set. Without it, no test touches any cluster.
pub fn setting(name: &str) -> String {
    std::env::var(format!("E2E_{name}")).unwrap_or_else(|_| panic!("E2E_{name} is not set; use e2e/run"))
}

/// A path from the repository's root.
pub fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(relative)
}

/// Waits until `attempt` gives something.
#[track_caller]
pub fn until<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(700));
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    until(what, || holds().then_some(()));
}

/// `base` under a JSON merge patch.
pub fn merged(mut base: Value, patch: Value) -> Value {
    let Value::Object(changes) = patch else { return patch };
    if !base.is_object() {
        base = Value::Object(Default::default());
    }
    for (name, change) in changes {
        let old = base.as_object_mut().and_then(|fields| fields.remove(&name)).unwrap_or_default();
        if !change.is_null() {
            base[&name] = merged(old, change);
        }
    }
    base
}

/// One of an object's conditions, or null.
pub fn condition<'a>(object: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
    conditions.find(|condition| condition["type"] == kind).unwrap_or(&Value::Null)
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string")).into()
}

/// A port at an address of either family.
#[track_caller]
pub fn at(ip: &Value, port: u16) -> String {
    SocketAddr::new(text(ip).parse().unwrap(), port).to_string()
}

#[track_caller]
pub fn assert_says(said: &str, parts: &[&str]) {
    for part in parts {
        assert!(said.contains(part), "{part:?} is not in: {said}");
    }
}
