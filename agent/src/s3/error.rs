//! Errors in S3's own form.
//!
//! A message may quote a request, but never an access key, a token or a signature.

use std::borrow::Cow;

use http::StatusCode;

use crate::body::{self, Reply, xml_reply};

/// An error that the agent itself answers a client with.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{code:?}: {message}")]
pub struct S3Error {
    pub code: Code,
    pub message: Cow<'static, str>,
}

/// Each variant's name is the code that S3 uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    AccessDenied,
    AuthorizationHeaderMalformed,
    AuthorizationQueryParametersError,
    BadDigest,
    BucketAlreadyOwnedByYou,
    EntityTooLarge,
    ExpiredToken,
    IncompleteBody,
    InvalidAccessKeyId,
    InvalidArgument,
    InvalidBucketName,
    InvalidObjectState,
    InvalidPart,
    InvalidPartOrder,
    InvalidRange,
    InvalidRequest,
    InvalidToken,
    InvalidURI,
    KeyTooLongError,
    MalformedTrailerError,
    MalformedXML,
    MaxMessageLengthExceeded,
    MissingContentLength,
    NoSuchBucket,
    NoSuchKey,
    NoSuchUpload,
    NotImplemented,
    OperationAborted,
    PreconditionFailed,
    RequestHeaderSectionTooLarge,
    RequestTimeTooSkewed,
    RequestTimeout,
    ServiceUnavailable,
    SignatureDoesNotMatch,
    SlowDown,
    XAmzContentSHA256Mismatch,
}

impl Code {
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> S3Error {
        S3Error {
            code: self,
            message: message.into(),
        }
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::AccessDenied
            | Self::InvalidAccessKeyId
            | Self::InvalidObjectState
            | Self::RequestTimeTooSkewed
            | Self::SignatureDoesNotMatch => StatusCode::FORBIDDEN,
            Self::NoSuchBucket | Self::NoSuchKey | Self::NoSuchUpload => StatusCode::NOT_FOUND,
            Self::BucketAlreadyOwnedByYou | Self::OperationAborted => StatusCode::CONFLICT,
            Self::MissingContentLength => StatusCode::LENGTH_REQUIRED,
            Self::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::InvalidRange => StatusCode::RANGE_NOT_SATISFIABLE,
            Self::NotImplemented => StatusCode::NOT_IMPLEMENTED,
            Self::ServiceUnavailable | Self::SlowDown => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}

/// Writes text so that it stays text inside an XML element.
pub fn escape(text: &str) -> String {
    let mut xml = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '<' | '>' | '&' => xml += &format!("&#{};", character as u32),
            // XML has no way to write these.
            _ if character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}') => {
                xml.push('\u{fffd}')
            }
            _ => xml.push(character),
        }
    }
    xml
}

impl S3Error {
    pub fn to_xml(&self) -> String {
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
             <Error><Code>{:?}</Code><Message>{}</Message></Error>",
            self.code,
            escape(&self.message)
        )
    }

    pub fn to_reply(&self) -> Reply {
        let mut reply = xml_reply(body::full(self.to_xml()));
        *reply.status_mut() = self.code.status();
        reply
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_in_a_message_stays_text() {
        let xml = Code::AccessDenied
            .because("</Message>&\u{1b}[2J\0é")
            .to_xml();
        let document = roxmltree::Document::parse(&xml).unwrap();
        assert_eq!(
            document.root_element().last_child().unwrap().text(),
            Some("</Message>&\u{fffd}[2J\u{fffd}é")
        );
    }
}
