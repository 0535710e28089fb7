//! `POST /` with `Action=AssumeRoleWithWebIdentity`, as AWS's STS answers it. A pod gives the token
//! of its ServiceAccount, and gets temporary keys for the client that the role's last part names.

use std::{
    collections::HashMap,
    net::IpAddr,
    time::{Duration, SystemTime},
};

use datacache_crds::identity::{AUDIENCE, Lease};
use http::{Method, StatusCode, request::Parts};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::Serialize;
use tokio::time::timeout;

use super::Gateway;
use crate::{
    auth::web_identity::TokenError,
    body::Reply,
    clock::unix_seconds,
    headers,
    s3::{Target, target::decode_query, writer::XmlWriter},
    settings::Settings,
};

const NAMESPACE: &str = "https://sts.amazonaws.com/doc/2011-06-15/";
/// STS takes tokens of up to 20,000 characters.
const MAX_FORM_BYTES: usize = 32 << 10;
const FORM_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_SECONDS: u64 = 3600;
const MAX_QUOTED_CHARS: usize = 64;

type Form = HashMap<String, String>;

/// An error with one of STS's codes. It quotes nothing of a token that is not genuine.
struct Refusal {
    code: &'static str,
    message: String,
}

/// The audit's line for one sign-in.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    from: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    service_account: Option<String>,
    status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
}

fn refusal(code: &'static str, message: impl Into<String>) -> Refusal {
    let message = message.into();
    Refusal { code, message }
}

pub fn is_asked(head: &Parts, target: &Target) -> bool {
    let is_form = || {
        let kind = headers::text(&head.headers, "content-type");
        kind.is_some_and(|kind| kind.starts_with("application/x-www-form-urlencoded"))
    };
    head.method == Method::POST
        && target.bucket().is_empty()
        && (target.parameter("Action").is_some() || is_form())
}

pub async fn answer(
    gateway: &Gateway,
    settings: &Settings,
    target: Target,
    body: Option<Incoming>,
    from: Option<IpAddr>,
) -> Reply {
    let mut entry = Entry {
        from,
        client: None,
        service_account: None,
        status: 0,
        error: None,
    };
    let form = read_form(target, body).await;
    let reply = match form.and_then(|form| assume_role(settings, &form, &mut entry)) {
        Ok(xml) => xml.into_reply(),
        Err(Refusal { code, message }) => {
            entry.error = Some(code);
            let mut xml = XmlWriter::in_namespace("ErrorResponse", NAMESPACE);
            xml.element("Error", |xml| {
                xml.text("Type", "Sender")
                    .text("Code", code)
                    .text("Message", message);
            });
            let mut reply = xml.into_reply();
            *reply.status_mut() = match code {
                "AccessDenied" => StatusCode::FORBIDDEN,
                _ => StatusCode::BAD_REQUEST,
            };
            reply
        }
    };
    entry.status = reply.status().as_u16();
    if settings.cache.spec.audit.enabled {
        gateway.record("sts", &entry);
    }
    reply
}

/// Some clients put the parameters in the URL.
async fn read_form(target: Target, body: Option<Incoming>) -> Result<Form, Refusal> {
    let malformed = || {
        refusal(
            "ValidationError",
            "The body must be a form of at most 32 KiB.",
        )
    };
    let mut form = Form::from_iter(target.query);
    let Some(body) = body else {
        return Ok(form);
    };
    let collected = timeout(FORM_TIMEOUT, Limited::new(body, MAX_FORM_BYTES).collect()).await;
    let bytes = collected
        .ok()
        .and_then(Result::ok)
        .ok_or_else(malformed)?
        .to_bytes();
    let text = str::from_utf8(&bytes).map_err(|_| malformed())?;
    for (name, value) in text.split('&').filter_map(|pair| pair.split_once('=')) {
        form.insert(name.into(), decode_query(value).map_err(|_| malformed())?);
    }
    Ok(form)
}

fn assume_role(settings: &Settings, form: &Form, entry: &mut Entry) -> Result<XmlWriter, Refusal> {
    let required = |name: &str| {
        let missing = || refusal("ValidationError", format!("{name} is missing."));
        form.get(name).ok_or_else(missing)
    };
    if required("Action")? != "AssumeRoleWithWebIdentity" {
        let message = "The agent answers only AssumeRoleWithWebIdentity.";
        return Err(refusal("InvalidAction", message));
    }
    // A caller that narrows its rights must not get wider ones than it believes.
    if form.keys().any(|name| name.starts_with("Policy")) {
        return Err(refusal(
            "ValidationError",
            "The agent takes no session policy.",
        ));
    }
    let seconds = form
        .get("DurationSeconds")
        .map_or(Ok(DEFAULT_SECONDS), |text| text.parse());
    let Ok(seconds @ 900..=43_200) = seconds else {
        return Err(refusal(
            "ValidationError",
            "DurationSeconds must be from 900 to 43200.",
        ));
    };
    let role = required("RoleArn")?
        .rsplit(['/', ':'])
        .next()
        .unwrap_or_default();
    let token = required("WebIdentityToken")?;
    let client = settings
        .cache
        .spec
        .clients
        .iter()
        .find(|client| client.name == role);
    entry.client = client.map(|client| client.name.clone());
    let Some((issuer, sessions)) = &settings.pod_identity else {
        let message =
            "No client of this DataCache has serviceAccounts, or the cluster's keys are missing.";
        return Err(refusal("AccessDenied", message));
    };

    let now = u64::from(unix_seconds(SystemTime::now()));
    let account = issuer.verify(token, now).map_err(|error| match error {
        TokenError::Expired => refusal("ExpiredTokenException", "The token has expired."),
        TokenError::Invalid(why) => refusal("InvalidIdentityToken", why),
    })?;
    entry.service_account = Some(account.clone());
    if !client.is_some_and(|client| client.admits(&account)) {
        let message =
            format!("No client {role:.MAX_QUOTED_CHARS$} lists the ServiceAccount {account}.");
        return Err(refusal("AccessDenied", message));
    }
    let lease = Lease {
        client: role.into(),
        service_account: account,
        expires_unix_seconds: now + seconds,
    };
    let keys = sessions.issue(format!("ASIA{:016X}", fastrand::u64(..)), &lease);
    let expiry = SystemTime::UNIX_EPOCH + Duration::from_secs(lease.expires_unix_seconds);
    let subject = format!(
        "system:serviceaccount:{}",
        lease.service_account.replace('/', ":")
    );
    let session = form.get("RoleSessionName").map_or("pod", |name| name);
    let mut xml = XmlWriter::in_namespace("AssumeRoleWithWebIdentityResponse", NAMESPACE);
    xml.element("AssumeRoleWithWebIdentityResult", |xml| {
        xml.text("SubjectFromWebIdentityToken", subject)
            .text("Audience", AUDIENCE);
        xml.element("AssumedRoleUser", |xml| {
            xml.text(
                "Arn",
                format!("arn:aws:sts::000000000000:assumed-role/{role}/{session}"),
            )
            .text("AssumedRoleId", format!("{role}:{session}"));
        });
        xml.element("Credentials", |xml| {
            xml.text("AccessKeyId", &keys.access_key_id)
                .text("SecretAccessKey", &keys.secret_access_key)
                .optional("SessionToken", keys.session_token.as_ref())
                .time("Expiration", expiry);
        });
    });
    Ok(xml)
}
