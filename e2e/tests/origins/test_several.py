"""Several origins in one agent."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.process import eventually, free_port
from harness.proxy import Proxy
from harness.s3 import MIB, content
from harness.stores.s3 import SecondS3

pytestmark = pytest.mark.stores


def test_adding_an_origin_keeps_the_blocks_and_shows_the_new_bucket_at_once(new_agent, origin, s3, stored, prefix):
    agent = new_agent(origin, pageCache={"enabled": False}, consistency={"maxStaleness": "1h"}).start()
    path, near = stored(2 * MIB)
    far = s3.put(f"{prefix}/object", content("far", 2 * MIB))
    assert agent.s3.get(path).body == near
    agent.settle()
    agent.add_origin("far", s3).reload()
    assert agent.s3.get(f"/far/{prefix}/object").body == far
    agent.stop()
    assert ((kept := agent.start().s3.get(path)).body, kept.source) == (near, "disk")
    agent.add_origin("lake", s3).reload()
    assert agent.s3.get(path).body == far


def test_a_second_s3_has_its_own_authority_and_addressing(new_agent, origin, s3, authority, prefix):
    data = s3.put(f"{prefix}/file", b"data")
    with Proxy(s3.server, authority.server_context("DNS:localhost,DNS:lake.localhost")) as front:
        agent = new_agent(origin)
        agent.secrets["ca"] = {"ca.crt": authority.certificate.read_text()}
        second = SecondS3(front.endpoint.named("localhost"))
        agent.add_origin("far", second, caSecret="ca", addressing="Host").add_origin("untrusted", second).start()
        assert agent.s3.get(f"/far/{prefix}/file").body == data
        assert front.take()[0].headers["host"].startswith("lake.localhost")
        assert [("error" in each) for each in agent.report()["origins"]] == [False, True]


def test_an_origin_that_hangs_takes_no_memory_from_the_fills_of_another(new_agent, origin, s3, stored, prefix):
    s3.put(f"{prefix}/file", content(prefix, 4 * MIB))
    released = threading.Event()

    def stall(exchange):
        response = exchange.signed_anew(f"/lake/{prefix}/file").forward()
        (body,) = response.pieces

        def pieces():
            yield body[:1000]
            released.wait(60)
            yield body[1000:]

        response.pieces = pieces()
        return response

    with Proxy(s3.server) as slow, ThreadPoolExecutor(24) as pool:
        slow.rule = stall
        agent = new_agent(origin, prefetch={"enabled": False}).add_origin("far", SecondS3(slow.endpoint)).start()
        stalled = [pool.submit(agent.s3.get, f"/far/{number}") for number in range(24)]
        eventually(lambda: agent.metric("fill_buffer_bytes") >= 40 * MIB)
        path, data = stored(20 * MIB)
        assert agent.s3.get(path).body == data
        eventually(lambda: agent.explain(path)["cached"])
        assert not any(each.done() for each in stalled)
        released.set()
        assert {each.result().body for each in stalled} == {content(prefix, 4 * MIB)}


def test_an_origin_that_is_down_is_named_and_the_others_serve(new_agent, origin, store, stored):
    port = free_port()
    away = {"nameNodes": [f"127.0.0.1:{port}"]} if store.kind == "hdfs" else {"endpoint": f"http://127.0.0.1:{port}"}
    agent = new_agent(origin).add_origin("far", store, **away).start()
    assert agent.s3.get("/far/file").error == (503, "ServiceUnavailable")
    path, data = stored(100)
    assert agent.s3.get(path).body == data
    report = agent.report()
    assert "originError" not in report and "refused" in report["origins"][0]["error"]
    failures = [agent.metric(f'per_origin_failures_total{{origin="{name}"}}') for name in ("far", "*")]
    assert failures[0] > 0 == failures[1]


def test_a_cache_of_other_origins_alone_never_looks_for_aws(new_agent, origin, gcs):
    agent = new_agent(origin, origin=None).add_origin("far", gcs).start()
    assert "originError" not in agent.report() and agent.report()["defaultOriginUnused"]
    assert [bucket["Name"] for bucket in agent.s3.boto.list_buckets()["Buckets"]] == ["far"]
    assert [check["location"] for check in agent.api("origin_check")] == ["s3://far/"]
    assert agent.metric('per_origin_requests_total{origin="*"}') == 0
