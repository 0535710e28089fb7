"""Warm-ups as agents run them: sources, placement, fit and faults. The cluster tests have the operator's side."""

import hashlib
import io
import signal
import time
from urllib.parse import quote, unquote

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog

from harness.agent import PATIENT_PEERS, TOKEN
from harness.group import WarmUp, peers_file
from harness.process import eventually
from harness.proxy import Response
from harness.s3 import KIB, MIB, content
from harness.tables import iceberg_settings, object_store_options

SMALL_BLOCKS = {"blockSize": "64Ki"}


def rows(*days):
    """For each day, about 400 KB in `wide`, and as much in `other`."""
    numbers = [(day, number) for day in days for number in range(400)]
    noise = {name: [content(f"{name}{key}", 1000) for key in numbers] for name in ("wide", "other")}
    return pa.table({"id": [number for _, number in numbers], **noise, "day": [day for day, _ in numbers]})


@pytest.fixture
def objects(stored):
    return [stored(10 * MIB, f"data/{number}") for number in range(4)] + [stored(100, "data/" + quote("a b+%/é"))]


@pytest.fixture
def data(prefix):
    return {"location": f"s3://lake/{prefix}/data"}


def missed_bytes(group, read):
    before = group.total("origin_bytes_total")
    read()
    return group.total("origin_bytes_total") - before


def read_everywhere(group, objects):
    assert all(agent.s3.get(path).body == data for agent in group.agents for path, data in objects)


def cached_keys(group, origin, prefix):
    keys = [each["Key"] for each in origin.boto.list_objects_v2(Bucket="lake", Prefix=prefix)["Contents"]]
    return {key for key in keys if any(agent.explain(f"/lake/{key}")["cached"] for agent in group.agents)}


@pytest.mark.parametrize(("placement", "copies"), [("Spread", 1), ("EveryNode", 3)])
def test_a_prefix_is_fetched_once_and_placed_as_asked(new_group, objects, data, stored, placement, copies):
    group, size = new_group(3, **PATIENT_PEERS), 40 * MIB + 100
    stored(100, "database/not-below-it")
    dry = WarmUp(group.agents[0], data, placement=placement, dryRun=True).succeed()
    assert (dry["totalObjects"], dry["totalBytes"], dry["alreadyCachedBytes"], dry["fits"]) == (5, size, 0, True)
    assert group.total("block_cache_blocks") == 0

    done = WarmUp(group.agents[1], data, {"location": f"s3:/{objects[0][0]}"}, placement=placement).succeed()
    assert (done["totalObjects"], done["warmedBytes"], done["finishedBatches"], done["totalBatches"]) == (5, size, 1, 1)
    assert group.total("block_cache_blocks") == 41 * copies
    again = WarmUp(group.agents[2], data, placement=placement, ttl="1h").succeed()
    assert again["alreadyCachedBytes"] == size
    assert sum(agent.queue_blocks()["ttl"] for agent in group.agents) == 41 * copies
    read_everywhere(group, objects)
    assert group.total("origin_bytes_total") == size


def test_of_a_hive_table_only_the_partitions_and_columns_asked_for_are_loaded(new_group, origin, prefix):
    files = {}
    for day in ("2026-11-30", "2026-12-01", "2026-12-02"):
        pq.write_table(rows(day).drop_columns("day"), file := io.BytesIO(), row_group_size=200, use_dictionary=False)
        files[day] = origin.put(f"/lake/{prefix}/t/day%3D{day}/part", file.getvalue())
    origin.put(f"/lake/{prefix}/t/_temporary/day%3D2026-12-03/part", b"half written")
    group = new_group(
        2, blockCache=SMALL_BLOCKS, tables=[{"name": "t", "location": f"s3://lake/{prefix}/t"}], **PATIENT_PEERS
    )
    done = WarmUp(
        group.agents[0], {"table": "t", "partitions": ["day=2026-12-*"], "columns": ["WIDE", "day"]}
    ).succeed()
    overlapping = [{"table": "t", "partitions": [day], "columns": ["wide"]} for day in ("day=*12*", "day=2026-12-01")]
    assert WarmUp(group.agents[0], *overlapping).succeed()["alreadyCachedBytes"] == done["totalBytes"]
    assert done["totalObjects"] == 2 and 800_000 < done["totalBytes"] < 1_400_000
    assert cached_keys(group, origin, prefix) == {f"{prefix}/t/day=2026-12-0{day}/part" for day in "12"}

    def read(column):
        metadata = pq.read_metadata(io.BytesIO(files["2026-12-01"]))
        for chunk in (metadata.row_group(number).column(column) for number in range(2)):
            span = f"bytes={chunk.data_page_offset}-{chunk.data_page_offset + chunk.total_compressed_size - 1}"
            for wanted in (span, f"bytes=-{64 * KIB}"):
                assert group.agents[1].s3.get(f"/lake/{prefix}/t/day%3D2026-12-01/part", range=wanted).status == 206

    assert missed_bytes(group, lambda: read(1)) == 0 < missed_bytes(group, lambda: read(2))


def test_of_an_iceberg_table_only_the_current_snapshot_is_loaded(new_group, origin, scratch, prefix):
    def catalog(endpoint):
        return SqlCatalog("test", **iceberg_settings(endpoint, scratch, f"s3://lake/{prefix}"))

    catalog(origin).create_namespace("db")
    table = catalog(origin).create_table("db.t", rows("a").schema)
    with table.update_spec() as update:
        update.add_identity("day")
    table.append(rows("old", "a b", "c"))
    table.delete("day = 'old'")
    with table.update_schema() as update:
        update.rename_column("wide", "renamed")
    live = {task.file.file_path.removeprefix("s3://lake/") for task in table.scan().plan_files()}
    tables = [{"name": "t", "location": table.location(), "format": "Iceberg"}]
    group = new_group(2, blockCache=SMALL_BLOCKS, tables=tables, **PATIENT_PEERS)

    part = WarmUp(group.agents[0], {"table": "t", "partitions": ["day=a b"], "columns": ["renamed"]}).succeed()
    assert 400_000 < part["totalBytes"] < 600_000
    assert "no column" in WarmUp(group.agents[0], {"table": "t", "columns": ["wide"]}).result()["message"]
    WarmUp(group.agents[0], {"table": "t"}).succeed()
    cached = cached_keys(group, origin, prefix)
    assert {key for key in cached if key.endswith(".parquet")} == live and len(live) == 2
    assert [key for key in cached if key.endswith(".json")] == [table.metadata_location.removeprefix("s3://lake/")]
    assert missed_bytes(group, lambda: catalog(group.agents[1].s3).load_table("db.t").scan().to_arrow()) == 0


def test_a_delta_table_is_loaded_at_its_current_version_and_followed(new_group, origin, prefix):
    place, options = f"s3://lake/{prefix}/t", object_store_options(origin)

    def write(*days, mode="append"):
        deltalake.write_deltalake(place, rows(*days), mode=mode, partition_by=["day"], storage_options=options)

    def read():
        through = object_store_options(group.agents[1].s3)
        assert deltalake.DeltaTable(place, storage_options=through).to_pyarrow_dataset().to_table().num_rows > 0

    write("old")
    write("a:b", "c", mode="overwrite")
    deltalake.DeltaTable(place, storage_options=options).create_checkpoint()
    write("d")
    group = new_group(
        2, blockCache=SMALL_BLOCKS, tables=[{"name": "t", "location": place, "format": "Delta"}], **PATIENT_PEERS
    )
    part = WarmUp(group.agents[0], {"table": "t", "partitions": ["day=a:*"], "columns": ["other"]}).succeed()
    assert 400_000 < part["totalBytes"] < 650_000

    following = WarmUp(group.agents[0], {"table": "t"}, follow=True)
    first = eventually(lambda: (now := following.progress())["reason"] == "Following" and now)
    assert missed_bytes(group, read) == 0
    assert not any("day=old" in key for key in cached_keys(group, origin, prefix))
    write("e")
    eventually(
        lambda: (
            (now := following.progress())["reason"] == "Following" and now["totalObjects"] == first["totalObjects"] + 2
        )
    )
    assert missed_bytes(group, read) == 0


def test_another_groups_hot_set_comes_from_its_agents_hottest_first_as_far_as_it_fits(new_group, stored):
    cold, hot = ([stored(2 * MIB, f"{name}/{number}") for number in range(12)] for name in ("cold", "hot"))
    etl = new_group(2, "etl", pageCache={"enabled": False}, sharing={"enabled": False})
    for number, (path, _) in enumerate(hot * 4 + cold):
        etl.agents[number % 2].s3.get(path)
        etl.settle()
    group = new_group(
        1,
        blockCache={"blockSize": "256Ki"},
        nodeOverrides=[{"nodeSelector": {"kubernetes.io/hostname": "node-1"}, "diskSize": "40Mi"}],
        **PATIENT_PEERS,
    )
    key = hashlib.sha256(f"datacache peers\n{TOKEN}".encode()).hexdigest()
    done = WarmUp(
        group.agents[0], {"fromCache": "etl"}, groups={"etl": {"peers": peers_file(etl.agents), "key": key}}
    ).succeed()
    assert 24 * MIB < done["warmedBytes"] < 34 * MIB and done["warmedBytes"] + done["skippedBytes"] == 48 * MIB
    read_everywhere(group, hot)
    assert group.total("origin_bytes_total") == 0


@pytest.mark.parametrize("with_disk", [True, False])
def test_a_job_that_is_too_large_fails_with_both_figures_unless_forced(new_agent, origin, objects, data, with_disk):
    agent = new_agent(origin, pageCache={"size": "30Mi"})
    agent.start(blockCache={"enabled": with_disk, "disks": [{"path": str(agent.disk), "size": "30Mi"}]})
    assert WarmUp(agent, data, dryRun=True).succeed()["fits"] is False
    failed = WarmUp(agent, data).result()
    assert (failed["phase"], failed["reason"]) == ("Failed", "TooLarge") and agent.metric("origin_bytes_total") == 0
    assert "40.0 MiB" in failed["message"] and f"{failed['usableBytes'] / MIB:.1f} MiB" in failed["message"]
    forced = WarmUp(agent, data, force=True).succeed()
    assert 20 * MIB <= forced["warmedBytes"] == sum(agent.explain(unquote(path))["cachedBytes"] for path, _ in objects)
    assert forced["warmedBytes"] + forced["skippedBytes"] == failed["totalBytes"]


def test_bad_sources_fail_with_a_message_that_names_them(new_agent, origin, stored, prefix):
    pq.write_table(rows("a"), file := io.BytesIO())
    origin.put(f"/lake/{prefix}/t/dt%3D1/a.parquet", file.getvalue())
    # A footer that claims two billion schema elements.
    origin.put(f"/lake/{prefix}/damaged/a.parquet", b"PAR1\x29\xfc\xff\xff\xff\xff\x07\x07\0\0\0PAR1")
    names = ("t", "never", "iceberg", "delta", "damaged")
    tables = [{"name": name, "location": f"s3://lake/{prefix}/{name}"} for name in names]
    tables[1]["populate"], tables[2]["format"], tables[3]["format"] = "Never", "Iceberg", "Delta"
    agent = new_agent(origin, tables=tables)
    agent.spec["clients"][0]["read"] = [f"s3://lake/{prefix}/"]
    agent.start()
    for source, reason, named in [
        ({"table": "orders"}, "UnknownTable", '"orders"'),
        ({"table": "t", "columns": ["id", "price"]}, "UnknownColumn", '"price"'),
        ({"table": "t", "partitions": ["dt=1", "dt=2*"]}, "UnknownPartition", '"dt=2*"'),
        ({"location": f"s3://lake/{prefix}/nothing"}, "NothingMatched", "/nothing"),
        ({"location": "s3://lake/"}, "NotGranted", "s3://lake/"),
        ({"location": f"s3://lake/{prefix}/../other/"}, "NotGranted", "../other"),
        ({"table": "damaged", "columns": ["id"]}, "Error", "damaged/a.parquet"),
        ({"table": "never"}, "NeverCached", '"never"'),
        ({"table": "iceberg"}, "Error", "no metadata of an Iceberg table"),
        ({"table": "delta"}, "Error", "Delta table"),
    ]:
        result = WarmUp(agent, source).result()
        assert (result["phase"], result["reason"]) == ("Failed", reason) and named in result["message"], result


@pytest.mark.parametrize("size", [1, 2])
def test_vanished_objects_are_counted_and_refused_ones_fail_the_job(new_group, proxy, origin, objects, data, size):
    group = new_group(size, endpoint=proxy.endpoint, **PATIENT_PEERS)
    agent = group.agents[0]

    def after_the_listing(exchange):
        response = exchange.forward()
        origin.request("DELETE", objects[0][0])
        origin.put(objects[1][0], b"replaced")
        proxy.rule = lambda exchange: exchange.forward()
        return response

    proxy.rule = after_the_listing
    done = WarmUp(agent, {"location": data["location"] + "/"}).succeed()
    assert (done["vanishedObjects"], done["vanishedBytes"], done["warmedBytes"]) == (2, 20 * MIB, 20 * MIB + 100)
    refused = ("GET", objects[1][0])
    proxy.rule = lambda it: Response.error(403, "AccessDenied") if (it.method, it.path) == refused else it.forward()
    time.sleep(1)
    failed = WarmUp(agent, data).result()
    assert (failed["phase"], failed["reason"], failed["warmedBytes"]) == ("Failed", "NotCached", 20 * MIB + 100)
    assert "403" in failed["message"] and objects[1][0] in failed["message"]


def test_the_bandwidth_limit_holds_and_ending_a_run_stops_every_agent(new_group, objects, data):
    group, since = new_group(3), time.monotonic()
    run = WarmUp(group.agents[0], data, placement="EveryNode", bandwidthLimit="4Mi")
    eventually(lambda: run.progress()["warmedBytes"] > 4 * MIB and run.progress()["bytesPerSecond"] > 0)
    run.end()
    assert all(agent.metric("warmed_bytes_total") <= 4 * MIB * (time.monotonic() - since) for agent in group.agents)
    time.sleep(1)
    group.settle()
    assert missed_bytes(group, lambda: time.sleep(2)) == 0 and group.total("block_cache_blocks") < 100


def test_a_job_finishes_when_a_member_restarts_and_another_leaves(new_group, objects, data):
    group = new_group(3, **PATIENT_PEERS)
    leader, restarted, leaving = group.agents
    run = WarmUp(leader, data, bandwidthLimit="4Mi")
    eventually(lambda: run.progress()["warmedBytes"] > 0)
    leaving.stop(signal.SIGKILL)
    restarted.stop(signal.SIGKILL)
    restarted.start(blockCache={"clearOnStart": True})
    group.tell([leader, restarted])
    assert run.succeed()["warmedBytes"] == 40 * MIB + 100
    group.agents.pop()
    eventually(lambda: leader.metric("peers_avoided") == restarted.metric("peers_avoided") == 0)
    assert missed_bytes(group, lambda: read_everywhere(group, objects)) == 0
