"""Engines, and all that the cache does, over each kind of origin."""

from concurrent.futures import ThreadPoolExecutor

import deltalake
import polars
import pyarrow as pa
import pyarrow.dataset
import pyarrow.fs
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.pyarrow import PyArrowFileIO

from harness import tpch
from harness.agent import PATIENT_PEERS
from harness.group import Group, WarmUp
from harness.query import QueryServer, parquet
from harness.s3 import MIB, REGION, content
from harness.tables import iceberg_settings, object_store_options

pytestmark = pytest.mark.stores


def test_duckdb_polars_and_pyarrow_read_a_partitioned_table(agent, store, prefix):
    for day in range(4):
        store.put(f"{prefix}/t/day={day}/0.parquet", parquet({"id": range(day * 100, day * 100 + 100)}))
    place, s3 = f"far/{prefix}/t", agent.s3
    query = f"SELECT sum(id) FROM 's3://{place}/*/*.parquet' WHERE day > 0"
    frame = polars.scan_parquet(f"s3://{place}/", storage_options=object_store_options(s3), hive_partitioning=True)
    files = pyarrow.fs.S3FileSystem(access_key=s3.key, secret_key=s3.secret, endpoint_override=s3.url, region=REGION)
    table = pyarrow.dataset.dataset(place, filesystem=files, partitioning="hive")
    totals = [
        tpch.connect(s3).execute(query).fetchone()[0],
        frame.filter(polars.col("day") > 0).collect()["id"].sum(),
        sum(table.to_table(filter=pyarrow.dataset.field("day") > 0)["id"].to_pylist()),
    ]
    assert totals == [sum(range(100, 400))] * 3


def test_two_deltalake_writers_lose_no_commit_and_the_query_cache_reads_it(new_agent, origin, store, prefix):
    place = f"s3://far/{prefix}/t"
    tables = [{"name": "t", "location": f"{place}/", "format": "Delta"}]
    group = Group(lambda: new_agent(origin, tables=tables).add_origin("far", store), 2)

    def append(agent, numbers):
        for number in numbers:
            rows = pa.table({"id": [number], "part": [number % 2]})
            options = {"mode": "append", "partition_by": ["part"], "storage_options": object_store_options(agent.s3)}
            deltalake.write_deltalake(place, rows, **options)

    append(group.agents[0], [0])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(append, group.agents, [range(1, 6), range(6, 11)]))
    table = deltalake.DeltaTable(place, storage_options=object_store_options(group.agents[1].s3))
    assert table.version() == 10 and sorted(table.to_pyarrow_table()["id"].to_pylist()) == list(range(11))
    with QueryServer(group.agents[0]) as queries:
        assert queries.rows("SELECT sum(id) FROM t") == [(55,)]
        assert queries.files("SELECT sum(id) FROM t") == (11, 0)


class ThroughTheAgent(PyArrowFileIO):
    """Writes what it calls by the store's own URLs, as an engine beside that store would."""

    @staticmethod
    def parse_location(location, properties):
        return "s3", "far", "far/" + location.removeprefix(properties["native-url"])


def test_an_iceberg_table_that_names_its_files_as_its_store_does_is_warmed_and_queried(
    agent, new_agent, origin, store, scratch, prefix
):
    settings = iceberg_settings(agent.s3, scratch, store.url + prefix)
    catalog = SqlCatalog("test", **settings, **{"py-io-impl": f"{__name__}.ThroughTheAgent", "native-url": store.url})
    catalog.create_namespace("db")
    rows = pa.table({"id": range(1000)})
    catalog.create_table("db.t", rows.schema).append(rows)

    tables = [{"name": "t", "location": f"s3://far/{prefix}/db/t/", "format": "Iceberg"}]
    reader = new_agent(origin, tables=tables).add_origin("far", store).start()
    assert WarmUp(reader, {"table": "t"}).succeed()["totalObjects"] == 4
    fetched = reader.metric("origin_bytes_total")
    with QueryServer(reader) as queries:
        assert queries.rows("SELECT sum(id) FROM t") == [(499_500,)]
    assert reader.metric("origin_bytes_total") == fetched


def test_a_group_fetches_each_byte_once_and_keeps_it_on_disk(new_agent, origin, store, prefix):
    group = Group(lambda: new_agent(origin, **PATIENT_PEERS).add_origin("far", store), 2)
    files = {name: store.put(f"{prefix}/{name}", content(name, 9 * MIB)) for name in ("read", "warm/1", "warm/2")}
    assert WarmUp(group.agents[0], {"location": f"s3://far/{prefix}/warm/"}).succeed()["warmedBytes"] == 18 * MIB

    def read_everywhere():
        for agent in group.agents:
            assert {name: agent.s3.get(f"/far/{prefix}/{name}").body for name in files} == files
            group.settle()
        return group.total('per_origin_bytes_total{origin="far"}'), group.total('per_origin_bytes_total{origin="*"}')

    assert read_everywhere() == (27 * MIB, 0)
    for agent in group.agents:
        agent.stop()
    for agent in group.agents:
        agent.start()
    group.await_leases()
    assert read_everywhere() == (0, 0)
    group.agents[0].s3.put(f"/far/{prefix}/read", b"new")
    assert group.agents[1].s3.get(f"/far/{prefix}/read").body == b"new"


def test_reads_in_order_are_prefetched(agent, store, prefix):
    data = store.put(f"{prefix}/file", content(prefix, 12 * MIB))
    for start in range(0, len(data), MIB):
        assert agent.s3.get(f"/far/{prefix}/file", range=f"bytes={start}-{start + MIB - 1}").body == data[start:][:MIB]
    assert agent.metric("prefetch_used_bytes_total") >= 6 * MIB


def test_grants_hold_and_the_doctors_checks_pass(new_agent, origin, store, prefix):
    agent = new_agent(origin).add_origin("far", store)
    reader = agent.add_client("reader", read=[f"s3://far/{prefix}/open/"])
    for name in ("open/file", "closed"):
        store.put(f"{prefix}/{name}", b"data")
    agent.start()
    assert reader.get(f"/far/{prefix}/open/file").body == b"data"
    assert reader.get(f"/far/{prefix}/closed").error == (403, "AccessDenied")
    assert reader.request("PUT", f"/far/{prefix}/open/file", b"x").error == (403, "AccessDenied")
    checks = {check["location"]: check["error"] for check in agent.api("origin_check")}
    assert checks == {"s3://": None, "s3://far/": None, f"s3://far/{prefix}/open/": None}
    assert agent.report()["origins"] == [{"bucket": "far", "kind": store.kind}]
    conditions = agent.api("origin_conditions", "POST", url=f"s3://far/{prefix}/")
    assert conditions == {"ifMatch": {"result": "honoured"}, "ifNoneMatch": {"result": "honoured"}}
    assert {"far", "lake"} <= {bucket["Name"] for bucket in agent.s3.boto.list_buckets()["Buckets"]}
