//! `datacache-agent`: reads the command line, and runs an agent until it is told to stop.

use std::{
    env,
    io::{self, Write},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::ExitCode,
    thread,
    time::Duration,
};

use anyhow::Context;
use clap::{Args, Parser};
use datacache_agent::{
    Agent,
    config::{self, Environment},
    memory, server,
};
use datacache_common::{audit, telemetry::start_logging};
use datacache_crds::{MEMBERS_FILE_VARIABLE, Period};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    runtime,
    signal::unix::{SignalKind, signal},
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[expect(unsafe_code, reason = "the allocator has no safe function for this")]
fn purge() {
    // SAFETY: it takes no pointer, and may be called from any thread.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// An S3 endpoint that caches objects in memory and on local disks.
#[derive(Parser)]
#[command(name = "datacache-agent", version)]
enum Command {
    /// Serve the S3 endpoint and the admin API. DATACACHE_ADMIN_TOKEN holds the admin API's token.
    Serve(Serve),
    /// Validate a configuration, and print the spec with its defaults as JSON.
    Check {
        /// A YAML file with one DataCache and the Secrets that it names.
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
}

#[derive(Args)]
struct Serve {
    /// A YAML file with one DataCache and the Secrets that it names. It is read again when it
    /// changes.
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The address of the S3 endpoint.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9000")]
    listen: SocketAddr,
    /// The address of the admin API.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9001")]
    admin_listen: SocketAddr,
    /// This node's name. Agents that share a disk path need different names.
    #[arg(long, value_name = "NAME", default_value = "local", value_parser = node_name)]
    node: String,
    /// The agents of the group: one NAME HOST:ADMIN_PORT [zone=ZONE] [down] a line, this node
    /// included. It is read again when it changes.
    #[arg(long, value_name = "FILE")]
    peers_file: Option<PathBuf>,
    /// In a pod: also watch this Secret of the pod's namespace, where a change shows sooner than in
    /// a mounted file.
    #[arg(long, value_name = "NAME")]
    watch_secret: Option<String>,
    /// How long to go on accepting connections after SIGTERM, while load balancers catch up.
    #[arg(long, value_name = "DURATION", default_value = "0s")]
    stop_delay: Period,
}

/// Checks a node's name, which becomes a directory.
fn node_name(name: &str) -> Result<String, &'static str> {
    if !datacache_crds::Location::is_bucket_name(name) {
        return Err("must be letters, digits, dots, dashes and underscores, \
             and start with a letter or digit");
    }
    Ok(name.to_owned())
}

fn check(path: &Path) -> anyhow::Result<()> {
    let manifest = config::check(path)?;
    let json = serde_json::to_string_pretty(&manifest.cache.spec)?;
    Ok(writeln!(io::stdout(), "{json}")?)
}

fn main() -> ExitCode {
    start_logging();
    let outcome = match Command::parse() {
        Command::Serve(options) => run(options),
        Command::Check { config } => check(&config),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// The Kerberos library finds its settings by a variable, which must be set while there is one
/// thread.
#[expect(unsafe_code, reason = "there is no safe way to set a variable")]
fn let_origins_bring_kerberos_config() {
    match datacache_hdfs::reserve_kerberos_config() {
        // SAFETY: no other thread has been started.
        Ok(files) => unsafe { env::set_var("KRB5_CONFIG", files) },
        Err(error) => tracing::debug!(%error, "no origin can bring a krb5.conf"),
    }
}

fn run(options: Serve) -> anyhow::Result<()> {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit.maximum,
            ..limit
        },
    ) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    let_origins_bring_kerberos_config();
    // On one core, work stealing is pure cost.
    let one_core = thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    let mut builder = if one_core {
        runtime::Builder::new_current_thread()
    } else {
        runtime::Builder::new_multi_thread()
    };
    let runtime = builder
        .enable_all()
        .on_thread_park(server::note_idle_thread)
        .build()?;
    let outcome = runtime.block_on(serve(options));
    // A thread that is stuck on a dead disk must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_millis(100));
    audit::finish();
    outcome
}

async fn serve(options: Serve) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let (file, manifest) = config::load(&options.config)?;
    let agent = Agent::new(&manifest, Environment::of_process(options.node)?)
        .with_context(|| options.config.display().to_string())?;
    // A pod's flags have to suit the first release too, which cannot read the fuller file.
    let peers = env::var_os(MEMBERS_FILE_VARIABLE)
        .map(PathBuf::from)
        .or(options.peers_file)
        .map(|path| config::load_peers(&agent, path))
        .transpose()?;
    let sources = config::Sources {
        config: (options.config, file),
        peers,
        secret: options.watch_secret,
    };
    let listeners = server::Listeners::bind(&agent, options.listen, options.admin_listen).await?;
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    tokio::select! {
        () = listeners.serve(&agent, stop, options.stop_delay.duration()) => Ok(()),
        never = memory::govern(&agent, purge) => match never {},
        error = config::follow(&agent, sources) => Err(error),
    }
}
