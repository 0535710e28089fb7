//! Names the operation that a request asks for, from an allow-list of methods and query keys.
//!
//! Invariant: a request with a query key that its operation does not take is refused. An origin
//! might read that key as another operation, or ignore it and run a plain put or delete.

use http::Method;

use super::{Code, S3Error, Target};
use crate::metrics::RequestKind;

/// What a request does. Operations that the gateway treats alike share a variant.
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
    /// SDKs ask for this before they use a directory bucket.
    CreateSession,
    ManageBucket,
    ListBuckets,
}

use Operation::*;

/// The requests that ask for one operation.
#[derive(Clone, Copy)]
struct Route {
    methods: &'static [&'static str],
    /// The query key that selects the operation. It is empty if none does.
    selector: &'static str,
    /// The other query keys that the operation takes.
    optional: &'static [&'static str],
    operation: Operation,
}

const fn route(
    methods: &'static [&'static str],
    selector: &'static str,
    optional: &'static [&'static str],
    operation: Operation,
) -> Route {
    Route {
        methods,
        selector,
        optional,
        operation,
    }
}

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
    route(&["GET", "HEAD"], "", READ, ReadObject),
    route(&["PUT"], "", &[], PutObject),
    route(&["DELETE"], "", VERSION, DeleteObject),
    route(&["POST"], "uploads", &[], StageUpload),
    route(&["PUT"], "uploadId", &["partNumber"], UploadPart),
    route(&["POST"], "uploadId", &[], ChangeObject),
    route(&["DELETE"], "uploadId", &[], StageUpload),
    route(
        &["GET"],
        "uploadId",
        &["max-parts", "part-number-marker", "encoding-type"],
        StageUpload,
    ),
    route(&["GET"], "attributes", VERSION, InspectObject),
    route(&["GET"], "tagging", VERSION, InspectObject),
    route(&["PUT", "DELETE"], "tagging", VERSION, ChangeObject),
    route(&["GET"], "acl", VERSION, InspectObject),
    route(&["PUT"], "acl", VERSION, ManageObject),
    route(&["GET"], "retention", VERSION, InspectObject),
    route(&["PUT"], "retention", VERSION, ManageObject),
    route(&["GET"], "legal-hold", VERSION, InspectObject),
    route(&["PUT"], "legal-hold", VERSION, ManageObject),
    route(&["POST"], "restore", VERSION, ManageObject),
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
    route(&["GET"], "", LIST, ListObjects),
    route(&["GET"], "versions", LIST_VERSIONS, ListVersions),
    route(&["GET"], "uploads", LIST_UPLOADS, ListUploads),
    route(&["POST"], "delete", &[], DeleteObjects),
    route(&["HEAD"], "", &[], InspectBucket),
    route(&["GET"], "location", &[], InspectBucket),
    route(&["GET"], "versioning", &[], InspectBucket),
    route(&["GET"], "session", &[], CreateSession),
    route(&["PUT", "DELETE"], "", &[], ManageBucket),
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
const SERVICE_ROUTES: &[Route] = &[route(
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

/// Returns the keys of a query. Some SDKs add `x-id`, which only repeats the operation's name.
fn query_keys(target: &Target) -> impl Iterator<Item = &str> {
    let keys = target.query.iter().map(|(name, _)| name.as_str());
    keys.filter(|&name| name != "x-id")
}

impl Route {
    fn accepts(&self, method: &Method, target: &Target) -> bool {
        let takes =
            |key: &str| !key.is_empty() && key == self.selector || self.optional.contains(&key);
        let is_selected = self.selector.is_empty() || target.parameter(self.selector).is_some();
        let lacks_part = self.operation == UploadPart && target.parameter("partNumber").is_none();
        // To some origins an empty upload id is none at all.
        let lacks_upload = self.selector == "uploadId" && target.parameter("uploadId") == Some("");
        self.methods.contains(&method.as_str())
            && is_selected
            && query_keys(target).all(takes)
            && !lacks_part
            && !lacks_upload
    }
}

impl Operation {
    pub fn of(method: &Method, target: &Target) -> Result<Self, S3Error> {
        let (routes, settings) = match (target.bucket(), target.key()) {
            ("", _) => (SERVICE_ROUTES, &[][..]),
            (_, "") => (BUCKET_ROUTES, BUCKET_SETTINGS),
            _ => (OBJECT_ROUTES, &[][..]),
        };
        let settings = settings.iter().map(|name| {
            route(
                &["GET", "PUT", "DELETE"],
                name,
                &["id", "continuation-token"],
                ManageBucket,
            )
        });
        for route in routes.iter().copied().chain(settings) {
            if route.accepts(method, target) {
                return Ok(route.operation);
            }
        }
        let keys: Vec<_> = query_keys(target).collect();
        Err(Code::NotImplemented.because(format!(
            "The agent does not implement {method} on {target} with the query keys {keys:?}."
        )))
    }

    /// Whether the request's body is an object's data, and not XML.
    pub fn carries_object(self) -> bool {
        matches!(self, PutObject | UploadPart)
    }

    pub fn kind(self, method: &Method) -> RequestKind {
        match self {
            ReadObject if method == Method::HEAD => RequestKind::Head,
            ReadObject => RequestKind::Get,
            ListObjects | ListVersions | ListUploads | ListBuckets => RequestKind::List,
            _ if method.is_safe() => RequestKind::Other,
            _ => RequestKind::Write,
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
