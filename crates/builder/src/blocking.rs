//! Object storage for threads that block.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::sync::{Mutex, PoisonError, mpsc};

use bytes::{Buf, Bytes};
use lockstep_format::{FileKind, Manifest};
use lockstep_storage::Folder;
use memmap2::Mmap;
use tokio::runtime::Runtime;

use crate::Error;

const RANGE_BYTES: u64 = 4 << 20;

/// The builder's own, so that it never waits on a runtime whose thread it blocks.
fn runtime() -> &'static Runtime {
    // With the process that has its threads. A forked child must neither use nor drop it.
    static CURRENT: Mutex<Option<(u32, &Runtime)>> = Mutex::new(None);
    let (mut current, process) = (CURRENT.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    current.take_if(|(owner, _)| *owner != process);
    let start = || {
        let runtime = tokio::runtime::Builder::new_multi_thread().thread_name("storage").enable_all().build();
        (process, &*Box::leak(Box::new(runtime.expect("the system allows new threads"))))
    };
    current.get_or_insert_with(start).1
}

struct Pending<T>(mpsc::Receiver<T>);

impl<T: Send + 'static> Pending<T> {
    fn start(work: impl Future<Output = T> + Send + 'static) -> Self {
        let (sender, receiver) = mpsc::channel();
        runtime().spawn(async move { sender.send(work.await).is_ok() });
        Self(receiver)
    }

    fn wait(self) -> T {
        self.0.recv().expect("a storage task does not panic")
    }
}

/// Runs one call on a folder, and waits for it.
pub(crate) fn call<T: Send + 'static, F>(folder: &Folder, call: impl FnOnce(Folder) -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, lockstep_storage::Error>> + Send + 'static,
{
    Ok(Pending::start(call(folder.clone())).wait()?)
}

pub(crate) fn read_manifest(folder: &Folder) -> Result<Manifest, Error> {
    call(folder, |folder| async move { folder.read_manifest().await })
}

/// Reads a file from start to end.
pub(crate) fn open(folder: &Folder, name: &str) -> Result<Box<dyn Read + Send>, Error> {
    if let Some(file) = open_local(folder, name)? {
        return Ok(Box::new(file));
    }
    let name = name.to_owned();
    let size = call(folder, |folder| {
        let name = name.clone();
        async move { folder.size(&name).await }
    })?;
    Ok(Box::new(Download {
        folder: folder.clone(),
        name,
        size,
        offset: 0,
        current: Bytes::new(),
        next: None,
    }))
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
    next: Option<Pending<Result<Bytes, lockstep_storage::Error>>>,
}

impl Download {
    fn request(&self) -> Option<Pending<Result<Bytes, lockstep_storage::Error>>> {
        let range = self.offset..self.size.min(self.offset + RANGE_BYTES);
        let (folder, name) = (self.folder.clone(), self.name.clone());
        (!range.is_empty()).then(|| Pending::start(async move { folder.read_range(&name, range).await }))
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty()
            && let Some(pending) = self.next.take().or_else(|| self.request())
        {
            self.current = pending.wait().map_err(io::Error::other)?;
            if self.current.is_empty() {
                return Err(io::Error::other("it shrank while it was read"));
            }
            self.offset += self.current.len() as u64;
            self.next = self.request();
        }
        (&mut self.current).reader().read(buffer)
    }
}
