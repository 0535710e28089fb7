"""Objects that are written to while they are read, or while what is known of them is trusted."""

import http.client

import pytest

from harness.agent import LONG_TRUST
from harness.process import eventually
from harness.s3 import KIB, MIB, content


@pytest.fixture
def agent(new_agent, origin):
    return new_agent(origin, **LONG_TRUST)


@pytest.fixture
def versioned(origin, prefix):
    """A bucket that keeps versions."""
    origin.boto.create_bucket(Bucket=prefix)
    origin.boto.put_bucket_versioning(Bucket=prefix, VersioningConfiguration={"Status": "Enabled"})
    return prefix


@pytest.mark.parametrize("method", ["PUT", "DELETE"])
@pytest.mark.parametrize("has_disk", [True, False])
def test_a_cached_object_is_sent_whole_and_then_freed(agent, stored, method, has_disk):
    s3, (path, old) = agent.start(blockCache={"enabled": has_disk}).s3, stored(32 * MIB)
    s3.get(path)
    agent.settle()
    with s3.stream(path) as reply:
        start = reply.read(KIB)
        assert s3.request(method, path, b"new" if method == "PUT" else b"").status in (200, 204)
        answer = s3.get(path)
        assert answer.body == b"new" if method == "PUT" else answer.status == 404
        assert start + reply.read() == old
    tier = "usedBytes" if has_disk else "pageCacheBytes"
    eventually(lambda: agent.report()["usage"][tier] < MIB)


@pytest.mark.parametrize("method", ["PUT", "DELETE"])
def test_an_object_that_is_not_cached_is_sent_whole_from_an_origin_with_versions(agent, origin, versioned, method):
    s3, path = agent.start().s3, f"/{versioned}/object"
    old = origin.put(path, content(path, 64 * MIB))
    with s3.stream(path) as reply:
        start = reply.read(KIB)
        assert s3.request(method, path, b"new" if method == "PUT" else b"").status in (200, 204)
        assert start + reply.read() == old
    assert s3.get(path).body != old


def test_without_versions_it_breaks_off_and_is_never_mixed(agent, stored):
    s3, (path, old) = agent.start().s3, stored(64 * MIB)
    with s3.stream(path) as reply:
        start = reply.read(KIB)
        s3.put(path, content(path, 64 * MIB, version=1))
        with pytest.raises(http.client.IncompleteRead) as cut:
            reply.read()
    assert old.startswith(start + cut.value.partial)


def test_tagging_an_object_shows_in_a_head_of_its_current_version(agent, origin, versioned):
    s3, at = agent.start().s3, {"Bucket": versioned, "Key": "object"}
    version = s3.boto.put_object(**at, Body=b"data")["VersionId"]
    path = f"/{versioned}/object?versionId={version}"
    assert [s3.request("HEAD", path).source for _ in range(2)] == ["origin", "memory"]
    s3.boto.put_object_tagging(**at, Tagging={"TagSet": [{"Key": "k", "Value": "v"}]})
    assert [side.request("HEAD", path).headers["x-amz-tagging-count"] for side in (origin, s3)] == ["1", "1"]
