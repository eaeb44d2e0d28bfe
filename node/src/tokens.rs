//! Who a reader is, and which stores and tables it may read.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use lockstep_control::read_text;
use lockstep_format::split_name;
use sha2::{Digest, Sha256};
use tonic::Status;

use crate::callers::{Caller, Callers};

/// Tokens are compared by their hashes, so that timing tells nothing about them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Token([u8; 32]);

impl Token {
    pub fn new(secret: &[u8]) -> Self {
        Self(Sha256::digest(secret).into())
    }

    /// From the value of an `Authorization` header.
    pub fn from_header(value: Option<&[u8]>) -> Option<Self> {
        let (scheme, secret) = value?.split_at_checked("bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"bearer ").then(|| Self::new(secret.trim_ascii()))
    }
}

#[derive(Default)]
pub struct Tokens {
    /// Whose each token is, and what it may read.
    readers: HashMap<Token, (Arc<Caller>, Vec<String>)>,
    /// Why files were left out. One bad file must neither stop a node nor keep a revoked token alive.
    pub faults: Vec<String>,
}

impl Tokens {
    pub fn read(folder: &Path, callers: &Callers) -> io::Result<Self> {
        let named = |error: io::Error| io::Error::other(format!("cannot read {}: {error}", folder.display()));
        let (mut tokens, mut entries) = (Self::default(), BTreeMap::new());
        for entry in fs::read_dir(folder).map_err(named)? {
            let entry = entry.map_err(named)?;
            // The kubelet keeps its own links and folders beside the files.
            if entry.file_name().as_encoded_bytes().starts_with(b"..") || !entry.path().is_file() {
                continue;
            }
            match read_entry(&entry.path()) {
                Ok(read) => _ = entries.insert(entry.file_name().to_string_lossy().into_owned(), read),
                Err(error) => tokens.faults.push(error.to_string()),
            }
        }
        let callers = callers.enroll(entries.keys().map(String::as_str).collect());
        // A token that is in several entries goes by the first of their names.
        for (name, (token, stores)) in entries {
            tokens
                .readers
                .entry(token)
                .or_insert_with(|| (callers[&name].clone(), Vec::new()))
                .1
                .extend(stores);
        }
        Ok(tokens)
    }

    /// Whether a token may read a store, or any of its tables.
    pub fn reaches(&self, token: Option<Token>, store: &str) -> bool {
        let grants = token.and_then(|token| self.readers.get(&token)).map_or(&[][..], |(_, grants)| grants);
        grants.iter().any(|grant| grant == "*" || split_name(grant).0 == store)
    }

    /// Gives the token's reader, and whether it is let in: to all of `store`, which may be a table, if one is named.
    pub fn identify(
        &self,
        token: Option<Token>,
        store: Option<&str>,
    ) -> (Option<&Arc<Caller>>, Result<(), Status>) {
        let Some((caller, stores)) = token.and_then(|token| self.readers.get(&token)) else {
            let why = if token.is_some() { "the token is not known" } else { "this cluster needs a token" };
            return (None, Err(Status::unauthenticated(why)));
        };
        let allowed = match store {
            Some(store) if !stores.iter().any(|grant| covers(grant, store)) => Err(denied(store)),
            _ => Ok(()),
        };
        (Some(caller), allowed)
    }
}

#[inline]
fn covers(grant: &str, name: &str) -> bool {
    grant == "*" || grant == name || grant == split_name(name).0
}

pub fn denied(store: &str) -> Status {
    Status::permission_denied(format!("the token may not read store {store:.80?}"))
}

fn read_entry(path: &Path) -> io::Result<(Token, Vec<String>)> {
    let text = read_text(path)?;
    let mut lines = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    let token = lines.next().map(|secret| Token::new(secret.as_bytes()));
    let stores: Vec<String> =
        lines.map(|line| line.strip_suffix("/*").filter(|&it| it != "*").unwrap_or(line).into()).collect();
    let is_name = |store: &String| !store.contains([',', ';', ' ', '\t']);
    let token = token.filter(|_| !stores.is_empty() && stores.iter().all(is_name));
    let advice = || format!("{} must hold a token, then its stores or *, one a line", path.display());
    Ok((token.ok_or_else(|| io::Error::other(advice()))?, stores))
}
