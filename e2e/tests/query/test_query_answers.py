"""The same answers with the cache, without it, and from DuckDB."""

import json
import os
import random
import zlib
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from decimal import Decimal

import pyarrow
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.typedef import Record
from pyroaring import BitMap64

from harness import tpch
from harness.query import assert_same, parquet
from harness.tables import iceberg_settings

SCHEMA = pyarrow.schema(
    {
        "id": pyarrow.int64(),
        "k": pyarrow.int32(),
        "s": pyarrow.string(),
        "d": pyarrow.decimal128(12, 2),
        "f": pyarrow.float64(),
        "ts": pyarrow.timestamp("us"),
    }
)
KEYS = ["k", "s", "day", "k % 2", "date_trunc('month', ts)", "d > 0", "extra", "coalesce(s, 'none')"]
AGGREGATES = [
    *(
        "count(*)",
        "count(s)",
        "sum(d)",
        "sum(k)",
        "sum(f)",
        "avg(d)",
        "avg(k)",
        "min(ts)",
        "max(s)",
        "min(d)",
        "max(day)",
    ),
    *("count(DISTINCT s)", "sum(DISTINCT k)", "sum(extra)", "sum(d * k)", "count(*) FILTER (WHERE k > 2)", "median(f)"),
    *("stddev_pop(f)", "bool_or(k = 1)", "sum(CASE WHEN s = 'a' THEN d ELSE 0 END)"),
]
JOINS = [
    ("JOIN dim ON k = dk", ["label"]),
    ("LEFT JOIN dim ON k = dk AND label <> 'x'", ["label"]),
    ("JOIN (SELECT dk, count(*) AS n FROM dim GROUP BY dk) g ON k = g.dk", ["n"]),
    ("JOIN dim a ON k = a.dk JOIN dim b ON k + 1 = b.dk", ["a.label", "b.label"]),
    ("RIGHT JOIN dim ON k = dk", ["label"]),
]


class Lake:
    """The tables `t` and `dim`, at the origin and in a directory for DuckDB."""

    def __init__(self, chance, origin, prefix, directory):
        self.chance, self.origin, self.prefix, self.directory, self.files, self.ids = (
            chance,
            origin,
            prefix,
            directory,
            [],
            0,
        )
        self.create()
        self.replace_dimension()

    def create(self):
        for _ in range(6):
            self.append()
        self.write(self.files[0], has_extra=True, count=40)

    def load_into(self, database):
        files = f"read_parquet('{self.directory}/t/*/*', union_by_name = true)"
        database.execute(f"CREATE OR REPLACE TABLE t AS FROM {files}")
        database.execute(f"CREATE OR REPLACE TABLE dim AS FROM '{self.directory}/dim/0.parquet'")

    def put(self, name, table):
        data = parquet(table, row_group_size=self.chance.choice([7, 1000]))
        (self.directory / name).parent.mkdir(parents=True, exist_ok=True)
        (self.directory / name).write_bytes(data)
        self.origin.put(f"/lake/{self.prefix}/{name.replace('=', '%3D')}", data)

    def write(self, name, has_extra=False, count=None):
        self.put(name, self.new_rows(has_extra, count))

    def new_rows(self, has_extra=False, count=None):
        chance = self.chance
        count, nulls = count or chance.choice([0, 1, 30, 60]), chance.choice([0, 0, 0.2, 1])
        makers = {
            "k": lambda _: chance.randrange(6),
            "s": lambda _: chance.choice(["a", "b", "", "ü and a long tail"]),
            "d": lambda _: Decimal(chance.randrange(-9999, 99999)) / 100,
            "f": lambda _: chance.randrange(1000) / 8,
            "ts": lambda at: datetime(2026, 1, 1) + timedelta(hours=7 * at, microseconds=at),
        }
        ids, self.ids = range(self.ids, self.ids + count), self.ids + count
        columns = {name: [None if chance.random() < nulls else make(at) for at in ids] for name, make in makers.items()}
        table = pyarrow.table({"id": ids, **columns}, SCHEMA)
        if has_extra or chance.random() < 0.3:
            table = table.add_column(1, "extra", pyarrow.array([chance.randrange(3) for _ in ids], pyarrow.int64()))
        return table

    def append(self):
        self.files.append(
            f"t/day={date(2026, 12, self.chance.randint(1, 5))}/{self.ids}-{self.chance.randrange(9999)}.parquet"
        )
        self.write(self.files[-1])

    def overwrite(self):
        self.write(self.chance.choice(self.files[1:]))

    def remove(self):
        if len(self.files) > 4:
            (self.directory / (name := self.files.pop(self.chance.randrange(1, len(self.files))))).unlink()
            self.origin.request("DELETE", f"/lake/{self.prefix}/{name.replace('=', '%3D')}")

    def replace_dimension(self):
        keys = [self.chance.choice([None, *range(7)]) for _ in range(6)]
        self.put(
            "dim/0.parquet", {"dk": pyarrow.array(keys, pyarrow.int32()), "label": self.chance.choices("xyz", k=6)}
        )


@dataclass
class ModelFile:
    """What a data file holds, and the positions of the rows that have been deleted from it."""

    name: str
    day: date
    rows: list[dict]
    gone: set[int] = field(default_factory=set)

    def live(self):
        return {position: row for position, row in enumerate(self.rows) if position not in self.gone}


class LakeWithDeletes(Lake):
    """Here `t` is partitioned by day in a table format, and DuckDB gets the live rows of a model of it."""

    COLUMNS = pyarrow.schema([*SCHEMA, ("extra", pyarrow.int64()), ("day", pyarrow.date32())])

    def create(self):
        self.location = f"s3://lake/{self.prefix}/t"
        self.create_table()
        for _ in range(5):
            self.append()

    def load_into(self, database):
        rows = [row | {"day": file.day} for file in self.files for row in file.live().values()]
        database.register("model", pyarrow.Table.from_pylist(rows, self.COLUMNS))
        database.execute("CREATE OR REPLACE TABLE t AS FROM model")
        database.execute(f"CREATE OR REPLACE TABLE dim AS FROM '{self.directory}/dim/0.parquet'")

    def store(self, name, data):
        """Writes an object of `t`, and returns its size."""
        return len(self.origin.put(f"/lake/{self.prefix}/t/{name}", data))

    def with_ids(self, table):
        ids = {name: {"PARQUET:field_id": str(number)} for number, name in enumerate(self.COLUMNS.names, 1)}
        return table.cast(pyarrow.schema(column.with_metadata(ids[column.name]) for column in table.schema))

    def append(self):
        table = self.new_rows(count=self.chance.choice([1, 30, 60]))
        file = ModelFile(f"{self.ids}.parquet", date(2026, 12, self.chance.randint(1, 3)), table.to_pylist())
        self.files.append(file)
        data = parquet(self.with_ids(table), row_group_size=self.chance.choice([7, 1000]))
        self.commit_file(file, self.store(file.name, data))

    def file_with_rows(self):
        if not any(file.live() for file in self.files):
            self.append()
        return self.chance.choice([file for file in self.files if file.live()])

    def delete_positions(self):
        """Deletes one row, a run that can empty a row group, scattered rows or all the rows of a file."""
        file = self.file_with_rows()
        live = list(file.live())
        start = self.chance.randrange(len(live))
        scattered = self.chance.sample(live, len(live) // 3 + 1)
        positions = self.chance.choice([[live[start]], live[start : start + 15], scattered, live])
        file.gone.update(positions)
        self.commit_positions(file, sorted(positions))


class DeltaLake(LakeWithDeletes):
    FORMAT = "Delta"
    TYPES = ("long", "integer", "string", "decimal(12,2)", "double", "timestamp_ntz", "long", "date")

    def deletes(self):
        return [self.delete_positions, self.delete_positions, self.restore]

    def create_table(self):
        self.version = 0
        self.added = {}
        features = ["deletionVectors", "timestampNtz"]
        protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
        protocol |= {"readerFeatures": features, "writerFeatures": features}
        fields = [
            {"name": name, "type": kind, "nullable": True, "metadata": {}}
            for name, kind in zip(self.COLUMNS.names, self.TYPES, strict=True)
        ]
        described = {"id": "t", "format": {"provider": "parquet", "options": {}}, "partitionColumns": ["day"]}
        described |= {"schemaString": json.dumps({"type": "struct", "fields": fields}), "configuration": {}}
        self.commit({"protocol": protocol}, {"metaData": described})

    def commit(self, *actions):
        self.store(f"_delta_log/{self.version:020}.json", "\n".join(map(json.dumps, actions)).encode())
        self.version += 1

    def commit_file(self, file, size):
        added = {"path": file.name, "partitionValues": {"day": str(file.day)}, "size": size}
        self.added[file.name] = added | {"modificationTime": 1, "dataChange": True}
        self.commit({"add": self.added[file.name]})

    def commit_positions(self, file, _):
        """A file's new deletion vector replaces its last one, so it holds every position that is gone."""
        name = f"{self.version}.bin"
        bitmap = bytes.fromhex("d1d33964") + BitMap64(file.gone).serialize()
        self.store(name, b"\1" + len(bitmap).to_bytes(4) + bitmap + zlib.crc32(bitmap).to_bytes(4))
        vector = {"storageType": "p", "pathOrInlineDv": f"{self.location}/{name}", "offset": 1}
        vector |= {"sizeInBytes": len(bitmap), "cardinality": len(file.gone)}
        self.replace(file, self.added[file.name] | {"deletionVector": vector})

    def restore(self):
        """Gives a file its deleted rows back, as RESTORE does."""
        if not any(file.gone for file in self.files):
            self.delete_positions()
            return
        file = self.chance.choice([file for file in self.files if file.gone])
        file.gone.clear()
        self.replace(file, {key: value for key, value in self.added[file.name].items() if key != "deletionVector"})

    def replace(self, file, added):
        self.commit({"remove": self.added[file.name]}, {"add": added})
        self.added[file.name] = added


class IcebergLake(LakeWithDeletes):
    FORMAT = "Iceberg"

    def deletes(self):
        return [self.delete_positions, self.delete_values]

    def create_table(self):
        catalog = SqlCatalog("test", **iceberg_settings(self.origin, self.directory, f"s3://lake/{self.prefix}"))
        catalog.create_namespace("db")
        self.table = catalog.create_table("db.t", self.COLUMNS, self.location)
        self.table.update_spec().add_identity("day").commit()

    def commit(self, name, size, day, content, count, **more):
        entry = {"file_path": f"{self.location}/{name}", "file_format": FileFormat.PARQUET, **more}
        entry["partition"] = Record((day - date(1970, 1, 1)).days)
        file = DataFile.from_args(content=content, record_count=count, file_size_in_bytes=size, **entry)
        file.spec_id = self.table.spec().spec_id
        with self.table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
            append.append_data_file(file)

    def commit_file(self, file, size):
        self.commit(file.name, size, file.day, DataFileContent.DATA, len(file.rows))

    def commit_deletes(self, day, content, rows, **more):
        name = f"deletes-{len(self.table.snapshots())}.parquet"
        self.commit(name, self.store(name, parquet(rows)), day, content, len(rows), **more)

    def commit_positions(self, file, positions):
        rows = pyarrow.table({"file_path": [f"{self.location}/{file.name}"] * len(positions), "pos": positions})
        self.commit_deletes(file.day, DataFileContent.POSITION_DELETES, rows)

    def delete_values(self):
        """Deletes the rows of one day that equal some rows in some columns. Later files keep such rows."""
        chosen = self.file_with_rows()
        names = self.chance.choice([["id"], ["k"], ["s"], ["k", "s"], ["d", "ts"], ["k", "extra"]])
        samples = self.chance.choices(list(chosen.live().values()), k=2)
        keys = [[row.get(name) for name in names] for row in samples]
        for file in self.files:
            if file.day == chosen.day:
                file.gone.update(at for at, row in enumerate(file.rows) if [row.get(name) for name in names] in keys)
        rows = self.with_ids(pyarrow.Table.from_pylist(samples, self.COLUMNS).select(names))
        ids = [self.COLUMNS.names.index(name) + 1 for name in names]
        self.commit_deletes(chosen.day, DataFileContent.EQUALITY_DELETES, rows, equality_ids=ids)


def condition(chance, ids):
    """One condition, in each of its wordings."""
    at, day = chance.randrange(0, ids + 1, 20), f"DATE '2026-12-0{chance.randint(1, 5)}'"
    return chance.choice(
        [
            [f"id >= {at}", f"{at} <= id", f"id >= {at - 1} + 1"],
            [f"id < {at}", f"NOT (id >= {at})"],
            [f"day <= {day}", f"{day} >= day"],
            [f"day <> {day}"],
            [f"ts < TIMESTAMP '{datetime(2026, 1, 1) + timedelta(hours=7 * at)}'"],
            ["k IN (1, 2, 3, 5)", "k IN (5, 3, 2, 1)"],
            ["(k = 1 OR s = 'a')", "('a' = s OR k = 1)"],
            [f"d BETWEEN -100 AND {chance.choice([500.5, 1000])}"],
            [f"CAST(ts AS DATE) >= DATE '{date(2026, 1, 1) + timedelta(hours=7 * at)}'"],
            [f"id BETWEEN (SELECT min(id) FROM t WHERE id > 9) AND (SELECT min(id) FROM t WHERE id > {at})"],
            ["k >= 0"],
            ["s IS NOT NULL"],
            ["extra IS NULL"],
            ["s LIKE '%a%'"],
            ["k IN (SELECT dk FROM dim)"],
            ["k NOT IN (SELECT dk FROM dim)"],
            ["NOT EXISTS (SELECT 1 FROM dim i WHERE i.dk = k)"],
            ["f > (SELECT avg(f) FROM t)"],
        ]
    )


def shape(chance):
    join, more_keys = chance.choice(JOINS) if chance.random() < 0.3 else ("", [])
    keys = chance.sample(KEYS, chance.choice([0, 1, 1, 2])) + more_keys[: chance.randint(0, 2)]
    return join, keys, chance.sample(AGGREGATES, chance.randint(0 if keys else 1, 3))


def wording(chance, join, keys, aggregates, conditions):
    def shuffled(items):
        return chance.sample(items, len(items))

    columns = shuffled(keys + aggregates)
    listed = ", ".join(f"{column} AS c{chance.randrange(99)}_{at}" for at, column in enumerate(columns))
    where = " AND ".join(shuffled([chance.choice(each) for each in conditions])) or "true"
    group = f"GROUP BY {', '.join(shuffled(keys))}" if keys and aggregates else ""
    order = f"ORDER BY {', '.join(f'{columns.index(key) + 1} NULLS FIRST' for key in keys)}" if keys else ""
    limit = chance.choice(["", "", "LIMIT 3"])
    return f"SELECT {'' if aggregates else 'DISTINCT'} {listed} FROM t {join} WHERE {where} {group} {order} {limit}"


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 2))))
def test_random_queries_on_a_changing_table_agree_with_duckdb(serve, origin, prefix, scratch, seed):
    chance, queries, database = random.Random(seed), serve("t", "dim"), tpch.connect()
    lake, shapes = Lake(chance, origin, prefix, scratch), [(shape(chance), []) for _ in range(14)]
    lake.load_into(database)
    for _ in range(160):
        if chance.random() < 0.15:
            chance.choice([lake.append, lake.append, lake.overwrite, lake.remove, lake.replace_dimension])()
            lake.load_into(database)
        parts, conditions = chance.choice(shapes)
        if chance.random() < 0.5:
            conditions[:] = conditions[: chance.randint(0, 2)] + [condition(chance, lake.ids)] * chance.randint(0, 1)
        sql = wording(chance, *parts, conditions)
        expected = database.execute(sql).fetchall()
        assert_same(queries.rows(sql), expected, sql)
        assert_same(queries.rows(sql, cache=False), expected, f"without the cache: {sql}")
    assert queries.admin("GET", "stat")["hit_ratio"] > 0.25


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 1))))
@pytest.mark.parametrize("kind", [DeltaLake, IcebergLake])
def test_random_queries_across_appends_and_deletes_agree_with_duckdb(serve, origin, prefix, scratch, kind, seed):
    chance = random.Random(seed)
    lake = kind(chance, origin, prefix, scratch)
    queries = serve(f"t:{kind.FORMAT}", "dim")
    database = tpch.connect()
    # A footer alone could answer the first of these, and the second notices any wrong row.
    asked = [(("", [], ["count(*)"]), []), (("", ["day"], ["sum(id)", "sum(id * id)"]), [])]
    asked += [(shape(chance), [condition(chance, lake.ids) for _ in range(chance.randint(0, 2))]) for _ in range(4)]
    changes = [lake.append, *lake.deletes()] * 3
    chance.shuffle(changes)

    def check(step):
        lake.load_into(database)
        for parts, conditions in asked:
            sql = wording(chance, *parts, conditions)
            expected = database.execute(sql).fetchall()
            for state, cache in [("off", False), ("cold or from earlier versions", True), ("warm", True)]:
                assert_same(queries.rows(sql, cache), expected, f"after {step}, with the cache {state}: {sql}")

    check("the first files")
    for number, change in enumerate(changes):
        change()
        asked[-1] = (shape(chance), [condition(chance, lake.ids)])
        check(f"change {number}, {change.__name__}")
    # The warm runs alone would find half of the files, so the rest were found across changes.
    assert queries.admin("GET", "stat")["hit_ratio"] > 0.6


def test_all_of_tpch_gives_duckdbs_answers(serve, origin, prefix):
    data = tpch.generate(0.1)
    tpch.upload(data, origin, "lake", prefix)
    queries, database = serve(*tpch.TABLES), tpch.connect()
    for table in tpch.TABLES:
        database.read_parquet(f"{data}/{table}/*.parquet").create_view(table)
    texts = database.execute("SELECT query FROM tpch_queries() ORDER BY query_nr").fetchall()
    for (sql,) in texts:
        expected = database.execute(sql).fetchall()
        for cache in (False, True, True):
            assert_same(queries.rows(sql, cache), expected, sql)
    assert len(texts) == 22 and queries.admin("GET", "stat")["hit_count"] > 50


@pytest.mark.wide(suite="tpcds")
@pytest.mark.timeout(1800)
def test_all_of_tpcds_gives_duckdbs_answers(serve, write):
    database = tpch.connect(benchmark="tpcds")
    database.execute("CALL dsdgen(sf = 0.02)")
    tables = [name for (name,) in database.execute("SHOW TABLES").fetchall()]
    for name in tables:
        rows = database.table(name).to_arrow_table()
        for number, part in enumerate((rows[: len(rows) // 2], rows[len(rows) // 2 :])):
            write(f"{name}/{number}.parquet", part)
    queries = serve(*tables)
    texts = dict(database.execute("SELECT query_nr, query FROM tpcds_queries() ORDER BY 1").fetchall())
    assert len(texts) == 99
    # At this scale it divides by zero, which DuckDB allows.
    assert "Divide by zero" in queries.refusal(texts.pop(20))[1]
    for number, sql in texts.items():
        expected = database.execute(sql).fetchall()
        answers = [queries.rows(sql, cache) for cache in (False, True, True, True)]
        # Only that one aggregates nothing.
        assert (queries.files(sql)[1] == 0) == (number != 84), number
        for rows in answers:
            # These compute further with a quotient of decimals, which DuckDB makes a float.
            if number in (61, 66, 78):
                assert [floats(row) for row in rows] == [pytest.approx(floats(row), abs=0.011) for row in expected]
            else:
                assert_same(rows, expected, number)


def floats(row):
    return [float(value) if isinstance(value, Decimal) else value for value in row]


def test_the_corners_of_sql_give_duckdbs_answers(serve, write):
    columns = {"id": range(4), "x": [0.3, 1e-16, 1e20, float("nan")], "q": pyarrow.array([50_000] * 4, pyarrow.int32())}
    write("t/0.parquet", columns)
    queries, database = serve("t"), tpch.connect()
    database.register("t", pyarrow.table(columns))
    database.execute("CREATE TABLE copy AS FROM t")
    for sql in [
        "SELECT (SELECT sum(id) FROM t WHERE id < 2) a, (SELECT sum(id) FROM t WHERE id >= 2) b",
        "SELECT id, count(*) FROM t WHERE id > 99 GROUP BY ROLLUP (id)",
        "SELECT count(*) FROM t WHERE id = ANY (SELECT id FROM t WHERE id < 3)",
        "SELECT count(*) FROM t WHERE id >= ALL (SELECT id FROM t)",
        "SELECT count(*) FROM t WHERE id > 1 AND id NOT IN (SELECT n FROM (VALUES (2), (NULL)) v(n))",
        "SELECT count(*) FROM t WHERE id > 1 AND NOT (q = 0 OR id IN (SELECT n FROM (VALUES (2), (NULL)) v(n)))",
        "SELECT count(*) FROM t WHERE x > 0.0",
        "SELECT count(*) FROM t WHERE x < 1e300 AND x NOT IN (0.3, 0.4) AND x BETWEEN 0.0 AND 1.5",
        "SELECT id, coalesce(x, 0.0), CASE WHEN id < 9 THEN x ELSE 0.5 END * 1.5 FROM t ORDER BY id",
        "SELECT round(sum(coalesce(x, 0.0)), 2) FROM t WHERE id < 3 HAVING sum(coalesce(x, 0.0)) > 0.5",
    ]:
        for cache in (False, True, True):
            assert_same(queries.rows(sql, cache), database.execute(sql.replace("FROM t", "FROM copy")).fetchall(), sql)
    assert queries.rows("SELECT sum(q * q) FROM t") == [(10_000_000_000,)]


def test_files_that_differ_a_little_are_one_table(serve, write):
    for name, numbers, tags in [("0", "uint64", []), ("1", "int64", ["a"]), ("2", "uint64", [])]:
        write(f"t/r%3D__HIVE_DEFAULT_PARTITION__/{name}", {"n": pyarrow.array([1], numbers), "tags": [tags]})
    assert serve("t").rows("SELECT n, tags FROM t WHERE r IS DISTINCT FROM 'eu' ORDER BY 2") == [
        (1, []),
        (1, []),
        (1, ["a"]),
    ]
