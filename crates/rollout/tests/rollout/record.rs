use lockstep_rollout::{Kept, Placement, Plan, Version};

fn kept(number: i64, placement: &Placement, moving_to: Option<&Placement>) -> Kept {
    let (url, digest) = (format!("s3://datasets/recs/{number}"), format!("sha256:{number:064}"));
    let version =
        Version { number, url, digest, partitions: placement.partitions(), records: 1 << 40, bytes: 1 << 48 };
    Kept {
        comparison: None,
        version,
        placement: placement.clone(),
        moving_to: moving_to.cloned(),
        replicas: Some(3),
        staged: true,
    }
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
