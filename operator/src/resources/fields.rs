//! Field types that several kinds share.

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub(super) const CLUSTER_NAME: &str = "^[a-z]([-a-z0-9]*[a-z0-9])?$";
pub(super) const DNS_LABEL: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
pub(super) const OBJECT_NAME: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";
/// `recs` or `recs/users`.
pub(super) const STORE_OR_TABLE: &str =
    r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*(/[A-Za-z0-9][-_A-Za-z0-9]{0,62})?$";
pub(super) const SOURCE_PREFIX: &str = r"^([a-z][a-z0-9]*://|/)[^?#]*$";

const DECIMAL_UNITS: [&str; 5] = ["k", "M", "G", "T", "P"];
const BINARY_UNITS: [&str; 5] = ["Ki", "Mi", "Gi", "Ti", "Pi"];

/// A number of bytes, written as Kubernetes writes quantities: `1048576`, `100Mi` or `1.5G`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Quantity", into = "Quantity")]
#[schemars(with = "Value", description = "", extend("x-kubernetes-int-or-string" = true))]
#[schemars(extend("pattern" = r"^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$", "minimum" = 0))]
pub struct Bytes {
    text: String,
    count: u64,
}

impl Bytes {
    pub fn count(&self) -> u64 {
        self.count
    }
}

impl TryFrom<Quantity> for Bytes {
    type Error = String;

    fn try_from(Quantity(text): Quantity) -> Result<Self, String> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let power = |units: [&str; 5], base: f64| {
            (1..).zip(units).find(|(_, name)| *name == unit).map(|(power, _)| base.powi(power))
        };
        let scale =
            power(DECIMAL_UNITS, 1000.0).or(power(BINARY_UNITS, 1024.0)).or(unit.is_empty().then_some(1.0));
        match number.parse::<f64>().ok().zip(scale) {
            Some((number, scale)) if number >= 0.0 => {
                Ok(Self { count: (number * scale).ceil() as u64, text })
            }
            _ => Err(format!("{text:?} is not a number of bytes such as 100Mi")),
        }
    }
}

impl From<Bytes> for Quantity {
    fn from(bytes: Bytes) -> Self {
        Self(bytes.text)
    }
}

/// A piece of a built-in Kubernetes object, passed on as written.
///
/// The API server checks it where it is used. That keeps the CRDs small, and fields of later Kubernetes
/// releases work without a new operator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(with = "Value", description = "", extend("type" = "object"))]
#[schemars(extend("x-kubernetes-preserve-unknown-fields" = true, "x-kubernetes-map-type" = "atomic"))]
pub struct Raw(pub Map<String, Value>);
