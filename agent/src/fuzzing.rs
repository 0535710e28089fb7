//! What the fuzzers run. Each function gives arbitrary bytes to one of our parsers, and panics if a
//! promise breaks.

use std::{
    env, fs,
    path::Path,
    process,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use datacache_common::xml::ErrorDocument;
use datacache_crds::Keys;
use datacache_store::{BlockCache, DiskConfig, Label, ObjectId};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri};

use crate::{
    auth::{AccessKeys, Authenticator, ChunkVerifier, SigningKey},
    gateway::upload::Decoder,
    prefetch::footer,
    s3::Checksum,
    s3::{
        ByteRange, Target,
        conditions::{self, Decision, Validators},
        documents,
        range::{content_range, parse_content_range},
    },
    server::direct::agreement,
};

pub fn run(parser: &str, input: &[u8]) {
    match parser {
        "signature" => signature(input),
        "http" => agreement::check(input),
        "chunked" => chunked(input),
        "ranges" => ranges(input),
        "xml" => xml(input),
        "footer" => parquet_footer(input),
        "disk" => {
            let directory = env::temp_dir().join(format!("datacache-fuzz-{}", process::id()));
            disk(&directory, input);
            fs::remove_dir_all(directory).expect("the directory is ours");
        }
        _ => panic!("there is no parser {parser:?}"),
    }
}

/// Reads the input as a first line, and then a header on each line.
fn head(input: &[u8]) -> (&[u8], HeaderMap) {
    let header = |line: &[u8]| {
        let colon = line.iter().position(|&byte| byte == b':')?;
        let name = HeaderName::from_bytes(&line[..colon]).ok()?;
        let value = HeaderValue::from_bytes(line[colon + 1..].trim_ascii()).ok()?;
        Some((name, value))
    };
    let mut lines = input.split(|&byte| byte == b'\n');
    let first = lines.next().unwrap_or_default();
    (first, lines.take(100).filter_map(header).collect())
}

/// Nobody gets in without the secret, and a URL means the same after the agent has encoded it
/// again.
fn signature(input: &[u8]) {
    let (url, headers) = head(input);
    let Ok(request) = Request::get(url).body(()) else {
        return;
    };
    let (mut head, ()) = request.into_parts();
    let Ok(mut target) = Target::parse(head.uri.path(), head.uri.query()) else {
        return;
    };
    let Ok(again) = target.encode().parse::<Uri>() else {
        assert!(url.len() > 20_000);
        return;
    };
    assert_eq!(
        Target::parse(again.path(), again.query()).ok().as_ref(),
        Some(&target)
    );

    head.headers = headers;
    let client = serde_json::from_str(r#"{"name": "fuzz"}"#).expect("it is a client");
    let keys = Keys {
        access_key_id: "id".into(),
        secret_access_key: "a secret that no input has".into(),
        session_token: None,
    };
    let mut clients = AccessKeys::default();
    clients.add(client, keys);
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_369_353_600);
    let Err(error) = clients.authenticate(&mut head, &mut target, now) else {
        panic!("a signature was forged")
    };
    roxmltree::Document::parse(&error.to_xml()).expect("an error is XML");
}

/// An accepted body has its stated length, and how it was split in transit makes no difference.
fn chunked(input: &[u8]) {
    let &[mode, length, piece_bytes, ref body @ ..] = input else {
        return;
    };
    let is_signed = mode & 1 != 0;
    let has_trailer = mode & 2 != 0;
    let decode = |piece_bytes: usize| {
        let verifier = is_signed.then(|| {
            Box::new(ChunkVerifier {
                key: SigningKey::derive("secret", "scope"),
                time: "time".into(),
                previous: [0; 32],
            })
        });
        let checksum = Checksum::named("x-amz-checksum-crc32").filter(|_| has_trailer);
        let mut decoder = Decoder::new(length.into(), verifier, checksum);
        let mut data = Vec::new();
        for mut piece in body.chunks(piece_bytes).map(Bytes::copy_from_slice) {
            while let Some(run) = decoder.decode(&mut piece).ok()? {
                data.extend(run);
                assert!(data.len() <= usize::from(length));
            }
        }
        decoder.finish().ok()?;
        Some(data)
    };
    let data = decode(usize::MAX);
    assert_eq!(data, decode(usize::from(piece_bytes) + 1));
    assert!(data.is_none_or(|data| data.len() == usize::from(length) && !is_signed));
}

/// A range that is to be sent lies in the object, and its Content-Range reads back the same.
fn ranges(input: &[u8]) {
    let (size, headers) = head(input);
    let size = str::from_utf8(size)
        .ok()
        .and_then(|size| size.parse().ok())
        .unwrap_or(10);
    let object = Validators {
        etag: b"\"e\"",
        modified: Some(SystemTime::UNIX_EPOCH),
        size,
    };
    match conditions::decide(&headers, ByteRange::of(&headers), &object) {
        Decision::Send {
            range,
            partial: true,
        } => {
            let header = content_range(Some(&range), size);
            assert_eq!(parse_content_range(&header), Some((range, size)));
        }
        Decision::Send {
            range,
            partial: false,
        } => assert_eq!(range, 0..size),
        _ => {}
    }
    for (range, size) in headers.values().filter_map(parse_content_range) {
        assert!(!range.is_empty() && range.end <= size);
    }
}

/// Every key that a deletion is taken to name is a key.
fn xml(input: &[u8]) {
    datacache_tables::Listing::parse(input);
    ErrorDocument::parse(input);
    documents::parse_parts(input);
    documents::parse_completion(input);
    for object in documents::parse_deletions("b", input).unwrap_or_default() {
        assert!(!object.key().is_empty());
    }
}

/// The chunks of a footer are in order, do not overlap, and lie within the file.
fn parquet_footer(input: &[u8]) {
    let chunks = footer::chunks(input, 1 << 20).unwrap_or_default();
    assert!(chunks.is_sorted_by(|one, next| one.bytes.end <= next.bytes.start));
    for chunk in chunks {
        assert!(!chunk.bytes.is_empty() && chunk.bytes.end <= 1 << 20);
    }
}

const DISK_BLOCKS: u32 = 4;

/// However a cache directory is edited, it opens, gives right bytes or none, and takes blocks
/// again. `input` is a list of edits of four bytes each, and `directory` is scratch space.
fn disk(directory: &Path, input: &[u8]) {
    check_and_refill(DiskConfig {
        clear: true,
        ..DiskConfig::new(directory, 1 << 20)
    });
    for &edit in input.as_chunks().0.iter().take(16) {
        edit_a_file(directory, edit);
    }
    // The first reads find the damage, and refill what they missed.
    check_and_refill(DiskConfig::new(directory, 1 << 20));
    assert_eq!(
        check_and_refill(DiskConfig::new(directory, 1 << 20)),
        DISK_BLOCKS
    );
}

/// Opens a disk, checks the blocks that are there, and stores the rest. Returns how many were
/// there.
fn check_and_refill(config: DiskConfig) -> u32 {
    const TIMEOUT: Duration = Duration::from_secs(60);
    let label = Arc::new(Label {
        name: "b/k".into(),
        version: "v".into(),
        size: 1 << 30,
    });
    let id = ObjectId::new("origin", 1 << 20, &label);
    let cache = BlockCache::new(drop);
    cache.configure(vec![config], Default::default());
    assert!(cache.settle(TIMEOUT) && cache.is_usable());
    let mut hits = 0;
    for block in 0..DISK_BLOCKS {
        let key = id.block(block);
        let data: Bytes = (0..100 + block * 9000)
            .map(|at| (at / 7 + block) as u8)
            .collect();
        match cache
            .locate(key)
            .and_then(|located| located.read(0..data.len() as u32).ok())
        {
            Some(span) => {
                assert!(span.data.starts_with(&data));
                hits += 1;
            }
            None => cache.store(key, label.clone(), data, Default::default(), Box::new(drop)),
        }
    }
    cache.close(TIMEOUT);
    hits
}

fn edit_a_file(directory: &Path, [choice, low, high, byte]: [u8; 4]) {
    let path = directory.join(["catalog", "segment-00000", "format"][usize::from(choice % 3)]);
    let mut file = fs::read(&path).expect("the store made it");
    let at = usize::from(u16::from_le_bytes([low, high])) % file.len().max(1);
    match file.get_mut(at) {
        Some(old) if choice < 224 => *old = byte,
        _ => file.truncate(at),
    }
    // Half of the edits to the catalog keep its checksums right, to reach the checks behind them.
    if choice % 6 == 0 {
        for row in file.as_chunks_mut::<64>().0 {
            let checksum = crc_fast::crc32_iscsi(&row[..60]);
            row[60..].copy_from_slice(&checksum.to_le_bytes());
        }
    }
    fs::write(path, file).expect("the directory is ours");
}
