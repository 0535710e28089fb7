//! Starts an origin and a real agent, compares cold and warm reads, and then stays up so that the
//! user can send reads of their own.

mod cache;
mod client;
mod origin;
mod samples;

use std::{
    fs,
    io::{self, IsTerminal},
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::Arc,
};

use anyhow::{bail, ensure};
use cache::Cache;
use clap::Parser;
use client::{Client, Timing};
use datacache_crds::{Keys, Manifest};
use datacache_e2e::{BYTES_PER_SECOND, LATENCY};
use samples::Files;
use tokio::{
    process::Command,
    signal::unix::{SignalKind, signal},
};

const EXAMPLE: &[u8] = include_bytes!("../../../../example.yaml");
/// The address at which the pods of the local cluster reach this process.
const CLUSTER_HOST: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);

/// Shows the cache at work. Start it with e2e/demo.
#[derive(Parser)]
struct Options {
    /// Run the agents on a local Kubernetes cluster, through helm and kubectl. This needs Linux,
    /// root and Go.
    #[arg(long)]
    cluster: bool,
    /// Exit after the comparison.
    #[arg(long)]
    exit: bool,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // Dropping the demo ends the agent and removes its files.
    tokio::select! {
        outcome = demo(&options) => outcome,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}

async fn demo(options: &Options) -> anyhow::Result<()> {
    ensure!(
        !options.cluster || cache::is_in_local_cluster(),
        "--cluster works only through e2e/demo, which makes a cluster for it"
    );
    let files = Arc::new(samples::trips()?);
    let host = if options.cluster {
        CLUSTER_HOST
    } else {
        Ipv4Addr::LOCALHOST
    };
    let origin = origin::start(host, files.clone()).await?;

    let directory = tempfile::tempdir()?;
    let mut manifest = Manifest::parse(EXAMPLE)?;
    manifest.cache.spec.origin.endpoint = Some(format!("http://{origin}"));
    if !options.cluster {
        manifest.cache.spec.block_cache.disks[0].path = directory.path().display().to_string();
    }
    let config = directory.path().join("datacache.yaml");
    fs::write(&config, manifest.to_yaml())?;
    let cache = if options.cluster {
        cache::start_on_cluster(&config).await?
    } else {
        cache::start_process(&config).await?
    };

    let (_, keys) = manifest.client_keys().remove(0);
    let keys = keys?;
    compare_reads(&Client::new(&keys), &files, origin, &cache.address).await?;
    print_usage(&cache.address, &keys);
    if options.exit {
        return Ok(());
    }
    stay_up(cache, &config).await
}

/// Reads each file once from the origin and twice through the cache, and prints the times.
async fn compare_reads(
    client: &Client,
    files: &Files,
    origin: SocketAddr,
    cache: &str,
) -> anyhow::Result<()> {
    println!(
        "\nThe origin is {} ms and {} MB/s a connection away.\n",
        LATENCY.as_millis(),
        BYTES_PER_SECOND / 1_000_000
    );
    print_row(["object", "size", "direct", "cold", "warm"]);
    for (key, data) in files {
        let path = format!("/lake/{}", key.replace('=', "%3D"));
        let direct = client.read(&format!("http://{origin}{path}"), data).await?;
        let cold = client.read(&format!("http://{cache}{path}"), data).await?;
        let warm = client.read(&format!("http://{cache}{path}"), data).await?;
        let size = format!("{:.1} MB", data.len() as f64 / 1e6);
        print_row([key, &size, &cell(direct), &cell(cold), &cell(warm)]);
    }
    Ok(())
}

fn print_row([object, size, direct, cold, warm]: [&str; 5]) {
    println!("{object:<28}{size:>9}{direct:>11}{cold:>20}{warm:>20}");
}

fn cell(timing: Timing) -> String {
    let milliseconds = timing.elapsed.as_secs_f64() * 1e3;
    let text = format!("{milliseconds:.1} ms {}", timing.source);
    text.trim_end().to_owned()
}

fn print_usage(address: &str, keys: &Keys) {
    let id = &keys.access_key_id;
    let secret = &keys.secret_access_key;
    println!(
        "
In DuckDB:
  CREATE SECRET (TYPE s3, KEY_ID '{id}', SECRET '{secret}', ENDPOINT '{address}', \
    URL_STYLE 'path', USE_SSL false);
  SELECT city, count(*), round(avg(fare), 2) FROM 's3://lake/trips/*/*.parquet' \
    GROUP BY city ORDER BY city;

With the AWS CLI:
  export AWS_ACCESS_KEY_ID={id} AWS_SECRET_ACCESS_KEY={secret} AWS_REGION=us-east-1 \
    AWS_ENDPOINT_URL=http://{address}
  aws s3 ls --recursive s3://lake/
"
    );
}

/// Keeps the cache running until the user has finished with it.
async fn stay_up(cache: Cache, config: &Path) -> anyhow::Result<()> {
    if let Some(mut agent) = cache.process {
        let config = config.display();
        println!("The agent reloads {config} when you edit it. Ctrl-C stops the demo.");
        let status = agent.wait().await?;
        bail!("the agent ended: {status}");
    }
    if !io::stdin().is_terminal() {
        return std::future::pending().await;
    }
    println!(
        "Only this shell can reach the cluster. Try kubectl get datacache; exit stops the demo."
    );
    Command::new("bash").status().await?;
    Ok(())
}
