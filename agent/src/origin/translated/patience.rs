//! Keeps a client waiting through a long copy or completion, as S3 does: with status 200 and blanks,
//! which the outcome follows.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use tokio::time::timeout;

use crate::{
    body::{self, Reply},
    origin::store::{StoreError, StoreResult},
    s3::{
        S3Error,
        writer::{DECLARATION, XmlWriter},
    },
};

/// Clients wait 30 seconds for a byte, at the least.
const SILENCE: Duration = Duration::from_secs(10);

/// The gateway reads the reply to its end, so `work` goes on if the client leaves.
pub async fn reply_to(
    work: impl Future<Output = StoreResult<XmlWriter>> + Send + 'static,
) -> StoreResult<Reply> {
    let mut work = work.boxed();
    if let Ok(outcome) = timeout(SILENCE, &mut work).await {
        return Ok(outcome?.into_reply());
    }
    let rest = stream::unfold(Some(work), |work| async {
        let mut work = work?;
        let xml = match timeout(SILENCE, &mut work).await {
            Err(_) => return Some((Bytes::from_static(b" "), Some(work))),
            Ok(Ok(xml)) => xml.finish(),
            Ok(Err(StoreError::Refused(error))) => error.to_xml(),
            Ok(Err(StoreError::Failed(error))) => S3Error::from(error).to_xml(),
        };
        Some((Bytes::from(xml).slice(DECLARATION.len()..), None))
    });
    let pieces = stream::iter([Bytes::from_static(DECLARATION.as_bytes())]).chain(rest);
    Ok(body::xml_reply(body::streamed(
        pieces.map(Ok::<_, Infallible>),
    )))
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;
    use crate::s3::documents::WriteResult;

    #[tokio::test(start_paused = true)]
    async fn a_slow_outcome_follows_blanks_and_is_still_one_document() {
        for succeeds in [true, false] {
            let reply = reply_to(async move {
                tokio::time::sleep(SILENCE * 7 / 2).await;
                let mut xml = XmlWriter::new("CopyObjectResult");
                xml.text("ETag", "\"e\"");
                succeeds
                    .then_some(xml)
                    .ok_or_else(StoreError::precondition_failed)
            });
            let xml = reply
                .await
                .unwrap()
                .into_body()
                .collect()
                .await
                .unwrap()
                .to_bytes();
            assert!(xml[DECLARATION.len()..].starts_with(b"  <"));
            let mut result = WriteResult::default();
            result.see(&xml);
            assert_eq!(result.etag().as_deref(), succeeds.then_some("\"e\""));
            let error = datacache_common::xml::ErrorDocument::parse(&xml);
            assert_eq!(
                error.is_some_and(|error| error.code == "PreconditionFailed"),
                !succeeds
            );
        }
    }
}
