//! DeleteObject and DeleteObjects.

use futures::{StreamExt, stream};
use http::StatusCode;

use super::{backend::Backend, patience, put};
use crate::{
    body::{self, Reply},
    origin::{
        Payload, RawRequest,
        store::{Condition, StoreError, StoreResult},
    },
    s3::{Target, documents, writer::XmlWriter},
};

pub const DELETES_AT_ONCE: usize = 16;

pub fn no_content() -> Reply {
    let mut reply = Reply::new(body::empty());
    *reply.status_mut() = StatusCode::NO_CONTENT;
    reply
}

pub async fn object(backend: &Backend, request: RawRequest<'_>) -> StoreResult<Reply> {
    let condition = put::condition(backend, request.headers)?;
    if condition == Condition::Absent {
        return Err(backend.lacks("If-None-Match on a delete"));
    }
    delete(backend, request.target, &condition).await?;
    Ok(no_content())
}

async fn delete(backend: &Backend, object: &Target, condition: &Condition) -> StoreResult<()> {
    backend.check_version(object)?;
    if object.key().is_empty() || !backend.can_exist(object.key()) {
        return Ok(());
    }
    backend.delete(object.key(), condition).await
}

pub async fn objects(backend: &Backend, bucket: &str, payload: Payload) -> StoreResult<Reply> {
    let xml = put::whole(payload).await?;
    let objects = documents::parse_deletions(bucket, &xml)?;
    let options = documents::parse_deletion_options(&xml);
    let Some(options) = options.filter(|options| !options.has_conditions) else {
        return Err(backend.lacks("conditions in a DeleteObjects"));
    };
    // A real directory can go only after what is in it, so those come last, and deepest first.
    let is_directory = |object: &Target| object.key().ends_with('/');
    let (mut directories, files): (Vec<_>, Vec<_>) = objects.into_iter().partition(is_directory);
    directories.sort_unstable_by(|one, other| other.key().cmp(one.key()));
    let backend = backend.clone();
    patience::reply_to(async move {
        let mut xml = XmlWriter::new("DeleteResult");
        for (objects, at_once) in [(files, DELETES_AT_ONCE), (directories, 1)] {
            let backend = &backend;
            let delete =
                |object| async move { (delete(backend, &object, &Condition::None).await, object) };
            let mut outcomes = stream::iter(objects).map(delete).buffered(at_once);
            while let Some((outcome, object)) = outcomes.next().await {
                add_outcome(&mut xml, object.key(), outcome, options.is_quiet);
            }
        }
        Ok(xml)
    })
    .await
}

fn add_outcome(xml: &mut XmlWriter, key: &str, outcome: StoreResult<()>, is_quiet: bool) {
    let error = match outcome {
        Ok(()) if is_quiet => return,
        Ok(()) => None,
        Err(StoreError::Refused(error)) => Some(error),
        Err(StoreError::Failed(error)) => Some(error.into()),
    };
    xml.element(if error.is_some() { "Error" } else { "Deleted" }, |xml| {
        xml.text("Key", key);
        if let Some(error) = error {
            xml.text("Code", format!("{:?}", error.code))
                .text("Message", error.message);
        }
    });
}
