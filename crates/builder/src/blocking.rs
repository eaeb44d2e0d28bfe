//! Object storage for threads that block.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::sync::OnceLock;

use bytes::{Buf, Bytes};
use lockstep_format::{FileKind, Manifest};
use lockstep_storage::Folder;
use memmap2::Mmap;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::Error;

pub(crate) const RANGE_BYTES: u64 = 4 << 20;

/// The builder's own, so that it never waits on a runtime whose thread it blocks.
fn runtime() -> &'static Runtime {
    /// One for each process in a line of forks. A lock that every read takes could be held as a child is forked.
    struct Link {
        process: u32,
        runtime: Runtime,
        next: OnceLock<Box<Link>>,
    }
    static FIRST: OnceLock<Box<Link>> = OnceLock::new();
    let (mut slot, process) = (&FIRST, std::process::id());
    let start = || {
        let runtime = tokio::runtime::Builder::new_multi_thread().thread_name("storage").enable_all().build();
        Box::new(Link {
            process,
            runtime: runtime.expect("the system allows new threads"),
            next: OnceLock::new(),
        })
    };
    loop {
        let link = slot.get_or_init(start);
        if link.process == process {
            return &link.runtime;
        }
        slot = &link.next;
    }
}

/// On a thread of its own, since the caller's may belong to another runtime.
pub(crate) fn wait<T: Send>(work: impl Future<Output = T> + Send) -> T {
    let waited = std::thread::scope(|scope| scope.spawn(|| runtime().block_on(work)).join());
    waited.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Reads a file from start to end.
pub(crate) fn open(folder: &Folder, name: &str) -> Result<Box<dyn Read + Send>, Error> {
    if let Some(file) = open_local(folder, name)? {
        return Ok(Box::new(file));
    }
    let size = wait(folder.size(name))?;
    let (folder, name) = (folder.clone(), name.to_owned());
    Ok(Box::new(Download { folder, name, size, offset: 0, current: Bytes::new(), next: None }))
}

pub(crate) fn open_local(folder: &Folder, name: &str) -> Result<Option<File>, Error> {
    let Some(path) = folder.location().join(name)?.local_path() else { return Ok(None) };
    File::open(&path).map(Some).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Error::file(path.display(), "it does not exist"),
        _ => Error::file(path.display(), error),
    })
}

/// Copies a stream to a temporary file that has no name, so that a killed process leaves nothing.
pub(crate) fn spool(mut stream: impl Read, url: &str, temp_dir: &Path) -> Result<File, Error> {
    let mut file = tempfile::tempfile_in(temp_dir).map_err(Error::scratch(temp_dir))?;
    let mut buffer = vec![0; 256 << 10];
    loop {
        match stream.read(&mut buffer).map_err(|error| Error::file(url, error))? {
            0 => return file.rewind().map(|()| file).map_err(Error::scratch(temp_dir)),
            read => io::Write::write_all(&mut file, &buffer[..read]).map_err(Error::scratch(temp_dir))?,
        }
    }
}

/// Maps a data or index file of a version, after downloading it if it is not local.
pub(crate) fn map(
    folder: &Folder,
    manifest: &Manifest,
    (number, kind): (u32, FileKind),
    temp_dir: &Path,
) -> Result<Mmap, Error> {
    let listed = manifest.partition(number)?.file(kind);
    let listed = listed.ok_or_else(|| Error::file(folder.location(), format!("it has no {kind} files")))?;
    let name = listed.name(number, kind);
    let url = folder.url_of(&name);
    let file = match open_local(folder, &name)? {
        Some(file) => file,
        None => spool(open(folder, &name)?, &url, temp_dir)?,
    };
    #[allow(unsafe_code)]
    // SAFETY: the file is private to this process, or part of a finished version, which nothing changes.
    let mapped = unsafe { Mmap::map(&file) }.map_err(|error| Error::file(&url, error))?;
    if mapped.len() as u64 != listed.size {
        return Err(Error::file(url, format!("its size should be {} but is {}", listed.size, mapped.len())));
    }
    Ok(mapped)
}

/// Asks for each range while the one before it is read, so a slow reader keeps no connection waiting.
struct Download {
    folder: Folder,
    name: String,
    size: u64,
    offset: u64,
    current: Bytes,
    next: Option<JoinHandle<Result<Bytes, lockstep_storage::Error>>>,
}

impl Download {
    fn request(&self) -> Option<JoinHandle<Result<Bytes, lockstep_storage::Error>>> {
        let range = self.offset..self.size.min(self.offset + RANGE_BYTES);
        let (folder, name) = (self.folder.clone(), self.name.clone());
        (!range.is_empty()).then(|| runtime().spawn(async move { folder.read_range(&name, range).await }))
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty()
            && let Some(pending) = self.next.take().or_else(|| self.request())
        {
            self.current = wait(pending)?.map_err(io::Error::other)?;
            if self.current.is_empty() {
                return Err(io::Error::other("it shrank while it was read"));
            }
            self.offset += self.current.len() as u64;
            self.next = self.request();
        }
        (&mut self.current).reader().read(buffer)
    }
}
