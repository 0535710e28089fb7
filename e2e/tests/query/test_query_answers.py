"""The same answers with the cache, without it, and from DuckDB."""

import os
import random
from datetime import date, datetime, timedelta
from decimal import Decimal

import pyarrow
import pytest

from harness import tpch
from harness.query import assert_same, parquet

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
        for _ in range(6):
            self.append()
        self.write(self.files[0], has_extra=True, count=40)
        self.replace_dimension()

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
        self.put(name, table)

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
        for rows in [queries.rows(sql, cache) for cache in (False, True, True)]:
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
