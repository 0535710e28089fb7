"""What enters which queue, who may fill, and what the admin API says of it."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness.process import eventually
from harness.s3 import KIB, MIB, content

EVERYTHING = {"read": ["s3://"], "write": ["s3://"]}


@pytest.fixture
def small(new_agent, origin):
    """An agent with no page cache and 16 MiB of disk, which is about 200 blocks. It is not yet started.

    Its I/O adaptor is off, as on a busy machine that sends hits to the origin, where they would count as misses.
    """
    agent = new_agent(origin, pageCache={"enabled": False})
    disks = [{"path": str(agent.disk), "size": "16Mi"}]
    agent.write(blockCache={"blockSize": "64Ki", "fill": "Sync", "ioAdaptor": False, "disks": disks})
    return agent


@pytest.fixture
def table(stored):
    def make(name, mebibytes):
        return [stored(256 * KIB, f"{name}/{number}") for number in range(4 * mebibytes)]

    return make


def missed_bytes(agent, objects, client=None, **headers):
    before = agent.metric("origin_bytes_total")
    assert all((client or agent.s3).get(path, **headers).body == data for path, data in objects)
    return agent.metric("origin_bytes_total") - before


def rule(prefix, name, **rest):
    return {"name": name, "location": f"s3://lake/{prefix}/{name}", **rest}


def test_tables_with_a_ttl_do_not_miss_while_the_rest_of_a_large_lake_is_scanned(small, table, prefix):
    dimension, fact, rest = table("dimension", 1), table("fact", 6), table("rest", 33)
    small.start(tables=[rule(prefix, "dimension", ttl="365d"), rule(prefix, "fact", ttl="1d")])
    assert missed_bytes(small, rest + dimension + fact) == 40 * MIB
    for _ in range(3):
        assert missed_bytes(small, rest) > 20 * MIB
        assert missed_bytes(small, dimension + fact) == 0
    explained = small.explain(fact[0][0])
    assert explained["rule"] == {"table": "fact", "populate": "Auto", "ttl": "1d", "immutable": False}
    assert (explained["queue"], explained["cachedBytes"]) == ("ttl", 256 * KIB) and explained["ttlUntil"]

    small.reload(tables=[rule(prefix, "dimension", ttl="365d"), rule(prefix, "fact", ttl="1s")])
    eventually(lambda: small.queue_blocks()["ttl"] == 16)
    assert "has passed" in small.explain(fact[0][0])["reason"]
    disk = f'disk="{small.disk}"'
    assert small.metric(f'queue_blocks{{{disk},queue="ttl"}}') == 16
    assert small.metric(f'queue_evictions_total{{{disk},queue="normal",cause="ahead"}}') > 1000
    assert small.metric(f'queue_yields_total{{{disk},queue="normal",gainer="ttl"}}') > 50


@pytest.mark.parametrize("policy", ["Adaptive", "SLRU", "LRU"])
def test_listing_a_table_and_reading_all_of_it_leaves_hot_data(small, table, prefix, policy):
    hot, large = table("hot", 8), table("large", 32)
    small.start(blockCache={"evictionPolicy": policy})
    missed_bytes(small, hot * 2)
    for scan in range(5):
        small.s3.boto.list_objects_v2(Bucket="lake", Prefix=f"{prefix}/large/")
        missed_bytes(small, large)
        # The agent's own count would take in a prefetch that outlasts the scan.
        missed_bytes(small, hot, x_datacache_query=f"hot-{scan}")
        assert small.api(f"profile/hot-{scan}")["sources"]["disk"]["bytes"] == 8 * MIB
    assert small.explain(large[-1][0])["queue"] == "disposable"
    small.s3.boto.list_objects_v2(Bucket="lake", Prefix=f"{prefix}/large/")
    missed_bytes(small, large[:-16], x_datacache_populate="always")
    assert small.explain(large[-17][0])["queue"] == "normal"


def test_the_most_restrictive_populate_wins(small, stored, prefix):
    clients = {name: small.add_client(name.lower(), populate=name, **EVERYTHING) for name in ("Disposable", "Never")}
    clients["Auto"] = small.s3
    small.start(tables=[rule(prefix, name, populate=name) for name in ("Always", "Disposable", "Never")])
    for number, (client, table, header, queue) in enumerate(
        [
            ("Auto", "Always", "always", "normal"),
            ("Auto", "other", "disposable", "disposable"),
            ("Auto", "Always", "never", None),
            ("Disposable", "Always", "always", "disposable"),
            ("Disposable", "Never", "always", None),
            ("Never", "Always", "always", None),
            ("Auto", "Disposable", "always", "disposable"),
        ]
    ):
        path, data = stored(100 * KIB, f"{table}/{number}")
        written = f"{path}-written"
        assert clients[client].get(path, x_datacache_populate=header).body == data
        assert clients[client].request("PUT", written, data, x_datacache_populate=header).status == 200
        small.settle()
        for explained in map(small.explain, (path, written)):
            assert (explained["queue"] if explained["cached"] else None) == queue, (client, table, header)
    assert "populate: Never" in small.explain(f"/lake/{prefix}/Never/4")["reason"]
    assert small.s3.get(path, x_datacache_populate="sometimes").error == (400, "InvalidArgument")
    assert small.s3.get(path, x_datacache_query="q" * 129).error == (400, "InvalidArgument")


def test_a_read_that_may_not_fill_uses_what_is_cached_and_fetches_only_the_rest(small, stored):
    """The object is too large to be prefetched whole."""
    path, data = stored(5 * MIB)
    rest = len(data) - 256 * KIB
    small.start().s3.get(path, range=f"bytes={256 * KIB}-{512 * KIB - 1}")
    assert missed_bytes(small, [(path, data)], x_datacache_populate="never", x_datacache_query="etl 1/2") == rest
    assert small.explain(path)["ranges"] == [{"start": 256 * KIB, "end": 512 * KIB, "tier": "disk", "queue": "normal"}]
    profile = small.api("profile/etl%201%2F2")
    assert {name: (each["bytes"], each["reads"]) for name, each in profile["sources"].items()} == {
        "memory": (0, 0),
        "disk": (256 * KIB, 1),
        "peer": (0, 0),
        "origin": (rest, 1),
    }
    assert (profile["writtenBytes"], profile["fillsSkipped"]["never"]) == (0, 2)
    assert profile["sources"]["origin"]["seconds"] > 0 and small.ask("profile/unknown").status == 404


def test_disposable_reads_do_not_keep_a_block(small, table):
    first, second, rest = table("first", 2), table("second", 2), table("rest", 11)
    small.start(blockCache={"evictionPolicy": "LRU"})
    missed_bytes(small, first + second + rest[:20])
    assert missed_bytes(small, first, x_datacache_populate="disposable") == missed_bytes(small, second) == 0
    missed_bytes(small, rest[20:])
    assert not small.explain(first[0][0])["cached"] and missed_bytes(small, second) == 0


def test_a_query_over_its_quota_replaces_its_own_blocks(small, table):
    hot, large = table("hot", 6), table("large", 20)
    analyst = small.add_client("analyst", queryQuotaPercent=10, **EVERYTHING)
    missed_bytes(small.start(blockCache={"evictionPolicy": "LRU"}), hot)
    missed_bytes(small, large[:40], analyst, x_datacache_query="one")
    missed_bytes(small, large[40:], analyst, x_datacache_query="two")
    assert small.queue_blocks() == {"normal": 96 + 2 * 25} and missed_bytes(small, hot) == 0
    profile = small.api("profile/one")
    assert (profile["writtenBytes"], profile["writes"]) == (10 * MIB, 160) and profile["writeSeconds"] > 0


def test_a_client_that_sends_no_query_id_has_no_quota(small, table):
    hot = table("hot", 6)
    analyst = small.add_client("analyst", queryQuotaPercent=10, **EVERYTHING)
    missed_bytes(small.start(), hot, analyst)
    assert missed_bytes(small, hot, analyst) == 0


def test_what_a_compaction_writes_to_a_table_with_a_ttl_stays_for_it(small, table, prefix):
    compaction = small.add_client("compaction", populate="Disposable", **EVERYTHING)
    small.start(tables=[rule(prefix, "fact", ttl="1d")])
    output, other = (f"/lake/{prefix}/{name}/compacted" for name in ("fact", "other"))
    written = [(path, compaction.put(path, content(path, MIB))) for path in (output, other)]
    eventually(lambda: small.queue_blocks() == {"ttl": 16, "disposable": 16})
    missed_bytes(small, table("rest", 20), compaction)
    assert missed_bytes(small, written[:1]) == 0


def test_footers_and_table_metadata_enter_the_index_queue(small, origin, stored, prefix):
    file = io.BytesIO()
    pq.write_table(pa.table({"noise": [content(str(row), 1000) for row in range(600)]}), file, write_page_index=True)
    small.start()
    # By its name, a file's index is taken to fill its last 64 KiB. By its last bytes, the footer's length is known.
    for name, index_bytes in [("part.parquet", 64 * KIB), ("20260101_trino", pq.read_metadata(file).serialized_size)]:
        path = f"/lake/{prefix}/{name}"
        size = len(origin.put(path, file.getvalue()))
        small.s3.get(path, range="bytes=-8")
        small.s3.get(path)
        queues = [(each["queue"], each["end"]) for each in small.explain(path)["ranges"]]
        assert queues == [("normal", (size - index_bytes) // (64 * KIB) * 64 * KIB), ("index", size)]
    for name, queue in [("_delta_log/0.json", "index"), ("metadata/snap-1.avro", "index"), ("data/1.avro", "normal")]:
        path, _ = stored(100, name)
        assert small.s3.get(path).status == 200 and small.explain(path)["queue"] == queue


def test_immutable_objects_are_never_revalidated_but_pointers_are(new_agent, proxy, stored, prefix):
    tables = [rule(prefix, "fixed", immutable=True), rule(prefix, "delta", format="Delta")]
    agent = new_agent(proxy.endpoint, tables=tables, consistency={"maxStaleness": "0s"}).start()
    for name, asks in [("fixed/a", 0), ("delta/a.parquet", 0), ("delta/_delta_log/_last_checkpoint", 1), ("a", 1)]:
        path, data = stored(100, name)
        agent.s3.get(path)
        proxy.take()
        assert (agent.s3.get(path).body, len(proxy.take())) == (data, asks), name


def test_deleted_and_replaced_objects_free_their_blocks(small, origin, stored, prefix):
    objects = [stored(128 * KIB, name) for name in "abcde"]
    missed_bytes(small.start(), objects)
    small.s3.request("DELETE", objects[0][0])
    small.s3.put(objects[1][0], b"short")
    small.s3.boto.copy_object(Bucket="lake", Key=f"{prefix}/c", CopySource=f"lake/{prefix}/b")
    origin.request("DELETE", objects[3][0])
    stored(10, "e", version=1)
    small.s3.boto.list_objects_v2(Bucket="lake", Prefix=prefix)
    eventually(lambda: small.queue_blocks() == {"normal": 1})


def test_clearing_takes_both_tiers_by_prefix_or_whole_and_is_safe_under_reads(new_agent, origin, table, prefix):
    agent, gone, kept = new_agent(origin).start(), table("t", 2), table("tt", 2)
    missed_bytes(agent, gone + kept)
    agent.settle()
    cleared = agent.api("file_cache", "POST", op="clear", sync="true", prefix=f"s3://lake/{prefix}/t/")
    assert (cleared["finished"], cleared["blocks"], cleared["memoryBytes"]) == (True, 8, 2 * MIB)
    assert (missed_bytes(agent, kept), missed_bytes(agent, gone)) == (0, 2 * MIB)
    for parameters in ({"op": "clear", "prefx": "s3://lake/a"}, {"op": "clear", "prefix": "lake/"}, {"op": "drop"}, {}):
        assert agent.ask("file_cache", **parameters).status == 400
    assert agent.admin.send("GET", "/api/file_cache?op=clear", {}).status == 401

    done = threading.Event()

    def read():
        while not done.is_set():
            missed_bytes(agent, gone + kept)

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read) for _ in range(3)]
        try:
            for number in range(40):
                agent.api("file_cache", op="clear", prefix="s3://" if number % 2 else "s3://lake")
        finally:
            done.set()
        [reader.result() for reader in readers]
    agent.settle()
    assert agent.api("file_cache", op="clear", sync="false")["finished"] is False
    eventually(lambda: agent.disk_bytes() < 64 * KIB and agent.metric("page_cache_used_bytes") == 0)
    assert agent.metric("block_cache_corruptions_total") == 0
