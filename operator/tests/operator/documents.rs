use crate::read;

/// The names of a plain enum's variants, from its source.
fn variants(file: &str, name: &str) -> Vec<String> {
    let source = read(file);
    let body = source.split(&format!("enum {name} {{")).nth(1).unwrap().split("\n}").next().unwrap();
    let lines = body.lines().map(str::trim).filter(|line| !line.starts_with("///"));
    lines.filter_map(|line| line.strip_suffix(',')).map(Into::into).collect()
}

#[test]
fn the_operating_guide_has_a_row_for_every_reason_and_for_no_other() {
    let mut reasons = variants("crates/format/src/cause.rs", "Reason");
    reasons.extend(variants("operator/src/status.rs", "Obstacle"));
    let guide = read("docs/operating.md");
    let section = guide.split("\n## ").find(|section| section.starts_with("Reasons")).unwrap();
    let mut rows: Vec<_> =
        section.lines().filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    reasons.sort();
    rows.sort();
    assert_eq!(rows, reasons);
}
