//! Builds the origins of a spec, and finds the one that holds a bucket.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, bail};
use datacache_crds::{BucketOrigin, Manifest, OriginKind};

use super::{
    Origin,
    azure::AzureStore,
    gcs::GcsStore,
    hdfs::HdfsStore,
    net::Access,
    renamed::Renamed,
    s3::{S3Config, S3Origin},
    store::Store,
    translated::Translated,
};
use crate::{
    metrics::{DEFAULT_ORIGIN, Metrics, OriginMetrics},
    s3::Target,
};

/// An origin, with all that it was made from. While that stays the same, the origin and its
/// connections are kept.
#[derive(Clone)]
struct Entry {
    spec: BucketOrigin,
    access: Access,
    origin: Arc<dyn Origin>,
}

/// All the origins of one spec.
pub struct Origins {
    default: Entry,
    by_bucket: BTreeMap<String, Entry>,
}

impl Origins {
    pub fn new(
        manifest: &Manifest,
        previous: Option<&Self>,
        metrics: &Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let entry = |spec: BucketOrigin, field, previous: Option<&Entry>| {
            let kind = spec.kinds().next().context("an origin has no kind")?;
            let access = Access::of(manifest, field, kind);
            if let Some(same) = previous.filter(|old| old.spec == spec && old.access == access) {
                return Ok(same.clone());
            }
            let metrics = OriginMetrics::new(metrics, &spec.bucket);
            // In a cluster, one entry that cannot work must not keep the agents from the others.
            let may_be_broken = manifest.revision().is_some() && spec.bucket != DEFAULT_ORIGIN;
            let origin = match build(&spec, kind, &access, metrics.clone()) {
                Ok(origin) => origin,
                Err(error) if may_be_broken => {
                    Arc::new(Translated::broken(format!("{error:#}"), metrics))
                }
                Err(error) => return Err(error),
            };
            Ok(Entry {
                spec,
                access,
                origin,
            })
        };
        let spec = &manifest.cache.spec;
        let default = BucketOrigin {
            bucket: DEFAULT_ORIGIN.into(),
            s3: Some(spec.origin.clone()),
            ..BucketOrigin::default()
        };
        let default = entry(
            default,
            "spec.origin".into(),
            previous.map(|old| &old.default),
        )?;
        let mut by_bucket = BTreeMap::new();
        for own in &spec.origins {
            let previous = previous.and_then(|old| old.by_bucket.get(&own.bucket));
            by_bucket.insert(
                own.bucket.clone(),
                entry(own.clone(), own.field(), previous)?,
            );
        }
        Ok(Self { default, by_bucket })
    }

    /// Returns `spec.origin`.
    pub fn default(&self) -> &Arc<dyn Origin> {
        &self.default.origin
    }

    pub fn of(&self, bucket: &str) -> &Arc<dyn Origin> {
        &self.by_bucket.get(bucket).unwrap_or(&self.default).origin
    }

    /// Returns the origin of the object that has this name in the cache.
    pub fn of_name(&self, name: &str) -> &Arc<dyn Origin> {
        self.of(Target::bucket_of(name))
    }

    pub fn has_several(&self) -> bool {
        !self.by_bucket.is_empty()
    }
}

fn build(
    spec: &BucketOrigin,
    kind: OriginKind<'_>,
    access: &Access,
    metrics: OriginMetrics,
) -> anyhow::Result<Arc<dyn Origin>> {
    let name = spec.remote_name();
    let store: Arc<dyn Store> = match (kind, access.secrets.errors().next()) {
        (OriginKind::S3(s3), _) => {
            let config = S3Config {
                spec: s3.clone(),
                access: access.clone(),
            };
            let origin = S3Origin::new(&config, metrics)?;
            if name == spec.bucket {
                return Ok(Arc::new(origin));
            }
            return Ok(Arc::new(Renamed::new(origin, &spec.bucket, name)));
        }
        (_, Some(error)) => bail!("{error}"),
        (OriginKind::Hdfs(hdfs), None) => Arc::new(HdfsStore::new(hdfs, access)?),
        (OriginKind::Azure(azure), None) => Arc::new(AzureStore::new(azure, name, access)?),
        (OriginKind::Gcs(gcs), None) => Arc::new(GcsStore::new(gcs, name, access)?),
    };
    Ok(Arc::new(Translated::new(store, access.hedges, metrics)))
}
