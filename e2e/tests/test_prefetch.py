"""What the agent fetches before it is asked, and what that may cost."""

import io
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness.agent import PATIENT_PEERS
from harness.process import eventually
from harness.proxy import Response
from harness.s3 import KIB, MIB


def read(agent, path, data, start, size, **headers):
    answer = agent.s3.get(path, range=f"bytes={start}-{start + size - 1}", **headers)
    assert answer.body == data[start : start + size]
    agent.settle()
    return answer.source


def spans(proxy):
    """Each once, as a busy machine may cause a hedge."""
    return {exchange.headers["range"] for exchange in proxy.take()}


def far_away(exchange):
    time.sleep(0.02)
    return exchange.forward()


def test_read_ahead_grows_while_reads_are_in_order_and_stops_at_a_jump(agent, stored):
    path, data = stored(64 * MIB)
    sources, ahead = [], []
    for at in range(0, 8 * MIB, 256 * KIB):
        sources.append(read(agent, path, data, at, 256 * KIB))
        ahead.append(agent.metric("block_cache_blocks") - at // MIB - 1)
    assert sources.count("origin") == 2 and ahead[0] == 0 and ahead[4] < ahead[-1]
    before = agent.metric("prefetched_bytes_total")
    assert [read(agent, path, data, at * MIB + 300 * KIB, 100) for at in (60, 50, 51, 40)] == ["origin"] * 4
    usage = agent.report()["usage"]["prefetch"]
    assert (usage["fetchedBytes"], usage["usedBytes"]) == (before, 6 * MIB)
    assert usage["usedPercent"] == pytest.approx(600 * MIB / before, abs=0.1)


@pytest.mark.parametrize("how", ["on", "off", "never"])
def test_a_small_object_is_fetched_whole_unless_that_is_forbidden(new_agent, origin, stored, how):
    agent = new_agent(origin, prefetch={"enabled": how != "off"}).start()
    path, data = stored(3 * MIB + 5)
    agent.s3.request("HEAD", path)
    read(agent, path, data, MIB, 10, x_datacache_populate="never" if how == "never" else "always")
    assert agent.metric("block_cache_blocks") == {"on": 4, "off": 1, "never": 0}[how]


def test_guesses_that_are_never_read_waste_a_bounded_share(new_agent, origin, stored):
    agent = new_agent(origin).start()
    for number in range(30):
        read(agent, *stored(4 * MIB, f"{number}"), 2 * MIB, 10)
    assert 8 * MIB <= agent.metric("prefetched_bytes_total") <= 8 * MIB + 30 * MIB / 8
    assert agent.metric("prefetch_used_bytes_total") == 0


@pytest.mark.parametrize("suffix", [".parquet", ""])
def test_the_columns_that_were_read_in_one_file_are_fetched_in_the_next(new_agent, origin, prefix, suffix):
    agent, file = new_agent(origin, blockCache={"blockSize": "64Ki"}).start(), io.BytesIO()
    table = pa.table({name: pa.array(range(300_000), pa.int64()) for name in "abcd"})
    pq.write_table(table, file, row_group_size=50_000, compression="none", use_dictionary=False)
    data, metadata = file.getvalue(), pq.read_metadata(file)
    paths = [f"/lake/{prefix}/t/dt%3D{number}/part{suffix}" for number in range(2)]

    def chunk(group, column):
        found = metadata.row_group(group).column(column)
        return found.data_page_offset, found.total_compressed_size

    def scan(path):
        origin.put(path, data)
        read(agent, path, data, len(data) - 8, 8)
        if path == paths[1]:
            eventually(lambda: agent.metric("prefetched_bytes_total") > fetched[0] + 300 * KIB)
        # The footer is studied in the background.
        eventually(agent.server.is_idle)
        sources = [read(agent, path, data, *chunk(group, 1)) for group in range(6)]
        fetched.append(agent.metric("prefetched_bytes_total"))
        return sources

    fetched = []
    first, second = map(scan, paths)
    assert first[0] == "origin" and first[2:] == ["disk"] * 4 and second == ["disk"] * 6
    assert agent.metric("origin_bytes_total") < 2 * len(data) * 0.35
    assert agent.report()["usage"]["prefetch"]["usedPercent"] > 95


def test_a_footer_and_its_indexes_come_with_one_request(agent, proxy, stored):
    path, data = stored(6 * MIB + 100, "a.parquet")
    read(agent, path, data, len(data) - 8, 8)
    read(agent, path, data, len(data) - 60 * KIB, 60 * KIB)
    assert spans(proxy) == {f"bytes={5 * MIB}-{7 * MIB - 1}"}


def test_a_short_read_from_afar_comes_first_and_its_block_is_still_fetched_once(agent, proxy, stored):
    (path, data), (other, other_data), arrived = (
        stored(9 * MIB),
        stored(5 * MIB + 600 * KIB, "other"),
        threading.Event(),
    )
    proxy.rule = far_away
    read(agent, path, data, 0, 10)
    proxy.take()
    start = 5 * MIB + 900 * KIB
    proxy.rule = lambda it: (it.headers["range"].startswith(f"bytes={5 * MIB}-") and arrived.wait(30), it.forward())[1]
    assert agent.s3.get(path, range=f"bytes={start}-{start + 9}").body == data[start : start + 10]
    assert agent.s3.get(other, range="bytes=-10").body == other_data[-10:]
    assert agent.metric("block_cache_blocks") == 1
    arrived.set()
    agent.settle()
    assert [read(agent, *each, 5 * MIB, 600 * KIB) for each in [(path, data), (other, other_data)]] == ["disk"] * 2
    assert len(spans(proxy)) == 4 and agent.metric("origin_bytes_total") == 2 * MIB + 600 * KIB


def test_no_byte_is_wrong_while_a_distant_origin_fails_and_its_objects_change(new_agent, proxy, stored):
    agent = new_agent(proxy.endpoint, consistency={"maxStaleness": "100ms"}).start()
    dice, sizes = random.Random(9), {"a.parquet": 7 * MIB + 9, "b": 3 * MIB, "c": 100 * KIB, "d": 12 * MIB + 500 * KIB}

    def flaky(exchange):
        response, roll = far_away(exchange), dice.random()
        response.pieces = [piece[: len(piece) // 2] for piece in response.pieces] if roll < 0.05 else response.pieces
        return Response.error(503, "SlowDown") if roll > 0.97 else response

    def reads(name):
        pick = random.Random(name)
        for version in range(6):
            path, data = stored(sizes[name], name, version)
            agent.api("file_cache", op="clear", prefix=f"s3:/{path}") if version % 2 else time.sleep(0.15)
            end = 0
            for _ in range(10):
                size = pick.choice([1, 9000, 300 * KIB, MIB])
                start = pick.choice([end % len(data), pick.randrange(len(data)), -size])
                span, end = (f"{start}-{start + size - 1}", start + size) if start >= 0 else (f"{start}", len(data))
                assert agent.s3.get(path, range=f"bytes={span}").body == data[start:end], (version, span)

    proxy.rule = flaky
    with ThreadPoolExecutor() as pool:
        list(pool.map(reads, sizes))
    assert agent.metric("prefetch_used_bytes_total") > 0


def test_in_a_group_the_owners_prefetch_and_a_warm_group_does_not(new_group, stored):
    group, (path, data) = new_group(3, **PATIENT_PEERS), stored(24 * MIB)
    first, second = group.agents[:2]
    for at in range(0, 4 * MIB, MIB):
        read(first, path, data, at, MIB)
    eventually(lambda: group.total("block_cache_blocks") >= 12)
    assert first.metric("peer_received_bytes_total") < 4 * MIB + 100
    for agent in (first, second):
        for at in range(0, len(data), MIB):
            read(agent, path, data, at, MIB)
        group.settle()
    assert group.total("origin_bytes_total") <= len(data) * 1.05 and second.metric("prefetched_bytes_total") == 0


@pytest.mark.parametrize("stalls_in", ["head", "body"])
def test_a_request_that_stalls_is_sent_again(agent, proxy, stored, stalls_in):
    (path, data), released = stored(300 * KIB), threading.Event()

    def rest(body):
        yield body[:1000]
        released.wait(15)

    def stall(exchange):
        response = exchange.forward()
        if stalls_in == "head":
            released.wait(15)
        return Response(response.status, response.headers, rest(data))

    while agent.metric("origin_requests_total") < 25 * (2 + agent.metric("origin_hedges_total")):
        assert agent.s3.request("HEAD", f"{path}-missing").status == 404
    proxy.once(stall)
    assert agent.s3.get(path).body == data
    released.set()
    assert agent.metric("origin_hedges_won_total") >= 1 and agent.metric("origin_failures_total") == 0


def listed(agent, stored, prefix, sizes, suffix=""):
    files = [stored(size, f"{number:02}{suffix}") for number, size in enumerate(sizes)]
    agent.s3.boto.list_objects_v2(Bucket="lake", Prefix=prefix)
    return files


def test_the_files_that_a_listing_named_are_fetched_ahead_of_a_client_that_goes_through_them(agent, stored, prefix):
    files = listed(agent, stored, prefix, [100 * KIB] * 12)
    sources = []
    for number, (path, data) in enumerate(files):
        sources.append(read(agent, path, data, 0, len(data)))
        eventually(lambda number=number: agent.metric("block_cache_blocks") == min(number + 4, 12))
    assert sources.count("origin") == 1 and agent.report()["usage"]["prefetch"]["usedPercent"] == 100


def test_point_reads_in_listed_files_waste_less_than_a_quarter(new_agent, origin, stored, prefix):
    agent, dice = new_agent(origin).start(), random.Random(1)
    files = listed(agent, stored, prefix, [6 * MIB] * 30, ".parquet")
    read(agent, *files[7], 3 * MIB, 100)
    assert not agent.explain(files[8][0])["cached"], "picking one file starts on no other"
    for path, data in dice.sample(files, 30):
        read(agent, path, data, len(data) - 8, 8)
        read(agent, path, data, dice.randrange(4 * MIB), 100)
    usage = agent.report()["usage"]
    assert usage["prefetch"]["fetchedBytes"] - usage["prefetch"]["usedBytes"] < usage["originBytes"] / 4


def test_a_file_is_fetched_whole_once_most_of_the_tables_others_have_been_read(new_agent, origin, stored):
    agent, order = new_agent(origin).start(), [3, 0, 5, 1, 4, 2]
    first, second = stored(6 * MIB, "t/a"), stored(6 * MIB, "t/b")
    for block in order:
        read(agent, *first, block * MIB + 100 * KIB, 100)
    sources = [read(agent, *second, block * MIB + 100 * KIB, 100) for block in order]
    assert sources == ["origin"] + ["disk"] * 5
