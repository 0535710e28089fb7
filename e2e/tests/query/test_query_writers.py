"""Tables as their writers leave them."""

import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog

from harness.query import parquet
from harness.tables import iceberg_settings


def answer(queries, sql):
    """The rows, which are the same with the cache off, cold and warm."""
    off, cold, warm = queries.rows(sql, cache=False), queries.rows(sql), queries.rows(sql)
    assert off == cold == warm, sql
    return off


def test_a_name_without_quotes_ignores_case_unless_that_is_ambiguous(serve, write):
    write("t/0.parquet", {"VendorID": [1, 1, 2], "Count": [5, 6, 7]})
    write("same/0.parquet", {"VendorID": [2]})
    write("lower/0.parquet", {"vendorid": [9]})
    queries = serve("t", "same", "lower")
    for sql, rows in [
        ("SELECT sum(VendorID), count(count) FROM t", [(4, 3)]),
        ("SELECT t.vendorid, -sum(COUNT) AS count FROM t GROUP BY VENDORID ORDER BY count", [(1, -11), (2, -7)]),
        ("SELECT * EXCLUDE (vendorid) FROM t WHERE count = 7", [(7,)]),
        ("SELECT count FROM t JOIN same USING (vendorid)", [(7,)]),
        ('WITH c(count) AS (SELECT max(count) FROM t) SELECT count AS "Most" FROM c ORDER BY most', [(7,)]),
        ("SELECT max(VendorID) FROM t, lower", [(9,)]),
    ]:
        assert answer(queries, sql) == rows, sql
    assert queries.refusal('SELECT "vendorID" FROM t')[0] == 400


def test_integers_never_wrap(serve, write):
    write("t/0.parquet", {"n": [1 << 62] * 3, "small": pa.array([2**31 - 1] * 3, pa.int32())})
    write("t/1.parquet", {"n": [-(1 << 63)], "small": pa.array([-(2**31)], pa.int32())})
    queries = serve("t")
    for values in ("sum(n)", "sum(n) OVER ()", "n + n", "n * 2", "-n - n - n", "small * small * small", "sum(n * 4)"):
        assert "overflow" in queries.refusal(f"SELECT {values} FROM t WHERE n > 0")[1].lower(), values
    for sql in (
        "SELECT sum(DISTINCT n - k) OVER () FROM t, (VALUES (0), (1), (2)) v(k) WHERE n > 0",
        "SELECT (SELECT sum(n) FROM t u WHERE u.small = t.small GROUP BY u.small HAVING count(*) > 1) FROM t",
    ):
        assert "overflow" in queries.refusal(sql)[1].lower(), sql
    for values in ("-n", "-small", "n - 1"):
        assert queries.refusal(f"SELECT {values} FROM t WHERE n < 0")[0] == 400, values
    assert answer(queries, "SELECT sum(n), sum(small) / 4, max(small + 1) FROM t") == [(1 << 62, 2**30 - 1, 2**31)]
    rolled = "SELECT small + 1, grouping(small + 1), sum(1) FROM t GROUP BY ROLLUP (small + 1) ORDER BY 3"
    assert answer(queries, rolled) == [(1 - 2**31, 0, 1), (2**31, 0, 3), (None, 1, 4)]


def test_the_checks_for_overflow_change_no_other_answer(serve, write):
    write("t/0.parquet", {"k": [1, 1, 2], "small": pa.array([1, 2, 3], pa.int32()), "price": [0.25, 0.5, 0.125]})
    write("ids/0.parquet", {"text": [str(2**53 + 1)], "id": pa.array([2**53], pa.decimal128(38, 0))})
    queries, mixed = serve("t", "ids"), "CASE WHEN k = 2 THEN small ELSE price END"
    for sql, rows in [
        ("SELECT sum(CASE WHEN k = 2 THEN 0 ELSE price END) FROM t", [(0.75,)]),
        ("SELECT sum(x), sum(x * 2) FROM (SELECT 1 AS x UNION ALL SELECT 0.5)", [(1.5, 3)]),
        (f"SELECT sum({mixed} * 2), sum({mixed} * small), min(-{mixed}) FROM t", [(7.5, 10.25, -3)]),
        (f"SELECT DISTINCT sum({mixed}) OVER (), sum(k) OVER () FROM t", [(3.75, 4)]),
        ("SELECT (SELECT max(u.k) + 1 FROM t u WHERE u.k = t.small) FROM t ORDER BY 1", [(2,), (3,), (None,)]),
        ("SELECT -k, count(*) FROM t GROUP BY ROLLUP (-k) ORDER BY 2", [(-2, 1), (-1, 2), (None, 3)]),
        ("SELECT (SELECT sum(u.k) FROM t u WHERE u.k = t.k GROUP BY u.k HAVING sum(u.k) > 0) FROM t", [(2,)] * 3),
        ("SELECT sum(DISTINCT k) OVER (ORDER BY small ROWS 1 PRECEDING) FROM t ORDER BY small", [(1,), (1,), (3,)]),
        (
            "SELECT (SELECT sum(DISTINCT u.k) FROM t u WHERE u.k = t.k GROUP BY u.k) FROM t ORDER BY 1",
            [(1,), (1,), (2,)],
        ),
        ("SELECT count(*) FROM ids WHERE text = id", [(0,)]),
    ]:
        assert answer(queries, sql) == rows, sql


def test_directories_hold_nulls_and_fractions(serve, write):
    for directory in ("k%3D9/rate%3D0.14", "k%3D10/rate%3D0.1", "k%3DNULL/rate%3D0.06"):
        write(f"t/{directory}/0.parquet", {"n": [1]})
    queries = serve("t")
    assert answer(queries, "SELECT max(k), count(k), count(*) FROM t") == [(10, 2, 3)]
    for test in ("> 0.1", "= 0.1", "BETWEEN 0.0 AND 0.09", "IN (0.1, 0.2)", "= '0.14'"):
        assert answer(queries, f"SELECT count(*) FROM t WHERE rate {test}") == [(1,)], test


def test_the_output_of_a_spark_stream_is_refused_by_name(serve, write, stored):
    write("t/0.parquet", {"n": [1]})
    stored(10, "t/_spark_metadata/0")
    status, message = serve("t").refusal("SELECT count(*) FROM t")
    assert status == 422 and "_spark_metadata" in message


def test_doubtful_statistics_neither_skip_a_file_nor_settle_a_filter(serve, origin, prefix):
    data = parquet({"x": pa.array(map(Decimal, ["0.50", "1.00", "2.00"]), pa.decimal128(9, 2))})
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    half, one, two = (b"\x04" + cents.to_bytes(4) for cents in (50, 100, 200))
    footer = data[start:].replace(two, one).replace(half, two)
    assert footer != data[start:]
    origin.put(f"/lake/{prefix}/t/0.parquet", data[:start] + footer)
    queries = serve("t")
    for test, count in [("x < 0.75", 1), ("x >= 0.75", 2), ("true", 3)]:
        assert answer(queries, f"SELECT count(*) FROM t WHERE {test}") == [(count,)]


def test_a_chunk_whose_dictionary_is_said_to_be_at_zero_is_read(serve, origin, prefix):
    data = parquet({"n": [1, 2, 3]}, use_dictionary=False, write_statistics=False, store_schema=False)
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    # In Thrift, field 9 has the first page's offset of 4, and field 13 follows. This adds field 11.
    footer = data[start:-8].replace(b"\x26\x08\x49", b"\x26\x08\x26\x00\x29")
    assert len(footer) == len(data) - start - 6
    origin.put(f"/lake/{prefix}/t/0.parquet", data[:start] + footer + len(footer).to_bytes(4, "little") + b"PAR1")
    assert answer(serve("t"), "SELECT sum(n) FROM t") == [(6,)]


def test_sparks_old_dates_and_timestamps_mean_what_spark_reads(serve, write):
    legacy = {"org.apache.spark.version": "3.5.1", "org.apache.spark.legacyDateTime": ""}
    columns = {"day": pa.array([-719_164, -141_428, 0], pa.date32()), "at": [datetime(1800, 1, 1)] * 3}
    write("old/0.parquet", pa.table(columns).replace_schema_metadata(legacy))
    at = datetime(2026, 12, 21, 10, tzinfo=UTC)
    write("t/0.parquet", {"at": [at]}, use_deprecated_int96_timestamps=True)
    write("t/1.parquet", {"at": [at]})
    queries = serve("old", "t")
    assert answer(queries, "SELECT day FROM old") == [(date(1, 1, 1),), (date(1582, 10, 4),), (date(1970, 1, 1),)]
    assert answer(queries, "SELECT count(*) FROM old WHERE day >= DATE '0001-01-01'") == [(3,)]
    assert "legacy calendar" in queries.refusal("SELECT min(at) FROM old")[1]
    assert answer(queries, "SELECT at, count(*) FROM t GROUP BY at") == [(at, 2)]


def delta_field(name, number, physical, kind="long"):
    mapping = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": physical}
    return {"name": name, "type": kind, "nullable": True, "metadata": mapping}


@pytest.mark.parametrize(
    ("mode", "stored", "inner", "expected"),
    [
        ("none", "s", ("a", "b"), (1, 2)),
        ("name", "col-s", ("col-a", "b"), (1, None)),
        ("id", "old", ("x", "b"), (1, None)),
    ],
)
def test_delta_finds_fields_as_its_mapping_mode_says(serve, origin, prefix, mode, stored, inner, expected):
    """With a mapping, the field `b` has been dropped and added again."""

    def with_id(name, kind, number):
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    kind = pa.struct([with_id(name, pa.int64(), number) for number, name in enumerate(inner, 2)])
    table = pa.table([pa.array([(1, 2)], kind)], pa.schema([with_id(stored, kind, 1)]).names)
    size = len(origin.put(f"/lake/{prefix}/t/0.parquet", parquet(table.cast(pa.schema([with_id(stored, kind, 1)])))))
    nested = {"type": "struct", "fields": [delta_field("a", 2, "col-a"), delta_field("b", 4, "col-b")]}
    schema = {"type": "struct", "fields": [delta_field("s", 1, "col-s", nested)]}
    described = {"id": "t", "format": {"provider": "parquet", "options": {}}, "partitionColumns": []}
    described["configuration"] = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "9"}
    actions = [
        {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}},
        {"metaData": described | {"schemaString": json.dumps(schema)}},
        {"add": {"path": "0.parquet", "partitionValues": {}, "size": size, "modificationTime": 1, "dataChange": True}},
    ]
    origin.put(f"/lake/{prefix}/t/_delta_log/{0:020}.json", "\n".join(map(json.dumps, actions)).encode())
    assert answer(serve("t:Delta"), "SELECT sum(s.a), sum(s.b) FROM t") == [expected]


def test_an_iceberg_partition_may_have_a_name_that_avro_cannot(serve, origin, scratch, prefix):
    catalog = SqlCatalog("test", **iceberg_settings(origin, scratch, f"s3://lake/{prefix}"))
    catalog.create_namespace("db")
    rows = pa.table({"event-type": ["a", None]})
    table = catalog.create_table("db.t", rows.schema, location=f"s3://lake/{prefix}/t")
    table.update_spec().add_identity("event-type").commit()
    table.append(rows)
    assert answer(serve("t:Iceberg"), 'SELECT max("event-type"), count(*) FROM t') == [("a", 2)]


def test_the_legacy_calendar_holds_inside_a_nested_column(serve, write):
    first_julian_day = pa.array([-719_164], pa.date32())
    days = pa.ListArray.from_arrays([0, 1], pa.StructArray.from_arrays([first_julian_day], ["day"]))
    write("t/0.parquet", pa.table({"days": days}, metadata={"org.apache.spark.version": "2.4.8"}))
    assert answer(serve("t"), "SELECT max(days[1]['day']) FROM t") == [(date(1, 1, 1),)]
