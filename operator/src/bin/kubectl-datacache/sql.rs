//! `sql`: sends one query to one node, and shows the result.

use std::io;

use anyhow::{Context, anyhow, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::Args;
use datacache_crds::{DataCache, QUERY_PORT, admin::QueryProfile, yaml};
use datacache_operator::{admin::Refusal, observe};
use http::{Request, header};
use serde::Deserialize;
use serde_json::{Value, value::RawValue};

use crate::{
    agents::Agents,
    cluster::Cluster,
    output::{Format, grid, print},
};

/// Larger results are for the query port itself, which streams them.
const MAX_RESULT_BYTES: usize = 256 << 20;

/// The arguments of `sql`.
#[derive(Args)]
pub struct Sql {
    /// The query, or - to read it from standard input.
    query: String,
    /// One of spec.clients, whose grants apply. Without it, the first.
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// The node to run on. Without it, always the same one, which has the earlier results.
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// Skip the query cache.
    #[arg(long)]
    no_cache: bool,
    /// Print CSV instead of a table.
    #[arg(long, conflicts_with = "output")]
    csv: bool,
}

/// The query port's answer. A cell stays text, as a decimal may have more digits than a number
/// does.
#[derive(Deserialize)]
struct Answer {
    columns: Vec<String>,
    rows: Vec<Vec<Box<RawValue>>>,
    profile: QueryProfile,
}

impl Sql {
    pub async fn run(
        self,
        cluster: &Cluster,
        cache: &DataCache,
        format: Option<Format>,
    ) -> anyhow::Result<()> {
        ensure!(
            cache.spec.query_cache.enabled,
            "{} answers no queries; set spec.queryCache.enabled",
            cache.name()
        );
        let text = if self.query == "-" {
            io::read_to_string(io::stdin())?
        } else {
            self.query
        };
        let keys = cluster.keys(cache, self.client.as_deref()).await?;
        let agents = Agents::of(cluster, cache).await?;
        let pod = agents.pods.iter().find(|pod| {
            let pod = observe::agent_pod(pod);
            pod.is_ready && self.node.as_ref().is_none_or(|node| *node == pod.node)
        });
        let pod = pod.with_context(|| {
            format!(
                "{} has no ready agent on {}",
                cache.name(),
                self.node.as_deref().unwrap_or("any node")
            )
        })?;
        let basic =
            BASE64_STANDARD.encode(format!("{}:{}", keys.access_key_id, keys.secret_access_key));
        let accept = if self.csv {
            "text/csv"
        } else {
            "application/json"
        };
        let request = Request::post(format!("/api/query?cache={}", !self.no_cache))
            .header(header::AUTHORIZATION, format!("Basic {basic}"))
            .header(header::ACCEPT, accept)
            .body(text.into())?;
        let answer = agents
            .send(pod, QUERY_PORT, request, MAX_RESULT_BYTES)
            .await
            .map_err(query_error)?;
        if self.csv {
            return print(&String::from_utf8_lossy(&answer));
        }
        match format {
            Some(Format::Json) => print(&String::from_utf8_lossy(&answer)),
            Some(Format::Yaml) => {
                print(&yaml::to_string(&serde_json::from_slice::<Value>(&answer)?))
            }
            None => print_table(serde_json::from_slice(&answer)?),
        }
    }
}

/// Turns a refusal by the query port into the message that its JSON holds. Other errors stay as
/// they are.
fn query_error(error: anyhow::Error) -> anyhow::Error {
    let Some(refusal) = error.downcast_ref::<Refusal>() else {
        return error;
    };
    let Ok(body) = serde_json::from_str::<Value>(&refusal.why) else {
        return error;
    };
    let mut message = body["error"]
        .as_str()
        .unwrap_or_default()
        .replace('\n', " ");
    if let Some(place) = body.get("position") {
        message += &format!(" (line {}, column {})", place["line"], place["column"]);
    }
    anyhow!(message)
}

fn cell_text(cell: &RawValue) -> String {
    match cell.get() {
        "null" => "NULL".into(),
        // A string loses its quotes, and everything else is shown as it came.
        json => serde_json::from_str(json).unwrap_or_else(|_| json.to_owned()),
    }
}

fn print_table(answer: Answer) -> anyhow::Result<()> {
    let Answer {
        columns,
        rows,
        profile,
    } = answer;
    let is_explain = columns == ["plan_type", "plan"];
    let mut lines = vec![columns];
    for row in &rows {
        let mut cells: Vec<_> = row.iter().map(|cell| cell_text(cell)).collect();
        if is_explain {
            // Each line of a plan gets a row, and only the first has the plan's type.
            let mut plan_type = std::mem::take(&mut cells[0]);
            for line in cells[1].lines() {
                lines.push(vec![std::mem::take(&mut plan_type), line.into()]);
            }
        } else {
            lines.push(cells);
        }
    }
    print(&grid(lines))?;
    eprintln!(
        "{} row(s) in {:.3} s; {} file(s) from the query cache, and {} read",
        rows.len(),
        profile.seconds,
        profile.probe.files,
        profile.scan.files
    );
    Ok(())
}
