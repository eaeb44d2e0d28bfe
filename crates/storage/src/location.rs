//! URLs, and whether one lies within another. Pure, but for resolving a relative path.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::Error;

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'?').add(b'#').add(b'"');

/// Named by the schemes of its URLs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::EnumString, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Service {
    File,
    #[strum(to_string = "s3", serialize = "s3a")]
    S3,
    #[strum(to_string = "gs")]
    Gcs,
    #[strum(to_string = "az", serialize = "azure", serialize = "abfs", serialize = "abfss")]
    Azure,
    Hdfs,
    Http,
    Https,
}

impl Service {
    /// The clouds' own tools take a bucket's paths literally, so `%20` there is three characters.
    fn is_percent_encoded(self) -> bool {
        matches!(self, Self::File | Self::Http | Self::Https)
    }
}

/// A file or folder. It holds no credentials, and shows as a URL that parses back to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Location {
    pub(crate) service: Service,
    pub(crate) authority: String,
    pub(crate) segments: Vec<String>,
}

impl Location {
    /// Takes a URL or a plain path, which may be relative to the working directory.
    pub fn parse(text: &str) -> Result<Self, Error> {
        if text.contains("://") {
            return Self::parse_absolute(text);
        }
        let path = resolve(Path::new(text)).ok();
        let path = path.as_deref().and_then(Path::to_str);
        Self::parse_absolute(path.ok_or_else(|| invalid(text, "the path is empty or cannot be resolved"))?)
    }

    /// Takes a URL or an absolute path, without `.` or `..`.
    pub fn parse_absolute(text: &str) -> Result<Self, Error> {
        let refuse = |cause| Err(invalid(text, cause));
        let Some((scheme, rest)) = text.split_once("://") else {
            let Some(path) = text.strip_prefix('/') else { return refuse("a path must be absolute") };
            let segments = split(path, false).map_err(|cause| invalid(text, cause))?;
            return Ok(Self { service: Service::File, authority: String::new(), segments });
        };
        let Ok(service) = scheme.to_ascii_lowercase().parse::<Service>() else {
            return refuse(
                "use a path, or one of s3://, gs://, az://, abfss://, hdfs://, http(s):// and file://",
            );
        };
        if rest.contains('?') || (service.is_percent_encoded() && rest.contains('#')) {
            return refuse("it has a query or fragment; give credentials in a Secret or the environment");
        }
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        // Azure writes container@account.dfs.core.windows.net.
        let has_user = authority.contains('@') && service != Service::Azure;
        let port = authority.rsplit_once(':').map(|(_, port)| port).filter(|port| !port.ends_with(']'));
        if has_user || port.is_some_and(|port| port.parse::<u16>().is_err()) {
            return refuse("it has a user or password; give credentials in a Secret or the environment");
        }
        if !authority.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]@".contains(&byte))
            || authority.starts_with('.')
        {
            return refuse("its bucket or host is not a valid name");
        }
        match (service, authority.is_empty()) {
            (Service::File, false) => return refuse("a file URL has three slashes, as in file:///data"),
            (Service::File, true) | (_, false) => {}
            (_, true) => return refuse("it names no bucket or host"),
        }
        let segments = split(path, service.is_percent_encoded()).map_err(|cause| invalid(text, cause))?;
        Ok(Self { service, authority: authority.to_owned(), segments })
    }

    /// The location of `relative` below this folder.
    pub fn join(&self, relative: &str) -> Result<Self, Error> {
        let mut joined = self.clone();
        joined.segments.extend(split(relative, false).map_err(|cause| invalid(relative, cause))?);
        Ok(joined)
    }

    /// The folder above and this one's name in it; `None` at the root.
    pub fn split_last(&self) -> Option<(Self, String)> {
        let mut parent = self.clone();
        let name = parent.segments.pop()?;
        Some((parent, name))
    }

    /// The top of its bucket, host or file system.
    pub fn root(&self) -> Self {
        Self { service: self.service, authority: self.authority.clone(), segments: Vec::new() }
    }

    pub fn segments(&self) -> &[String] {
        &self.segments
    }

    /// The path, if this is on the local file system.
    pub fn local_path(&self) -> Option<PathBuf> {
        (self.service == Service::File).then(|| format!("/{}", self.segments.join("/")).into())
    }

    /// Compares whole segments, so `s3://data/a` holds `s3://data/a/1` and not `s3://data/ab`.
    pub fn is_within(&self, prefix: &Self) -> bool {
        self.service == prefix.service
            && self.authority == prefix.authority
            && self.segments.starts_with(&prefix.segments)
            && !self.segments[prefix.segments.len()..].iter().any(|segment| could_climb(segment))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.authority.contains('@') { "abfss" } else { self.service.into() };
        write!(formatter, "{scheme}://{}", self.authority)?;
        if self.segments.is_empty() {
            return formatter.write_str("/");
        }
        self.segments.iter().try_for_each(|segment| match self.service.is_percent_encoded() {
            true => write!(formatter, "/{}", utf8_percent_encode(segment, ESCAPED)),
            false => write!(formatter, "/{segment}"),
        })
    }
}

/// Whether `url` lies within the allowed `prefix`. Anything malformed or relative does not.
///
/// [`Folder::open_within`](crate::Folder::open_within) adds what takes I/O: symbolic links and redirects.
pub fn is_within(url: &str, prefix: &str) -> bool {
    match (Location::parse_absolute(url), Location::parse_absolute(prefix)) {
        (Ok(url), Ok(prefix)) => url.is_within(&prefix),
        _ => false,
    }
}

/// Any text that was meant as a URL, without its user, password, query and fragment.
pub fn redact(url: &str) -> String {
    if Location::parse_absolute(url).is_ok() { url.to_owned() } else { without_secrets(url) }
}

fn without_secrets(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    // A secret key may hold slashes, so everything up to the last `@` goes.
    let rest = rest.split(['?', '#']).next().unwrap_or_default();
    format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
}

fn invalid(text: &str, cause: &'static str) -> Error {
    Error::InvalidUrl { url: without_secrets(text), cause }
}

fn split(path: &str, percent_encoded: bool) -> Result<Vec<String>, &'static str> {
    let segment = |raw: &str| {
        let segment = match percent_encoded {
            true => percent_decode_str(raw).decode_utf8().map_err(|_| "its path is not UTF-8")?,
            false => raw.into(),
        };
        if segment == "." || segment == ".." {
            return Err("its path has a . or .. segment");
        }
        if segment.contains(|character: char| character == '/' || character.is_control()) {
            return Err("its path has an encoded slash or a control character");
        }
        Ok(segment.into_owned())
    };
    path.split('/').filter(|raw| !raw.is_empty()).map(segment).collect()
}

/// Whether a server that decodes once too often, or takes `\` or `;` for a separator, could leave the folder.
fn could_climb(segment: &str) -> bool {
    let mut text = segment.to_owned();
    loop {
        let decoded = percent_decode_str(&text).decode_utf8_lossy().into_owned();
        if decoded == text {
            return text.contains(['/', '\\'])
                || text.split(';').next().is_some_and(|name| name.trim() == "..");
        }
        text = decoded;
    }
}

/// An absolute path without `..`, which is resolved as the system would: after the links before it.
fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        if component == Component::ParentDir {
            resolved = resolved.canonicalize()?;
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    Ok(resolved)
}
