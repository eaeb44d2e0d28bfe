//! What a manifest says about the values.

use std::collections::BTreeMap;

use lockstep_format::RowInfo;

use crate::cell::Kind;

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Description {
    pub content_type: String,
    pub schema: BTreeMap<String, String>,
    pub row: Option<RowInfo>,
}

/// Each also covers the values of those before it, so a version has the last that one of its values needs.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumString)]
pub(crate) enum ContentType {
    #[default]
    #[strum(to_string = "application/json")]
    Json,
    #[strum(to_string = "text/plain; charset=utf-8")]
    Text,
    #[strum(to_string = "application/octet-stream")]
    Bytes,
}

impl ContentType {
    #[inline]
    pub fn of(kind: Kind) -> Self {
        match kind {
            Kind::Null | Kind::Json | Kind::Float(_) => Self::Json,
            Kind::Text | Kind::Blank | Kind::NotFinite => Self::Text,
            Kind::Bytes => Self::Bytes,
        }
    }
}
