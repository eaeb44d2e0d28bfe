//! What the nemesis does to a node's volume or a copy's folder behind its back.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use fastrand::Rng;
use lockstep_rollout::Instruction;

const BALLAST: &str = "ballast";
const FLIPS_OF_ONE_BYTE: usize = 1_000;

/// A small file system for one volume, so that it can really fill up. Unmounted when dropped.
pub struct Mount(PathBuf);

impl Mount {
    pub fn new(volume: PathBuf) -> Self {
        fs::create_dir_all(&volume).unwrap();
        let status =
            Command::new("mount").args(["-t", "tmpfs", "-o", "size=32m", "tmpfs"]).arg(&volume).status();
        assert!(status.unwrap().success(), "cannot mount a tmpfs; run as root, or leave out --tmpfs");
        Self(volume)
    }

    /// Copies the volume to `VOLUME.kept`, since its contents go with the mount.
    pub fn keep(&self) {
        Command::new("cp").arg("-a").arg(&self.0).arg(self.0.with_extension("kept")).status().unwrap();
    }

    /// Call it again to take what has been freed since.
    pub fn fill(&self) {
        let ballast = File::options().create(true).append(true).open(self.0.join(BALLAST));
        let filled = ballast.and_then(|mut file| io::copy(&mut io::repeat(1), &mut file));
        assert_eq!(filled.unwrap_err().kind(), ErrorKind::StorageFull);
    }

    pub fn free(&self) {
        // A wipe may have taken it.
        fs::remove_file(self.0.join(BALLAST)).ok();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.0).status().ok();
    }
}

/// Whether a node has started on it. None can start on an empty volume that it cannot write.
pub fn is_in_use(volume: &Path) -> bool {
    volume.join("stores").is_dir()
}

/// The epoch of each store that the volume has a plan for.
pub fn epochs(volume: &Path) -> BTreeMap<String, u64> {
    let entries = fs::read_dir(volume.join("stores")).into_iter().flatten().flatten();
    let plans = entries.filter_map(|entry| serde_json::from_slice(&fs::read(entry.path()).ok()?).ok());
    plans.map(|one: Instruction| (one.store, one.plan.epoch)).collect()
}

/// The sizes of the whole and the partial files, by their paths on the volume.
pub fn files(volume: &Path) -> BTreeMap<String, u64> {
    let area = |area| {
        let entries = fs::read_dir(volume.join(area)).into_iter().flatten().flatten();
        entries.filter_map(move |entry| {
            Some((format!("{area}/{}", entry.file_name().display()), entry.metadata().ok()?.len()))
        })
    };
    area("files").chain(area("partial")).collect()
}

/// Cuts files to nothing or to a random length.
pub fn cut(volume: &Path, count: usize, random: &mut Rng) {
    let whole = files(volume).into_iter().filter(|(path, size)| path.starts_with("files") && *size > 0);
    for (path, size) in random.choose_multiple(whole, count) {
        let length = if random.bool() { 0 } else { random.u64(..size) };
        match File::options().write(true).open(volume.join(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            file => file.unwrap().set_len(length).unwrap(),
        }
    }
}

/// Keeps changing and restoring bytes of these files, which are given as by [`files`]. It never pauses, since
/// the time between a checksum and a copy is microseconds.
pub fn flip(volume: &Path, files: &BTreeMap<String, u64>, length: Duration, random: &mut Rng) {
    let (started, total_bytes) = (Instant::now(), files.values().sum::<u64>());
    while total_bytes > 0 && started.elapsed() < length {
        let mut at = random.u64(..total_bytes);
        for (path, &size) in files {
            if at < size {
                // It fails if the file has gone or was cut.
                _ = flip_byte(&volume.join(path), at, 1 << random.u8(..8));
                break;
            }
            at -= size;
        }
    }
}

/// Opens the file anew, since a repair replaces it.
fn flip_byte(path: &Path, at: u64, mask: u8) -> io::Result<()> {
    let (file, mut byte) = (File::options().read(true).write(true).open(path)?, [0]);
    file.read_exact_at(&mut byte, at)?;
    (0..FLIPS_OF_ONE_BYTE).try_for_each(|_| {
        file.write_all_at(&[byte[0] ^ mask], at)?;
        file.write_all_at(&byte, at)
    })
}

/// Deletes a file, cuts it short, or changes one of its bytes for good.
pub fn damage(path: &Path, random: &mut Rng) -> io::Result<()> {
    let file = File::options().read(true).write(true).open(path)?;
    let (at, mut byte) = (random.u64(..file.metadata()?.len().max(1)), [0]);
    match random.u8(..4) {
        0 => fs::remove_file(path),
        1 => file.set_len(at),
        _ => file.read_exact_at(&mut byte, at).and_then(|()| file.write_all_at(&[!byte[0]], at)),
    }
}

/// What a folder holds; nothing if it is gone.
pub fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}
