//! `doctor`: checks what most often keeps a cache from working, and says what to do about each.

use anyhow::ensure;
use datacache_crds::{DataCache, Manifest, Report, admin::OriginCheck, readable_bytes};
use datacache_operator::{leader, observe};
use http::Method;
use k8s_openapi::api::{coordination::v1::Lease, core::v1::Namespace};
use kube::{Api, ResourceExt, api::ListParams};
use serde::Serialize;

use crate::{
    agents::{Agents, Answers},
    cluster::{Cluster, describe},
    output::{Format, show, table},
};

const ENFORCE: &str = "pod-security.kubernetes.io/enforce";
const OPERATORS: &str = "app.kubernetes.io/name=datacache-operator";
/// The origin is tried from this many nodes, as each try is a listing for each grant.
const ORIGIN_CHECKS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
enum Verdict {
    Ok,
    Warning,
    Failed,
    /// The user may not make this check, or an earlier one has failed.
    Skipped,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    result: Verdict,
    detail: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    fix: String,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(
        &mut self,
        check: &'static str,
        result: Verdict,
        detail: impl Into<String>,
        fix: impl Into<String>,
    ) {
        self.0.push(Finding {
            check,
            result,
            detail: detail.into(),
            fix: fix.into(),
        });
    }

    /// Ends a check, which has passed if nothing has been found.
    fn close(&mut self, check: &'static str, detail: impl Into<String>) {
        if self.0.iter().all(|finding| finding.check != check) {
            self.add(check, Verdict::Ok, detail, "");
        }
    }

    fn skip(&mut self, check: &'static str, error: impl Into<anyhow::Error>) {
        self.add(check, Verdict::Skipped, describe(&error.into()), "");
    }
}

pub async fn run(
    cluster: &Cluster,
    cache: &DataCache,
    format: Option<Format>,
) -> anyhow::Result<()> {
    let mut found = Findings::default();
    leadership(cluster, &mut found).await;
    conditions(cache, &mut found);
    pod_security(cluster, cache, &mut found).await;
    keys(cluster, cache, &mut found).await;
    match Agents::of(cluster, cache).await {
        Ok(mut agents) => {
            let reports = agents.ask(Method::GET, "/api/report").await;
            nodes(&reports, &mut found);
            agents.pods.retain(|pod| {
                reports
                    .get(&observe::seat(pod).node)
                    .is_some_and(Result::is_ok)
            });
            agents.pods.truncate(ORIGIN_CHECKS);
            origin(
                agents.ask(Method::GET, "/api/origin_check").await,
                &mut found,
            );
        }
        Err(error) => found.skip(
            "agents",
            error.context("neither they, their disks nor the origin were checked"),
        ),
    }
    show(format, &found.0, || {
        let lines = |it: &Finding| {
            let fix = [String::new(), String::new(), format!("-> {}", it.fix)];
            [
                [
                    format!("{:?}", it.result),
                    it.check.into(),
                    it.detail.clone(),
                ],
                fix,
            ]
            .into_iter()
            .take(1 + usize::from(!it.fix.is_empty()))
        };
        table([""; 3], found.0.iter().flat_map(lines))
    })?;
    ensure!(
        found.0.iter().all(|it| it.result != Verdict::Failed),
        "{} needs attention",
        cache.name()
    );
    Ok(())
}

async fn leadership(cluster: &Cluster, found: &mut Findings) {
    match Api::<Lease>::all(cluster.client.clone())
        .list(&ListParams::default().labels(OPERATORS))
        .await
    {
        Ok(leases) if leases.iter().any(leader::is_held) => {}
        Ok(_) => found.add(
            "operator",
            Verdict::Failed,
            "no operator leads",
            format!("kubectl get pods -A -l {OPERATORS}"),
        ),
        Err(error) => found.skip("operator", error),
    }
}

fn conditions(cache: &DataCache, found: &mut Findings) {
    let Some(ready) = cache.condition("Ready") else {
        let fix = "see that one runs, and that its watchNamespaces has this namespace";
        return found.add(
            "operator",
            Verdict::Failed,
            "no operator has seen this spec",
            fix,
        );
    };
    found.close("operator", "it has seen this spec");
    let advice = |reason| format!("see {reason} on the manual's troubleshooting page");
    if let Some(it) = cache
        .condition("Degraded")
        .filter(|it| it.status == "True" && it.message != ready.message)
    {
        found.add("status", Verdict::Warning, &it.message, advice(&it.reason));
    }
    match cache
        .condition("Reconciling")
        .filter(|it| it.status == "True")
    {
        Some(it) => found.add(
            "status",
            Verdict::Warning,
            &it.message,
            "wait, unless that names a cause",
        ),
        None if ready.status != "True" => found.add(
            "status",
            Verdict::Failed,
            &ready.message,
            advice(&ready.reason),
        ),
        None => found.close("status", &ready.message),
    }
}

async fn pod_security(cluster: &Cluster, cache: &DataCache, found: &mut Findings) {
    let name = cache.namespace_or_default();
    match Api::<Namespace>::all(cluster.client.clone()).get_metadata(name).await.map(|it| it.labels().get(ENFORCE).cloned()) {
        Ok(Some(level)) if level != "privileged" && cache.spec.block_cache.enabled => found.add(
            "pod security",
            Verdict::Failed,
            format!("the namespace enforces {level}, which refuses the agents' disks"),
            format!("kubectl label --overwrite namespace {name} {ENFORCE}=privileged and rollout restart the DaemonSet, or set spec.blockCache.enabled to false"),
        ),
        Ok(_) => found.close("pod security", "the namespace's labels admit the agents"),
        Err(error) => found.skip("pod security", error),
    }
}

async fn keys(cluster: &Cluster, cache: &DataCache, found: &mut Findings) {
    let secrets = match observe::secrets(&cluster.client, cache).await {
        Ok(secrets) => secrets,
        Err(error) => return found.skip("keys", error),
    };
    let secrets = secrets.into_iter().map(|(name, it)| {
        (
            name,
            it.data
                .into_iter()
                .flatten()
                .map(|(key, value)| (key, value.0))
                .collect(),
        )
    });
    for error in (Manifest {
        cache: cache.clone(),
        secrets: secrets.collect(),
    })
    .secret_errors()
    {
        found.add(
            "keys",
            Verdict::Failed,
            error.to_string(),
            "create or correct that Secret; the agents need no restart",
        );
    }
    found.close("keys", "every Secret is there and complete");
}

fn nodes(reports: &Answers<Report>, found: &mut Findings) {
    for (node, report) in reports {
        match report {
            Err(error) => found.add(
                "agents",
                Verdict::Failed,
                format!("on {node}: {}", describe(error)),
                "kubectl describe its pod",
            ),
            Ok(Report {
                config_error: Some(error),
                ..
            }) => found.add(
                "agents",
                Verdict::Failed,
                format!("on {node}: {error}"),
                "correct the spec or the Secret; the last good one is in force",
            ),
            Ok(Report {
                avoided_peers: peers,
                ..
            }) if !peers.is_empty() => found.add(
                "agents",
                Verdict::Warning,
                format!("{node} avoids {}", peers.join(", ")),
                "open port 9001 between the agents",
            ),
            Ok(_) => {}
        }
    }
    found.close("agents", format!("{} answer", reports.len()));
    let disks: Vec<_> = reports
        .iter()
        .flat_map(|(node, it)| it.iter().flat_map(|it| &it.disks).map(move |it| (node, it)))
        .collect();
    for (node, disk) in &disks {
        let place = format!("{} on {node}", disk.path);
        if let Some(error) = &disk.error {
            found.add(
                "disks",
                Verdict::Failed,
                format!("{place} is out of use: {error}"),
                "repair or replace it; it is taken back by itself",
            );
        } else if disk.capacity_bytes == 0 {
            let detail = format!(
                "{place} has no room for the cache, with {} free",
                readable_bytes(disk.available_bytes)
            );
            found.add(
                "disks",
                Verdict::Failed,
                detail,
                "free some space, or see spec.blockCache.autoScale",
            );
        }
    }
    let (shared, capacity) = (
        disks
            .iter()
            .filter(|(_, it)| it.shared_with_kubelet)
            .count(),
        disks.iter().map(|(_, it)| it.capacity_bytes).sum(),
    );
    if shared > 0 {
        let detail = format!(
            "{shared} of {} share the kubelet's file system, and make way for images and logs",
            disks.len()
        );
        found.add(
            "disks",
            Verdict::Warning,
            detail,
            "for a steady size, give the cache a disk of its own",
        );
    }
    found.close(
        "disks",
        format!(
            "{} in use, with room for {}",
            disks.len(),
            readable_bytes(capacity)
        ),
    );
}

fn origin(answers: Answers<Vec<OriginCheck>>, found: &mut Findings) {
    if answers.is_empty() {
        return found.add("origin", Verdict::Skipped, "no agent can be asked", "");
    }
    let mut told = Vec::new();
    for (node, answer) in answers {
        let checks = answer.unwrap_or_else(|error| {
            found.skip("origin", error.context(format!("on {node}")));
            Vec::new()
        });
        for OriginCheck { location, error } in checks {
            let Some(error) = error.filter(|_| !told.contains(&location)) else {
                continue;
            };
            let fix = match &error {
                it if it.contains("NoSuchBucket") => {
                    "create the bucket, or correct the clients' grants"
                }
                it if it.contains("answered 4")
                    || it.contains("credentials")
                    || it.contains("keys") =>
                {
                    "give spec.origin.credentialsSecret, or the agents' role, keys that may list and get there"
                }
                _ => {
                    "check spec.origin.endpoint and caSecret, and that the agents' pods can reach it"
                }
            };
            found.add(
                "origin",
                Verdict::Failed,
                format!("on {node}, cannot list {location}: {error}"),
                fix,
            );
            told.push(location);
        }
    }
    found.close("origin", "the agents can list what the clients may read");
}
