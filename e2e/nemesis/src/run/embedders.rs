//! Embedded readers that share their folders, and the faults that befall them and their files.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::actor::Actor;
use super::volumes::{self, Mount};
use crate::data::Store;
use crate::findings::Kind;
use crate::harness::Process;
use crate::readers::embedded::{self, FORKING_PY};
use crate::scene::Scene;

const MOST_PAUSE_MS: u64 = 1000;
const FLIPPING: Duration = Duration::from_millis(300);

pub enum Program {
    /// The `nemesis` program.
    Rust(PathBuf),
    /// An interpreter. Its readers fork.
    Python(PathBuf),
}

#[derive(Clone, Copy, Debug)]
pub enum Damage {
    Deleted,
    Emptied,
    /// This and the next befall all folders, until they are healed.
    Unwritable,
    Full,
}

/// The processes of one program. Each has folders of its own, since the wheel may be of another release.
pub struct Embedders {
    /// Each with its number among all that were started. First, so that they end before their mount goes.
    processes: Vec<(usize, Process)>,
    pub started: usize,
    pub program: Program,
    pub name: &'static str,
    pub stores: Vec<Store>,
    pub scene: Arc<Scene>,
    pub mount: Option<Mount>,
    /// Has the logs, and `folders`.
    root: PathBuf,
    lasting: Option<Damage>,
    random: Rng,
}

impl Embedders {
    pub fn start(program: Program, actor: &Actor, tmpfs: bool, random: Rng) -> Self {
        let (name, count, stores) = match program {
            Program::Rust(_) => ("embedded", 3, embedded::stores().collect()),
            Program::Python(_) => ("forking", 2, embedded::stores().skip(1).take(4).collect()),
        };
        let (root, scene) = (actor.cluster.folder().join(name), actor.scene.clone());
        fs::create_dir_all(root.join("folders")).unwrap();
        let (mount, processes) = (tmpfs.then(|| Mount::new(root.join("folders"))), Vec::new());
        let mut all =
            Self { processes, started: 0, program, name, stores, scene, mount, root, lasting: None, random };
        (0..count).for_each(|_| all.add());
        all
    }

    fn add(&mut self) {
        let (addresses, folders, log) =
            (self.scene.addresses(), self.root.join("folders"), self.log(self.started));
        let folders = folders.to_str().unwrap();
        let mut process = match &self.program {
            Program::Rust(nemesis) => Process::start(nemesis, &["--embed", &addresses, folders], &log),
            Program::Python(python) => {
                let stores = embedded::describe(&self.stores);
                Process::start(
                    python,
                    &["-I", "-B", "-u", "-c", FORKING_PY, &addresses, folders, &stores],
                    &log,
                )
            }
        };
        if matches!(self.lasting, Some(Damage::Unwritable)) {
            process.set_writable(false);
        }
        self.processes.push((self.started, process));
        self.started += 1;
    }

    pub fn log(&self, number: usize) -> PathBuf {
        self.root.join(format!("{number}.log"))
    }

    pub fn folder(&self, store: Store) -> PathBuf {
        self.root.join(format!("folders/{store}"))
    }

    /// The numbers of the processes that run.
    pub fn running(&self) -> impl Iterator<Item = usize> {
        self.processes.iter().map(|(number, _)| *number)
    }

    /// Waits a little, and brings about one fault or ends one.
    pub fn harm(&mut self) {
        std::thread::sleep(Duration::from_millis(self.random.u64(..MOST_PAUSE_MS)));
        self.watch();
        let chosen = self.random.usize(..self.processes.len());
        let store = *self.random.choice(&self.stores).unwrap();
        let folder = self.folder(store);
        match self.random.u8(..20) {
            0..3 => self.restart_one(),
            3..5 => self.processes[chosen].1.signal("STOP"),
            5..10 => self.processes[chosen].1.signal("CONT"),
            10..13 => {
                let file = self.random.choice(volumes::entries(&folder.join("files")));
                // It fails if the file has just gone.
                _ = file.map(|file| volumes::damage(&file, &mut self.random));
            }
            13..15 => {
                let mut files = volumes::files(&folder);
                files.retain(|path, _| path.starts_with("files"));
                volumes::flip(&folder, &files, FLIPPING, &mut self.random);
            }
            15..17 => _ = self.damage(&[store]),
            _ => self.heal(),
        }
    }

    pub fn restart_one(&mut self) {
        self.processes.remove(self.random.usize(..self.processes.len()));
        self.add();
    }

    /// Chooses a damage for these stores' folders, in place of one that lasts.
    pub fn damage(&mut self, stores: &[Store]) -> Damage {
        self.mend();
        let kinds = [Damage::Deleted, Damage::Emptied, Damage::Unwritable, Damage::Full];
        let damage = match kinds[self.random.usize(..kinds.len())] {
            Damage::Full if self.mount.is_none() => Damage::Unwritable,
            damage => damage,
        };
        let folders = stores.iter().map(|&store| self.folder(store));
        // As with `rm -r`, what a process writes meanwhile may stay.
        let delete = |path: PathBuf| _ = fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path));
        match damage {
            Damage::Deleted => folders.for_each(delete),
            Damage::Emptied => folders.flat_map(|folder| volumes::entries(&folder)).for_each(delete),
            Damage::Unwritable | Damage::Full => self.lasting = Some(damage),
        }
        if matches!(damage, Damage::Unwritable) {
            self.processes.iter_mut().for_each(|(_, process)| process.set_writable(false));
        }
        self.watch();
        damage
    }

    fn mend(&mut self) {
        match self.lasting.take() {
            Some(Damage::Full) => self.mount.iter().for_each(Mount::free),
            Some(_) => self.processes.iter_mut().for_each(|(_, process)| process.set_writable(true)),
            None => {}
        }
    }

    pub fn freeze(&mut self) {
        self.processes.iter_mut().for_each(|(_, process)| process.signal("STOP"));
    }

    /// Ends every fault that lasts. What was deleted or changed is for the copies to repair.
    pub fn heal(&mut self) {
        self.mend();
        self.processes.iter_mut().for_each(|(_, process)| process.signal("CONT"));
    }

    /// Keeps a full disk full, and replaces the processes that have ended by themselves.
    pub fn watch(&mut self) {
        self.mount.iter().filter(|_| matches!(self.lasting, Some(Damage::Full))).for_each(Mount::fill);
        let ended = Vec::from_iter(self.processes.extract_if(.., |(_, process)| process.ended().is_some()));
        for (number, mut process) in ended {
            let finding = process.ended().map(|status| (Kind::ProcessEnded, status.to_string()));
            self.scene.report(|| format!("{} reader {number}", self.name), finding);
            self.add();
        }
    }
}
