//! Which one namespace speaks for a store, on a cluster that several share.

use std::cmp::Reverse;

use crate::resources::Tenant;

#[derive(Clone, Copy)]
pub struct Tenancy<'a> {
    /// The cluster's namespace.
    pub home: &'a str,
    /// Empty if there is no such cluster, so that a stranger cannot tell.
    pub tenants: &'a [Tenant],
}

/// Why a namespace has no say in a store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exclusion<'a> {
    NoTenant,
    OtherName(&'a Tenant),
    OtherHolder,
}

impl<'a> Tenancy<'a> {
    pub fn tenant(self, namespace: &str) -> Option<&'a Tenant> {
        self.tenants.iter().find(|tenant| tenant.namespace == namespace)
    }

    /// Who gets a store that has no `Store`. If that was only lost, it stays with the namespace that `had_it`.
    pub fn first_holder(self, store: &str, had_it: impl Fn(&str) -> bool) -> &'a str {
        let mut matching: Vec<_> = self.tenants.iter().filter(|it| it.closeness(store).is_some()).collect();
        matching.sort_by_key(|tenant| Reverse(tenant.closeness(store)));
        let Some(closest) = matching.first() else { return self.home };
        let mut namespaces = matching.iter().map(|tenant| tenant.namespace.as_str()).chain([self.home]);
        namespaces.find(|namespace| had_it(namespace)).unwrap_or(&closest.namespace)
    }

    /// In an order that tells a namespace of another holder only for names that it was given itself.
    pub fn exclusion(self, namespace: &str, store: &str, holder: &str) -> Option<Exclusion<'a>> {
        match self.tenant(namespace) {
            None if namespace != self.home => Some(Exclusion::NoTenant),
            Some(tenant) if tenant.closeness(store).is_none() => Some(Exclusion::OtherName(tenant)),
            _ => (namespace != holder).then_some(Exclusion::OtherHolder),
        }
    }
}
