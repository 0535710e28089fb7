//! Copies an object and lists it, with the default settings of AWS's SDK for Rust. It is the twin
//! of the programs in `e2e/sdks`.

use std::env;

use anyhow::bail;
use aws_config::BehaviorVersion;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = env::args().collect();
    let [_, bucket, key] = &arguments[..] else {
        bail!("usage: sdk-client BUCKET KEY");
    };
    // The SDK's own choice of HTTP client would bring a second TLS library into the workspace.
    let http = aws_smithy_http_client::Builder::new().build_http();
    let config = aws_config::defaults(BehaviorVersion::latest()).http_client(http);
    let s3 = aws_sdk_s3::Client::new(&config.load().await);

    let object = s3.get_object().bucket(bucket).key(key).send().await?;
    let data = object.body.collect().await?.into_bytes();
    let copy = s3.put_object().bucket(bucket).key(format!("{key}.copy"));
    copy.body(data.into()).send().await?;
    let listing = s3
        .list_objects_v2()
        .bucket(bucket)
        .prefix(key)
        .send()
        .await?;
    for object in listing.contents() {
        println!("{}", object.key().unwrap_or_default());
    }
    Ok(())
}
