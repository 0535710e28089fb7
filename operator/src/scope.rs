//! The part of a cluster that one set of loops looks after.

use std::collections::BTreeSet;

use k8s_openapi::NamespaceResourceScope;
use kube::{Api, Client, Resource};

/// One namespace, or all of them, and the client that reaches it.
#[derive(Clone)]
pub struct Scope {
    pub client: Client,
    /// This is `None` for every namespace.
    pub namespace: Option<String>,
}

impl Scope {
    /// Returns a scope for each of `namespaces`, or one for the whole cluster if there are none.
    /// Scopes are independent, because no resource refers to another namespace's.
    pub fn of(client: &Client, namespaces: &[String]) -> Vec<Self> {
        let scope = |namespace| Self {
            client: client.clone(),
            namespace,
        };
        if namespaces.is_empty() {
            return vec![scope(None)];
        }
        let distinct: BTreeSet<_> = namespaces.iter().cloned().collect();
        distinct.into_iter().map(Some).map(scope).collect()
    }

    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        match &self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }
}
