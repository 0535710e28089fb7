"""What is cached where, and what a miss costs."""

import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.process import eventually
from harness.s3 import KIB, MIB


def fetched_bytes(exchanges):
    return sum(exchange.sent_bytes for exchange in exchanges)


def test_a_read_comes_from_the_origin_then_memory_and_after_a_restart_from_disk(agent, proxy, stored):
    path, data = stored(3 * MIB + 17)
    answers = [agent.s3.get(path), agent.s3.get(path)]
    assert len(proxy.take()) == 1
    assert agent.stop() == 0
    answers += [agent.start().s3.get(path), agent.s3.get(path)]
    assert [answer.source for answer in answers] == ["origin", "memory", "disk", "memory"]
    assert all(answer.body == data for answer in answers)
    assert [exchange.method for exchange in proxy.take()] == ["HEAD"]


@pytest.mark.parametrize(
    ("spec", "second"),
    [
        ({"pageCache": {"enabled": False}}, "disk"),
        ({"blockCache": {"enabled": False}}, "memory"),
        ({"pageCache": {"enabled": False}, "blockCache": {"enabled": False}}, "origin"),
        ({"enabled": False}, "origin"),
    ],
)
def test_each_tier_and_the_whole_cache_can_be_switched_off(new_agent, origin, stored, spec, second):
    agent = new_agent(origin, **spec).start()
    path, data = stored(9 * MIB)
    assert agent.s3.get(path).body == data
    agent.settle()
    answer = agent.s3.get(path)
    assert (answer.source, answer.body) == (second, data)
    assert agent.disk.exists() == (second == "disk")
    assert agent.s3.send("GET", path, {}).status == 403


@pytest.mark.parametrize("block_size", ["64Ki", 100_001, "1Mi", "16Mi"])
def test_any_range_is_right_at_any_block_size(new_agent, origin, stored, block_size):
    agent = new_agent(origin, pageCache={"size": "4Mi"}, blockCache={"blockSize": block_size}).start()
    path, data = stored(18 * MIB + 5)
    pick = random.Random(1)
    for _ in range(80):
        start = pick.randrange(len(data))
        end = start + pick.choice([1, 100, 20 * KIB, MIB, 17 * MIB])
        assert agent.s3.get(path, range=f"bytes={start}-{end - 1}").body == data[start:end]


def test_many_readers_of_a_cold_object_fetch_it_once_in_few_requests(agent, proxy, stored):
    path, data = stored(24 * MIB)
    with ThreadPoolExecutor(32) as pool:
        assert all(pool.map(lambda _: agent.s3.get(path).body == data, range(32)))
    exchanges = proxy.take()
    assert fetched_bytes(exchanges) == len(data)
    assert len(exchanges) <= 12


def test_a_large_read_is_fetched_in_parallel(agent, proxy, stored):
    path, data = stored(16 * MIB)
    together = threading.Barrier(3, timeout=20)

    def meet(exchange):
        if not exchange.headers["range"].startswith("bytes=0-"):
            together.wait()
        return exchange.forward()

    proxy.rule = meet
    assert agent.s3.get(path).body == data
    assert len(proxy.take()) == 4


def test_bytes_reach_the_client_before_their_block_is_whole(agent, proxy, stored):
    path, data = stored(MIB)
    seen = threading.Event()

    def hold_the_rest(exchange):
        def pieces():
            yield data[: 100 * KIB]
            assert seen.wait(20)
            yield data[100 * KIB :]

        response = exchange.forward()
        response.pieces = pieces()
        return response

    proxy.rule = hold_the_rest
    with agent.s3.stream(path) as response:
        start = response.read(50 * KIB)
        seen.set()
        assert start + response.read() == data
    assert len(proxy.take()) == 1


def test_the_start_of_a_large_object_costs_one_block(agent, proxy, stored):
    path, data = stored(40 * MIB)
    assert agent.s3.get(path, range="bytes=0-99").body == data[:100]
    agent.settle()
    assert fetched_bytes(proxy.take()) == MIB


def test_sync_fill_has_stored_the_blocks_when_the_reply_ends(new_agent, origin, stored):
    agent = new_agent(origin, blockCache={"fill": "Sync"}).start()
    path, data = stored(8 * MIB)
    assert agent.s3.get(path, range=f"bytes=5-{7 * MIB + 5}").body == data[5 : 7 * MIB + 6]
    agent.stop(signal.SIGKILL)
    assert agent.start().s3.get(path).body == data
    assert agent.metric("origin_bytes_total") == 0


def test_fills_survive_sigkill_unless_clear_on_start_is_set(agent, stored):
    path, data = stored(5 * MIB)
    agent.s3.get(path)
    agent.settle()
    for clear, fetched in [(False, 0), (True, len(data))]:
        agent.stop(signal.SIGKILL)
        assert agent.start(blockCache={"clearOnStart": clear}).s3.get(path).body == data
        assert agent.metric("origin_bytes_total") == fetched


def test_both_tiers_stay_within_their_sizes_on_several_disks(new_agent, origin, stored):
    agent = new_agent(origin, pageCache={"size": "8Mi"})
    agent.start(blockCache={"disks": [{"path": str(agent.disk / name), "size": "10Mi"} for name in "ab"]})
    for number in range(30):
        path, data = stored(MIB + number, f"object-{number}")
        assert agent.s3.get(path).body == data
    agent.settle()
    report = agent.report()
    assert 12 * MIB < agent.disk_bytes() <= 20 * MIB
    assert 4 * MIB < report["usage"]["pageCacheBytes"] <= 8 * MIB
    assert [disk["path"] for disk in report["disks"] if disk["blocks"]] == [str(agent.disk / name) for name in "ab"]
    assert {path.relative_to(agent.disk).parts[1] for path in agent.files()} == {"default_test"}


@pytest.mark.parametrize("with_disk", [False, True])
def test_a_slow_client_gets_an_object_that_the_cache_cannot_hold(new_agent, origin, stored, with_disk):
    agent = new_agent(origin, pageCache={"size": "1Mi"})
    agent.start(blockCache={"enabled": with_disk, "disks": [{"path": str(agent.disk), "size": "3Mi"}]})
    path, data = stored(48 * MIB)
    with agent.s3.stream(path) as response:
        start = response.read(MIB)
        time.sleep(1.5)
        assert start + response.read() == data
    assert agent.metric("origin_bytes_total") < 2 * len(data)


def test_the_old_versions_blocks_are_freed(agent, stored):
    path, _ = stored(4 * MIB)
    agent.s3.get(path)
    agent.s3.put(path, b"new")
    agent.settle()
    assert agent.s3.get(path).body == b"new"
    eventually(lambda: agent.metric("block_cache_blocks") == 1)
    assert agent.s3.request("DELETE", path).status == 204
    eventually(lambda: agent.disk_bytes() < 64 * KIB)
