use lockstep_format::*;
use serde_json::json;

use crate::*;

fn sample() -> Manifest {
    manifest_of(vec![whole(&numbered(3, |_| 1)).1], None)
}

fn edited(pointer: &str, value: serde_json::Value) -> Result<Manifest, Error> {
    let mut manifest: serde_json::Value = serde_json::from_slice(sample().as_bytes()).unwrap();
    let (parent, name) = pointer.rsplit_once('/').unwrap();
    manifest.pointer_mut(parent).unwrap()[name] = value;
    Manifest::parse(manifest.to_string().as_bytes())
}

#[test]
fn a_manifest_with_impossible_contents_is_refused() {
    for (pointer, value) in [
        ("/records", json!(4)),
        ("/partitionCount", json!(2)),
        ("/partitions", json!([])),
        ("/partitions/0/data/size", json!(u64::MAX)),
        ("/partitions/0/data/md5", json!("../../../../../../../etc/passwd0")),
        ("/partitions/0/patch", json!({"size": 9, "md5": "0".repeat(32)})),
        ("/base", json!("s3://elsewhere/1")),
        ("/contentType", json!("text/plain\r\nSet-Cookie: a=b")),
        ("/compression", json!({"codec": "lzma"})),
        ("/padding", json!(" ".repeat(MAX_MANIFEST_BYTES))),
    ] {
        assert!(matches!(edited(pointer, value), Err(Error::Manifest(_))), "{pointer}");
    }
}

#[test]
fn a_later_format_asks_for_an_upgrade() {
    assert!(Manifest::parse(br#"{"format": 3}"#).unwrap_err().to_string().contains("upgrade"));
}

#[test]
fn an_unknown_field_changes_the_digest_and_never_a_files_name() {
    let manifest = edited("/partitions/0/data/name", json!("../secret")).unwrap();
    assert_ne!(manifest.digest(), sample().digest());
    assert_eq!(manifest.partitions(), sample().partitions());
}

#[test]
fn a_wrong_file_is_named_with_what_was_expected_and_found() {
    let manifest = sample();
    let listed = manifest.partitions()[0].data;
    let found = FileInfo { md5: Md5([0; 16]), ..listed };
    assert_eq!(
        manifest.check_file(0, FileKind::Data, found).unwrap_err().to_string(),
        format!(
            "the MD5 of {} should be {} but is {}",
            listed.name(0, FileKind::Data),
            listed.md5,
            found.md5
        ),
    );
}
