//! Embedded readers that share a folder, and the faults that befall them and their files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;

use crate::data::Store;
use crate::findings::{Finding, Kind};
use crate::harness::Process;
use crate::readers::embedded::{FOUND, READ, stores};
use crate::scene::Scene;
use crate::schedule::NODES;

const PROCESSES: usize = 3;
const MOST_PAUSE_MS: u64 = 1000;
/// The one that serves, the one before, and the next.
const MOST_VERSIONS: usize = 3;

pub struct Embedders {
    program: PathBuf,
    addresses: String,
    root: PathBuf,
    /// Each with its number among all that were started.
    processes: Vec<(usize, Process)>,
    started: usize,
    random: Rng,
}

/// A version, its epoch, and whether the copy answered.
type Read = (i64, u64, bool);

impl Embedders {
    pub fn start(program: &Path, scene: &Scene, cluster_folder: &Path, seed: u64) -> Self {
        let addresses: Vec<_> =
            (0..*NODES.start()).map(|node| format!("127.0.0.1:{}", scene.port(node))).collect();
        let (root, random) = (cluster_folder.join("embedded"), Rng::with_seed(seed));
        fs::create_dir(&root).unwrap();
        let mut all = Self {
            program: program.into(),
            addresses: addresses.join(","),
            root,
            processes: Vec::new(),
            started: 0,
            random,
        };
        (0..PROCESSES).for_each(|_| all.add());
        all
    }

    fn add(&mut self) {
        let arguments = ["--embed", &self.addresses, self.root.to_str().unwrap()];
        self.processes
            .push((self.started, Process::start(&self.program, &arguments, &self.log(self.started))));
        self.started += 1;
    }

    fn log(&self, number: usize) -> PathBuf {
        self.root.join(format!("{number}.log"))
    }

    fn listing(&self, store: Store, area: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.root.join(store.to_string()).join(area)).into_iter().flatten();
        entries.flatten().map(|entry| entry.path()).collect()
    }

    /// Waits a little, and brings about one fault or ends one.
    pub fn harm(&mut self, scene: &Scene) {
        std::thread::sleep(Duration::from_millis(self.random.u64(..MOST_PAUSE_MS)));
        self.note_ended(scene);
        let chosen = self.random.usize(..PROCESSES);
        match self.random.u8(..8) {
            0 | 1 => {
                self.processes.remove(chosen);
                self.add();
            }
            2 => self.processes[chosen].1.signal("STOP"),
            3..6 => self.processes[chosen].1.signal("CONT"),
            // It fails if the file has just gone.
            _ => _ = self.damage(),
        }
    }

    fn damage(&mut self) -> std::io::Result<()> {
        let store = Store(self.random.u8(..stores().count() as u8));
        let files = self.listing(store, "files");
        let Some(path) = self.random.choice(files) else { return Ok(()) };
        let file = File::options().read(true).write(true).open(&path)?;
        let (at, mut byte) = (self.random.u64(..file.metadata()?.len().max(1)), [0]);
        match self.random.u8(..4) {
            0 => fs::remove_file(path),
            1 => file.set_len(at),
            _ => file.read_exact_at(&mut byte, at).and_then(|()| file.write_all_at(&[!byte[0]], at)),
        }
    }

    fn note_ended(&mut self, scene: &Scene) {
        let ended = |(number, process): &mut (usize, Process)| {
            Some((Kind::ProcessEnded, format!("{number}: {}", process.ended()?)))
        };
        scene.report(|| "embedded readers".into(), self.processes.iter_mut().filter_map(ended));
    }

    fn lines(&self, number: usize, start: &str) -> Vec<String> {
        let log = fs::read_to_string(self.log(number)).unwrap();
        let whole = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        whole.filter_map(|line| Some(line.split_once(start)?.1.into())).collect()
    }

    fn reads(&self, number: usize) -> Vec<(Store, Read)> {
        let parse = |line: String| {
            let (numbers, is_local) = line.rsplit_once(' ').unwrap();
            let numbers: Vec<u64> = numbers.split(' ').map(|word| word.parse().unwrap()).collect();
            (Store(numbers[0] as u8), (numbers[1] as i64, numbers[2], is_local == "true"))
        };
        self.lines(number, READ).into_iter().map(parse).collect()
    }

    /// Once the cluster is at rest: each process must come to read what serves from a sound copy.
    pub fn settle(mut self, scene: &Scene, patience: Duration) -> usize {
        self.processes.iter_mut().for_each(|(_, process)| process.signal("CONT"));
        let deadline = scene.now() + patience;
        while !self.amiss(scene).is_empty() && scene.now() < deadline {
            std::thread::sleep(Duration::from_millis(200));
        }
        let (mut findings, mut switches) = (Vec::new(), 0);
        if scene.now() >= deadline {
            findings = self.amiss(scene);
        }
        self.note_ended(scene);
        for number in 0..self.started {
            findings.extend(
                self.lines(number, FOUND)
                    .into_iter()
                    .map(|words| (Kind::EmbeddedAnswer, format!("{number}: {words}"))),
            );
            for (store, read @ (version, epoch, is_local)) in self.reads(number) {
                let history = &scene.journal.lock().histories[&store];
                let is_committed =
                    history.commits.get(&epoch).map_or(history.was_removed, |it| it.version == version);
                findings.extend(
                    (!is_committed)
                        .then(|| (Kind::NotCommitted, format!("{number} read {read:?} of {store}"))),
                );
                switches += usize::from(is_local);
            }
        }
        scene.report(|| "embedded readers".into(), findings);
        switches
    }

    fn amiss(&self, scene: &Scene) -> Vec<Finding> {
        let latest: Vec<_> = self
            .processes
            .iter()
            .map(|&(number, _)| (number, BTreeMap::from_iter(self.reads(number))))
            .collect();
        let (records, mut amiss) = (scene.journal.lock().records.clone(), Vec::new());
        for store in stores() {
            let Some(plan) = records.get(&store).map(|record| &record.plan) else { continue };
            let Some(serving) = &plan.serving else { continue };
            let wanted = (serving.version.number, plan.epoch, true);
            for (number, reads) in latest.iter().filter(|(_, reads)| reads.get(&store) != Some(&wanted)) {
                amiss.push((
                    Kind::NotConverged,
                    format!("{number} reads {:?} of {store}, not {wanted:?}", reads.get(&store)),
                ));
            }
            let (suspects, versions) =
                (self.listing(store, "suspects"), self.listing(store, "manifests").len());
            if !suspects.is_empty() || versions > MOST_VERSIONS {
                amiss.push((
                    Kind::Disk,
                    format!("{store} has {versions} versions, and the suspects {suspects:?}"),
                ));
            }
        }
        amiss
    }
}
