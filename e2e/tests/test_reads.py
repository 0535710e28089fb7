"""Ranges, conditions, versions, keys and listings: the agent answers as the origin does."""

import base64
import hashlib
from urllib.parse import quote

import pytest

from harness.proxy import Response
from harness.s3 import content, path_of


@pytest.mark.parametrize(
    ("size", "header", "status", "part"),
    [
        (10, "bytes=0-9", 206, (0, 10)),
        (10, "bytes=-3", 206, (7, 10)),
        (10, "bytes=8-99", 206, (8, 10)),
        (10, "bytes=10-", 416, None),
        (10, "bytes=99999999999999999999-", 416, None),
        (10, "bytes=2000000-", 416, None),
        (0, "bytes=0-0", 416, None),
        (0, "nonsense", 200, (0, 0)),
        (10, "bytes=7-2", 200, (0, 10)),
        (10, "bytes=0-1,4-5", 200, (0, 10)),
    ],
)
def test_a_range_is_answered_alike_on_a_miss_and_a_hit(agent, stored, size, header, status, part):
    path, data = stored(size)
    for answer in (agent.s3.get(path, range=header), agent.s3.get(path, range=header)):
        if part:
            assert (answer.status, answer.body) == (status, data[part[0] : part[1]])
            assert answer.headers["content-range"] == (f"bytes {part[0]}-{part[1] - 1}/10" if status == 206 else None)
        else:
            assert answer.error == (416, "InvalidRange")


def test_conditions_are_decided_on_a_hit(agent, stored):
    path, _ = stored(10)
    headers = agent.s3.get(path).headers
    etag, modified, long_ago = headers["etag"], headers["last-modified"], "Mon, 01 Jan 2001 00:00:00 GMT"
    for method in ("GET", "HEAD"):
        for conditions, status in [
            ({"if_match": etag, "if_unmodified_since": long_ago}, 200),
            ({"if_match": '"other"', "if_none_match": etag}, 412),
            ({"if_unmodified_since": long_ago}, 412),
            ({"if_none_match": etag, "if_modified_since": long_ago}, 304),
            ({"if_none_match": '"other"', "if_modified_since": modified}, 200),
            ({"if_modified_since": modified}, 304),
        ]:
            answer = agent.s3.request(method, path, **conditions)
            assert (answer.status, answer.headers["etag"]) == (status, None if status == 412 else etag), conditions


def test_a_hit_has_the_origins_metadata_and_checksums(agent, origin, prefix):
    at = {"Bucket": "lake", "Key": f"{prefix}/object"}
    extras = {"ContentType": "text/csv", "ContentEncoding": "br", "CacheControl": "no-store", "Metadata": {"a": "b  c"}}
    agent.s3.boto.put_object(**at, **extras, Body=b"123456789")

    def described(answer):
        return {name: value for name, value in answer.items() if name not in ("ResponseMetadata", "Body")}

    ranged = agent.s3.get(f"/lake/{prefix}/object", range="bytes=0-3", x_amz_checksum_mode="ENABLED")
    assert not [name for name in ranged.headers if name.startswith("x-amz-checksum")]
    for call in ("get_object", "head_object"):
        ours, theirs = (getattr(side.boto, call)(**at, ChecksumMode="ENABLED") for side in (agent.s3, origin))
        assert described(ours) == described(theirs)
        assert ours["ChecksumCRC32"] == "y/Q5Jg=="
    assert agent.s3.boto.get_object(**at, ResponseContentType="a/b")["ContentType"] == "a/b"
    assert agent.s3.get(f"/lake/{prefix}/object?response-expires=a%0D%0Ab").error == (400, "InvalidArgument")


def test_the_etag_is_the_origins_everywhere(agent, origin, stored, prefix):
    path, _ = stored(10)
    s3, at = agent.s3.boto, {"Bucket": "lake", "Key": f"{prefix}/copy"}
    theirs, ours = (side.copy_object(**at, CopySource=path[1:])["CopyObjectResult"] for side in (origin.boto, s3))
    assert ours["ETag"] == theirs["ETag"]
    etags = [
        s3.list_objects_v2(Bucket="lake", Prefix=at["Key"])["Contents"][0]["ETag"],
        s3.get_object(**at)["ETag"],
        s3.head_object(**at)["ETag"],
    ]
    assert etags == [origin.boto.head_object(**at)["ETag"]] * 3


def test_versions_are_cached_apart(agent, prefix):
    s3, at = agent.s3.boto, {"Bucket": prefix, "Key": "object"}
    s3.create_bucket(Bucket=prefix)
    s3.put_bucket_versioning(Bucket=prefix, VersioningConfiguration={"Status": "Enabled"})
    old, new = (s3.put_object(**at, Body=body)["VersionId"] for body in (b"old", b"new"))
    for source in ("origin", "memory"):
        answers = [agent.s3.get(f"/{prefix}/object?versionId={version}") for version in (old, new)]
        assert [(answer.body, answer.source) for answer in answers] == [(b"old", source), (b"new", source)]
    assert agent.s3.get(f"/{prefix}/object").body == b"new"
    s3.delete_object(**at, VersionId=new)
    assert agent.s3.get(f"/{prefix}/object").body == b"old"
    assert agent.s3.get(f"/{prefix}/object?versionId={new}").status == 404


def test_sse_c_passes_through_and_is_never_cached(agent, prefix):
    path, key = f"/lake/{prefix}/object", bytes(range(32))
    headers = {
        "x-amz-server-side-encryption-customer-algorithm": "AES256",
        "x-amz-server-side-encryption-customer-key": base64.b64encode(key).decode(),
        "x-amz-server-side-encryption-customer-key-md5": base64.b64encode(hashlib.md5(key).digest()).decode(),
    }
    assert agent.s3.request("PUT", path, b"private", **headers).status == 200
    for _ in range(2):
        answer = agent.s3.get(path, **headers)
        assert (answer.body, answer.source) == (b"private", "origin")
    assert agent.s3.get(path).status == 400
    assert agent.metric("block_cache_blocks") == agent.metric("page_cache_used_bytes") == 0


def test_odd_keys_work_in_every_operation(agent, origin, prefix):
    s3, names = agent.s3.boto, ["a b", "a+b", "%3A", "k=v", "(1)", "a?b", "a#b", "a&<b>", "数据/é", "a..b", "~*'"]
    for name in names:
        key = f"{prefix}/{name}"
        s3.put_object(Bucket="lake", Key=key, Body=content(key, 10))
        s3.copy_object(Bucket="lake", Key=f"{key}.copy", CopySource={"Bucket": "lake", "Key": key})
        for side, read in [(agent.s3, key), (agent.s3, key), (agent.s3, f"{key}.copy"), (origin, key)]:
            assert side.boto.get_object(Bucket="lake", Key=read)["Body"].read() == content(key, 10)
    listed = {entry["Key"] for entry in s3.list_objects_v2(Bucket="lake", Prefix=prefix)["Contents"]}
    assert listed == {f"{prefix}/{name}{suffix}" for name in names for suffix in ("", ".copy")}


@pytest.mark.parametrize("key", ["a//b", "a/../b", "/lead", "./a", "../../etc/passwd"])
def test_keys_are_never_normalised(agent, proxy, key):
    """SeaweedFS itself normalises or refuses these, so the test looks at what it is sent."""
    proxy.rule = lambda _: Response(200, {"etag": '"e"', "content-length": "2"}, [b"ok"])
    assert agent.s3.get(path_of("lake", key)).body == b"ok"
    agent.s3.request("PUT", path_of("lake", key), x_amz_copy_source=f"lake/{quote(key)}")
    get, put = proxy.take()
    assert get.path == put.path == f"/{put.headers['x-amz-copy-source']}" == f"/lake/{key}"
    assert {path.name for path in agent.files()} <= {
        "catalog",
        "format",
        "lock",
        "segment-00000",
        "tables",
        "hotspots.json",
    }


def test_listings_are_the_origins_byte_for_byte(agent, origin, proxy, stored, prefix):
    for name in ["a%20b", "c/d", "c/e", "f%2Bg", "h"]:
        stored(1, name)
    for query in [
        "list-type=2&encoding-type=url",
        "list-type=2&delimiter=%2F&max-keys=2",
        "delimiter=%2F",
        "versions=",
    ]:
        path = f"/lake?{query}&prefix={prefix}%2F"
        assert agent.s3.get(path).body == origin.get(path).body
    empty_page = b"<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken>"
    for page in (empty_page + b"</ListBucketResult>", b"not XML", b" " * (9 << 20)):
        proxy.rule = lambda _, page=page: Response(200, {"content-length": str(len(page))}, [page])
        assert agent.s3.get("/lake?list-type=2").body == page


def test_a_bucket_in_another_region_is_followed_and_remembered(agent, proxy, stored):
    moved = Response.error(301, "PermanentRedirect", **{"x-amz-bucket-region": "eu-west-1"})
    proxy.rule = lambda exchange: exchange.forward() if "/eu-west-1/" in exchange.headers["authorization"] else moved
    for name, requests in [("first", 2), ("second", 1)]:
        path, data = stored(10, name)
        assert agent.s3.get(path).body == data
        assert len(proxy.take()) == requests
    agent.stop()
    agent.start().s3.put(path, content(path, 1 << 20))
