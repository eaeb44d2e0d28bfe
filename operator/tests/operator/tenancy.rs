use lockstep_operator::resources::Tenant;
use lockstep_operator::{Exclusion, Tenancy};

fn tenants() -> Vec<Tenant> {
    let text = "
        - {namespace: ads, stores: ['ads-*', bids], sources: ['s3://datasets/ads']}
        - {namespace: video, stores: ['ads-video-*', ads-clips], sources: ['https://files/video/']}
        - {namespace: twin, stores: ['ads-*'], sources: [/data]}";
    serde_yaml::from_str(text).unwrap()
}

#[test]
fn a_new_store_is_for_the_closest_match_then_the_first_and_else_for_the_clusters_namespace() {
    let tenancy = Tenancy { home: "platform", tenants: &tenants() };
    let stores = ["ads-1", "ads-video-1", "ads-clips", "ads-clips-2", "bids", "bids-2", "ads"];
    assert_eq!(
        stores.map(|store| tenancy.first_holder(store, |_| false)),
        ["ads", "video", "video", "ads", "ads", "platform", "platform"]
    );
}

#[test]
fn a_lost_store_stays_with_the_namespace_that_had_it_if_that_may_have_the_name() {
    let tenancy = Tenancy { home: "platform", tenants: &tenants() };
    let holders =
        ["platform", "twin", "video", "stranger"].map(|had| tenancy.first_holder("ads-1", |it| it == had));
    assert_eq!(holders, ["platform", "twin", "ads", "ads"]);
}

#[test]
fn only_the_holder_has_a_say_and_only_while_it_is_listed_for_the_name() {
    let tenants = tenants();
    let tenancy = Tenancy { home: "platform", tenants: &tenants };
    let cases = [
        ("ads", "ads-1", "ads", None),
        ("platform", "ads-1", "platform", None),
        ("platform", "ads-1", "ads", Some(Exclusion::OtherHolder)),
        ("ads", "ads-1", "platform", Some(Exclusion::OtherHolder)),
        ("twin", "ads-1", "ads", Some(Exclusion::OtherHolder)),
        ("ads", "recs", "ads", Some(Exclusion::OtherName(&tenants[0]))),
        ("ads", "recs", "platform", Some(Exclusion::OtherName(&tenants[0]))),
        ("stranger", "ads-1", "ads", Some(Exclusion::NoTenant)),
        ("stranger", "ads-1", "stranger", Some(Exclusion::NoTenant)),
    ];
    for (namespace, store, holder, expected) in cases {
        assert_eq!(tenancy.exclusion(namespace, store, holder), expected, "{namespace} {store} {holder}");
    }
}

#[test]
fn no_spelling_of_a_url_leaves_a_tenants_sources() {
    let tenants = tenants();
    let is_allowed = |url: &str| tenants[..2].iter().any(|tenant| tenant.may_read(url));
    assert!(is_allowed("s3://datasets/ads/1") && is_allowed("https://files/video/1"));
    for url in [
        "s3://datasets/ads-private/1",
        "s3://datasets/ads/../shop/1",
        "s3://datasets/ads/%2e%2e/shop/1",
        "s3://datasets/ads/..%2fshop/1",
        "gs://datasets/ads/1",
        "https://files/video/%2e%2e/shop/1",
        "https://files/video/%252e%252e/shop/1",
        "datasets/ads/1",
    ] {
        assert!(!is_allowed(url), "{url}");
    }
}
