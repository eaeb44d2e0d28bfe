//! Which store or table a Redis key belongs to. The settings alone decide, so no push changes what a key means.

use tonic::Status;

use lockstep_control::Config;
use lockstep_format::split_name;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Naming {
    default_store: Option<String>,
    /// Sorted.
    prefixed_stores: Vec<String>,
}

impl Naming {
    pub fn of(config: &Config) -> Self {
        let mut prefixed_stores = config.prefixed_stores.clone();
        prefixed_stores.sort();
        Self { default_store: config.default_store.clone(), prefixed_stores }
    }

    /// The store, and the key within it. With a default store, every key is that one's, whole, unless it starts
    /// with the name of a prefixed store, or of one of its tables, and a colon.
    #[inline]
    pub fn split<'a, 'k: 'a>(&'a self, key: &'k [u8]) -> Result<(&'a str, &'k [u8]), Status> {
        let prefixed = || {
            let colon = key.iter().position(|&byte| byte == b':')?;
            let store = str::from_utf8(&key[..colon]).ok().filter(|store| self.is_prefixed(store))?;
            Some((store, &key[colon + 1..]))
        };
        match self.default_store.as_deref() {
            Some(store) if self.prefixed_stores.is_empty() => Ok((store, key)),
            Some(store) => Ok(prefixed().unwrap_or((store, key))),
            None => prefixed().ok_or_else(|| {
                Status::invalid_argument("write a key as STORE:KEY, or give the cluster a default store")
            }),
        }
    }

    /// What a client writes for a store's key. `None` if that would mean another key.
    pub fn name_of(&self, store: &str, key: &[u8]) -> Option<Vec<u8>> {
        if self.is_default(store) && self.split(key).is_ok_and(|(_, rest)| rest.len() == key.len()) {
            return Some(key.to_vec());
        }
        self.is_prefixed(store).then(|| [store.as_bytes(), b":", key].concat())
    }

    /// Whether any key means one of this store.
    pub fn reaches(&self, store: &str) -> bool {
        self.is_default(store) || self.is_prefixed(store)
    }

    /// The same, of any of its tables too.
    pub fn reaches_part_of(&self, store: &str) -> bool {
        let mut named = self.default_store.iter().chain(&self.prefixed_stores);
        self.default_store.is_none() || named.any(|name| split_name(name).0 == store)
    }

    pub fn is_default(&self, store: &str) -> bool {
        self.default_store.as_deref() == Some(store)
    }

    #[inline]
    fn is_prefixed(&self, store: &str) -> bool {
        let is_listed =
            |sought| self.prefixed_stores.binary_search_by(|name| name.as_str().cmp(sought)).is_ok();
        self.default_store.is_none() || is_listed(store) || is_listed(split_name(store).0)
    }
}
