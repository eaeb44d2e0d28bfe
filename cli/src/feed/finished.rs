//! Which state of an input a feed may build from. Pure.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use lockstep_builder::{Listing, Role, folders_above};
use lockstep_operator::Task;
use lockstep_operator::resources::{Period, Sighting, Snapshot};
use lockstep_storage::Listed;

/// Stores give times in whole seconds, so a file that is younger may change again and look the same.
pub const LEAST_REST: SignedDuration = SignedDuration::from_secs(2);
const USUAL_REST: SignedDuration = SignedDuration::from_mins(5);
const SHOWN_DIGITS: usize = 16;

type File = (Listed, Role);

#[derive(Debug, PartialEq)]
pub enum State {
    Finished(Snapshot),
    Resting(Sighting),
    Unfinished(String),
    Empty,
}

/// The whole input, or one of its subfolders with what lies above that.
struct Export<'a> {
    subfolder: Option<&'a str>,
    files: Vec<&'a File>,
    /// Its writer has gone on to other work, so the files' own times can be believed.
    is_left: bool,
}

pub fn state_of(task: &Task, listing: &Listing, now: Timestamp) -> State {
    let usual = if listing.is_one_file { LEAST_REST } else { USUAL_REST };
    let rest = task.input.quiet_for.as_ref().map_or(usual, Period::length).max(LEAST_REST);
    let has_marks = listing.files.iter().any(|(_, role)| *role == Role::Success);
    let needs_marks = has_marks || task.last.as_ref().is_some_and(|last| last.marked.is_some());
    // An earlier export is worth building only while the newest is seen to change.
    let may_be_whole = |state: &State| match state {
        State::Resting(resting) => task.sighting.iter().all(|it| it.fingerprint == resting.fingerprint),
        _ => false,
    };
    let mut newer = State::Empty;
    for export in exports(task, listing) {
        match export.state(task, needs_marks, rest, now) {
            State::Finished(snapshot) if newer != State::Empty && is_last(task, &snapshot.fingerprint) => {
                break;
            }
            State::Finished(_) if may_be_whole(&newer) => break,
            finished @ State::Finished(_) => return finished,
            state if newer == State::Empty => newer = state,
            _ => {}
        }
    }
    newer
}

/// Whether the files of a snapshot are as they were. Other subfolders may have come meanwhile.
pub fn is_intact(task: &Task, listing: &Listing, snapshot: &Snapshot) -> bool {
    let is_it = |export: &Export<'_>| export.subfolder == snapshot.subfolder.as_deref();
    exports(task, listing).into_iter().find(is_it).is_some_and(|it| it.fingerprint() == snapshot.fingerprint)
}

pub fn is_last(task: &Task, fingerprint: &str) -> bool {
    task.last.as_ref().is_some_and(|last| last.fingerprint == fingerprint)
}

/// The newest first.
fn exports<'a>(task: &Task, listing: &'a Listing) -> Vec<Export<'a>> {
    if !task.input.newest {
        return vec![Export {
            subfolder: None,
            files: listing.files.iter().collect(),
            is_left: listing.is_one_file,
        }];
    }
    let (mut subfolders, mut signs) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for file @ (Listed { name, .. }, role) in &listing.files {
        match name.split_once('/') {
            None | Some(("_temporary", _)) if *role != Role::Rows => signs.push(file),
            // Words such as `latest` or `tmp` would come after every date.
            Some((name, _)) if name.contains(|it: char| it.is_ascii_digit()) => {
                subfolders.entry(name).or_default().push(file)
            }
            _ => {}
        }
    }
    let mut subfolders = Vec::from_iter(subfolders);
    subfolders
        .retain(|(name, _)| task.floor.as_ref().is_none_or(|floor| in_natural_order(name, floor).is_ge()));
    subfolders.sort_by(|one, other| in_natural_order(other.0, one.0));
    let export = |(place, (name, own)): (usize, (_, Vec<_>))| Export {
        subfolder: Some(name),
        files: [own, signs.clone()].concat(),
        is_left: place > 0,
    };
    subfolders.into_iter().enumerate().map(export).collect()
}

impl Export<'_> {
    fn with(&self, wanted: Role) -> impl Iterator<Item = &Listed> {
        self.files.iter().filter(move |(_, role)| *role == wanted).map(|(file, _)| file)
    }

    fn fingerprint(&self) -> String {
        let listed =
            Vec::from_iter(self.with(Role::Rows).map(|it| (&it.name, it.size, it.modified_unix_millis)));
        let digest = lockstep_format::digest_of(serde_json::json!(listed).to_string().as_bytes());
        digest[digest.len() - SHOWN_DIGITS..].into()
    }

    fn state(&self, task: &Task, needs_marks: bool, rest: SignedDuration, now: Timestamp) -> State {
        if let Some(file) = self.with(Role::Unfinished).next() {
            return State::Unfinished(format!("the input is being written, as {} shows", file.name));
        }
        let time_of = |file: &Listed| Timestamp::from_millisecond(file.modified_unix_millis).unwrap_or(now);
        let Some(written) = self.with(Role::Rows).map(time_of).max() else { return State::Empty };
        let marks = BTreeMap::from_iter(
            self.with(Role::Success).map(|it| (it.name.trim_end_matches("_SUCCESS"), time_of(it))),
        );
        let mark_of = |file: &Listed| folders_above(&file.name).filter_map(|folder| marks.get(folder)).max();
        if let Some(file) = self.with(Role::Rows).find(|file| needs_marks && mark_of(file).is_none()) {
            return State::Unfinished(format!(
                "no _SUCCESS says yet that {} is of a finished folder",
                file.name
            ));
        }
        let (fingerprint, marked) = (self.fingerprint(), marks.values().max().copied());
        let is_spent = |last: &Snapshot| {
            last.marked == marked && (last.subfolder.as_deref() == self.subfolder || marked < Some(written))
        };
        if needs_marks && !is_last(task, &fingerprint) && task.last.as_ref().is_some_and(is_spent) {
            return State::Unfinished(
                "the input has changed, and no new _SUCCESS says yet that it is finished".into(),
            );
        }
        // A tool that copies a folder may send its `_SUCCESS` first.
        let is_vouched_for = self.with(Role::Rows).all(|file| mark_of(file) >= Some(&time_of(file)));
        let after = |time: Timestamp, pause| time.saturating_add(pause).unwrap_or(time);
        let until = match task.sighting.as_ref().filter(|it| it.fingerprint == fingerprint) {
            _ if is_last(task, &fingerprint) => now,
            Some(sighting) => sighting.until,
            None if is_vouched_for => after(marked.unwrap_or(written).min(now), LEAST_REST),
            None if self.is_left => after(written.min(now), rest),
            None => after(now, rest),
        };
        if until > now {
            return State::Resting(Sighting { fingerprint, until });
        }
        let time = Timestamp::from_second(written.as_second()).unwrap_or(written);
        State::Finished(Snapshot {
            subfolder: self.subfolder.map(Into::into),
            name: None,
            fingerprint,
            time,
            marked,
        })
    }
}

/// `v9` before `v10`.
fn in_natural_order(one: &str, other: &str) -> Ordering {
    let parts = |name: &str| {
        let runs = name.as_bytes().chunk_by(|left, right| left.is_ascii_digit() == right.is_ascii_digit());
        Vec::from_iter(
            runs.map(|run| {
                str::from_utf8(run).ok().and_then(|it| it.parse::<u128>().ok()).ok_or(run.to_vec())
            }),
        )
    };
    parts(one).cmp(&parts(other)).then(one.cmp(other))
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 1_800_000_000;

    fn task(newest: bool) -> Task {
        let pruning = serde_json::json!({"output": "", "suffix": "", "keep": 1, "inUse": [], "proven": []});
        let input = serde_json::json!({"url": "", "newest": newest});
        serde_json::from_value(serde_json::json!({"input": input, "flags": [], "folder": "", "unwanted": [], "pruning": pruning})).unwrap()
    }

    /// Each file is `NAME:AGE` in seconds.
    fn look_after(seconds: i64, files: &str, task: &Task) -> State {
        let file = |text: &str| {
            let (name, age) = text.split_once(':').unwrap();
            let role = match name {
                _ if name.ends_with("_SUCCESS") => Role::Success,
                _ if name.contains("_temporary") => Role::Unfinished,
                _ => Role::Rows,
            };
            (
                Listed {
                    name: name.into(),
                    size: 1,
                    modified_unix_millis: 1000 * (NOW - age.parse::<i64>().unwrap()),
                },
                role,
            )
        };
        let listing = Listing { is_one_file: false, files: files.split_whitespace().map(file).collect() };
        state_of(task, &listing, Timestamp::from_second(NOW + seconds).unwrap())
    }

    fn look(files: &str, task: &Task) -> String {
        match look_after(0, files, task) {
            State::Finished(snapshot) => {
                format!("finished{}", snapshot.subfolder.map(|it| format!(" {it}")).unwrap_or_default())
            }
            State::Resting(sighting) => format!("rests {}", sighting.until.as_second() - NOW),
            State::Unfinished(_) => "unfinished".into(),
            State::Empty => "empty".into(),
        }
    }

    /// Once it has built from these files, and that serves.
    fn after(files: &str, task: Task) -> Task {
        let State::Finished(last) = look_after(0, files, &task) else { panic!("{files} is not finished") };
        Task { floor: last.subfolder.clone(), last: Some(last), ..task }
    }

    #[test]
    fn a_folder_is_finished_by_its_mark() {
        for (files, state) in [
            ("a:9 b:5 _SUCCESS:5", "finished"),
            ("x/a:9 x/_SUCCESS:8 y/a:7 y/_SUCCESS:6", "finished"),
            ("a:1 _SUCCESS:1", "rests 1"),
            ("_SUCCESS:20 a:19", "rests 300"),
            ("a:900 _temporary/b:900 _SUCCESS:900", "unfinished"),
            ("x/a:900 x/_SUCCESS:900 y/a:900", "unfinished"),
            ("_SUCCESS:5", "empty"),
        ] {
            assert_eq!(look(files, &task(false)), state, "{files}");
        }
    }

    #[test]
    fn without_a_mark_it_must_be_seen_unchanged_however_old_its_files_look() {
        let State::Resting(sighting) = look_after(0, "a:9000", &task(false)) else {
            panic!("it did not rest")
        };
        let task = Task { sighting: Some(sighting), ..task(false) };
        assert!(matches!(look_after(299, "a:9000", &task), State::Resting(_)));
        assert!(matches!(look_after(300, "a:9000 b:9000", &task), State::Resting(_)));
        assert!(matches!(look_after(300, "a:9000", &task), State::Finished(_)));
    }

    #[test]
    fn an_earlier_export_is_not_built_while_the_newest_only_rests() {
        let files = "day=1/a:9000 day=2/a:900";
        let State::Resting(sighting) = look_after(0, files, &task(true)) else { panic!("it did not rest") };
        let task = Task { sighting: Some(sighting), ..task(true) };
        assert_eq!(look(files, &task), "rests 300");
        assert_eq!(look(&format!("{files} day=2/b:0"), &task), "finished day=1");
    }

    #[test]
    fn a_folder_that_is_half_deleted_or_whose_writer_died_is_not_finished() {
        let task = after("a:9000 b:9000 _SUCCESS:9000", task(false));
        for (files, state) in [
            ("a:9000 b:9000 _SUCCESS:9000", "finished"),
            ("b:9000 _SUCCESS:9000", "unfinished"),
            ("a:900 b:9000 _SUCCESS:9000", "unfinished"),
            ("a:900", "unfinished"),
            ("a:20 _SUCCESS:10", "finished"),
        ] {
            assert_eq!(look(files, &task), state, "{files}");
        }
    }

    #[test]
    fn the_newest_finished_subfolder_is_taken_and_none_before_the_one_that_serves() {
        let earlier = "v9/a:90 v9/_SUCCESS:90 latest/a:5 latest/_SUCCESS:5";
        let served = after(&format!("{earlier} v10/a:99 v10/_SUCCESS:99 v11/a:900"), task(true));
        assert_eq!(served.floor.as_deref(), Some("v10"));
        for (files, state) in
            [("", "empty"), ("v10/a:900", "unfinished"), ("v10/a:99 v10/_SUCCESS:99 v11/a:900", "unfinished")]
        {
            assert_eq!(look(&format!("{earlier} {files}"), &served), state, "{files}");
        }
        for (files, state) in [
            ("day=1/a:90 day=2/a:9 _SUCCESS:8", "finished day=2"),
            ("day=1/a:90 day=2/a:9 _SUCCESS:80 _temporary/a:9", "unfinished"),
            ("day=1/a:900 day=2/a:900", "rests 300"),
        ] {
            assert_eq!(look(files, &task(true)), state, "{files}");
        }
    }
}
