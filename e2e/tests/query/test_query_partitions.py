"""An Iceberg file that was imported from a Hive table lacks its partition's columns."""

from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pytest
from pyiceberg import types
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.partitioning import PartitionField, PartitionSpec
from pyiceberg.schema import Schema
from pyiceberg.transforms import IdentityTransform
from pyiceberg.typedef import Record

from harness.query import parquet
from harness.tables import iceberg_settings

BEFORE_1970 = datetime(1969, 12, 31, 23, 59, 59, 999_999)
KEY = UUID("f0e1d2c3-b4a5-4697-8879-6a5b4c3d2e1f")
LAST_MICROSECOND = 253_402_300_799_999_999

# Each type has pairs of a value in the manifest and the value that a query gives.
PARTITIONS = {
    "boolean": (types.BooleanType(), [(True, True), (False, False)]),
    "int": (types.IntegerType(), [(-(2**31), -(2**31))]),
    "long": (types.LongType(), [(2**63 - 1, 2**63 - 1)]),
    "string": (types.StringType(), [(text, text) for text in ("", "null", 'ü "/')]),
    "decimal": (types.DecimalType(38, 9), [(Decimal(text),) * 2 for text in ("-0.500000000", f"{'9' * 38}e-9")]),
    "date": (types.DateType(), [(-1, date(1969, 12, 31)), (2_932_896, date.max)]),
    "time": (types.TimeType(), [(0, time.min), (86_399_999_999, time.max)]),
    "timestamp": (types.TimestampType(), [(-1, BEFORE_1970), (LAST_MICROSECOND, datetime.max)]),
    "timestamptz": (types.TimestamptzType(), [(1, datetime(1970, 1, 1, 0, 0, 0, 1, UTC))]),
    "tiny_decimal": (types.DecimalType(38, 9), [(Decimal("-1e-9"), Decimal("-1e-9"))]),
    "zero_decimal": (types.DecimalType(18, 8), [(Decimal("0e-8"), Decimal(0))]),
    "timestamptz_before_1970": (types.TimestamptzType(), [(-1, BEFORE_1970.replace(tzinfo=UTC))]),
    "float": (types.FloatType(), [(number, number) for number in (-1.5, 13_421_773 / 2**27, float("inf"))]),
    "double": (types.DoubleType(), [(number, number) for number in (0.1, 5e-324, float("-inf"))]),
    "uuid": (types.UUIDType(), [(KEY.bytes, KEY.bytes)]),
    "binary": (types.BinaryType(), [(data, data) for data in (b"", b"\0\xff")]),
    "fixed": (types.FixedType(3), [(b"\0\xff\1", b"\0\xff\1")]),
}


@pytest.mark.parametrize(("kind", "pairs"), PARTITIONS.values(), ids=PARTITIONS.keys())
def test_a_file_without_its_identity_column_gets_the_partitions_value(serve, origin, scratch, prefix, kind, pairs):
    catalog = SqlCatalog("test", **iceberg_settings(origin, scratch, f"s3://lake/{prefix}"))
    catalog.create_namespace("db")
    schema = Schema(types.NestedField(1, "n", types.LongType()), types.NestedField(2, "p", kind))
    spec = PartitionSpec(PartitionField(2, 1000, IdentityTransform(), "p"))
    table = catalog.create_table("db.t", schema, f"s3://lake/{prefix}/t", spec)
    stored = pa.schema([pa.field("n", pa.int64(), metadata={"PARQUET:field_id": "1"})])
    pairs = [*pairs, (None, None)]
    with table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
        for n, (value, _) in enumerate(pairs):
            path = f"s3://lake/{prefix}/t/{n}.parquet"
            size = len(origin.put(path[4:], parquet(pa.table([[n]], schema=stored))))
            entry = {"file_path": path, "file_format": FileFormat.PARQUET, "partition": Record(value)}
            file = DataFile.from_args(content=DataFileContent.DATA, record_count=1, file_size_in_bytes=size, **entry)
            file.spec_id = table.spec().spec_id
            append.append_data_file(file)
    queries = serve("t:Iceberg")
    expected = [(n, value) for n, (_, value) in enumerate(pairs)]
    for cache in (False, True, True):
        assert queries.rows("SELECT sum(n), p FROM t GROUP BY p ORDER BY 1", cache) == expected
        assert queries.rows("SELECT count(*) FROM t WHERE p IS NULL", cache) == [(1,)]


def test_a_table_that_pyiceberg_partitions_by_uuid_is_read(serve, origin, scratch, prefix):
    catalog = SqlCatalog("test", **iceberg_settings(origin, scratch, f"s3://lake/{prefix}"))
    catalog.create_namespace("db")
    table = catalog.create_table("db.t", Schema(types.NestedField(1, "p", types.UUIDType())), f"s3://lake/{prefix}/t")
    table.update_spec().add_identity("p").commit()
    table.append(pa.table({"p": [KEY.bytes]}, pa.schema({"p": pa.binary(16)})))
    assert serve("t:Iceberg").rows("SELECT p FROM t") == [(KEY.bytes,)]
