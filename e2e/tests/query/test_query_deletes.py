"""Row-level deletes, committed by hand. The suite `formats` has those that Spark writes."""

import json
import zlib

import deltalake
import pyarrow as pa
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.typedef import Record
from pyroaring import BitMap64

from harness.query import parquet
from harness.tables import iceberg_settings, object_store_options

TOTAL = "SELECT count(*), sum(n) FROM t"


def test_icebergs_position_and_equality_deletes_recompute_only_their_files(serve, origin, scratch, prefix):
    def rows(day, numbers):
        return pa.table({"day": [day] * len(numbers), "n": numbers, "tag": [[None, "a", "b"][n % 3] for n in numbers]})

    catalog = SqlCatalog("test", **iceberg_settings(origin, scratch, f"s3://lake/{prefix}"))
    catalog.create_namespace("db")
    groups = {"write.parquet.row-group-limit": "20000"}
    table = catalog.create_table("db.t", rows("", range(3)).schema, f"s3://lake/{prefix}/t", properties=groups)
    table.update_spec().add_identity("day").commit()
    live = {"x": list(range(30_000)), "y": list(range(9))}
    for day, numbers in live.items():
        table.append(rows(day, numbers))
    (large,) = (task.file.file_path for task in table.scan("day = 'x'").plan_files())
    queries = serve("t:Iceberg")

    def delete(day, content, columns, **more):
        path = f"s3://lake/{prefix}/t/{content.name}.parquet"
        size = len(origin.put(path[4:], parquet(columns)))
        entry = {"file_path": path, "file_format": FileFormat.PARQUET, "partition": Record(day), **more}
        file = DataFile.from_args(content=content, record_count=1, file_size_in_bytes=size, **entry)
        file.spec_id = table.spec().spec_id
        with table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
            append.append_data_file(file)

    def check(files):
        left = [n for numbers in live.values() for n in numbers]
        assert queries.files(TOTAL) == files
        assert queries.rows(TOTAL) == queries.rows(TOTAL, cache=False) == [(len(left), sum(left))]
        assert queries.rows("SELECT count(*) FROM t") == [(len(left),)]
        assert queries.rows("SELECT n FROM t WHERE n > 29997 ORDER BY n") == [(n,) for n in left if n > 29997]

    check((0, 2))
    gone = [0, 8192, 20_000, 29_998]
    delete("x", DataFileContent.POSITION_DELETES, {"file_path": [large] * 4, "pos": gone})
    live["x"] = [n for n in live["x"] if n not in gone]
    check((1, 1))
    tag = pa.field("tag", pa.string(), metadata={"PARQUET:field_id": "3"})
    delete("y", DataFileContent.EQUALITY_DELETES, pa.table([[None, "b"]], schema=pa.schema([tag])), equality_ids=[3])
    live["y"] = [1, 4, 7]
    check((1, 1))
    table.append(rows("y", [2, 3]))
    live["y"] += [2, 3]
    check((2, 1))


def test_a_deletion_vector_of_delta_recomputes_only_its_file(serve, origin, prefix):
    for numbers in ([1, 2, 4], [8]):
        options = {"storage_options": object_store_options(origin), "mode": "append"}
        deltalake.write_deltalake(f"s3://lake/{prefix}/t", pa.table({"n": numbers}), **options)
    queries, log = serve("t:Delta"), f"/lake/{prefix}/t/_delta_log/{{:020}}.json"
    assert queries.rows(TOTAL) == [(4, 15)]
    (added,) = (line["add"] for line in map(json.loads, origin.get(log.format(0)).body.splitlines()) if "add" in line)
    features = {"minReaderVersion": 3, "minWriterVersion": 7}
    features |= {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    for version, gone, total in [(2, [1], (3, 13)), (3, [1, 2], (2, 9))]:
        bitmap, path = bytes.fromhex("d1d33964") + BitMap64(gone).serialize(), f"/lake/{prefix}/t/{version}.bin"
        origin.put(path, b"\1" + len(bitmap).to_bytes(4) + bitmap + zlib.crc32(bitmap).to_bytes(4))
        vector = {"storageType": "p", "pathOrInlineDv": f"s3:/{path}", "offset": 1, "sizeInBytes": len(bitmap)}
        removed, added = added, added | {"deletionVector": vector | {"cardinality": len(gone)}}
        actions = [{"protocol": features}, {"remove": removed}, {"add": added}]
        origin.put(log.format(version), "\n".join(map(json.dumps, actions)).encode())
        assert (queries.files(TOTAL), queries.rows(TOTAL)) == ((1, 1), [total])
