//! The origin, as a warm-up's planner sees it: through the cache, and within the clients' grants.

use std::{ops::Range, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use datacache_crds::Populate;
use datacache_tables::{File, Lake};
use http::{HeaderMap, Method};

use super::Failure;
use crate::{
    Agent,
    admission::{Role, Terms},
    body,
    config::Settings,
    origin::{ATTEMPTS, Ask, Pace, READ_LIMIT, backoff},
    read::{FetchError, Fill, own},
    target::Target,
};

const MAX_PAGE_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub struct CachedLake {
    pub agent: Arc<Agent>,
    pub settings: Arc<Settings>,
}

impl CachedLake {
    /// The origin's credentials may reach further than any client, and a job must not.
    pub fn is_granted(&self, bucket: &str, key: &str) -> bool {
        self.settings
            .cache
            .spec
            .clients
            .iter()
            .flat_map(|client| &client.read)
            .any(|grant| grant.covers(bucket, key))
    }

    pub fn check_grant(&self, bucket: &str, key: &str) -> Result<()> {
        let refusal = || {
            Failure::new(
                "NotGranted",
                format_args!("no client of the DataCache may read s3://{bucket}/{key}"),
            )
        };
        if self.is_granted(bucket, key) {
            Ok(())
        } else {
            Err(refusal().into())
        }
    }

    async fn page(&self, target: &Target) -> Result<Option<Vec<u8>>> {
        let ask = Ask {
            method: &Method::GET,
            target,
            headers: &HeaderMap::new(),
            pace: Pace::Origin,
        };
        let (answer, mut xml) = (
            self.settings
                .origin
                .fetch(&self.agent.metrics, ask, ATTEMPTS)
                .await?,
            Vec::new(),
        );
        ensure!(
            answer.status().is_success(),
            "the origin answered {}",
            answer.status()
        );
        let mut body = answer.into_body();
        while let Ok(piece) = body::next_piece(&mut body, READ_LIMIT).await {
            let Some(piece) = piece else {
                return Ok(Some(xml));
            };
            ensure!(
                xml.len() + piece.len() <= MAX_PAGE_BYTES,
                "a page has more than {} MiB",
                MAX_PAGE_BYTES >> 20
            );
            xml.extend_from_slice(&piece);
        }
        Ok(None)
    }

    async fn whole_page(&self, target: &Target) -> Result<Vec<u8>> {
        for attempt in 1..=ATTEMPTS {
            match self.page(target).await? {
                Some(xml) => return Ok(xml),
                None => tokio::time::sleep(backoff(attempt)).await,
            }
        }
        bail!("the origin's answer keeps breaking off")
    }
}

#[async_trait]
impl Lake for CachedLake {
    async fn list_page(&self, bucket: &str, prefix: &str, query: &[(&str, &str)]) -> Result<Bytes> {
        self.check_grant(bucket, prefix)?;
        let mut target = Target::new(bucket, "");
        target.query = query
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect();
        Ok(self
            .whole_page(&target)
            .await
            .with_context(|| format!("cannot list s3://{bucket}/{prefix}"))?
            .into())
    }

    async fn stat(&self, bucket: &str, key: &str) -> Result<Option<File>> {
        self.check_grant(bucket, key)?;
        let found = own::open(&self.agent, &self.settings, &Target::new(bucket, key), None).await?;
        Ok(found.map(|(object, _)| File {
            bucket: bucket.into(),
            key: key.into(),
            size: object.size(),
            etag: Some(object.label.etag().into()),
        }))
    }

    async fn read(
        &self,
        File {
            bucket, key, size, ..
        }: &File,
        wanted: Range<u64>,
    ) -> Result<Option<Bytes>> {
        self.check_grant(bucket, key)?;
        let found = own::open(&self.agent, &self.settings, &Target::new(bucket, key), None).await?;
        let Some((object, _)) = found.filter(|(object, _)| object.size() == *size) else {
            return Ok(None);
        };
        // The plan has these bytes too. Filling now would come before the job is known to fit, and at full speed.
        let terms = Terms {
            role: Role::Planner,
            populate: Populate::Never,
            ..Terms::default()
        };
        match (Fill {
            agent: self.agent.clone(),
            settings: self.settings.clone(),
            terms,
            object,
            wanted,
        })
        .collect()
        .await
        {
            Err(FetchError::Changed) => Ok(None),
            outcome => Ok(Some(outcome?)),
        }
    }
}
