//! What a tenant's wishes are held to: its sources, and the disk that its other stores leave.

use kube::api::ListParams;
use lockstep_rollout::{Quota, TableWish, Terms, Wish};
use lockstep_storage::redact;

use crate::Error;
use crate::context::Context;
use crate::seen::SeenStore;
use crate::tenure::Tenure;

pub(super) fn of(tenure: &Tenure, wish: &Wish, quota: Option<Quota>) -> Option<Terms> {
    let tenant = tenure.tenant()?;
    let foreign = wish.tables.iter().find(|table| !tenant.may_read(&table.url));
    let foreign_url = foreign.map(|TableWish { name, url, .. }| {
        let table = if name.is_empty() { String::new() } else { format!("table {name}: ") };
        let sources: Vec<String> = tenant.sources.iter().map(|prefix| redact(prefix)).collect();
        format!(
            "{table}{} is outside the sources of namespace {}; ask the cluster's owner for that folder, or build into {}",
            redact(url),
            tenant.namespace,
            sources.join(" or ")
        )
    });
    Some(Terms { foreign_url, quota })
}

/// From the cache, so [`confirm`] it before the store grows.
pub(super) fn quota(context: &Context, tenure: &Tenure) -> Option<Quota> {
    let limit_bytes = tenure.tenant()?.storage.as_ref()?.count();
    let stores = context.stores.filter(&tenure.key.cluster.namespace, |_| true);
    Some(Quota { limit_bytes, elsewhere_bytes: elsewhere_bytes(tenure, stores.iter().map(|store| &**store)) })
}

/// Fails if other stores have since taken disk that this one needs. The next pass then knows of it.
pub(super) async fn confirm(
    context: &Context,
    tenure: &Tenure,
    assumed: Quota,
    bytes: u64,
) -> Result<(), Error> {
    let api = context.api(&context.stores.kind, &tenure.key.cluster.namespace);
    let stores: Vec<_> = api.list(&ListParams::default()).await?.into_iter().map(SeenStore::read).collect();
    let left_bytes =
        Quota { elsewhere_bytes: elsewhere_bytes(tenure, stores.iter()), ..assumed }.left_bytes();
    if left_bytes < assumed.left_bytes().min(bytes) { Err(Error::Outrun) } else { Ok(()) }
}

fn elsewhere_bytes<'a>(tenure: &Tenure, stores: impl Iterator<Item = &'a SeenStore>) -> u64 {
    let is_sibling = |store: &&SeenStore| {
        let key = store.key();
        key.cluster == tenure.key.cluster && key != tenure.key && store.holder() == tenure.holder
    };
    let records = stores.filter(is_sibling).filter_map(|store| store.record().ok());
    records.map(|record| record.plan.disk_bytes()).fold(0, u64::saturating_add)
}
