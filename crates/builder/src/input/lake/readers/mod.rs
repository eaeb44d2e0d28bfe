//! All that needs the feature `lake`.

mod columns;
mod delta;
mod files;
mod iceberg;
mod parquet_file;

use lockstep_format::digest_of;
use lockstep_storage::Access;

use self::delta::Delta;
use self::iceberg::Iceberg;
use super::{Address, Fault, Reader, Snapshot};

const FINGERPRINT_DIGITS: usize = 16;

pub(super) fn open(
    address: Address,
    snapshot: Option<&str>,
    access: &Access,
) -> Result<Box<dyn Reader>, Fault> {
    Ok(match address {
        Address::Delta(folder) => Box::new(Delta::open(folder, snapshot, access)?),
        Address::Iceberg(file) => Box::new(Iceberg::of_file(file, snapshot, access)?),
        Address::Catalog(catalog, name) => Box::new(Iceberg::of_catalog(catalog, &name, snapshot, access)?),
    })
}

/// `lineage` tells the table from all others that have a snapshot of this name.
fn snapshot(name: String, unix_millis: i64, lineage: &str) -> Snapshot {
    let digest = digest_of(format!("{lineage} {name} {unix_millis}").as_bytes());
    Snapshot { fingerprint: digest[digest.len() - FINGERPRINT_DIGITS..].into(), name, unix_millis }
}

fn unsupported(feature: &str) -> Fault {
    format!("the table uses {feature}, which Lockstep cannot read; build with lockstep.spark.build").into()
}
