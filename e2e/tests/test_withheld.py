"""Objects that the origin describes but will not send: archived ones, and those whose KMS key is gone.

The origin here is a mock of what AWS's reference says, in front of the real one.
"""

import time

import pytest

from harness.agent import LONG_TRUST
from harness.proxy import Response
from harness.s3 import MIB

BRIEF_TRUST = {"consistency": {"maxStaleness": "300ms"}}


def origin_that(adds, refuses=None):
    """Adds headers to what is said of objects, and answers their GETs with the code `refuses`."""

    def rule(exchange):
        if exchange.method == "POST":
            return Response(202, {"content-length": "0"})
        if refuses and exchange.method == "GET" and "list-type" not in exchange.path:
            return Response.error(403, refuses)
        response = exchange.forward()
        response.headers |= adds
        return response

    return rule


def test_a_partly_cached_object_that_is_archived_gives_the_origins_error_until_it_is_back(new_agent, proxy, stored):
    agent, (path, data) = new_agent(proxy.endpoint, **LONG_TRUST).start(), stored(8 * MIB)
    agent.s3.get(path, range="bytes=0-9")
    agent.settle()
    proxy.rule = origin_that({}, "InvalidObjectState")
    assert [agent.s3.get(path).error for _ in range(3)] == [(403, "InvalidObjectState")] * 3
    assert agent.s3.request("HEAD", path).status == 200
    proxy.rule = origin_that({})
    assert agent.s3.get(path).body == data
    agent.reload(**BRIEF_TRUST)
    time.sleep(0.4)
    assert agent.s3.get(path, range="bytes=0-9").source in ("memory", "disk")


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"x-amz-server-side-encryption": "aws:kms"}, "AccessDenied"),
        ({"x-amz-storage-class": "GLACIER"}, "InvalidObjectState"),
    ],
)
def test_cached_bytes_are_refused_after_max_staleness_whatever_listings_show(
    new_agent, proxy, stored, prefix, headers, code
):
    proxy.rule = origin_that(headers)
    agent, (path, data) = new_agent(proxy.endpoint, **BRIEF_TRUST).start(), stored(1000)
    agent.s3.get(path)
    time.sleep(0.4)
    answer = agent.s3.get(path)
    assert (answer.body, answer.source, agent.metric("origin_bytes_total")) == (data, "memory", 1000)
    proxy.rule = origin_that(headers, code)
    for _ in range(4):
        agent.s3.boto.list_objects_v2(Bucket="lake", Prefix=prefix)
        time.sleep(0.1)
    assert agent.s3.get(path).error == (403, code)
    assert agent.s3.request("HEAD", path).status == 200


def test_the_restore_of_a_tables_data_file_can_be_followed(new_agent, proxy, stored, prefix):
    table = {"name": "t", "location": f"s3://lake/{prefix}/", "format": "Iceberg"}
    agent, (path, data) = new_agent(proxy.endpoint, tables=[table], **BRIEF_TRUST).start(), stored(10, "data/a.parquet")
    archived = {"x-amz-storage-class": "GLACIER"}
    proxy.rule = origin_that(archived | {"x-amz-restore": 'ongoing-request="true"'}, "InvalidObjectState")
    assert agent.s3.request("POST", f"{path}?restore=").status == 202
    assert agent.s3.request("HEAD", path).headers["x-amz-restore"] == 'ongoing-request="true"'
    proxy.rule = origin_that(archived | {"x-amz-restore": 'ongoing-request="false"'})
    time.sleep(0.4)
    assert agent.s3.request("HEAD", path).headers["x-amz-restore"] == 'ongoing-request="false"'
    assert agent.s3.get(path).body == data
