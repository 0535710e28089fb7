"""Iceberg and Delta tables, as PyIceberg and deltalake write them."""

import json
from datetime import UTC, date, datetime
from decimal import Decimal

import deltalake
import pyarrow
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import LongType

from harness.tables import iceberg_settings, object_store_options

BY_REGION = "SELECT region, sum(n), max(price), min(at) FROM t GROUP BY region ORDER BY region"
AT = datetime(2026, 12, 21, 10, tzinfo=UTC)


def rows(n, *regions):
    same = {"n": n, "price": Decimal("1.50"), "at": AT, "day": date(2026, 12, n), "tags": ["x"], "point": {"x": n}}
    return pyarrow.Table.from_pylist(
        [{"region": region, **same} for region in regions], pyarrow.Table.from_pylist([{"region": "", **same}]).schema
    )


def totals(queries):
    found = queries.rows(BY_REGION)
    assert all(row[2:] == (Decimal("1.50"), AT) for row in found)
    return {region: total for region, total, *_ in found}


def test_an_iceberg_table_is_read_at_its_snapshot_and_by_field_id(serve, origin, scratch, prefix, write):
    catalog = SqlCatalog("test", **iceberg_settings(origin, scratch, f"s3://lake/{prefix}"))
    catalog.create_namespace("db")
    table = catalog.create_table("db.t", rows(1, "").schema, location=f"s3://lake/{prefix}/t")
    queries = serve("t:Iceberg")
    assert queries.rows("SELECT count(*), sum(n) FROM t") == [(0, None)]
    table.update_spec().add_identity("region").commit()
    table.append(rows(1, "a b", "c/d", None))
    assert totals(queries) == {"a b": 1, "c/d": 1, None: 1}
    table.append(rows(2, "a b"))
    assert queries.files(BY_REGION) == (3, 1) and queries.files(
        BY_REGION.replace("GROUP", "WHERE day < '2026-12-02' GROUP")
    ) == (3, 0)
    table.delete("region = 'c/d'")
    assert totals(queries) == {"a b": 3, None: 1} and queries.rows("SELECT tags, point FROM t WHERE n = 2") == [
        (["x"], {"x": 2})
    ]

    table.update_schema().rename_column("n", "renamed").commit()
    assert queries.rows("SELECT sum(renamed) FROM t") == [(4,)]
    table.update_schema().delete_column("renamed").commit()
    table.update_schema().add_column("renamed", LongType()).add_column("n", LongType()).commit()
    assert queries.rows("SELECT sum(renamed) FROM t") == [(None,)] and totals(queries) == {"a b": None, None: None}
    write("imported/0.parquet", {"region": ["e"], "n": [9]})
    table.add_files([f"s3://lake/{prefix}/imported/0.parquet"])
    assert queries.rows("SELECT sum(n) FROM t") == [(9,)]
    clerk = queries.agent.add_client("clerk", read=[f"s3://lake/{prefix}/t/"])
    queries.reload()
    assert queries.as_client(clerk).refusal("SELECT sum(n) FROM t")[0] == 403, "one file lies outside the grant"

    catalog.drop_table("db.t")
    catalog.create_table("db.t", rows(1, "").schema, location=f"s3://lake/{prefix}/t")
    assert "have the same number" in queries.refusal("SELECT sum(n) FROM t")[1]


def test_an_iceberg_file_gets_the_columns_of_its_partition(serve, origin, scratch, prefix):
    catalog = SqlCatalog("test", **iceberg_settings(origin, scratch, f"s3://lake/{prefix}"))
    catalog.create_namespace("db")
    table = catalog.create_table("db.t", rows(1, "").schema, location=f"s3://lake/{prefix}/t")
    table.update_spec().add_identity("at").add_identity("price").add_identity("day").commit()
    table.append(rows(1, "a"))
    queries, sql = serve("t:Iceberg"), "SELECT at, price, day, count(*) FROM t GROUP BY ALL"
    assert (
        queries.rows(sql) == [(AT, Decimal("1.50"), date(2026, 12, 1), 1)]
        and queries.ask(sql, cache=False)["profile"]["scan"]["bytes"] == 0
    )


def test_a_delta_table_is_read_at_its_version(serve, origin, prefix):
    place, options = f"s3://lake/{prefix}/t", {"storage_options": object_store_options(origin)}

    def write(table, mode="append", **more):
        deltalake.write_deltalake(place, table, mode=mode, partition_by=["region", "day"], **options, **more)

    write(rows(1, "a b", "c/d:%", None))
    queries = serve("t:Delta")
    assert totals(queries) == {"a b": 1, "c/d:%": 1, None: 1}
    deltalake.DeltaTable(place, **options).create_checkpoint()
    write(rows(2, "a b").append_column("added", [[5]]), schema_mode="merge")
    assert queries.files(BY_REGION) == (3, 1) and queries.files(
        BY_REGION.replace("GROUP", "WHERE day < '2026-12-02' GROUP")
    ) == (3, 0)
    assert queries.rows("SELECT count(*), sum(added) FROM t") == [(4, 5)]
    deltalake.DeltaTable(place, **options).update(predicate="n = 2", updates={"n": "7"})
    assert totals(queries) == {"a b": 8, "c/d:%": 1, None: 1}

    for entry in origin.boto.list_objects_v2(Bucket="lake", Prefix=f"{prefix}/t/")["Contents"]:
        origin.boto.delete_object(Bucket="lake", Key=entry["Key"])
    write(rows(3, "z"))
    assert totals(queries) == {"z": 3} and queries.rows("SELECT tags, point FROM t") == [(["x"], {"x": 3})]

    log = f"/lake/{prefix}/t/_delta_log/{{:020}}.json"
    (added,) = (
        action["add"] for action in map(json.loads, origin.get(log.format(0)).body.splitlines()) if "add" in action
    )
    features = {
        "minReaderVersion": 3,
        "minWriterVersion": 7,
        "readerFeatures": ["deletionVectors"],
        "writerFeatures": ["deletionVectors"],
    }
    vector = {"storageType": "u", "pathOrInlineDv": "a" * 20, "offset": 1, "sizeInBytes": 34, "cardinality": 1}
    actions = [
        {"protocol": features},
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]
    origin.put(log.format(1), "\n".join(map(json.dumps, actions)).encode())
    status, message = queries.refusal(BY_REGION)
    assert status == 422 and "deletion vector" in message


def test_a_delta_column_that_is_dropped_and_added_again_starts_empty(serve, origin, prefix, write):
    def commit(version, physical, *more):
        mapped = {"delta.columnMapping.id": version + 1, "delta.columnMapping.physicalName": physical}
        schema = {"type": "struct", "fields": [{"name": "n", "type": "long", "nullable": True, "metadata": mapped}]}
        settings = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "9"}
        described = {
            "id": "t",
            "format": {"provider": "parquet", "options": {}},
            "partitionColumns": [],
            "configuration": settings,
        }
        actions = [{"metaData": described | {"schemaString": json.dumps(schema)}}, *more]
        origin.put(f"/lake/{prefix}/t/_delta_log/{version:020}.json", "\n".join(map(json.dumps, actions)).encode())

    write("t/0.parquet", {"col-1": [1, 2]})
    size = len(origin.get(f"/lake/{prefix}/t/0.parquet").body)
    added = {"path": "0.parquet", "partitionValues": {}, "size": size, "modificationTime": 1, "dataChange": True}
    commit(0, "col-1", {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}, {"add": added})
    queries = serve("t:Delta")
    assert queries.rows("SELECT sum(n), count(*) FROM t") == [(3, 2)]
    commit(1, "col-2")
    assert queries.rows("SELECT sum(n), count(*) FROM t") == [(None, 2)]
