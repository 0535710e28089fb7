//! Starts an origin and a real agent, compares cold and warm reads, and stays up for the user's own.

mod client;
mod origin;
mod samples;

use std::{
    env, fs,
    io::{self, IsTerminal},
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use clap::Parser;
use datacache_crds::{Keys, Manifest};
use datacache_e2e::{BYTES_PER_SECOND, LATENCY, slow_link};
use tokio::{
    net::{TcpListener, TcpStream},
    process::{Child, Command},
    signal::unix::{SignalKind, signal},
};

/// The address at which the pods of the local cluster reach this process.
const CLUSTER_HOST: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);

/// Shows the cache at work. Start it with e2e/demo.
#[derive(Parser)]
struct Options {
    /// Run the agents on a local Kubernetes cluster, through helm and kubectl. This needs Linux, root and Go.
    #[arg(long)]
    cluster: bool,
    /// Exit after the comparison.
    #[arg(long)]
    exit: bool,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    // Dropping the demo ends the agent and removes its files.
    tokio::select! {
        outcome = demo(&options) => outcome,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}

async fn demo(options: &Options) -> anyhow::Result<()> {
    let in_own_cluster = env::var("CLUSTER")
        .is_ok_and(|cluster| env::var("KUBECONFIG") == Ok(cluster + "/kubeconfig"));
    ensure!(
        in_own_cluster || !options.cluster,
        "--cluster works only through e2e/demo, which makes a cluster for it"
    );
    let files = Arc::new(samples::trips()?);
    let near = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let far = TcpListener::bind((
        if options.cluster {
            CLUSTER_HOST
        } else {
            Ipv4Addr::LOCALHOST
        },
        0,
    ))
    .await?;
    let origin = far.local_addr()?;
    tokio::spawn(slow_link(far, near.local_addr()?));
    tokio::spawn(axum::serve(near, origin::router(files.clone())).into_future());

    let directory = tempfile::tempdir()?;
    let mut manifest = Manifest::parse(include_bytes!("../../../../example.yaml"))?;
    manifest.cache.spec.origin.endpoint = Some(format!("http://{origin}"));
    if !options.cluster {
        manifest.cache.spec.block_cache.disks[0].path = directory.path().display().to_string();
    }
    let config = directory.path().join("datacache.yaml");
    fs::write(&config, manifest.to_yaml())?;
    let (address, mut agent) = if options.cluster {
        (install(&config).await?, None)
    } else {
        start_agent(&config).await?
    };
    await_port(&address).await?;
    let (client, keys) = (client::new(), manifest.client_keys().remove(0).1?);

    println!(
        "\nThe origin is {} ms and {} MB/s a connection away.\n",
        LATENCY.as_millis(),
        BYTES_PER_SECOND / 1_000_000
    );
    println!(
        "{:<28}{:>9}{:>11}{:>20}{:>20}",
        "object", "size", "direct", "cold", "warm"
    );
    for (key, data) in files.iter() {
        print!("{key:<28}{:>6.1} MB", data.len() as f64 / 1e6);
        for (host, width) in [(&origin.to_string(), 11), (&address, 20), (&address, 20)] {
            let (time, source) = client::read(
                &client,
                &format!("http://{host}/lake/{}", key.replace('=', "%3D")),
                &keys,
                data,
            )
            .await?;
            print!(
                "{:>width$}",
                format!("{:.1} ms {source}", time.as_secs_f64() * 1e3).trim_end()
            );
        }
        println!();
    }
    print_usage(&address, &keys);

    match &mut agent {
        _ if options.exit => Ok(()),
        Some(agent) => {
            println!(
                "The agent reloads {} when you edit it. Ctrl-C stops the demo.",
                config.display()
            );
            bail!("the agent ended: {}", agent.wait().await?)
        }
        None if io::stdin().is_terminal() => {
            println!(
                "Only this shell can reach the cluster. Try kubectl get datacache; exit stops the demo."
            );
            Ok(Command::new("bash").status().await.map(drop)?)
        }
        None => std::future::pending().await,
    }
}

async fn start_agent(config: &Path) -> anyhow::Result<(String, Option<Child>)> {
    let free = async |port| match TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await {
        Ok(listener) => listener.local_addr(),
        Err(_) => TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .await?
            .local_addr(),
    };
    let (s3, admin): (SocketAddr, SocketAddr) = (free(9000).await?, free(9001).await?);
    let mut command = Command::new(env::current_exe()?.with_file_name("datacache-agent"));
    command
        .args([
            "serve",
            &format!("--listen={s3}"),
            &format!("--admin-listen={admin}"),
            "--config",
        ])
        .arg(config);
    command
        .env("RUST_LOG", "warn")
        .env("AWS_EC2_METADATA_DISABLED", "true");
    // In a group of its own, Ctrl-C reaches the demo alone, which then cleans up in order.
    let agent = command
        .process_group(0)
        .kill_on_drop(true)
        .spawn()
        .context("cannot start datacache-agent")?;
    println!("The agent serves S3 at http://{s3} and metrics at http://{admin}/metrics.");
    Ok((s3.to_string(), Some(agent)))
}

async fn await_port(address: &str) -> anyhow::Result<()> {
    let connect = async {
        while TcpStream::connect(address).await.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), connect)
        .await
        .with_context(|| format!("nothing answers at {address}"))
}

async fn install(config: &Path) -> anyhow::Result<String> {
    let config = config.display().to_string();
    for command in [
        &["e2e/cluster/install"][..],
        &["kubectl", "apply", "-f", &config],
        &[
            "kubectl",
            "wait",
            "--for=condition=Ready",
            "datacache/analytics",
            "--timeout=3m",
        ],
        &["kubectl", "get", "datacache,pods"],
    ] {
        println!("\n$ {}", command.join(" "));
        ensure!(
            Command::new(command[0])
                .args(&command[1..])
                .status()
                .await?
                .success(),
            "{} failed",
            command[0]
        );
    }
    Ok("analytics.default.svc:9000".into())
}

fn print_usage(address: &str, keys: &Keys) {
    let Keys {
        access_key_id: id,
        secret_access_key: secret,
        ..
    } = keys;
    println!(
        "
In DuckDB:
  CREATE SECRET (TYPE s3, KEY_ID '{id}', SECRET '{secret}', ENDPOINT '{address}', URL_STYLE 'path', USE_SSL false);
  SELECT city, count(*), round(avg(fare), 2) FROM 's3://lake/trips/*/*.parquet' GROUP BY city ORDER BY city;

With the AWS CLI:
  export AWS_ACCESS_KEY_ID={id} AWS_SECRET_ACCESS_KEY={secret} AWS_REGION=us-east-1 AWS_ENDPOINT_URL=http://{address}
  aws s3 ls --recursive s3://lake/
"
    );
}
