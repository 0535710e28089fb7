//! `env`: an engine's settings, with each value quoted as its file or language needs.

use anyhow::Context;
use clap::{Args, ValueEnum};
use datacache_crds::{DataCache, Keys};
use datacache_operator::workload;
use serde_json::json;

use crate::{
    cluster::Cluster,
    output::{Format, show},
};

#[derive(Clone, Copy, ValueEnum)]
enum Engine {
    #[value(alias = "boto3", alias = "shell")]
    Aws,
    Duckdb,
    Spark,
    Trino,
    #[value(alias = "deltalake")]
    Polars,
    Pyarrow,
    Pyiceberg,
    Rclone,
    Starrocks,
    Doris,
    Clickhouse,
}

impl Engine {
    /// Writes a value as this engine's file or language needs it.
    fn quote(self, text: &str) -> String {
        match self {
            Self::Aws => format!("'{}'", text.replace('\'', r"'\''")),
            Self::Duckdb => format!("'{}'", text.replace('\'', "''")),
            Self::Spark | Self::Trino => text.replace('\\', r"\\"),
            Self::Rclone => text.into(),
            Self::Clickhouse => format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'")),
            _ => json!(text).to_string(),
        }
    }
}

/// The arguments of `env`.
#[derive(Args)]
pub struct Env {
    engine: Engine,
    /// One of spec.clients. Without it, the first.
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// Where the engine finds the cache, such as through a port forward. Without it, the Service.
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
}

impl Env {
    pub async fn run(
        self,
        cluster: &Cluster,
        cache: &DataCache,
        format: Option<Format>,
    ) -> anyhow::Result<()> {
        let keys = cluster.keys(cache, self.client.as_deref()).await?;
        let url = self.endpoint.unwrap_or_else(|| workload::endpoint(cache));
        let region = &cache.spec.origin.region;
        let text = settings(self.engine, url.trim_end_matches('/'), region, &keys)?;
        let data = json!({
            "endpoint": url,
            "region": region,
            "accessKeyId": keys.access_key_id,
            "secretAccessKey": keys.secret_access_key,
            "settings": text,
        });
        show(format, &data, || text.clone())
    }
}

fn settings(engine: Engine, url: &str, region: &str, keys: &Keys) -> anyhow::Result<String> {
    let parts = url.split_once("://").filter(|(scheme, _)| {
        ["http", "https"].contains(scheme) && url.parse::<http::Uri>().is_ok()
    });
    let (scheme, host) = parts.with_context(|| {
        format!("--endpoint: {url:?} is not valid: must be http://HOST:PORT or https://HOST:PORT")
    })?;
    let is_secure = scheme == "https";
    let is_plain = !is_secure;
    let files = engine.quote(&format!("{url}/BUCKET/*.parquet"));
    let url = engine.quote(url);
    let host = engine.quote(host);
    let region = engine.quote(region);
    let id = engine.quote(&keys.access_key_id);
    let secret = engine.quote(&keys.secret_access_key);
    let lines = match engine {
        Engine::Aws => format!(
            "export AWS_ENDPOINT_URL={url}\n\
             export AWS_REGION={region}\n\
             export AWS_ACCESS_KEY_ID={id}\n\
             export AWS_SECRET_ACCESS_KEY={secret}\n\
             unset AWS_SESSION_TOKEN"
        ),
        Engine::Duckdb => format!(
            "CREATE OR REPLACE SECRET datacache (\n  \
             TYPE s3, KEY_ID {id}, SECRET {secret}, REGION {region},\n  \
             ENDPOINT {host}, URL_STYLE 'path', USE_SSL {is_secure}\n\
             );"
        ),
        Engine::Spark => [
            ("endpoint", &*url),
            ("endpoint.region", &region),
            ("path.style.access", "true"),
            ("access.key", &id),
            ("secret.key", &secret),
        ]
        .map(|(name, value)| format!("spark.hadoop.fs.s3a.{name:<18} {value}"))
        .join("\n"),
        Engine::Trino => format!(
            "# In older releases: fs.native-s3.enabled\n\
             fs.s3.enabled=true\n\
             s3.endpoint={url}\n\
             s3.region={region}\n\
             s3.path-style-access=true\n\
             s3.aws-access-key={id}\n\
             s3.aws-secret-key={secret}"
        ),
        Engine::Polars => format!(
            "storage_options = {{\n    \
             \"AWS_ENDPOINT_URL\": {url},\n    \
             \"AWS_REGION\": {region},\n    \
             \"AWS_ACCESS_KEY_ID\": {id},\n    \
             \"AWS_SECRET_ACCESS_KEY\": {secret},\n    \
             \"AWS_ALLOW_HTTP\": \"{is_plain}\",\n\
             }}"
        ),
        Engine::Pyarrow => format!(
            "files = pyarrow.fs.S3FileSystem(\n    \
             endpoint_override={url}, region={region},\n    \
             access_key={id}, secret_key={secret},\n\
             )"
        ),
        Engine::Pyiceberg => format!(
            "s3.endpoint: {url}\n\
             s3.region: {region}\n\
             s3.access-key-id: {id}\n\
             s3.secret-access-key: {secret}"
        ),
        Engine::Rclone => format!(
            "[datacache]\n\
             type = s3\n\
             provider = Other\n\
             endpoint = {url}\n\
             region = {region}\n\
             access_key_id = {id}\n\
             secret_access_key = {secret}\n\
             no_check_bucket = true"
        ),
        Engine::Starrocks => format!(
            "\"aws.s3.endpoint\" = {url},\n\
             \"aws.s3.enable_ssl\" = \"{is_secure}\",\n\
             \"aws.s3.enable_path_style_access\" = \"true\",\n\
             \"aws.s3.access_key\" = {id},\n\
             \"aws.s3.secret_key\" = {secret}"
        ),
        Engine::Doris => format!(
            "\"s3.endpoint\" = {url},\n\
             \"s3.region\" = {region},\n\
             \"use_path_style\" = \"true\",\n\
             \"s3.access_key\" = {id},\n\
             \"s3.secret_key\" = {secret}"
        ),
        Engine::Clickhouse => {
            format!("SELECT count() FROM s3({files}, {id}, {secret}, 'Parquet');")
        }
    };
    Ok(lines + "\n")
}
