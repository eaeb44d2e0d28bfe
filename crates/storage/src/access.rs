//! Credentials and endpoints, under the names that each cloud's own tools use.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fmt, fs, io};

use object_store::aws::AmazonS3ConfigKey;
use object_store::azure::AzureConfigKey;
use object_store::gcp::GoogleConfigKey;

use crate::Location;
use crate::secret::below_secret;
use crate::variables::{Variables, is_our_own, overlay};

const PREFIXES: [&str; 6] =
    ["AWS_", "GOOGLE_", "AZURE_", "IDENTITY_ENDPOINT", "LOCKSTEP_CATALOG_", "LOCKSTEP_STORAGE_"];
const OWN_SETTINGS: [&str; 5] = ["AUTHORIZATION", "CA_BUNDLE", "IDENTITY", "RETRIES", "TIMEOUT_SECONDS"];
const CATALOG_SETTINGS: [&str; 4] = ["CREDENTIAL", "OAUTH2_SERVER_URI", "SCOPE", "TOKEN"];
const SECRET_WORDS: [&str; 5] = ["KEY", "SECRET", "TOKEN", "AUTHORIZATION", "CATALOG_CREDENTIAL"];
/// Shorter values would match ordinary words of a message.
const MIN_SECRET_BYTES: usize = 6;
const MAX_MESSAGE_CHARS: usize = 600;
const MAX_SHOWN_KEYS: usize = 10;

/// How to get into a store. Without credentials among the variables, clients use the workload's identity.
///
/// Compare a fresh one with the last to learn whether credentials were rotated.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Access {
    variables: Variables,
    pub(crate) endpoint: Option<String>,
}

impl Access {
    /// The process's environment, which is also where Kubernetes announces a workload identity.
    pub fn from_env() -> Self {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        Self::default().with_variables(std::env::vars_os().filter_map(text))
    }

    /// Adds variables such as `AWS_ACCESS_KEY_ID`, over those that are there. Unrelated names are dropped.
    /// Credentials among them replace all others for their cloud.
    pub fn with_variables<N: Into<String>, V: AsRef<str>>(
        mut self,
        variables: impl IntoIterator<Item = (N, V)>,
    ) -> Self {
        self.variables = overlay(self.variables, relevant(variables));
        self
    }

    /// Adds variables that a user gave for this purpose alone, in either case. One that would be dropped is an error,
    /// since other credentials would take its place.
    pub fn with_options(self, options: &BTreeMap<String, String>) -> Result<Self, String> {
        if let Some(name) = options.keys().find(|name| !is_known(&name.to_ascii_uppercase())) {
            return Err(format!(
                "storage_options has no {name:?}; it takes the names of the clouds' variables, such as \
                 AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL"
            ));
        }
        Ok(self.with_variables(options.iter().map(|(name, value)| (name.to_ascii_uppercase(), value))))
    }

    /// Adds the variables of a mounted Secret, one file each, for reading `location`. It is an error if they give
    /// no credentials for that, so that no other identity takes their place. An optional Secret that does not
    /// exist is an empty folder.
    pub fn with_secret_folder(mut self, folder: &Path, location: &Location) -> io::Result<Self> {
        // The kubelet switches this link to rotate all files at once.
        let folder = folder.join("..data").canonicalize().unwrap_or_else(|_| folder.to_owned());
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        let mut keys = fs::read_dir(&folder)?.map(name).collect::<io::Result<Vec<_>>>()?;
        if keys.is_empty() {
            return Err(io::Error::new(io::ErrorKind::NotFound, "it does not exist, or is empty"));
        }
        keys.sort();
        let read = |key: &String| Ok((key.clone(), fs::read_to_string(folder.join(key))?));
        let secret = keys.iter().filter(|key| is_relevant(key)).map(read).collect::<io::Result<Vec<_>>>()?;
        let secret = relevant(secret);
        let below = below_secret(location.service, self.variables, &secret).map_err(|lack| {
            let more = if keys.len() > MAX_SHOWN_KEYS { ", …" } else { "" };
            keys.truncate(MAX_SHOWN_KEYS);
            io::Error::other(format!("{lack}. Its keys are {}{more}", keys.join(", ")))
        })?;
        self.variables = overlay(below, secret);
        Ok(self)
    }

    /// Sets the server of an S3, GCS or Azure URL, over any variable that names one. `http://` is allowed.
    pub fn with_endpoint(mut self, endpoint: Option<impl Into<String>>) -> Self {
        self.endpoint = endpoint.map(Into::into).filter(|endpoint| !endpoint.is_empty());
        self
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str)
    }

    /// The variables that start with `prefix` and that a client knows as settings of type `K`.
    pub(crate) fn settings<K: std::str::FromStr>(&self, prefix: &str) -> impl Iterator<Item = (K, &String)> {
        let variables = self.variables.iter().filter(move |(name, _)| name.starts_with(prefix));
        variables.filter_map(|(name, value)| Some((name.to_ascii_lowercase().parse().ok()?, value)))
    }

    /// An error with its causes on one line that is safe to show: servers echo keys and signed URLs.
    pub fn describe(&self, error: &dyn std::error::Error) -> String {
        let mut message = error.to_string();
        for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
            if !message.contains(&cause) {
                message = format!("{message}: {cause}");
            }
        }
        self.tidy(message)
    }

    pub(crate) fn tidy(&self, mut message: String) -> String {
        if let Some(start) = message.find("<?xml").or_else(|| message.find("<Error")) {
            let element = |name| message.split_once(&format!("<{name}>"))?.1.split(['<', '\n']).next();
            let summary: Vec<&str> = ["Code", "Message"].into_iter().filter_map(element).collect();
            message = format!("{}{}", &message[..start], summary.join(": "));
        }
        for (name, value) in &self.variables {
            let is_secret = SECRET_WORDS.iter().any(|word| name.contains(word)) && !name.ends_with("_FILE");
            if is_secret && value.len() >= MIN_SECRET_BYTES {
                message = message.replace(value, "***");
            }
        }
        let words: Vec<String> = message.split_whitespace().map(crate::redact).collect();
        words.join(" ").chars().take(MAX_MESSAGE_CHARS).collect()
    }
}

/// Trimmed, because a Secret made with `echo` ends in a line break.
fn relevant<N: Into<String>, V: AsRef<str>>(variables: impl IntoIterator<Item = (N, V)>) -> Variables {
    variables
        .into_iter()
        .map(|(name, value)| (name.into(), value.as_ref().trim().to_owned()))
        .filter(|(name, value)| is_relevant(name) && !value.is_empty())
        .collect()
}

fn is_relevant(name: &str) -> bool {
    PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

fn is_known(name: &str) -> bool {
    let key = name.to_ascii_lowercase();
    let is_setting = match name.split('_').next() {
        Some("AWS") => key.parse::<AmazonS3ConfigKey>().is_ok(),
        Some("GOOGLE") => key.parse::<GoogleConfigKey>().is_ok(),
        Some("AZURE") => key.parse::<AzureConfigKey>().is_ok(),
        _ if let Some(setting) = name.strip_prefix("LOCKSTEP_CATALOG_") => {
            CATALOG_SETTINGS.contains(&setting)
        }
        _ => name.strip_prefix("LOCKSTEP_STORAGE_").is_some_and(|it| OWN_SETTINGS.contains(&it)),
    };
    is_setting || is_our_own(name)
}

impl fmt::Debug for Access {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Access").field("variables", &self.variables.keys()).finish_non_exhaustive()
    }
}
