//! Names the operation that a request asks for, from an allow-list of methods and query keys.
//!
//! Invariant: a request with a query key that its operation does not take is refused. An origin might read that key as
//! another operation, or ignore it and run a plain put or delete.

use http::Method;

use crate::{
    error::{Code, S3Error},
    metrics::Kind,
    target::Target,
};

/// Operations that the gateway treats alike share a variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// GetObject and HeadObject.
    ReadObject,
    /// Other reads of one object, such as its tags.
    InspectObject,
    /// PutObject and CopyObject.
    PutObject,
    DeleteObject,
    /// Other writes that change what a read returns, such as CompleteMultipartUpload.
    ChangeObject,
    UploadPart,
    /// The other steps of a multipart upload.
    StageUpload,
    /// ACLs, locks and restores.
    ManageObject,
    ListObjects,
    ListVersions,
    ListUploads,
    DeleteObjects,
    /// HeadBucket and the like, which clients call before anything else.
    InspectBucket,
    ManageBucket,
    ListBuckets,
}

use Operation::*;

/// The methods, the query key that selects the operation ("" for none), and the other keys that it takes.
type Route = (
    &'static [&'static str],
    &'static str,
    &'static [&'static str],
    Operation,
);

const VERSION: &[&str] = &["versionId"];
const READ: &[&str] = &[
    "versionId",
    "partNumber",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
];
const OBJECT_ROUTES: &[Route] = &[
    (&["GET", "HEAD"], "", READ, ReadObject),
    (&["PUT"], "", &[], PutObject),
    (&["DELETE"], "", VERSION, DeleteObject),
    (&["POST"], "uploads", &[], StageUpload),
    (&["PUT"], "uploadId", &["partNumber"], UploadPart),
    (&["POST"], "uploadId", &[], ChangeObject),
    (&["DELETE"], "uploadId", &[], StageUpload),
    (
        &["GET"],
        "uploadId",
        &["max-parts", "part-number-marker", "encoding-type"],
        StageUpload,
    ),
    (&["GET"], "attributes", VERSION, InspectObject),
    (&["GET"], "tagging", VERSION, InspectObject),
    (&["PUT", "DELETE"], "tagging", VERSION, ChangeObject),
    (&["GET"], "acl", VERSION, InspectObject),
    (&["PUT"], "acl", VERSION, ManageObject),
    (&["GET"], "retention", VERSION, InspectObject),
    (&["PUT"], "retention", VERSION, ManageObject),
    (&["GET"], "legal-hold", VERSION, InspectObject),
    (&["PUT"], "legal-hold", VERSION, ManageObject),
    (&["POST"], "restore", VERSION, ManageObject),
];

const LIST: &[&str] = &[
    "list-type",
    "prefix",
    "delimiter",
    "encoding-type",
    "max-keys",
    "marker",
    "start-after",
    "continuation-token",
    "fetch-owner",
];
const LIST_VERSIONS: &[&str] = &[
    "prefix",
    "delimiter",
    "encoding-type",
    "max-keys",
    "key-marker",
    "version-id-marker",
];
const LIST_UPLOADS: &[&str] = &[
    "prefix",
    "delimiter",
    "encoding-type",
    "max-uploads",
    "key-marker",
    "upload-id-marker",
];
const BUCKET_ROUTES: &[Route] = &[
    (&["GET"], "", LIST, ListObjects),
    (&["GET"], "versions", LIST_VERSIONS, ListVersions),
    (&["GET"], "uploads", LIST_UPLOADS, ListUploads),
    (&["POST"], "delete", &[], DeleteObjects),
    (&["HEAD"], "", &[], InspectBucket),
    (&["GET"], "location", &[], InspectBucket),
    (&["GET"], "versioning", &[], InspectBucket),
    (&["PUT", "DELETE"], "", &[], ManageBucket),
];
const BUCKET_SETTINGS: &[&str] = &[
    "accelerate",
    "acl",
    "analytics",
    "cors",
    "encryption",
    "intelligent-tiering",
    "inventory",
    "lifecycle",
    "logging",
    "metrics",
    "notification",
    "object-lock",
    "ownershipControls",
    "policy",
    "policyStatus",
    "publicAccessBlock",
    "replication",
    "requestPayment",
    "tagging",
    "versioning",
    "website",
];
const SERVICE_ROUTES: &[Route] = &[(
    &["GET"],
    "",
    &[
        "max-buckets",
        "continuation-token",
        "prefix",
        "bucket-region",
    ],
    ListBuckets,
)];

impl Operation {
    pub fn of(method: &Method, target: &Target) -> Result<Self, S3Error> {
        let (routes, settings) = match (target.bucket(), target.key()) {
            ("", _) => (SERVICE_ROUTES, &[][..]),
            (_, "") => (BUCKET_ROUTES, BUCKET_SETTINGS),
            _ => (OBJECT_ROUTES, &[][..]),
        };
        let setting = |&name| -> Route {
            (
                &["GET", "PUT", "DELETE"],
                name,
                &["id", "continuation-token"],
                ManageBucket,
            )
        };
        // Some SDKs add x-id, which only repeats the operation's name.
        let keys = || {
            target
                .query
                .iter()
                .map(|(name, _)| name.as_str())
                .filter(|&name| name != "x-id")
        };
        let fits = |&(methods, selector, others, operation): &Route| {
            methods.contains(&method.as_str())
                && (selector.is_empty() || keys().any(|key| key == selector))
                && keys().all(|key| !key.is_empty() && key == selector || others.contains(&key))
                && (operation != UploadPart || target.parameter("partNumber").is_some())
                // To some origins an empty upload id is none at all.
                && (selector != "uploadId" || target.parameter(selector) != Some(""))
        };
        let route = routes
            .iter()
            .copied()
            .chain(settings.iter().map(setting))
            .find(fits);
        route.map(|(.., operation)| operation).ok_or_else(|| {
            let keys: Vec<_> = keys().collect();
            Code::NotImplemented.because(format!(
                "The agent does not implement {method} on {target} with the query keys {keys:?}."
            ))
        })
    }

    pub fn kind(self, method: &Method) -> Kind {
        match self {
            ReadObject if method == Method::HEAD => Kind::Head,
            ReadObject => Kind::Get,
            ListObjects | ListVersions | ListUploads | ListBuckets => Kind::List,
            _ if method.is_safe() => Kind::Other,
            _ => Kind::Write,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn classify(request: &str) -> Option<Operation> {
        let (method, url) = request.split_once(' ').unwrap();
        let url: http::Uri = url.parse().unwrap();
        Operation::of(
            &method.parse().unwrap(),
            &Target::parse(url.path(), url.query()).unwrap(),
        )
        .ok()
    }

    #[test]
    fn known_requests_get_their_operation() {
        for (request, operation) in [
            ("GET /b/k?x-id=GetObject&versionId=1", ReadObject),
            ("PUT /b/k?partNumber=1&uploadId=u", UploadPart),
            ("POST /b/k?uploadId=u", ChangeObject),
            ("GET /b/?list-type=2&prefix=a", ListObjects),
            ("GET /b?versioning", InspectBucket),
            ("PUT /b?versioning", ManageBucket),
            ("GET /", ListBuckets),
        ] {
            assert_eq!(classify(request), Some(operation), "{request}");
        }
    }

    #[test]
    fn an_unknown_or_mixed_query_is_never_a_plain_operation() {
        for request in [
            "DELETE /b/k?something",
            "DELETE /b/k?=x",
            "DELETE /b/k?uploadId=",
            "PUT /b/k?renameObject",
            "PUT /b/k?partNumber=1",
            "PUT /b/k?uploadId=u",
            "PUT /b/k?tagging&acl",
            "GET /b?policy&prefix=a/",
            "POST /b",
            "PATCH /b/k",
        ] {
            assert_eq!(classify(request), None, "{request}");
        }
    }
}
