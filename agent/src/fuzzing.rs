//! What the fuzzers run: each gives arbitrary bytes to one of our parsers, and panics if a promise breaks.

use std::{
    collections::HashMap,
    env, fs,
    path::Path,
    process,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use datacache_store::{BlockCache, DiskConfig, Label, ObjectId};
use http::{HeaderMap, HeaderName, HeaderValue, Request};

use crate::{
    gateway::{
        Client,
        chunked::{Chain, Checksum, Decoder, SigningKey},
        documents, signature,
    },
    prefetch::footer,
    read::plan::{self, Plan, Validators, Wanted},
    target::Target,
};

pub fn run(parser: &str, input: &[u8]) {
    match parser {
        "signature" => signature(input),
        "chunked" => chunked(input),
        "ranges" => ranges(input),
        "xml" => xml(input),
        "footer" => {
            let chunks = footer::chunks(input, 1 << 20).unwrap_or_default();
            assert!(chunks.is_sorted_by(|one, next| one.bytes.end <= next.bytes.start));
            assert!(
                chunks
                    .iter()
                    .all(|chunk| !chunk.bytes.is_empty() && chunk.bytes.end <= 1 << 20)
            );
        }
        "disk" => {
            let directory = env::temp_dir().join(format!("datacache-fuzz-{}", process::id()));
            disk(&directory, input);
            fs::remove_dir_all(directory).expect("the directory is ours");
        }
        _ => panic!("there is no parser {parser:?}"),
    }
}

/// A first line, then a header on each line.
fn head(input: &[u8]) -> (&[u8], HeaderMap) {
    let mut lines = input.split(|&byte| byte == b'\n');
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        HeaderName::from_bytes(name)
            .ok()
            .zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
    };
    (
        lines.next().unwrap_or_default(),
        lines.take(100).filter_map(header).collect(),
    )
}

/// Nobody gets in without the secret, and a URL means the same after the agent has encoded it again.
fn signature(input: &[u8]) {
    let (url, headers) = head(input);
    let Ok(request) = Request::get(url).body(()) else {
        return;
    };
    let (mut head, ()) = request.into_parts();
    let Ok(mut target) = Target::parse(head.uri.path(), head.uri.query()) else {
        return;
    };
    let again: http::Uri = match target.encode(true).parse() {
        Ok(again) => again,
        Err(_) => return assert!(url.len() > 20_000),
    };
    assert_eq!(
        Target::parse(again.path(), again.query()).ok().as_ref(),
        Some(&target)
    );
    head.headers = headers;
    let spec = serde_json::from_str(r#"{"name": "fuzz"}"#).expect("it is a client");
    let clients = HashMap::from([(
        "id".to_owned(),
        Client::new(spec, "a secret that no input has"),
    )]);
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_369_353_600);
    let error = signature::verify(&clients, &mut head, &mut target, now)
        .err()
        .expect("a signature was forged");
    roxmltree::Document::parse(&error.to_xml()).expect("an error is XML");
}

/// An accepted body has its stated length, and how it was split in transit makes no difference.
fn chunked(input: &[u8]) {
    let [mode, length, piece_bytes, body @ ..] = input else {
        return;
    };
    let decode = |piece_bytes: usize| {
        let chain = || {
            Box::new(Chain {
                key: SigningKey::derive("secret", "scope"),
                time: "time".into(),
                previous: [0; 32],
            })
        };
        let checksum = Checksum::named("x-amz-checksum-crc32").filter(|_| mode & 2 != 0);
        let (mut decoder, mut data) = (
            Decoder::new((*length).into(), (mode & 1 != 0).then(chain), checksum),
            Vec::new(),
        );
        for mut piece in body.chunks(piece_bytes).map(Bytes::copy_from_slice) {
            while let Some(run) = decoder.decode(&mut piece).ok()? {
                data.extend(run);
                assert!(data.len() <= usize::from(*length));
            }
        }
        decoder.finish().ok().map(|()| data)
    };
    let data = decode(usize::MAX);
    assert_eq!(data, decode(usize::from(*piece_bytes) + 1));
    assert!(data.is_none_or(|data| data.len() == usize::from(*length) && mode & 1 == 0));
}

/// A planned range lies in the object, and its Content-Range reads back the same.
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
    match plan::plan(&headers, Wanted::of(&headers), &object) {
        Plan::Send {
            range,
            partial: true,
        } => {
            assert_eq!(
                plan::parse_content_range(&plan::content_range(Some(&range), size)),
                Some((range, size))
            );
        }
        Plan::Send {
            range,
            partial: false,
        } => assert_eq!(range, 0..size),
        _ => {}
    }
    let mut stated = headers.values().filter_map(plan::parse_content_range);
    assert!(stated.all(|(range, size)| !range.is_empty() && range.end <= size));
}

/// Every key that a deletion is taken to name is a key.
fn xml(input: &[u8]) {
    datacache_tables::Listing::parse(input);
    documents::parse_parts(input);
    documents::parse_completion(input);
    assert!(
        documents::parse_deletions("b", input)
            .iter()
            .flatten()
            .all(|object| !object.key().is_empty())
    );
}

/// However a cache directory is edited, it opens, gives right bytes or none, and takes blocks again. `input` is a list
/// of edits of four bytes each, and `directory` is scratch space.
fn disk(directory: &Path, input: &[u8]) {
    const LIMIT: Duration = Duration::from_secs(60);
    let label = Arc::new(Label {
        name: "b/k".into(),
        version: "v".into(),
        size: 1 << 30,
    });
    let id = ObjectId::new("origin", 1 << 20, &label);
    let content = |block: u32| {
        (0..100 + block * 9000)
            .map(|at| (at / 7 + block) as u8)
            .collect::<Bytes>()
    };
    // Checks the blocks that are there, stores the rest, and counts the former.
    let session = |clear| {
        let cache = BlockCache::new(drop);
        cache.configure(
            vec![DiskConfig {
                clear,
                ..DiskConfig::new(directory, 1 << 20)
            }],
            Default::default(),
        );
        assert!(cache.settle(LIMIT) && cache.is_usable());
        let is_hit = |&block: &u32| {
            let data = content(block);
            let span = cache
                .locate(id.block(block))
                .and_then(|located| located.read(0..data.len() as u32).ok());
            match &span {
                Some(span) => assert!(span.data.starts_with(&data)),
                None => cache.store(
                    id.block(block),
                    label.clone(),
                    data,
                    Default::default(),
                    Box::new(drop),
                ),
            }
            span.is_some()
        };
        let hits = (0..4).filter(is_hit).count();
        cache.close(LIMIT);
        hits
    };
    session(true);
    for &[choice, low, high, byte] in input.as_chunks().0.iter().take(16) {
        let path = directory.join(["catalog", "segment-00000", "format"][usize::from(choice % 3)]);
        let mut file = fs::read(&path).expect("the store made it");
        let at = usize::from(u16::from_le_bytes([low, high])) % file.len().max(1);
        match file.get_mut(at) {
            Some(old) if choice < 224 => *old = byte,
            _ => file.truncate(at),
        }
        // Half of the edits to the catalog keep its checksums right, to reach the checks behind them.
        for row in file
            .as_chunks_mut::<64>()
            .0
            .iter_mut()
            .filter(|_| choice % 6 == 0)
        {
            let checksum = crc_fast::crc32_iscsi(&row[..60]);
            row[60..].copy_from_slice(&checksum.to_le_bytes());
        }
        fs::write(path, file).expect("the directory is ours");
    }
    // The first reads find the damage, and refill what they missed.
    session(false);
    assert_eq!(session(false), 4);
}
