//! Manifests as people write and save them.

use datacache_crds::Manifest;
use serde_json::json;

const CACHE: &str = "\
apiVersion: datacache.dev/v1alpha1
kind: DataCache
metadata: {name: analytics, namespace: lake}
spec:
  clients:
    - name: engines
      secret: keys
      read: [s3://lake/a/]
";
const SECRET: &str = "\
apiVersion: v1
kind: Secret
metadata: {name: keys}
stringData: {AWS_ACCESS_KEY_ID: id, AWS_SECRET_ACCESS_KEY: hunter2}
";

fn clean() -> String {
    format!("{CACHE}---\n{SECRET}")
}

fn parse(file: impl AsRef<[u8]>) -> Manifest {
    Manifest::parse(file.as_ref()).unwrap()
}

fn error(file: impl AsRef<[u8]>) -> String {
    match Manifest::parse(file.as_ref()) {
        Ok(manifest) => manifest
            .secret_errors()
            .first()
            .expect("the manifest is valid")
            .to_string(),
        Err(error) => error.to_string(),
    }
}

#[test]
fn only_clients_is_required() {
    let spec = serde_json::to_value(parse(clean()).cache.spec).unwrap();
    let expected = json!({
        "enabled": true,
        "origin": {
            "region": "us-east-1", "addressing": "Auto", "anonymous": false,
            "fips": false, "dualStack": false, "requesterPays": false,
        },
        "clientEndpoint": "Auto",
        "audit": {"enabled": false},
        "clients": [{
            "name": "engines", "secret": "keys", "anonymous": false, "read": ["s3://lake/a/"],
            "manageBuckets": false, "populate": "Auto", "queryQuotaPercent": 100,
        }],
        "pageCache": {"enabled": true, "size": "20%"},
        "blockCache": {
            "enabled": true, "blockSize": "1Mi",
            "disks": [{"path": "/var/lib/datacache", "size": "100%"}],
            "evictionPolicy": "Adaptive",
            "queues": {"ttl": 50, "normal": 40, "index": 5, "disposable": 5},
            "fill": "Async",
            "evictAhead": {"enabled": true, "startPercent": 88, "stopPercent": 85},
            "clearOnStart": false, "ioAdaptor": true,
            "autoScale": {"enabled": true, "interval": "10s", "expandAfter": "2h", "minSize": 0},
        },
        "prefetch": {"enabled": true},
        "consistency": {"maxStaleness": "10s", "listingStaleness": "0s", "staleIfError": "0s"},
        "sharing": {"enabled": true, "scope": "Group", "previousOwnerFor": "10m"},
        "hotspots": {"interval": "1m"},
        "queryCache": {
            "enabled": false, "size": "512Mi", "entryMaxBytes": "4Mi", "entryMaxRows": 409600,
        },
        "agent": {"resources": {}},
    });
    assert_eq!(spec, expected);
}

#[test]
fn files_as_people_save_them_mean_the_same() {
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{}", clean())
            .encode_utf16()
            .flat_map(unit)
            .collect()
    };
    let with_data = "data: {AWS_ACCESS_KEY_ID: aWQK, AWS_SECRET_ACCESS_KEY: aHVudGVyMg0K}\n";
    let variants: Vec<Vec<u8>> = vec![
        format!("\u{feff}{}", clean()).into(),
        clean().replace('\n', "\r\n").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        format!("# comment\n---\n---\n{SECRET}---\n# nothing\n---\n{CACHE}---\n").into(),
        format!(
            "kind: Namespace\nmetadata: {{name: lake}}\n---\n{}",
            clean()
        )
        .into(),
        format!(
            "{}---\nkind: Secret\nmetadata: {{name: other}}\ndata: {{a: '!'}}\n",
            clean()
        )
        .into(),
        format!(
            "{}---\nkind: Secret\nmetadata: {{name: keys, namespace: other}}\n",
            clean()
        )
        .into(),
        format!("{CACHE}---\nkind: Secret\nmetadata: {{name: keys}}\n{with_data}").into(),
        format!("{CACHE}status: {{anything: 1}}\n---\n{SECRET}").into(),
        clean().replace("s3://lake/a/", "s3a://lake/a").into(),
    ];
    let expected = parse(clean());
    for variant in variants {
        let manifest = parse(&variant);
        assert_eq!(
            manifest.cache,
            expected.cache,
            "{}",
            String::from_utf8_lossy(&variant)
        );
        assert_eq!(
            manifest.client_keys(),
            expected.client_keys(),
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn a_misspelt_field_is_named_with_its_line_and_the_nearest_name() {
    let message = error(format!(
        "{SECRET}---\n{CACHE}  blockCache:\n    blocksise: 1Mi\n"
    ));
    for part in [
        "spec.blockCache",
        "`blocksise`",
        "line 15",
        "did you mean `blockSize`?",
    ] {
        assert!(message.contains(part), "{message}");
    }
}

#[test]
fn a_bad_value_is_refused_with_its_field_and_what_is_allowed() {
    for (addition, parts) in [
        (
            "pageCache: {size: 10GB}",
            ["spec.pageCache.size", "10GB", "512Mi"],
        ),
        (
            "queryCache: {size: 1Mi}",
            ["spec.queryCache.size", "1Mi", "at least 4Mi"],
        ),
        (
            "queryCache: {memoryLimit: 512Mi}",
            ["spec.queryCache.size", "512Mi", "half of memoryLimit"],
        ),
        (
            "blockCache: {blockSize: 32Mi}",
            ["spec.blockCache.blockSize", "32Mi", "64Ki to 16Mi"],
        ),
        (
            "blockCache: {blockSize: 5%}",
            ["spec.blockCache.blockSize", "5%", "64Ki to 16Mi"],
        ),
        (
            "blockCache: {fill: sync}",
            ["spec.blockCache.fill", "sync", "`Async` or `Sync`"],
        ),
        (
            "blockCache: {disks: []}",
            ["spec.blockCache.disks", "0 entries", "1 to 32"],
        ),
        (
            "blockCache: {disks: [{path: cache}]}",
            ["disks[0].path", "cache", "absolute"],
        ),
        (
            "blockCache: {disks: [{path: /a/../b}]}",
            ["disks[0].path", "/a/../b", "without .."],
        ),
        (
            "blockCache: {disks: [{path: /a}, {path: /a/}]}",
            ["disks[1].path", "/a/", "must differ"],
        ),
        (
            "blockCache: {queues: {ttl: 60}}",
            ["spec.blockCache.queues", "60 + 40 + 5 + 5", "total 100"],
        ),
        (
            "blockCache: {evictAhead: {startPercent: 80}}",
            ["evictAhead", "start 80, stop 85", "must be below"],
        ),
        (
            "blockCache: {autoScale: {highPercent: 75}}",
            ["autoScale", "safe 80, high 75", "safePercent < highPercent"],
        ),
        (
            "blockCache: {autoScale: {highPercent: 101}}",
            ["autoScale.highPercent", "101", "1 to 100"],
        ),
        (
            "blockCache: {evictionPolicy: lru}",
            ["evictionPolicy", "lru", "`LRU`"],
        ),
        (
            "tables: [{name: a, location: 's3://b/t'}, {name: c, location: 's3a://b/t/u'}]",
            ["tables[1].location", "s3://b/t/u/", "\"a\" is at"],
        ),
        (
            "tables: [{name: a, location: 's3://b/t'}, {name: a, location: 's3://b/tt'}]",
            ["tables[1].name", "\"a\"", "must differ"],
        ),
        (
            "tables: [{name: a, location: 's3://'}]",
            ["tables[0].location", "s3://", "BUCKET"],
        ),
        (
            "nodeOverrides: [{nodeSelector: {}}]",
            ["nodeOverrides[0].nodeSelector", "0 entries", "1 to 16"],
        ),
        (
            "consistency: {maxStaleness: 10}",
            ["spec.consistency.maxStaleness", "10", "90s"],
        ),
        (
            "origin: {endpoint: 's3.storage:8333'}",
            ["spec.origin.endpoint", "s3.storage:8333", "http://HOST"],
        ),
        (
            "origin: {endpoint: 'http://s3:99999'}",
            ["spec.origin.endpoint", "99999", "http://HOST"],
        ),
        (
            "origin: {proxy: 'socks5://proxy'}",
            ["spec.origin.proxy", "socks5", "http://HOST"],
        ),
        (
            "origins: [{bucket: b}]",
            ["spec.origins[0]", "b", "exactly one of s3, hdfs"],
        ),
        (
            "origins: [{bucket: b, gcs: {}}, {bucket: b, s3: {}}]",
            ["spec.origins[1].bucket", "b", "must differ"],
        ),
        (
            "origins: [{bucket: b, hdfs: {nameNodes: ['hdfs://nn:8020']}}]",
            ["origins[0].hdfs.nameNodes[0]", "hdfs://nn", "HOST:PORT"],
        ),
        (
            "origins: [{bucket: b, hdfs: {nameNodes: ['nn:8020'], path: /a/../b}}]",
            ["spec.origins[0].hdfs.path", "/a/../b", "absolute"],
        ),
        (
            "origins: [{bucket: b, azure: {account: a, endpoint: 'https://a/?sig=s'}}]",
            ["origins[0].azure.endpoint", "https://a/?…", "no query"],
        ),
        (
            "origins: [{bucket: b, gcs: {credentialsSecret: gone}}]",
            ["origins[b].gcs.credentialsSecret", "gone", "does not exist"],
        ),
        (
            "origin: {bucket: b}",
            ["spec.origin.bucket", "b", "spec.origins"],
        ),
        (
            "origin: {proxySecret: login}",
            ["spec.origin.proxySecret", "login", "needs proxy"],
        ),
        (
            "origin: {proxy: 'http://proxy', proxySecret: gone}",
            ["spec.origin.proxySecret", "gone", "does not exist"],
        ),
        (
            "origin: {anonymous: true, requesterPays: true}",
            ["spec.origin.anonymous", "true", "requesterPays"],
        ),
        (
            "origin: {endpoint: 'http://s3', dualStack: true}",
            ["spec.origin.dualStack", "true", "endpoint must be omitted"],
        ),
        (
            "origin: {endpoint: 'http://[::1]', addressing: Host}",
            ["spec.origin.addressing", "Host", "host name"],
        ),
        (
            "domains: ['https://cache.example.com']",
            ["spec.domains[0]", "https://cache", "no scheme"],
        ),
        (
            "agent: {env: [{name: NODE_NAME}]}",
            ["spec.agent.env[0].name", "NODE_NAME", "the operator sets"],
        ),
        (
            "origin: {region: us east}",
            ["spec.origin.region", "us east", "us-east-1"],
        ),
        (
            "catalogs: [{name: c}]",
            ["spec.catalogs[0]", "c", "exactly one of"],
        ),
        (
            "catalogs: [{name: c, iceberg: {uri: 'ftp://c'}}]",
            ["iceberg.uri", "ftp://c", "http://"],
        ),
        (
            "catalogs: [{name: c, hive: {uri: 'thrift://c'}}]",
            ["hive.uri", "thrift://c", "HOST:PORT"],
        ),
        (
            "tables: [{name: t}]",
            ["spec.tables[0]", "t", "either location"],
        ),
        (
            "tables: [{name: t, catalog: gone, identifier: a.b}]",
            ["spec.tables[0].catalog", "gone", "spec.catalogs"],
        ),
        (
            "tables: [{name: t, catalog: c, identifier: b}]",
            ["spec.tables[0].identifier", "b", "NAMESPACE.TABLE"],
        ),
        (
            "tables: [{name: t, catalog: c, identifier: a.b, populate: Never}]",
            ["spec.tables[0].populate", "Never", "needs a location"],
        ),
        (
            "  - {name: pods, serviceAccounts: [trino]}",
            ["serviceAccounts", "trino", "NAMESPACE/NAME"],
        ),
        (
            "origin: {credentialsSecret: gone}",
            ["spec.origin.credentialsSecret", "gone", "does not exist"],
        ),
        (
            "pageCache: {size: 4Gi}\n  agent: {resources: {limits: {memory: 1Gi}}}",
            ["pageCache.size", "4Gi", "1Gi"],
        ),
    ] {
        let message = error(format!("{CACHE}  {addition}\n---\n{SECRET}"));
        assert!(
            parts.iter().all(|part| message.contains(part)),
            "{addition}: {message}"
        );
    }
}

#[test]
fn unset_levels_are_lower_on_the_kubelets_file_system_where_they_stay_in_order() {
    for (given, expected) in [
        ("", [80, 70, 50]),
        ("highPercent: 95", [95, 70, 50]),
        ("safePercent: 85", [90, 85, 50]),
    ] {
        let manifest = parse(format!("{CACHE}  blockCache: {{autoScale: {{{given}}}}}"));
        assert_eq!(
            manifest.cache.spec.block_cache.auto_scale.kubelet_levels(),
            expected
        );
    }
}

#[test]
fn a_name_must_suit_a_service() {
    assert_eq!(
        parse(clean().replace("analytics", &"a".repeat(63)))
            .cache
            .name()
            .len(),
        63
    );
    for name in ["a.b", "1st", "Big", &"a".repeat(64)] {
        assert!(
            error(clean().replace("analytics", name)).contains("names a Service"),
            "{name}"
        );
    }
}

#[test]
fn a_file_needs_exactly_one_data_cache() {
    assert!(error("").contains("has 0"));
    assert!(error(format!("{CACHE}---\n{CACHE}")).contains("has 2"));
    assert!(error("a: [").contains("line"));
    assert!(error(b"a: 1\nb: \xe9\n").contains("line 2 is not valid UTF-8"));
    assert!(error(vec![b' '; Manifest::MAX_BYTES + 1]).contains("4 MiB"));
}

#[test]
fn errors_about_secrets_do_not_show_them() {
    for (from, to, expected) in [
        ("stringData", "data", "is not base64"),
        (
            "AWS_SECRET_ACCESS_KEY",
            "secretKey",
            "AWS_SECRET_ACCESS_KEY is missing",
        ),
        ("hunter2", "[hunter2]", "must be a string"),
        (
            "spec:\n",
            "spec:\n  origin: {endpoint: 'http://me:hunter2@s3'}\n",
            "no path or user",
        ),
        (
            "spec:\n",
            "spec:\n  origin: {proxy: 'http://me:a@/hunter2@proxy'}\n",
            "go in proxySecret",
        ),
    ] {
        let message = error(clean().replace(from, to));
        assert!(
            message.contains(expected) && !message.contains("hunter2"),
            "{message}"
        );
    }
    assert!(!format!("{:?}", parse(clean())).contains("hunter2"));
}

#[test]
fn two_clients_cannot_share_an_access_key() {
    let second = SECRET.replace("name: keys", "name: analytics-etl");
    assert!(
        error(format!(
            "{CACHE}    - name: etl\n---\n{SECRET}---\n{second}"
        ))
        .contains("the same AWS_ACCESS_KEY_ID")
    );
}

#[test]
fn a_rendered_manifest_reads_back_unchanged() {
    let manifest = parse(format!(
        "{CACHE}  agent: {{resources: {{limits: {{cpu: 1}}}}}}\n---\n{SECRET}"
    ));
    assert_eq!(parse(manifest.to_yaml()), manifest);
}
