//! The fields of Hadoop's protocol buffers that this client uses. Each comment has Hadoop's name.

use prost::Message;

/// `RpcRequestHeaderProto`
#[derive(Clone, PartialEq, Message)]
pub struct CallHeader {
    #[prost(int32, required, tag = "1")]
    pub kind: i32,
    #[prost(int32, required, tag = "2")]
    pub operation: i32,
    #[prost(sint32, required, tag = "3")]
    pub call_id: i32,
    #[prost(bytes, required, tag = "4")]
    pub client_id: Vec<u8>,
    #[prost(sint32, required, tag = "5")]
    pub retry_count: i32,
}

/// `RpcResponseHeaderProto`
#[derive(Clone, PartialEq, Message)]
pub struct AnswerHeader {
    #[prost(uint32, required, tag = "1")]
    pub call_id: u32,
    #[prost(int32, required, tag = "2")]
    pub status: i32,
    #[prost(string, required, tag = "4")]
    pub exception: String,
    #[prost(string, required, tag = "5")]
    pub message: String,
}

/// `RequestHeaderProto`
#[derive(Clone, PartialEq, Message)]
pub struct Method {
    #[prost(string, required, tag = "1")]
    pub name: String,
    #[prost(string, required, tag = "2")]
    pub protocol: String,
    #[prost(uint64, required, tag = "3")]
    pub version: u64,
}

/// `IpcConnectionContextProto`
#[derive(Clone, PartialEq, Message)]
pub struct Context {
    #[prost(message, optional, tag = "2")]
    pub user: Option<User>,
    #[prost(string, required, tag = "3")]
    pub protocol: String,
}

/// `UserInformationProto`
#[derive(Clone, PartialEq, Message)]
pub struct User {
    #[prost(string, required, tag = "1")]
    pub effective: String,
}

/// `RpcSaslProto`
#[derive(Clone, PartialEq, Message)]
pub struct Sasl {
    #[prost(int32, required, tag = "2")]
    pub state: i32,
    #[prost(bytes, optional, tag = "3")]
    pub token: Option<Vec<u8>>,
    #[prost(message, repeated, tag = "4")]
    pub methods: Vec<SaslMethod>,
}

/// `RpcSaslProto.SaslAuth`
#[derive(Clone, PartialEq, Message)]
pub struct SaslMethod {
    #[prost(string, required, tag = "1")]
    pub name: String,
    #[prost(string, required, tag = "2")]
    pub mechanism: String,
    #[prost(string, required, tag = "3")]
    pub service: String,
    #[prost(string, required, tag = "4")]
    pub host: String,
}

/// `HdfsFileStatusProto`
#[derive(Clone, PartialEq, Message)]
pub struct FileStatus {
    #[prost(int32, required, tag = "1")]
    pub kind: i32,
    #[prost(bytes, required, tag = "2")]
    pub name: Vec<u8>,
    #[prost(uint64, required, tag = "3")]
    pub length: u64,
    #[prost(uint64, required, tag = "7")]
    pub modified_millis: u64,
    #[prost(uint64, required, tag = "13")]
    pub id: u64,
}

/// `GetFileInfoRequestProto`, and `IsFileClosedRequestProto`
#[derive(Clone, PartialEq, Message)]
pub struct GetFileInfo {
    #[prost(string, required, tag = "1")]
    pub path: String,
}

/// `GetFileInfoResponseProto`
#[derive(Clone, PartialEq, Message)]
pub struct FileInfo {
    #[prost(message, optional, tag = "1")]
    pub status: Option<FileStatus>,
}

/// `GetListingRequestProto`
#[derive(Clone, PartialEq, Message)]
pub struct GetListing {
    #[prost(string, required, tag = "1")]
    pub path: String,
    #[prost(bytes, required, tag = "2")]
    pub after: Vec<u8>,
    #[prost(bool, required, tag = "3")]
    pub with_locations: bool,
}

/// `GetListingResponseProto`
#[derive(Clone, PartialEq, Message)]
pub struct Listing {
    #[prost(message, optional, tag = "1")]
    pub part: Option<ListingPart>,
}

/// `DirectoryListingProto`
#[derive(Clone, PartialEq, Message)]
pub struct ListingPart {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<FileStatus>,
    #[prost(uint32, required, tag = "2")]
    pub remaining: u32,
}

/// `Rename2RequestProto`
#[derive(Clone, PartialEq, Message)]
pub struct Rename {
    #[prost(string, required, tag = "1")]
    pub from: String,
    #[prost(string, required, tag = "2")]
    pub to: String,
    #[prost(bool, required, tag = "3")]
    pub overwrites: bool,
}

/// `DeleteRequestProto`
#[derive(Clone, PartialEq, Message)]
pub struct Delete {
    #[prost(string, required, tag = "1")]
    pub path: String,
    #[prost(bool, required, tag = "2")]
    pub is_recursive: bool,
}

/// `MkdirsRequestProto`
#[derive(Clone, PartialEq, Message)]
pub struct Mkdirs {
    #[prost(string, required, tag = "1")]
    pub path: String,
    #[prost(message, required, tag = "2")]
    pub permission: Permission,
    #[prost(bool, required, tag = "3")]
    pub with_parents: bool,
}

/// `FsPermissionProto`
#[derive(Clone, PartialEq, Message)]
pub struct Permission {
    #[prost(uint32, required, tag = "1")]
    pub mode: u32,
}

/// `XAttrProto`
#[derive(Clone, PartialEq, Message)]
pub struct Attribute {
    #[prost(int32, required, tag = "1")]
    pub namespace: i32,
    #[prost(string, required, tag = "2")]
    pub name: String,
    #[prost(bytes, optional, tag = "3")]
    pub value: Option<Vec<u8>>,
}

/// `SetXAttrRequestProto`
#[derive(Clone, PartialEq, Message)]
pub struct SetAttribute {
    #[prost(string, required, tag = "1")]
    pub path: String,
    #[prost(message, required, tag = "2")]
    pub attribute: Attribute,
    #[prost(uint32, required, tag = "3")]
    pub flags: u32,
}

/// `GetXAttrsRequestProto`. Without names it asks for all.
#[derive(Clone, PartialEq, Message)]
pub struct GetAttributes {
    #[prost(string, required, tag = "1")]
    pub path: String,
}

/// `GetXAttrsResponseProto`
#[derive(Clone, PartialEq, Message)]
pub struct Attributes {
    #[prost(message, repeated, tag = "1")]
    pub all: Vec<Attribute>,
}
