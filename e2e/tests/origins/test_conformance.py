"""What a bucket does, whichever kind of origin holds it."""

import base64
import hashlib
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from harness.process import eventually
from harness.s3 import KIB, MIB, content, path_of

pytestmark = pytest.mark.stores
STAGING = ".datacache-uploads/"
# HDFS has other orders for a directory beside a file, and for bytes that are not ASCII.
KEYS = [
    "a b+%&<é>",
    "a-b",
    "a.txt",
    "a/b",
    "a/c/d",
    "a/c/e",
    "a0",
    "b/1",
    "b/2",
    "part-1",
    "part-2",
    "z",
    "é/x",
    "数据",
]


def code_of(s3, call, **arguments):
    with pytest.raises(s3.exceptions.ClientError) as refusal:
        call(**arguments)
    return refusal.value.response["Error"]["Code"]


@pytest.mark.parametrize("caches", [True, False])
def test_reads_with_ranges_and_conditions(new_agent, origin, store, prefix, caches):
    s3 = new_agent(origin, enabled=caches).add_origin("far", store).start().s3
    size, path = 9 * MIB + 7, f"/far/{prefix}/file"
    data = store.put(f"{prefix}/file", content(prefix, size))
    store.put(f"{prefix}/empty", b"")
    for asked, start, end in [
        ("-100", size - 100, size),
        ("4194300-4194309", 4194300, 4194310),
        ("9437180-", 9437180, size),
    ]:
        part = s3.get(path, range=f"bytes={asked}")
        assert (part.status, part.body) == (206, data[start:end])
        assert part.headers["content-range"] == f"bytes {start}-{end - 1}/{size}"
    assert s3.get(path).body == data
    head = s3.request("HEAD", path).headers
    assert (int(head["content-length"]), head["etag"]) == (size, part.headers["etag"])
    assert s3.get(path, if_none_match=head["etag"]).status == 304
    assert s3.get(path, if_modified_since=head["last-modified"]).status == 304
    assert s3.get(path, if_match=head["etag"], range="bytes=0-0").body == data[:1]
    assert s3.get(path, if_match='"other"').error == (412, "PreconditionFailed")
    assert s3.get(path, range=f"bytes={size}-").error == (416, "InvalidRange")
    assert ((empty := s3.get(f"/far/{prefix}/empty")).status, empty.body) == (200, b"")
    for missing in (f"{prefix}/none", f"{prefix}/file/below", prefix):
        assert s3.get(f"/far/{missing}").error == (404, "NoSuchKey")
        assert s3.request("HEAD", f"/far/{missing}").status == 404


def test_both_listings_have_s3s_order_prefixes_delimiters_and_pages(agent, store, prefix):
    for key in KEYS:
        agent.s3.put(path_of("far", f"{prefix}/{key}"), key.encode())

    def listed(operation, start, delimiter, size, after):
        begin = {"Marker" if operation == "list_objects" else "StartAfter": f"{prefix}/{after}"} if after else {}
        asked = {"Prefix": f"{prefix}/{start}", "Delimiter": delimiter, "PaginationConfig": {"PageSize": size}}
        names = []
        for page in agent.s3.boto.get_paginator(operation).paginate(Bucket="far", **asked, **begin):
            shown = [each["Key"] for each in page.get("Contents", [])]
            assert page["Name"] == "far" and shown == sorted(shown)
            names += sorted(shown + [each["Prefix"] for each in page.get("CommonPrefixes", [])])
        return [name.removeprefix(f"{prefix}/") for name in names]

    def expected(start, delimiter, after):
        rests = [key.removeprefix(start) for key in KEYS if key.startswith(start) and key > after]
        return sorted({start + ("".join(rest.partition(delimiter)[:2]) if delimiter else rest) for rest in rests})

    cases = [("", "", ""), ("", "/", ""), ("a", "/", ""), ("a/", "/", ""), ("part", "", ""), ("none/", "/", "")]
    for start, delimiter, after in [*cases, ("", "", "a.txt"), ("", "", "a/c/d"), ("", "/", "b0"), ("", "", "z")]:
        for operation in ("list_objects", "list_objects_v2"):
            for size in (1, 3, 1000):
                assert listed(operation, start, delimiter, size, after) == expected(start, delimiter, after)
    (entry,) = agent.s3.boto.list_objects_v2(Bucket="far", Prefix=f"{prefix}/z")["Contents"]
    head = agent.s3.boto.head_object(Bucket="far", Key=entry["Key"])
    assert (entry["ETag"], entry["Size"]) == (head["ETag"], 1)
    assert entry["LastModified"].replace(microsecond=0) == head["LastModified"]


@pytest.mark.parametrize("size", [0, 10, 5 * MIB])
def test_a_put_is_stored_with_its_headers_and_is_a_hit(agent, store, prefix, size):
    s3, at = agent.s3.boto, {"Bucket": "far", "Key": f"{prefix}/new/a b+é"}
    headers = {"ContentType": "text/csv", "CacheControl": "no-store", "Metadata": {"sha-1": "a b", "sha256": "c"}}
    for version in (1, 2):
        data = content(prefix, size, version)
        etag = s3.put_object(**at, Body=data, **headers)["ETag"]
        read = s3.get_object(**at)
        assert store.get(at["Key"]) == read["Body"].read() == data
        assert read["ETag"] == etag and {name: read[name] for name in headers} == headers
    assert store.keys(f"{prefix}/") == [at["Key"]]
    assert agent.metric('served_bytes_total{source="origin"}') == 0


def test_of_racing_conditional_puts_exactly_one_wins(new_agent, origin, store, prefix):
    agents = [new_agent(origin).add_origin("far", store).start() for _ in range(2)]
    path = f"/far/{prefix}/_delta_log/1.json"

    def put(number, **condition):
        return agents[number % 2].s3.request("PUT", path, b"%d" % number, **condition)

    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda number: put(number, if_none_match="*"), range(8)))
    (winner,) = (number for number, answer in enumerate(answers) if answer.status == 200)
    assert {answer.error for answer in answers} == {(200, None), (412, "PreconditionFailed")}
    assert store.get(path[5:]) == b"%d" % winner and store.keys(f"{prefix}/") == [path[5:]]

    swaps = [put(number, if_match=answers[winner].headers["etag"]) for number in (20, 21)]
    if store.kind == "hdfs":
        assert swaps[0].error == (501, "NotImplemented") and b"in one step" in swaps[0].body
    else:
        assert ([each.status for each in swaps], store.get(path[5:])) == ([200, 412], b"20")


@pytest.mark.parametrize("size", [10, 2 * MIB])
def test_a_put_that_breaks_off_or_is_damaged_changes_nothing(agent, store, prefix, size):
    key, data = f"{prefix}/kept", content(prefix, size)
    store.put(key, b"before")
    wrong = base64.b64encode(hashlib.md5(b"other").digest()).decode()
    for path in (f"/far/{key}", f"/far/{prefix}/new/directory/file"):
        assert agent.s3.request("PUT", path, data, content_md5=wrong).error == (400, "BadDigest")
        headers = agent.s3.sign("PUT", path, {"Content-Length": str(size), "Host": agent.s3.address}, data)
        with socket.create_connection(("127.0.0.1", agent.port)) as connection:
            lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
            connection.sendall(f"PUT {path} HTTP/1.1\r\n{lines}\r\n".encode() + data[:-1])
            assert agent.s3.boto.list_objects_v2(Bucket="far", Prefix=prefix)["KeyCount"] == 1
    eventually(lambda: store.keys(f"{prefix}/") == [key])
    assert agent.s3.get(f"/far/{key}").body == store.get(key) == b"before"


def test_a_multipart_upload_shows_only_when_complete_whichever_agents_take_it(new_agent, origin, store, prefix):
    one, other = (new_agent(origin).add_origin("far", store).start().s3.boto for _ in range(2))
    at = {"Bucket": "far", "Key": f"{prefix}/big"}
    source = store.put(f"{prefix}/source", content("source", 6 * MIB))
    begun = one.create_multipart_upload(**at, ContentType="text/csv")
    upload, rival = (
        {**at, "UploadId": begun["UploadId"]},
        {**at, "UploadId": one.create_multipart_upload(**at)["UploadId"]},
    )
    first, last = content(prefix, 5 * MIB), content("last", 100)
    one.upload_part(**upload, PartNumber=1, Body=b"replaced")
    one.upload_part(**rival, PartNumber=1, Body=b"of another upload")
    copy = {"CopySource": f"far/{prefix}/source", "CopySourceRange": f"bytes=1-{5 * MIB}"}
    etags = {
        1: other.upload_part(**upload, PartNumber=1, Body=first)["ETag"],
        2: one.upload_part_copy(**upload, PartNumber=2, **copy)["CopyPartResult"]["ETag"],
        7: other.upload_part(**upload, PartNumber=7, Body=last)["ETag"],
    }
    assert begun["Bucket"] == "far"
    assert {each["PartNumber"]: each["ETag"] for each in one.list_parts(**upload)["Parts"]} == etags
    assert len(other.list_multipart_uploads(Bucket="far", Prefix=at["Key"])["Uploads"]) == 2
    assert store.keys(f"{prefix}/") == [f"{prefix}/source"]
    top = one.list_objects_v2(Bucket="far", Delimiter="/")["CommonPrefixes"]
    assert {"Prefix": STAGING} not in top

    def parts(etags):
        return {"Parts": [{"PartNumber": number, "ETag": etag} for number, etag in etags.items()]}

    wrong = parts({**etags, 7: etags[1]})
    assert code_of(one, one.complete_multipart_upload, **upload, MultipartUpload=wrong) == "InvalidPart"
    done = other.complete_multipart_upload(**upload, MultipartUpload=parts(etags), IfNoneMatch="*")
    read = one.get_object(**at)
    assert read["Body"].read() == store.get(at["Key"]) == first + source[1 : 5 * MIB + 1] + last
    assert (read["ETag"], read["ContentType"]) == (done["ETag"], "text/csv")

    late = parts({1: one.list_parts(**rival)["Parts"][0]["ETag"]})
    refusal = code_of(one, one.complete_multipart_upload, **rival, MultipartUpload=late, IfNoneMatch="*")
    assert refusal == "PreconditionFailed"
    other.abort_multipart_upload(**rival)
    assert code_of(one, one.upload_part, **rival, PartNumber=2, Body=b"late") == "NoSuchUpload"
    assert store.keys(STAGING) == [] and "Uploads" not in one.list_multipart_uploads(Bucket="far", Prefix=at["Key"])
    assert store.keys(f"{prefix}/") == [at["Key"], f"{prefix}/source"]


def test_copies_and_deletes(agent, origin, store, prefix):
    s3, data = agent.s3.boto, content(prefix, 300 * KIB)
    keys = [f"{prefix}/{name}" for name in ("from é+", "d/kept", "d/e/replaced")]
    etag = s3.put_object(Bucket="far", Key=keys[0], Body=data, Metadata={"m": "old"})["ETag"]
    copy = {"Bucket": "far", "CopySource": {"Bucket": "far", "Key": keys[0]}}
    s3.copy_object(**copy, Key=keys[1], CopySourceIfMatch=etag)
    s3.copy_object(**copy, Key=keys[2], MetadataDirective="REPLACE", Metadata={"m": "new"})
    assert [store.get(key) for key in keys] == [data] * 3
    assert [s3.head_object(Bucket="far", Key=key)["Metadata"]["m"] for key in keys] == ["old", "old", "new"]
    assert code_of(s3, s3.copy_object, **copy, Key=keys[1], CopySourceIfMatch='"other"') == "PreconditionFailed"
    assert code_of(s3, s3.copy_object, Bucket="far", Key=keys[1], CopySource=f"far/{prefix}/none") == "NoSuchKey"

    origin.put(f"/lake/{prefix}/near", b"near")
    for target, source in [(f"/lake/{prefix}/to", f"far/{keys[0]}"), (f"/far/{prefix}/to", f"lake/{prefix}/near")]:
        refusal = agent.s3.request("PUT", target, x_amz_copy_source=quote(source))
        assert refusal.error == (501, "NotImplemented") and b"different origins" in refusal.body

    s3.delete_object(Bucket="far", Key=keys[0])
    s3.delete_object(Bucket="far", Key=keys[0])
    rest = [*keys[1:], f"{prefix}/none"]
    deleted = s3.delete_objects(Bucket="far", Delete={"Objects": [{"Key": key} for key in rest]})["Deleted"]
    assert sorted(each["Key"] for each in deleted) == sorted(rest)
    assert {agent.s3.get(path_of("far", key)).status for key in keys} == {404}
    assert store.keys(f"{prefix}/") == []


def test_a_directorys_marker_comes_and_goes(agent, prefix):
    s3, at = agent.s3.boto, {"Bucket": "far", "Key": f"{prefix}/directory/"}
    s3.put_object(**at)
    assert s3.head_object(**at)["ContentLength"] == 0
    assert [each["Key"] for each in s3.list_objects_v2(Bucket="far", Prefix=at["Key"])["Contents"]] == [at["Key"]]
    s3.delete_object(**at)
    assert s3.list_objects_v2(Bucket="far", Prefix=prefix, Delimiter="/")["KeyCount"] == 0


def test_a_read_never_mixes_in_a_version_that_replaces_its_own(new_agent, origin, store, prefix):
    agent = new_agent(origin, consistency={"maxStaleness": "1h"}, prefetch={"enabled": False})
    s3, path = agent.add_origin("far", store).start().s3, f"/far/{prefix}/file"
    old = store.put(f"{prefix}/file", content(prefix, 3 * MIB))
    first = s3.get(path, range="bytes=0-9")
    assert first.body == old[:10]
    new = store.put(f"{prefix}/file", content(prefix, 3 * MIB, 1))
    assert s3.get(path, range=f"bytes={2 * MIB}-", if_match=first.headers["etag"]).status == 412
    assert s3.get(path).body == new


def test_what_a_store_lacks_is_refused_with_the_reason(agent, store, prefix):
    if store.kind == "s3":
        assert agent.s3.get(f"/far/{prefix}?versionId=null").status == 404
        return
    path = f"/far/{prefix}/file"
    for method, target, headers, reason in [
        ("PUT", path, {"x_amz_server_side_encryption": "aws:kms"}, "x-amz-server-side-encryption"),
        ("PUT", path, {"x_amz_tagging": "a=b"}, "x-amz-tagging"),
        ("PUT", path, {"if_none_match": '"etag"'}, "a condition other than"),
        ("PUT", f"/far/{prefix}/a/../b", {}, "a key with"),
        ("PUT", f"/far/{STAGING}upload-1", {}, "parts of uploads"),
        ("PUT", f"{path}?acl", {}, "acl"),
        ("GET", f"{path}?versionId=1", {}, "version ids"),
        ("GET", "/far?versions", {}, "versions"),
        ("DELETE", "/far", {}, "DELETE"),
    ]:
        refusal = agent.s3.request(method, target, **headers)
        assert refusal.error == (501, "NotImplemented") and reason in refusal.body.decode(), target
    assert store.keys(f"{prefix}/") == []
    agent.s3.put("/far/.datacache-uploads-old", b"")
    assert agent.s3.boto.list_objects_v2(Bucket="far", Prefix=".datacache")["KeyCount"] == 1
    store.put(f"{prefix}/b", b"not to be reached by another name")
    assert agent.s3.get(f"/far/{prefix}/a/../b").status == 404
    assert agent.s3.request("HEAD", "/far").status == 200
