"""`listingStaleness`: which listings are repeated, and what ends that."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.process import first_result


@pytest.fixture
def agent(new_agent, proxy):
    """With the default maxStaleness, a refresh in the background could pass for the invalidation under test."""
    return new_agent(proxy.endpoint, consistency={"listingStaleness": "1h", "maxStaleness": "1h"}).start()


@pytest.fixture
def names(agent, prefix):
    def listed(under="", **options):
        pages = agent.s3.boto.get_paginator("list_objects_v2").paginate(
            Bucket="lake", Prefix=f"{prefix}/{under}", **options
        )
        return [each["Key"].removeprefix(f"{prefix}/") for page in pages for each in page.get("Contents", [])]

    return listed


def test_a_listing_is_repeated_as_it_came_but_only_with_a_grant(new_agent, proxy, stored, prefix):
    agent, url = new_agent(proxy.endpoint), f"/lake?list-type=2&prefix={prefix}%2F"
    stranger = agent.add_client("stranger", read=["s3://lake/elsewhere/"])
    stored(1, "a")
    assert [agent.start().s3.get(url).source, agent.s3.get(url).source] == ["origin", "origin"]
    agent.reload(consistency={"listingStaleness": "1h"})
    first = agent.s3.get(url)
    stored(1, "b")
    proxy.take()
    second = agent.s3.get(url)
    assert (second.source, second.body, proxy.take()) == ("memory", first.body, [])
    assert stranger.get(url).error == (403, "AccessDenied") and agent.metric("listing_hits_total") == 1
    agent.reload(consistency={"listingStaleness": "100ms"})
    time.sleep(0.1)
    assert b"/b</Key>" in agent.s3.get(url).body


def test_every_kind_of_write_through_the_agent_shows_at_once_on_every_page(agent, names, stored, prefix):
    s3, expected = agent.s3.boto, ["a", "b", "c"]

    def at(name):
        return {"Bucket": "lake", "Key": f"{prefix}/{name}"}

    def check(added="", removed=""):
        expected[:] = sorted({*expected, *added} - {*removed})
        assert [names(PaginationConfig={"PageSize": 2}), names(PaginationConfig={"PageSize": 2})] == [expected] * 2

    for name in expected:
        stored(1, name)
    check()
    s3.put_object(**at("d"), Body=b"d")
    check(added="d")
    s3.copy_object(**at("e"), CopySource=at("d"))
    check(added="e")
    upload = {**at("f"), "UploadId": s3.create_multipart_upload(**at("f"))["UploadId"]}
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"f")["ETag"]}
    check()
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    check(added="f")
    s3.delete_object(**at("a"))
    check(removed="a")
    s3.delete_objects(Bucket="lake", Delete={"Objects": [{"Key": f"{prefix}/{name}"} for name in "bf"]})
    check(removed="bf")
    assert agent.metric("listing_hits_total") >= 14


@pytest.mark.parametrize("held", ["GET", "PUT"])
def test_a_listing_that_overlaps_a_write_is_not_repeated(agent, names, proxy, stored, prefix, held):
    began, release = threading.Event(), threading.Event()

    def hold(exchange):
        response = exchange.forward() if held == "GET" else None
        began.set()
        release.wait(30)
        return response or exchange.forward()

    stored(1, "a")
    steps = [names, lambda: agent.s3.put(f"/lake/{prefix}/b", b"b")]
    slow, quick = steps if held == "GET" else steps[::-1]
    proxy.once(hold)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(slow)
        assert began.wait(30)
        quick()
        release.set()
        running.result()
    assert names() == ["a", "b"]


@pytest.mark.parametrize(
    ("under", "first"),
    [("t/_delta_log/", "t/_delta_log/0.json"), ("t/", "t/metadata/v1.metadata.json"), ("t/", "elsewhere")],
)
def test_commit_logs_and_empty_listings_are_always_asked_for(names, stored, under, first):
    stored(1, first)
    names(under)
    stored(1, f"{under}new")
    assert f"{under}new" in names(under)


def test_a_listing_goes_when_a_read_contradicts_it_or_the_cache_is_cleared(agent, names, origin, stored):
    (gone, _), (changed, _) = stored(1, "a"), stored(1, "b")
    assert names() == ["a", "b"]
    origin.request("DELETE", gone)
    assert (names(), agent.s3.get(gone).status, names()) == (["a", "b"], 404, ["b"])
    stored(2, "b"), stored(1, "c")
    assert (names(), len(agent.s3.get(changed).body), names()) == (["b"], 2, ["b", "c"])
    stored(1, "d")
    agent.api("file_cache", op="clear", prefix=f"s3:/{changed}")
    assert names() == ["b", "c", "d"]


def test_a_listing_in_use_is_refreshed_in_the_background_in_time_for_its_objects(agent, names, stored):
    agent.reload(consistency={"maxStaleness": "1s"})
    stored(1, "a")
    names()
    stored(1, "b")
    time.sleep(0.6)
    assert names() == ["a"]

    def changed_names():
        listed = names()
        assert listed != ["a"]
        return listed

    assert first_result(changed_names) == ["a", "b"]
