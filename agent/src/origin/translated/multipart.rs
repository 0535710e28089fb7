//! The operations of a multipart upload.

use http::{HeaderMap, header};

use super::{
    backend::Backend,
    copy, delete, list, patience, put,
    uploads::{self, MAX_PARTS, Upload},
};
use crate::{
    body::Reply,
    headers,
    origin::{
        Payload, RawRequest,
        store::{Destination, Source, StoreResult},
    },
    s3::{ByteRange, Code, Target, documents, is_same_etag, writer::XmlWriter},
};

pub async fn create(backend: &Backend, request: RawRequest<'_>) -> StoreResult<Reply> {
    let id = Upload::create(backend, put::destination(backend, request)?).await?;
    let mut xml = about("InitiateMultipartUploadResult", request.target);
    xml.text("UploadId", id);
    Ok(xml.into_reply())
}

fn about(root: &'static str, target: &Target) -> XmlWriter {
    let mut xml = XmlWriter::new(root);
    xml.text("Bucket", target.bucket())
        .text("Key", target.key());
    xml
}

/// Returns the upload that a part is for, which exists, and where the part goes.
async fn place_of_part(backend: &Backend, target: &Target) -> StoreResult<(Upload, Destination)> {
    let number = target
        .parameter("partNumber")
        .and_then(|number| number.parse().ok());
    let Some(number @ 1..=MAX_PARTS) = number else {
        let message = format!("partNumber must be from 1 to {MAX_PARTS}.");
        return Err(Code::InvalidArgument.because(message).into());
    };
    let upload = Upload::of(backend, target);
    upload.record().await?;
    let to = Destination::plain(upload.part_key(number));
    Ok((upload, to))
}

pub async fn put_part(
    backend: &Backend,
    request: RawRequest<'_>,
    payload: Payload,
) -> StoreResult<Reply> {
    let (upload, to) = place_of_part(backend, request.target).await?;
    let reply = put::send(backend, &to, request.headers, payload).await?;
    upload.confirm(&to).await?;
    Ok(reply)
}

pub async fn copy_part(backend: &Backend, request: RawRequest<'_>) -> StoreResult<Reply> {
    let (upload, to) = place_of_part(backend, request.target).await?;
    let (key, stored) = copy::source(backend, request.headers).await?;
    let mut source = Source::whole(key, &stored);
    if let Some(range) = request.headers.get("x-amz-copy-source-range") {
        match ByteRange::of(&HeaderMap::from_iter([(header::RANGE, range.clone())])) {
            ByteRange::Span { start, end } if end <= stored.size => source.range = start..end,
            _ => {
                let message =
                    "x-amz-copy-source-range must be bytes=FIRST-LAST, within the source.";
                return Err(Code::InvalidArgument.because(message).into());
            }
        }
    }
    let backend = backend.clone();
    patience::reply_to(async move {
        let etag = backend.join(&to, vec![source]).await?;
        upload.confirm(&to).await?;
        Ok(copy::result("CopyPartResult", &etag))
    })
    .await
}

pub async fn complete(
    backend: &Backend,
    request: RawRequest<'_>,
    payload: Payload,
) -> StoreResult<Reply> {
    let listed = documents::parse_parts(&put::whole(payload).await?);
    let Some(listed) = listed.filter(|listed| !listed.is_empty()) else {
        let message = "The body must list at least one Part, with its PartNumber and ETag.";
        return Err(Code::MalformedXML.because(message).into());
    };
    if !listed.is_sorted_by(|one, next| one.number < next.number) {
        return Err(Code::InvalidPartOrder
            .because("The parts must be in ascending order.")
            .into());
    }
    let upload = Upload::of(backend, request.target);
    let (record, parts) = tokio::try_join!(upload.record(), upload.parts())?;
    let mut sources = Vec::new();
    for part in listed {
        let stored = parts.get(&part.number);
        let Some(stored) = stored.filter(|stored| is_same_etag(&stored.etag, &part.etag)) else {
            let message = format!("Part {} is missing, or has another ETag.", part.number);
            return Err(Code::InvalidPart.because(message).into());
        };
        sources.push(Source::whole(upload.part_key(part.number), stored));
    }
    let size: u64 = sources.iter().map(Source::length).sum();
    let stated_size = headers::text(request.headers, "x-amz-mp-object-size");
    if stated_size.is_some_and(|stated| stated != size.to_string()) {
        let message = format!("The parts have {size} bytes, which is not x-amz-mp-object-size.");
        return Err(Code::InvalidRequest.because(message).into());
    }
    let to = Destination {
        attributes: record.attributes(),
        condition: put::condition(backend, request.headers)?,
        key: record.key,
    };
    let mut xml = about("CompleteMultipartUploadResult", request.target);
    xml.text("Location", request.target.object().encode());
    let backend = backend.clone();
    patience::reply_to(async move {
        xml.text("ETag", backend.join(&to, sources).await?);
        // The object is there, so the client must hear of success.
        if let Err(error) = upload.remove().await {
            tracing::warn!(%error, "parts of a completed upload are left in .datacache-uploads/");
        }
        Ok(xml)
    })
    .await
}

pub async fn abort(backend: &Backend, target: &Target) -> StoreResult<Reply> {
    let upload = Upload::of(backend, target);
    // An abort that broke off has left parts without a record, which the next one removes.
    let existed = upload.record().await;
    upload.remove().await?;
    existed.map(|_| delete::no_content())
}

pub async fn list_parts(backend: &Backend, target: &Target) -> StoreResult<Reply> {
    let limit = list::limit_of(target, "max-parts")?;
    let after = target
        .parameter("part-number-marker")
        .map_or(Ok(0), str::parse::<u32>);
    let after =
        after.map_err(|_| Code::InvalidArgument.because("part-number-marker must be a number."))?;
    let upload = Upload::of(backend, target);
    let (record, mut parts) = tokio::try_join!(upload.record(), upload.parts())?;
    parts.retain(|&number, _| number > after);
    let mut xml = about("ListPartsResult", target);
    xml.text("UploadId", record.id)
        .text("PartNumberMarker", after)
        .optional("NextPartNumberMarker", parts.keys().take(limit).next_back())
        .text("MaxParts", limit)
        .text("IsTruncated", parts.len() > limit);
    for (number, part) in parts.iter().take(limit) {
        xml.element("Part", |xml| {
            xml.text("PartNumber", number)
                .time("LastModified", part.modified)
                .text("ETag", &part.etag)
                .text("Size", part.size);
        });
    }
    Ok(xml.into_reply())
}

pub async fn list_uploads(backend: &Backend, target: &Target) -> StoreResult<Reply> {
    let given = |name| target.parameter(name).unwrap_or_default();
    if !given("delimiter").is_empty() {
        return Err(backend.lacks("a delimiter in a listing of uploads"));
    }
    let limit = list::limit_of(target, "max-uploads")?;
    let encode = list::encoding_of(target)?;
    let after_key = given("key-marker");
    let after_id = given("upload-id-marker");
    let mut records = uploads::all_records(backend).await?;
    records.retain(|record| {
        let is_later_of_key =
            *record.key == *after_key && !after_id.is_empty() && *record.id > *after_id;
        record.key.starts_with(given("prefix")) && (*record.key > *after_key || is_later_of_key)
    });
    records.sort_unstable_by(|one, other| (&one.key, &one.id).cmp(&(&other.key, &other.id)));
    let is_truncated = records.len() > limit;
    records.truncate(limit);
    let mut xml = XmlWriter::new("ListMultipartUploadsResult");
    xml.text("Bucket", target.bucket())
        .text("Prefix", encode(given("prefix")))
        .text("KeyMarker", encode(after_key))
        .text("UploadIdMarker", after_id)
        .optional(
            "NextKeyMarker",
            records.last().map(|last| encode(&last.key)),
        )
        .optional("NextUploadIdMarker", records.last().map(|last| &last.id))
        .optional("EncodingType", target.parameter("encoding-type"))
        .text("MaxUploads", limit)
        .text("IsTruncated", is_truncated);
    for record in &records {
        xml.element("Upload", |xml| {
            xml.text("Key", encode(&record.key))
                .text("UploadId", &record.id)
                .text("StorageClass", "STANDARD")
                .time("Initiated", record.created);
        });
    }
    Ok(xml.into_reply())
}
