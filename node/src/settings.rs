//! The files that configure a running node.
//!
//! Contents are compared, since the kubelet replaces a mounted file by switching a link.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use lockstep_control::{Config, Credentials, read_text, trunk};
use lockstep_rollout::NodeId;
use lockstep_shelf::Limits;
use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio::sync::watch;
use tonic::Status;

use crate::callers::{Caller, Callers};
use crate::naming::Naming;
use crate::tokens::{Token, Tokens};

/// What is fixed at a node's start.
#[derive(Clone, Debug)]
pub struct Options {
    pub ordinal: NodeId,
    /// The node's volume.
    pub data: PathBuf,
    pub listen: IpAddr,
    /// The gRPC port.
    pub port: u16,
    /// Where peers and clients reach this node, if not at `listen`.
    pub advertise: Option<IpAddr>,
    /// Holds the files of [`Credentials`].
    pub credentials: PathBuf,
    /// `HOST:PORT` of a peer's control port, with `{}` for its ordinal. Used when its address is stale.
    pub peer_pattern: Option<String>,
    /// A JSON file with a [`Config`].
    pub config: Option<PathBuf>,
    /// Fetch from anywhere, with the credentials of the environment.
    pub any_source: bool,
}

pub struct Settings {
    config: ArcSwap<Config>,
    naming: watch::Sender<Arc<Naming>>,
    pub control_tls: Tls,
    pub client_tls: Tls,
    tokens: ArcSwapOption<Tokens>,
    pub callers: Callers,
    /// What the last reload found wrong.
    pub faults: ArcSwap<Vec<String>>,
    config_file: Option<PathBuf>,
    credentials_folder: PathBuf,
}

impl Settings {
    pub fn load(options: &Options) -> io::Result<(Self, Credentials)> {
        let settings = Self {
            config: ArcSwap::default(),
            naming: watch::Sender::default(),
            control_tls: Tls::default(),
            client_tls: Tls::default(),
            tokens: ArcSwapOption::empty(),
            callers: Callers::new(tokio::runtime::Handle::current().metrics().num_workers()),
            faults: ArcSwap::default(),
            config_file: options.config.clone(),
            credentials_folder: options.credentials.clone(),
        };
        settings.reload_config()?;
        settings.reload_client_tls()?;
        settings.reload_tokens()?;
        let credentials = settings.reload_credentials()?;
        Ok((settings, credentials))
    }

    #[inline]
    pub fn config(&self) -> Guard<Arc<Config>> {
        self.config.load()
    }

    /// What Redis keys mean now, and each change of that.
    pub fn naming(&self) -> watch::Receiver<Arc<Naming>> {
        self.naming.subscribe()
    }

    pub fn shelf_limits(&self) -> Limits {
        let Config { fetch_bytes_per_second, scrub_bytes_per_second, max_disk_bytes, max_files, .. } =
            **self.config();
        Limits { fetch_bytes_per_second, scrub_bytes_per_second, max_disk_bytes, max_files }
    }

    /// Checks the token if the cluster asks for one, and that it may read `store` if one is named.
    #[inline]
    pub fn authorize(&self, token: Option<Token>, store: Option<&str>) -> Result<(), Status> {
        self.tokens.load().as_ref().map_or(Ok(()), |tokens| tokens.identify(token, store).1)
    }

    /// The same, but a token for one table is also let in to what concerns the whole of its store.
    pub fn authorize_in_part(&self, token: Option<Token>, store: &str) -> Result<(), Status> {
        let Some(tokens) = &*self.tokens.load() else { return Ok(()) };
        if tokens.reaches(token, store) { Ok(()) } else { tokens.identify(token, Some(store)).1 }
    }

    /// As [`Self::authorize`], with the token's reader if it has one.
    #[inline]
    pub fn identify(
        &self,
        token: Option<Token>,
        store: Option<&str>,
    ) -> (Option<Arc<Caller>>, Result<(), Status>) {
        self.tokens.load().as_ref().map_or((None, Ok(())), |tokens| {
            let (caller, allowed) = tokens.identify(token, store);
            (caller.cloned(), allowed)
        })
    }

    /// Gives what is wrong. Each file that is not valid leaves its own earlier settings in force.
    pub fn reload(&self, use_credentials: impl FnOnce(Credentials)) -> Vec<String> {
        let outcomes = [
            self.reload_config(),
            self.reload_client_tls(),
            self.reload_tokens(),
            self.reload_credentials().map(use_credentials),
        ];
        let faults = self.tokens.load().as_ref().map(|tokens| tokens.faults.clone());
        let errors = outcomes.into_iter().filter_map(|outcome| Some(outcome.err()?.to_string()));
        errors.chain(faults.unwrap_or_default()).collect()
    }

    fn reload_config(&self) -> io::Result<()> {
        let Some(path) = &self.config_file else { return Ok(()) };
        let config: Config = serde_json::from_str(&read_text(path)?).map_err(|error| invalid(path, error))?;
        if config != **self.config() {
            let naming = Arc::new(Naming::of(&config));
            self.naming.send_if_modified(|known| std::mem::replace(known, naming) != *known);
            self.config.store(Arc::new(config));
        }
        Ok(())
    }

    fn reload_credentials(&self) -> io::Result<Credentials> {
        let credentials = Credentials::read(&self.credentials_folder)?;
        self.control_tls
            .set(credentials.clone(), true)
            .map_err(|error| invalid(&self.credentials_folder, error))?;
        Ok(credentials)
    }

    fn reload_client_tls(&self) -> io::Result<()> {
        let Some(folder) = &self.config().tls_folder else {
            self.client_tls.0.lock().take();
            return Ok(());
        };
        let (certificate, key) = (read_text(&folder.join("tls.crt"))?, read_text(&folder.join("tls.key"))?);
        let credentials = Credentials { authorities: String::new(), certificate, key };
        self.client_tls.set(credentials, false).map_err(|error| invalid(folder, error))
    }

    /// A folder that cannot be read lets nobody new in: the earlier tokens stay, or else there are none.
    fn reload_tokens(&self) -> io::Result<()> {
        let config = self.config();
        let tokens =
            config.tokens_folder.as_deref().map(|folder| Tokens::read(folder, &self.callers)).transpose();
        self.callers.set_limits(&config.max_keys_per_second);
        if tokens.is_err() && self.tokens.load().is_none() {
            self.tokens.store(Some(Arc::default()));
        }
        tokens.map(|tokens| self.tokens.store(tokens.map(Arc::new)))
    }
}

fn invalid(path: &Path, error: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{} is not valid: {error}", path.display()))
}

/// A server's TLS settings, with the files that they were made from.
#[derive(Default)]
pub struct Tls(Mutex<Option<(Credentials, Arc<ServerConfig>)>>);

impl Tls {
    pub fn get(&self) -> Option<Arc<ServerConfig>> {
        self.0.lock().as_ref().map(|(_, config)| config.clone())
    }

    /// When the certificate ends, in seconds since 1970.
    pub fn expiry_seconds(&self) -> Option<u64> {
        self.0.lock().as_ref()?.0.expiry_seconds()
    }

    fn set(&self, credentials: Credentials, mutual: bool) -> Result<(), Box<dyn std::error::Error>> {
        if self.0.lock().as_ref().is_some_and(|(current, _)| *current == credentials) {
            return Ok(());
        }
        let mut config = credentials.server_config(mutual)?;
        let protocols: [&[u8]; 2] = if mutual { [trunk::PROTOCOL, b"h2"] } else { [b"h2", b"http/1.1"] };
        config.alpn_protocols = protocols.map(Vec::from).into();
        *self.0.lock() = Some((credentials, Arc::new(config)));
        Ok(())
    }
}
