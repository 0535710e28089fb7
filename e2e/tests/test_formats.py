"""Warm-ups of tables that each format's own writer made."""

import io
import json

import pyarrow as pa
import pyarrow.orc
import pytest
from pyiceberg.catalog.sql import SqlCatalog

from harness.group import WarmUp
from harness.lake_spark import run_sql
from harness.query import QueryServer
from harness.s3 import content
from harness.tables import iceberg_settings

ROWS = "SELECT CAST(id AS int) id, id v, concat('d', id % 2) day FROM range({}, {}, 1, 1)"
COLUMNS = "(id int, v bigint, day string)"
HUDI = f"CREATE TABLE {{table}} {COLUMNS} USING hudi PARTITIONED BY (day) LOCATION '{{at}}' TBLPROPERTIES"
HUDI += " (primaryKey='id', preCombineField='v', hoodie.embed.timeline.server='false', hoodie.metadata.enable='false',"
CHANGES = [f"INSERT INTO {{table}} {ROWS.format(0, 100)}", "UPDATE {table} SET v = v + 1000 WHERE id < 2"]
DELETE = "DELETE FROM {table} WHERE id = 4"
COMPACT = "CALL run_compaction(op => 'run', table => '{table}')"
PAIMON = f"CREATE TABLE {{table}} {COLUMNS} PARTITIONED BY (day) TBLPROPERTIES ('primary-key'='id,day', 'bucket'='1'"
ICEBERG = f"CREATE TABLE {{table}} {COLUMNS} USING iceberg PARTITIONED BY (day)"
ICEBERG += " TBLPROPERTIES ('write.delete.mode'='merge-on-read', 'format-version'="
DELTA = f"CREATE TABLE {{table}} {COLUMNS} USING delta PARTITIONED BY (day) LOCATION '{{at}}'"
# Each table is left with files that are no longer live, and with a deleted row.
TABLES = {
    "Hudi": {
        "copy": [f"{HUDI} type='cow')", *CHANGES, DELETE],
        "merge": [f"{HUDI} type='mor', hoodie.compact.inline.max.delta.commits='1')", *CHANGES, COMPACT, DELETE],
        "old": [f"{HUDI} type='mor', hoodie.write.table.version='6', hoodie.compact.inline.max.delta.commits='1')"]
        + [*CHANGES, COMPACT, DELETE],
    },
    "Paimon": {
        "merge": [f"{PAIMON})", *CHANGES, "CALL lake.sys.compact(table => 'db.merge')", DELETE],
        "vectors": [f"{PAIMON}, 'deletion-vectors.enabled'='true', 'file.format'='orc')", CHANGES[0]]
        + ["INSERT OVERWRITE {table} " + ROWS.format(0, 100), CHANGES[1], DELETE],
    },
    "Iceberg": {"positions": [f"{ICEBERG}'2')", *CHANGES, DELETE], "vectors": [f"{ICEBERG}'3')", *CHANGES, DELETE]},
    "Delta": {
        "vectors": [f"{DELTA} TBLPROPERTIES (delta.enableDeletionVectors=true)", CHANGES[0]]
        + ["INSERT OVERWRITE {table} " + ROWS.format(0, 100), CHANGES[1], DELETE]
    },
}
METADATA = ("/.hoodie", "/_delta_log/", "/metadata/", "/manifest/", "/snapshot/", "/schema/")


def data_files(keys):
    return {key for key in keys if not key.endswith("/") and not any(part in key for part in METADATA)}


def keys_below(origin, prefix):
    return [each["Key"] for each in origin.boto.list_objects_v2(Bucket="lake", Prefix=prefix)["Contents"]]


@pytest.mark.wide(suite="formats")
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("kind", TABLES)
def test_a_warm_up_takes_exactly_the_files_that_spark_then_reads(new_agent, origin, proxy, scratch, prefix, kind):
    warehouse, has_catalog = f"s3a://lake/{prefix}", kind in ("Paimon", "Iceberg")
    places = {name: f"{prefix}/{'db.db' if kind == 'Paimon' else 'db'}/{name}/" for name in TABLES[kind]}
    names = {name: f"lake.db.{name}" if has_catalog else f"t_{name}" for name in places}
    statements = ["CREATE NAMESPACE lake.db"] * has_catalog
    for name, steps in TABLES[kind].items():
        statements += [step.format(table=names[name], at=f"s3a://lake/{places[name]}") for step in steps]
    run_sql(kind, origin, warehouse, scratch, statements)

    tables = [{"name": name, "location": f"s3://lake/{place}", "format": kind} for name, place in places.items()]
    agent = new_agent(proxy.endpoint, tables=tables, audit={"enabled": True}).start()
    WarmUp(agent, *({"table": name} for name in places)).succeed()
    stored = data_files(keys_below(origin, prefix))
    warmed = {key for key in stored if agent.explain(f"/lake/{key}")["cached"]}
    assert all(any(key.startswith(place) for key in stored - warmed) for place in places.values())

    views = [f"CREATE TABLE {names[name]} USING {kind} LOCATION 's3a://lake/{at}'" for name, at in places.items()]
    queries = [f"SELECT sum(id), sum(v) FROM {table}" for table in names.values()]
    rows = run_sql(kind, agent.s3, warehouse, scratch, views * (not has_catalog) + queries)
    assert rows == ["4946 6946"] * len(places)
    agent.stop()
    reads = [line for line in agent.audit() if line.get("method") == "GET" and line.get("key") in stored]
    assert {line["key"] for line in reads} == warmed
    assert [line for line in reads if line["source"] not in ("memory", "disk")] == []

    if kind in ("Iceberg", "Delta"):
        with QueryServer(agent.start()) as server:
            assert [server.rows(f"SELECT sum(id), sum(v) FROM {name}") for name in places] == [[(4946, 6946)]] * len(
                places
            )

    marks = {"Hudi": "hoodie.properties", "Paimon": "/manifest/", "Iceberg": ".avro", "Delta": ".json"}
    damaged = [key for key in keys_below(origin, prefix) if marks[kind] in key and not key.endswith("/")]
    for key in damaged:
        origin.put(f"/lake/{key}", b"damaged")
    failed = WarmUp(new_agent(origin, tables=tables).start(), {"table": tables[0]["name"]}).result()
    assert failed["phase"] == "Failed" and ("Delta" in failed["message"] or marks[kind] in failed["message"]), failed


@pytest.mark.parametrize("compression", ["uncompressed", "zlib", "zstd", "snappy"])
def test_of_an_orc_file_a_warm_up_takes_the_tail_and_the_columns_asked_for(new_agent, origin, prefix, compression):
    noise = {name: [content(f"{name}{n}", 1000) for n in range(2000)] for name in ("wide", "other")}
    nested = [{"a": n, "b": [content(f"b{n}", 100)]} for n in range(2000)]
    table = pa.table({"id": range(2000), "nested": nested, **noise})
    pyarrow.orc.write_table(table, file := io.BytesIO(), compression=compression, stripe_size=2 << 20, batch_size=100)
    data = origin.put(path := f"/lake/{prefix}/t/part.orc", file.getvalue())
    origin.put(f"/lake/{prefix}/damaged/part.orc", data[:-200] + b"\xff" * 200)
    tables = [{"name": name, "location": f"s3://lake/{prefix}/{name}", "format": "ORC"} for name in ("t", "damaged")]
    agent = new_agent(origin, tables=tables, blockCache={"blockSize": "64Ki"}).start()
    done = WarmUp(agent, {"table": "t", "columns": ["nested", "WIDE"]}).succeed()
    assert 2_200_000 < done["totalBytes"] < 3_000_000 < len(data) and agent.queue_blocks()["index"] >= 1

    class Remote(io.BytesIO):
        def read(self, size=-1):
            first, wanted = self.tell(), super().read(size)
            return agent.s3.get(path, range=f"bytes={first}-{first + len(wanted) - 1}").body

    def missed(*columns):
        before = agent.metric("origin_bytes_total")
        assert pyarrow.orc.ORCFile(Remote(data)).read(columns) == table.select(columns)
        return agent.metric("origin_bytes_total") - before

    assert missed("nested", "wide") == 0 < missed("other")
    for source, named in [
        ({"table": "t", "columns": ["x"]}, '"x"'),
        ({"table": "damaged", "columns": ["id"]}, "part.orc"),
    ]:
        failed = WarmUp(agent, source).result()
        assert failed["phase"] == "Failed" and named in failed["message"], failed


def test_a_version_hint_goes_before_a_metadata_file_that_was_never_committed(new_agent, origin, scratch, prefix):
    catalog = SqlCatalog("test", **iceberg_settings(origin, scratch, f"s3://lake/{prefix}"))
    catalog.create_namespace("db")
    table = catalog.create_table("db.t", pa.schema({"id": pa.int64()}))
    metadata = table.location().removeprefix("s3:/") + "/metadata"
    for version in (1, 2):
        table.append(pa.table({"id": [version]}))
        origin.put(f"{metadata}/v{version}0.metadata.json", origin.get(table.metadata_location[4:]).body)
    agent = new_agent(origin, tables=[{"name": "t", "location": table.location(), "format": "Iceberg"}]).start()

    def files():
        return WarmUp(agent, {"table": "t"}, dryRun=True).succeed()["totalObjects"]

    newest = files()
    origin.put(f"{metadata}/version-hint.text", b"10\n")
    assert files() < newest
    origin.put(f"{metadata}/version-hint.text", json.dumps({}).encode())
    agent.stop()
    assert "version-hint.text" in WarmUp(agent.start(), {"table": "t"}).result()["message"]


@pytest.mark.parametrize(("kind", "named"), [("Hudi", "hoodie.properties"), ("Paimon", "Paimon")])
def test_a_directory_that_holds_no_such_table_fails_its_job(new_agent, origin, stored, prefix, kind, named):
    stored(100, "t/part.parquet")
    agent = new_agent(origin, tables=[{"name": "t", "location": f"s3://lake/{prefix}/t", "format": kind}]).start()
    failed = WarmUp(agent, {"table": "t"}).result()
    assert failed["phase"] == "Failed" and named in failed["message"], failed
