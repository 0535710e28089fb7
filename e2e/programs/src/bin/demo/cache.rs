//! Starts the cache: one agent as a child process, or a DataCache on the local cluster.

use std::{
    env, io,
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    time::Duration,
};

use anyhow::{Context, ensure};
use tokio::{
    net::{TcpListener, TcpStream},
    process::{Child, Command},
    time::{sleep, timeout},
};

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// A cache that accepts connections.
pub struct Cache {
    /// The host and port of its S3 endpoint.
    pub address: String,
    /// The agent, which ends when it is dropped. On a cluster the agents are pods instead.
    pub process: Option<Child>,
}

/// Runs the `datacache-agent` that lies beside this program.
pub async fn start_process(config: &Path) -> anyhow::Result<Cache> {
    let s3 = free_address(9000).await?;
    let admin = free_address(9001).await?;
    let program = env::current_exe()?.with_file_name("datacache-agent");
    let process = Command::new(program)
        .arg("serve")
        .arg(format!("--listen={s3}"))
        .arg(format!("--admin-listen={admin}"))
        .arg("--config")
        .arg(config)
        .env("RUST_LOG", "warn")
        .env("AWS_EC2_METADATA_DISABLED", "true")
        // With the agent in a group of its own, Ctrl-C reaches only the demo, which cleans up.
        .process_group(0)
        .kill_on_drop(true)
        .spawn()
        .context("cannot start datacache-agent")?;
    println!("The agent serves S3 at http://{s3} and metrics at http://{admin}/metrics.");

    let address = s3.to_string();
    await_port(&address).await?;
    Ok(Cache {
        address,
        process: Some(process),
    })
}

/// Installs the chart and applies `config`, showing each command as it runs.
pub async fn start_on_cluster(config: &Path) -> anyhow::Result<Cache> {
    run("e2e/cluster/install", &[]).await?;
    run("kubectl", &["apply", "-f", &config.display().to_string()]).await?;
    let until_ready = [
        "wait",
        "--for=condition=Ready",
        "datacache/analytics",
        "--timeout=3m",
    ];
    run("kubectl", &until_ready).await?;
    run("kubectl", &["get", "datacache,pods"]).await?;

    let address = "analytics.default.svc:9000".to_owned();
    await_port(&address).await?;
    Ok(Cache {
        address,
        process: None,
    })
}

/// Says whether kubectl would talk to the cluster that `e2e/cluster/run` has made.
pub fn is_in_local_cluster() -> bool {
    let Ok(directory) = env::var("CLUSTER") else {
        return false;
    };
    env::var("KUBECONFIG") == Ok(format!("{directory}/kubeconfig"))
}

/// Finds a port on loopback, which is `preferred_port` unless that is taken.
async fn free_address(preferred_port: u16) -> io::Result<SocketAddr> {
    let listener = match TcpListener::bind((Ipv4Addr::LOCALHOST, preferred_port)).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?,
    };
    listener.local_addr()
}

async fn await_port(address: &str) -> anyhow::Result<()> {
    let connect = async {
        while TcpStream::connect(address).await.is_err() {
            sleep(Duration::from_millis(100)).await;
        }
    };
    timeout(START_TIMEOUT, connect)
        .await
        .with_context(|| format!("nothing answers at {address}"))
}

async fn run(program: &str, arguments: &[&str]) -> anyhow::Result<()> {
    let line = format!("{program} {}", arguments.join(" "));
    println!("\n$ {}", line.trim_end());
    let status = Command::new(program).args(arguments).status().await?;
    ensure!(status.success(), "{program} failed");
    Ok(())
}
