use lockstep_rollout::{Kept, Placed, Placement, Plan, Record, Table, joint_digest};

fn placed(name: &str, number: i64, placement: &Placement, moving_to: Option<&Placement>) -> Placed {
    let (url, digest) = (format!("s3://datasets/recs/{number}"), format!("sha256:{number:064}"));
    let (name, partitions) = (name.into(), placement.partitions());
    let table = Table { name, url, digest, partitions, records: 1 << 40, bytes: 1 << 48 };
    Placed {
        moving_to: moving_to.cloned(),
        replicas: Some(3),
        staged: true,
        ..Placed::new(table, placement.clone())
    }
}

fn kept(number: i64, placement: &Placement, moving_to: Option<&Placement>) -> Kept {
    Kept::new(number, vec![placed("", number, placement, moving_to)])
}

#[test]
fn a_plan_for_500_nodes_and_20_moving_versions_stays_far_below_the_size_that_etcd_takes() {
    let [old, new] =
        [500, 499].map(|nodes| Placement::plan("recs", 4096, 3, &vec![String::new(); nodes], None));
    let versions = |numbers: std::ops::Range<i64>| numbers.map(|number| kept(number, &old, Some(&new)));
    let plan = Plan {
        epoch: 7,
        revision: 9,
        nodes: 500,
        retained: versions(0..10).collect(),
        serving: versions(10..11).next(),
        target: Some(kept(11, &new, None)),
        held: versions(12..20).collect(),
        ..Plan::default()
    };
    let json = serde_json::to_vec(&plan).unwrap();
    assert!(json.len() < 80 << 10, "{} bytes", json.len());
    assert_eq!(serde_json::from_slice::<Plan>(&json).unwrap(), plan);
}

#[test]
fn a_plan_whose_table_does_not_fit_its_version_is_refused() {
    let placement = Placement::plan("recs", 4, 1, &[String::new()], None);
    let json =
        serde_json::to_string(&Plan { serving: Some(kept(1, &placement, None)), ..Plan::default() }).unwrap();
    for (sound, damaged) in
        [(r#""partitions":4"#, r#""partitions":5"#), (r#""placement":0"#, r#""placement":1"#)]
    {
        let error = serde_json::from_str::<Plan>(&json.replace(sound, damaged)).unwrap_err();
        assert!(error.to_string().contains("version 1 has no placement"), "{error}");
    }
}

/// In the form of the release before tables.
const PLAIN_RECORD: &str = concat!(
    r#"{"plan":{"epoch":2,"revision":7,"nodes":2,"#,
    r#""serving":{"version":{"number":2,"url":"s3://b/2","digest":"sha256:2","partitions":2,"records":9,"bytes":80},"#,
    r#""placement":0,"movingTo":1,"replicas":1,"staged":true,"#,
    r#""comparison":{"against":1,"recordsGrowth":1250,"bytesGrowth":0}},"#,
    r#""target":{"version":{"number":3,"url":"s3://b/3","digest":"sha256:3","partitions":2,"records":9,"bytes":80},"#,
    r#""placement":1,"staged":false},"#,
    r#""held":[{"version":{"number":4,"url":"s3://b/4","digest":"sha256:4","partitions":2,"records":9,"bytes":80},"#,
    r#""placement":1,"staged":true}],"#,
    r#""retained":[{"version":{"number":1,"url":"s3://b/1/","digest":"sha256:1","partitions":2,"records":8,"#,
    r#""bytes":80},"placement":0,"staged":true}],"#,
    r#""placements":[{"nodes":1,"replicas":1,"table":"AAAAAA=="},{"nodes":2,"replicas":1,"table":"AAABAA=="}]},"#,
    r#""history":[{"epoch":2,"version":2,"url":"s3://b/2","digest":"sha256:2","change":"Push","swap":"Atomic","#,
    r#""atMs":5}],"zones":["a",null]}"#,
);

#[test]
fn a_record_whose_versions_have_one_nameless_table_is_stored_as_it_always_was() {
    let record: Record = serde_json::from_str(PLAIN_RECORD).unwrap();
    assert_eq!(serde_json::to_string(&record).unwrap(), PLAIN_RECORD);
    let retained = &record.plan.retained[0].version;
    assert_eq!((record.format(), &*retained.url, &*retained.digest), (1, "s3://b/1/", "sha256:1"));
}

#[test]
fn a_plan_with_tables_and_channels_comes_back_as_it_was_stored() {
    let [one, two] = [1, 2].map(|nodes| Placement::plan("recs", 4, 1, &vec![String::new(); nodes], None));
    let model = |number| {
        Kept::new(number, vec![placed("users", number, &one, Some(&two)), placed("items", 0, &two, None)])
    };
    let plan = Plan {
        serving: Some(model(1)),
        channels: [("canary".into(), model(2)), ("plain".into(), kept(3, &one, None))].into(),
        held: vec![model(4)],
        refused: [4].into(),
        bound_for: [(4, "trial".into())].into(),
        ..Plan::default()
    };
    assert_eq!(serde_json::from_value::<Plan>(serde_json::to_value(&plan).unwrap()).unwrap(), plan);
    assert_eq!(serde_json::from_slice::<Plan>(&serde_json::to_vec(&plan).unwrap()).unwrap(), plan);
}

#[test]
fn a_versions_digest_is_fixed_for_good() {
    assert_eq!(
        joint_digest([("users", "sha256:1"), ("items", "sha256:2")]),
        "sha256:fb7368acad94d7fb82f9eaccac1b335482be5d2a98c9881d50b329f9595b7208"
    );
}
