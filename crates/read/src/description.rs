//! What a manifest tells readers.

use lockstep_format::Manifest;
use lockstep_proto::v1::DescribeStoreResponse;

/// Without the origin, the replicas and the versions, which no manifest knows.
pub fn describe(manifest: &Manifest) -> DescribeStoreResponse {
    DescribeStoreResponse {
        records: manifest.records(),
        bytes: manifest.bytes(),
        partitions: manifest.partition_count(),
        content_type: manifest.content_type().into(),
        schema: manifest.schema_fields(),
        columns: manifest.row().map(|row| row.columns.clone()).unwrap_or_default(),
        ..DescribeStoreResponse::default()
    }
}
