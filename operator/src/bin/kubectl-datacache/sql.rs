//! `sql`: sends one query to one node, and shows the result.

use std::io;

use anyhow::{Context, anyhow, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::Args;
use datacache_crds::{DataCache, QUERY_PORT, admin::QueryProfile};
use datacache_operator::{admin::Refusal, observe};
use http::{Request, header};
use serde::Deserialize;
use serde_json::{Value, value::RawValue};

use crate::{
    agents::Agents,
    cluster::Cluster,
    output::{Format, grid, print, show},
};

/// Larger results are for the query port itself, which streams them.
const MAX_RESULT_BYTES: usize = 256 << 20;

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

/// A cell stays text, as a decimal may have more digits than a number does.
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
        let (keys, agents) = (
            cluster.keys(cache, self.client.as_deref()).await?,
            Agents::of(cluster, cache).await?,
        );
        let is_chosen = |seat: datacache_operator::observe::Seat| {
            seat.is_ready && self.node.as_ref().is_none_or(|node| *node == seat.node)
        };
        let pod = agents.pods.iter().find(|pod| is_chosen(observe::seat(pod)));
        let pod = pod.with_context(|| {
            format!(
                "{} has no ready agent on {}",
                cache.name(),
                self.node.as_deref().unwrap_or("any node")
            )
        })?;
        let basic =
            BASE64_STANDARD.encode(format!("{}:{}", keys.access_key_id, keys.secret_access_key));
        let request = Request::post(format!("/api/query?cache={}", !self.no_cache))
            .header(header::AUTHORIZATION, format!("Basic {basic}"))
            .header(
                header::ACCEPT,
                if self.csv {
                    "text/csv"
                } else {
                    "application/json"
                },
            );
        let answer = agents
            .send(
                pod,
                QUERY_PORT,
                request.body(text.into())?,
                MAX_RESULT_BYTES,
            )
            .await
            .map_err(in_its_own_words)?;
        match (self.csv, format) {
            (true, _) | (_, Some(Format::Json)) => print(&String::from_utf8_lossy(&answer)),
            (_, Some(Format::Yaml)) => show(
                format,
                &serde_json::from_slice::<Value>(&answer)?,
                String::new,
            ),
            (_, None) => tabulate(serde_json::from_slice(&answer)?),
        }
    }
}

fn in_its_own_words(error: anyhow::Error) -> anyhow::Error {
    let Some(said) = error
        .downcast_ref()
        .and_then(|it: &Refusal| serde_json::from_str::<Value>(&it.why).ok())
    else {
        return error;
    };
    let place = said
        .get("position")
        .map(|it| format!(" (line {}, column {})", it["line"], it["column"]));
    anyhow!(
        "{}{}",
        said["error"]
            .as_str()
            .unwrap_or_default()
            .replace('\n', " "),
        place.unwrap_or_default()
    )
}

fn tabulate(
    Answer {
        columns,
        rows,
        profile,
    }: Answer,
) -> anyhow::Result<()> {
    let cell = |raw: &RawValue| {
        serde_json::from_str(raw.get()).unwrap_or_else(|_| {
            if raw.get() == "null" {
                "NULL"
            } else {
                raw.get()
            }
            .to_owned()
        })
    };
    let mut lines: Vec<Vec<String>> = rows
        .iter()
        .map(|row| row.iter().map(|raw| cell(raw)).collect())
        .collect();
    if columns == ["plan_type", "plan"] {
        let split = |row: &Vec<String>| {
            row[1]
                .lines()
                .enumerate()
                .map(|(at, line)| vec![row[0].repeat(usize::from(at == 0)), line.into()])
                .collect::<Vec<_>>()
        };
        lines = lines.iter().flat_map(split).collect();
    }
    print(&grid([columns].into_iter().chain(lines)))?;
    eprintln!(
        "{} row(s) in {:.3} s; {} file(s) from the query cache, and {} read",
        rows.len(),
        profile.seconds,
        profile.probe.files,
        profile.scan.files
    );
    Ok(())
}
