//! What every process does for its copy: map the version that the record names, and become the keeper if there is none.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use lockstep_client::{Error, ErrorKind, Store, internal};
use lockstep_proto::v1;
use lockstep_shelf::Volume;
use lockstep_shelf::threads::{BACKGROUND, PROMPT};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::Options;
use crate::edition::{Edition, Files};
use crate::folder::{Folder, POLL};
use crate::keeper::{self, Resignation};
use crate::record::{Bulletin, News};

/// Long enough for another process to take the keeper's place.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

pub struct Follower {
    pub folder: Folder,
    pub options: Options,
    pub store: Store,
    /// Absent until the folder has a version of this cluster's.
    pub current: ArcSwapOption<Edition>,
    /// The latest epoch that was read from the cluster. An older copy must not answer after that.
    pub floor: AtomicU64,
    pub bulletin: ArcSwap<Bulletin>,
    /// This process's own.
    pub trouble: ArcSwapOption<String>,
    /// The cluster has told this process that the folder is its own, or nobody's yet.
    pub is_vouched_for: AtomicBool,
    is_foreign: AtomicBool,
    written: Notify,
}

impl Follower {
    pub fn new(folder: Folder, options: Options, store: Store, floor: u64) -> Self {
        Self {
            folder,
            options,
            store,
            current: ArcSwapOption::empty(),
            floor: floor.into(),
            bulletin: ArcSwap::default(),
            trouble: ArcSwapOption::empty(),
            is_vouched_for: false.into(),
            is_foreign: false.into(),
            written: Notify::new(),
        }
    }

    pub fn refusal(&self) -> Option<Error> {
        let message = || {
            let path = self.folder.0.display();
            format!(
                "{path} holds a copy from another cluster, or from one that was created again; delete it, or choose another folder"
            )
        };
        self.is_foreign.load(Relaxed).then(|| internal::error(ErrorKind::Invalid, message()))
    }

    /// Waits for the disk. Calls must not overlap.
    pub fn look(&self) {
        let (record, bulletin) = (self.folder.record(), self.folder.bulletin());
        // Another address may well be another cluster, until that says otherwise.
        let is_trusted = |addresses: &str| {
            self.is_vouched_for.load(Relaxed) || addresses == internal::addresses(&self.store)
        };
        let before = self.current.load_full();
        let mut after = before.clone();
        if let Some(record) = record.filter(|it| {
            is_trusted(&it.addresses) && before.as_ref().is_none_or(|own| own.origin.epoch <= it.epoch)
        }) {
            let mapped = before.as_ref().filter(|own| own.origin.digest == record.digest);
            let files = match mapped.filter(|own| own.files.repair == record.repair) {
                Some(own) => Ok(own.files.clone()),
                None => {
                    Files::open(&self.folder, &record.digest, record.repair).map(Arc::new).inspect(|files| {
                        let files = files.clone();
                        drop(BACKGROUND.run(move || {
                            files.visit.warm();
                            Ok(())
                        }));
                    })
                }
            };
            let origin = v1::Origin {
                version: record.version,
                digest: record.digest,
                epoch: record.epoch,
                ..Default::default()
            };
            after = files
                .ok()
                .map(|files| Arc::new(Edition { origin: internal::origin(origin), files }))
                .or(after);
        }
        for (digest, at_ms) in &bulletin.confirmed_ms {
            after
                .iter()
                .filter(|own| own.origin.digest == *digest)
                .for_each(|own| _ = own.files.confirmed_ms.fetch_max(*at_ms, Relaxed));
        }
        self.bulletin.store(bulletin.into());
        let after = after.filter(|_| !self.is_foreign.load(Relaxed));
        let identity = |edition: &Option<Arc<Edition>>| {
            edition.as_ref().map(|it| (it.origin.epoch, Arc::as_ptr(&it.files)))
        };
        if identity(&after) != identity(&before) {
            self.current.store(after);
        }
    }

    /// Never ends.
    pub async fn run(self: Arc<Self>) {
        let watch = async {
            loop {
                let _ = timeout(POLL, self.written.notified()).await;
                let this = self.clone();
                let _ = PROMPT
                    .run(move || {
                        this.look();
                        Ok(())
                    })
                    .await;
            }
        };
        let keep = async {
            let is_own = self.is_own_folder().await;
            self.is_vouched_for.store(is_own, Relaxed);
            while is_own && self.take_a_turn().await != Some(Resignation::OtherCluster) {}
            self.is_foreign.store(true, Relaxed);
            self.written.notify_one();
        };
        tokio::join!(watch, keep);
    }

    /// Asks until the cluster answers.
    async fn is_own_folder(&self) -> bool {
        for attempt in 0_usize.. {
            match internal::wait_for_versions(&self.store, 0, attempt).await {
                Ok(answer) => {
                    self.trouble.store(None);
                    return !News::from(answer).is_of_other_cluster(self.folder.record().as_ref());
                }
                Err(error) => self.trouble.store(Some(error.to_string().into())),
            }
            sleep(keeper::backoff(attempt)).await;
        }
        false
    }

    /// `None` if another process is the keeper, or this one cannot be.
    async fn take_a_turn(&self) -> Option<Resignation> {
        let root = self.folder.0.clone();
        let volume = PROMPT.run(move || Volume::try_open_shared(&root)).await;
        self.trouble.store(
            volume
                .as_ref()
                .err()
                .map(|error| format!("cannot keep {}: {error}", self.folder.0.display()).into()),
        );
        let Ok(Some(volume)) = volume else {
            sleep(POLL).await;
            return None;
        };
        let resignation =
            keeper::keep(&self.store, &self.folder, volume.into(), self.options.max_bytes, &self.written)
                .await;
        if resignation != Resignation::OtherCluster {
            sleep(PAUSE_AFTER_FAILURE).await;
        }
        Some(resignation)
    }
}
