"""Stale, mixed and short data."""

import http.client
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.agent import LONG_TRUST
from harness.process import eventually
from harness.proxy import Response
from harness.s3 import KIB, MIB


def test_a_fill_that_began_before_a_write_does_not_outlive_it(agent, proxy, stored):
    path, old = stored(100)
    held, release = threading.Event(), threading.Event()

    def hold(exchange):
        response = exchange.forward()
        held.set()
        release.wait(20)
        return response

    proxy.once(hold)
    with ThreadPoolExecutor() as pool:
        early = pool.submit(agent.s3.get, path)
        assert held.wait(20)
        agent.s3.put(path, b"new")
        release.set()
        assert early.result().body == old
    assert agent.s3.get(path).body == b"new"


@pytest.mark.parametrize("write", ["put", "copy", "multipart", "delete", "delete many"])
def test_every_kind_of_write_shows_in_the_next_read(agent, stored, prefix, write):
    (path, _), (source, new) = stored(100), stored(200, "source")
    s3, at = agent.s3.boto, {"Bucket": "lake", "Key": f"{prefix}/object"}
    agent.s3.get(path)
    if write == "put":
        s3.put_object(**at, Body=new)
    elif write == "copy":
        s3.copy_object(**at, CopySource=source[1:])
    elif write == "multipart":
        at["UploadId"] = s3.create_multipart_upload(**at)["UploadId"]
        part = {"PartNumber": 1, "ETag": s3.upload_part(**at, PartNumber=1, Body=new)["ETag"]}
        s3.complete_multipart_upload(**at, MultipartUpload={"Parts": [part]})
    elif write == "delete":
        s3.delete_object(**at)
    else:
        s3.delete_objects(Bucket="lake", Delete={"Objects": [{"Key": at["Key"]}]})
    answer = agent.s3.get(path)
    assert answer.error == (404, "NoSuchKey") if "delete" in write else answer.body == new


@pytest.mark.parametrize("ignores_if_match", [False, True])
def test_a_reply_never_mixes_two_versions(new_agent, proxy, origin, stored, ignores_if_match):
    agent = new_agent(proxy.endpoint, **LONG_TRUST).start()
    path, old = stored(6 * MIB)
    agent.s3.get(path, range="bytes=0-99")
    agent.settle()
    _, new = stored(6 * MIB, version=1)

    def drop_the_condition(exchange):
        answer = origin.request(exchange.method, exchange.path, range=exchange.headers.get("range", "bytes=0-"))
        return Response(answer.status, {name.lower(): value for name, value in answer.headers.items()}, [answer.body])

    # The origin answers only once the reply has begun. Before that, the agent would start again with the new version.
    has_begun, answer = threading.Event(), drop_the_condition if ignores_if_match else proxy.rule
    proxy.rule = lambda exchange: has_begun.wait(15) and answer(exchange)
    with agent.s3.stream(path) as reply, pytest.raises(http.client.IncompleteRead) as broken:
        has_begun.set()
        reply.read()
    assert old.startswith(broken.value.partial)
    assert agent.s3.get(path).body == new


def test_a_deletion_is_believed_even_if_the_errors_body_breaks_off(new_agent, proxy, origin, stored):
    agent = new_agent(proxy.endpoint, **LONG_TRUST).start()
    path, _ = stored(6 * MIB)
    agent.s3.get(path, range="bytes=0-99")
    agent.settle()
    origin.request("DELETE", path)
    proxy.once(lambda _: Response(404, {"content-length": "200"}, [b"<Error>"]))
    assert agent.s3.get(path, range=f"bytes={4 * MIB}-").status == 404
    assert agent.s3.get(path, range="bytes=0-99").status == 404


def test_a_change_found_before_the_first_byte_costs_the_client_nothing(agent, stored):
    """The object is too large to be prefetched whole."""
    path, _ = stored(5 * MIB)
    agent.s3.get(path, range="bytes=0-99")
    _, new = stored(6 * MIB, version=1)
    assert agent.s3.get(path, range=f"bytes={2 * MIB}-").body == new[2 * MIB :]


def test_not_found_is_never_cached(agent, stored, prefix):
    assert agent.s3.request("HEAD", f"/lake/{prefix}/object").status == 404
    assert agent.s3.get(f"/lake/{prefix}/object").error == (404, "NoSuchKey")
    assert agent.s3.get("/no-such-bucket/object").error == (404, "NoSuchBucket")
    path, data = stored(10)
    assert agent.s3.get(path).body == data


def test_a_change_behind_the_agent_shows_within_max_staleness(new_agent, origin, stored):
    agent = new_agent(origin, consistency={"maxStaleness": "500ms"}).start()
    path, _ = stored(10)
    agent.s3.get(path)
    _, new = stored(10, version=1)
    time.sleep(0.5)
    assert agent.s3.get(path).body == new


@pytest.mark.parametrize(
    ("name", "staleness"),
    [("object", "0s"), ("_delta_log/_last_checkpoint", "1h"), ("version-hint.text", "1h"), ("hoodie.properties", "1h")],
)
def test_without_staleness_a_read_costs_one_conditional_request(new_agent, proxy, stored, name, staleness):
    agent = new_agent(proxy.endpoint, consistency={"maxStaleness": staleness}).start()
    path, data = stored(1000, name)
    agent.s3.get(path, range="bytes=0-99")
    proxy.take()

    def add_a_checksum(exchange):
        response = exchange.forward()
        response.headers["x-amz-checksum-crc32"] = "y/Q5Jg=="
        return response

    proxy.once(add_a_checksum)
    assert agent.s3.get(path, range="bytes=0-99").body == data[:100]
    (exchange,) = proxy.take()
    assert exchange.sent_bytes == 0 and exchange.headers["if-match"]
    _, new = stored(1000, name, version=1)
    assert agent.s3.get(path).body == new


def test_a_hot_object_is_revalidated_without_holding_up_its_reader(new_agent, proxy, stored):
    agent = new_agent(proxy.endpoint, consistency={"maxStaleness": "6s"}).start()
    path, data = stored(10)
    agent.s3.get(path)
    proxy.take()
    answered = threading.Event()
    proxy.rule = lambda exchange: answered.wait(20) and exchange.forward()
    time.sleep(3.1)
    assert agent.s3.get(path).body == data
    answered.set()
    assert [exchange.method for exchange in eventually(proxy.take)] == ["HEAD"]


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2", "list_object_versions"])
def test_a_listing_reveals_changes_and_deletions(agent, origin, stored, prefix, operation):
    paths = [stored(10, name)[0] for name in ["a", "b%20c", "c", "d", "e", "f"]]
    assert all(agent.s3.get(path).status == 200 for path in paths)
    _, new = stored(10, "b%20c", version=1)
    for gone in (paths[2], paths[5]):
        origin.request("DELETE", gone)
    list(agent.s3.boto.get_paginator(operation).paginate(Bucket="lake", Prefix=prefix, MaxKeys=2))
    assert agent.s3.get(paths[1]).body == new
    assert [agent.s3.get(path).status for path in paths] == [200, 200, 404, 200, 200, 404]


def test_a_listing_stands_in_for_revalidation(new_agent, proxy, stored, prefix):
    agent = new_agent(proxy.endpoint, consistency={"maxStaleness": "4s"}).start()
    path, data = stored(10)
    agent.s3.get(path)
    time.sleep(4)
    agent.s3.boto.list_objects_v2(Bucket="lake", Prefix=prefix)
    proxy.take()
    assert agent.s3.get(path).body == data
    assert proxy.take() == []


def test_a_client_that_knows_a_newer_etag_is_not_refused(agent, origin, stored):
    path, _ = stored(10)
    agent.s3.get(path)
    _, new = stored(10, version=1)
    assert agent.s3.get(path, if_match=origin.get(path).headers["etag"]).body == new


def test_a_broken_or_throttled_fetch_is_resumed(agent, proxy, stored):
    path, data = stored(3 * MIB)

    def cut(exchange):
        response = exchange.forward()
        response.pieces = [b"".join(response.pieces)[: 700 * KIB]]
        return response

    def throttle(_):
        return Response.error(503, "SlowDown")

    faults = iter([throttle, cut, throttle, lambda _: None, cut])
    proxy.rule = lambda exchange: next(faults, type(exchange).forward)(exchange)
    assert agent.s3.get(path).body == data
    exchanges = proxy.take()
    assert sum(exchange.sent_bytes for exchange in exchanges) < len(data) + KIB
    assert all(exchange.headers["if-match"] for exchange in exchanges[2:])


def test_a_fetch_that_never_completes_caches_nothing_short(agent, proxy, stored):
    path, data = stored(100 * KIB)

    def cut(exchange):
        response = exchange.forward()
        response.pieces = [b"".join(response.pieces)[:10]]
        return response

    proxy.rule = cut
    assert agent.s3.get(path).error == (503, "ServiceUnavailable")
    proxy.once(lambda exchange: exchange.forward())
    assert agent.s3.get(path).body == data


def test_with_the_origin_down_fresh_hits_are_served_and_stale_ones_within_stale_if_error(agent, proxy, stored):
    (path, data), (pointer, _), (cold, _) = stored(100), stored(10, "_last_checkpoint"), stored(10, "cold")
    agent.s3.get(path)
    agent.s3.get(pointer)
    proxy.rule = lambda _: None
    assert agent.s3.get(path).body == data
    agent.reload(consistency={"maxStaleness": "1ms", "staleIfError": "1h"})
    assert agent.s3.get(path).body == data
    assert agent.metric("stale_reads_total") == 1
    assert agent.s3.get(pointer).error == agent.s3.get(cold).error == (503, "ServiceUnavailable")
    agent.reload(consistency={"staleIfError": "1ms"})
    assert agent.s3.get(path).error == (503, "ServiceUnavailable")


def test_a_write_with_an_unknown_outcome_leaves_nothing_stale_to_serve(new_agent, proxy, stored):
    agent = new_agent(proxy.endpoint, consistency={"staleIfError": "1h"}).start()
    path, _ = stored(10)
    agent.s3.get(path)
    proxy.rule = lambda exchange: exchange.forward() and None
    assert agent.s3.request("PUT", path, b"new").status == 503
    assert agent.s3.get(path).status == 503


def test_a_version_that_is_known_to_have_changed_is_not_served_as_stale(new_agent, proxy, stored):
    agent = new_agent(proxy.endpoint, consistency={"maxStaleness": "1ms", "staleIfError": "1h"}).start()
    path, _ = stored(10)
    agent.s3.get(path)
    stored(10, version=1)
    proxy.rule = lambda exchange: exchange.forward() if exchange.headers["if-match"] else None
    assert agent.s3.get(path).status == 503


def test_an_object_without_a_strong_etag_is_not_cached(agent, proxy, stored):
    def weaken(exchange):
        response = exchange.forward()
        response.headers["etag"] = 'W/"same"'
        return response

    proxy.rule = weaken
    for version in range(2):
        path, data = stored(10, version=version)
        assert agent.s3.get(path).body == data
