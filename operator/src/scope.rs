//! The part of a cluster that one set of loops looks after.

use k8s_openapi::NamespaceResourceScope;
use kube::{Api, Client, Resource};

#[derive(Clone)]
pub struct Scope {
    pub client: Client,
    /// `None` for every namespace.
    pub namespace: Option<String>,
}

impl Scope {
    /// One for each of `namespaces`, or one for the whole cluster. No resource refers to another namespace's.
    pub fn of(client: &Client, namespaces: &[String]) -> Vec<Self> {
        let mut each: Vec<_> = namespaces.iter().cloned().map(Some).collect();
        each.sort();
        each.dedup();
        each.extend(namespaces.is_empty().then_some(None));
        each.into_iter()
            .map(|namespace| Self {
                client: client.clone(),
                namespace,
            })
            .collect()
    }

    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        match &self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }
}
