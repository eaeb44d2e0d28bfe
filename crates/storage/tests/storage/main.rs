mod checksums;
mod credentials;
mod rights;
mod secrets;
mod server;
mod sources;
mod transfers;
mod uploads;

use std::collections::BTreeMap;

use lockstep_format::{Contents, Manifest, PartitionWriter};
use lockstep_storage::Access;

const SECRET_KEY: &str = "not-a-real/secret-key";

fn access(endpoint: &str) -> Access {
    let variables = [
        ("AWS_ACCESS_KEY_ID", "test-key-id"),
        ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ("LOCKSTEP_STORAGE_TIMEOUT_SECONDS", "2"),
    ];
    Access::default().with_variables(variables).with_endpoint(Some(endpoint))
}

fn manifest(content_type: &str) -> Manifest {
    let partitions = vec![PartitionWriter::new(0, 1, Vec::new()).unwrap().finish().unwrap().info];
    let (content_type, schema) = (content_type.into(), BTreeMap::new());
    Manifest::new(&Contents { content_type, schema, row: None, compression: None, base: None, partitions })
        .unwrap()
}
