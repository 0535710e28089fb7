"""Aggregates on TPC-H at scale factor 1 with the query cache, beside the same with it off, and beside DuckDB."""

import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pyarrow

from benchmarks.peers import print_table, scratch
from harness import tpch
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.query import ARROW, QueryServer, assert_same, basic, parquet

ROUNDS, REPEATS, FILES = 15, 300, 25
FEW, MANY = 300, 10_000
NAMED = {"Q1": 1, "Q6": 6, "Q5": 5, "Q12": 12}
RANGE = """SELECT l_shipmode, sum(l_extendedprice * (1 - l_discount)), avg(l_quantity), count(*) FROM lineitem
WHERE l_shipdate >= DATE '1993-{0}-15' AND l_shipdate < DATE '1997-{0}-15' GROUP BY 1 ORDER BY 1"""


def seconds(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def milliseconds(times: Sequence[float]) -> str:
    return f"{statistics.median(times) * 1000:.2f}"


def ratio(times: Sequence[float], others: Sequence[float]) -> str:
    return f"{statistics.median(one / other for one, other in zip(times, others, strict=True)):.2f}x"


def write_files(directory: Path, rows: pyarrow.Table, count: int) -> None:
    directory.mkdir(parents=True)
    for at in range(count):
        part = rows[len(rows) * at // count : len(rows) * (at + 1) // count]
        (directory / f"{at:05}.parquet").write_bytes(parquet(part))


def compare_with_cache_off(queries: QueryServer, texts: dict[int, str], change: Callable[[bool], object]) -> None:
    """`change` adds a file to lineitem, or takes it away."""

    def forget() -> None:
        queries.admin("PUT", "invalidate_all")

    def compare(name: str, sql: str, before: Callable[[bool], object]) -> list[str]:
        assert_same(queries.rows(sql), queries.rows(sql, cache=False), sql)
        times: dict[bool, list[float]] = {False: [], True: []}
        for round in range(ROUNDS):
            for cache in (round % 2 == 0, round % 2 != 0):
                before(cache)
                times[cache].append(seconds(partial(queries.rows, sql, cache)))
        return [name, milliseconds(times[False]), milliseconds(times[True]), ratio(times[False], times[True])]

    def after_another_range(cache: bool) -> None:
        forget()
        queries.rows(RANGE.format("01"), cache)

    def after_an_append(cache: bool) -> None:
        change(False)
        forget()
        queries.rows(texts[1], cache)
        change(True)

    rows = []
    for name, number in NAMED.items():
        rows.append(compare(f"{name}, first run", texts[number], lambda _: forget()))
        rows.append(compare(f"{name}, repeated", texts[number], lambda _: None))
    rows.append(compare("Four years, after the same a month earlier", RANGE.format("02"), after_another_range))
    rows.append(compare("Q1 after a 1% append", texts[1], after_an_append))
    change(False)
    print_table(["Query", "Cache off, ms", "Cache on, ms", "Speed-up"], rows)


def compare_repeats(queries: QueryServer, texts: dict[int, str], files: dict[str, Path]) -> None:
    """Times repeats on one connection, as a dashboard has, and DuckDB on the same files from the local disk."""
    connection, headers = queries.endpoint.connect(), basic(queries.endpoint) | {"Accept": ARROW}
    database = tpch.connect()
    for name, directory in files.items():
        database.execute(f"CREATE VIEW {name} AS FROM '{directory}/*.parquet'")

    def ask(sql: str) -> None:
        connection.request("POST", "/api/query", sql.encode(), headers)
        answer = connection.getresponse()
        assert answer.read() and answer.status == 200

    def ask_duckdb(sql: str) -> None:
        database.execute(sql).fetchall()

    rows = []
    for name, number in NAMED.items():
        variants = [texts[number].replace("lineitem", table) for table in ("lineitem", "few", "many")]
        for sql in variants * 2:
            queries.rows(sql)
        connection.close()
        rounds = [[seconds(partial(ask, sql)) for sql in ("SELECT 1", *variants)] for _ in range(REPEATS)]
        nothing, repeat, few, many = zip(*rounds, strict=True)
        local = [seconds(partial(ask_duckdb, variants[0])) for _ in range(5)]
        rows.append([name, *map(milliseconds, (local, nothing, repeat)), ratio(repeat, nothing)])
        rows[-1] += [milliseconds(few), milliseconds(many), ratio(many, few)]
    times = ["DuckDB, ms", "SELECT 1, ms", "Repeat, ms", "Over SELECT 1"]
    print_table(["Query", *times, f"{FEW} files, ms", f"{MANY:,} files, ms", f"Over {FEW}"], rows)


def main() -> None:
    data = tpch.generate(1)
    texts = dict(tpch.connect().execute("SELECT query_nr, query FROM tpch_queries()").fetchall())
    lines = tpch.connect().read_parquet(f"{data}/lineitem/*").order("l_shipdate").to_arrow_table()
    old = len(lines) * 99 // 100
    appended = parquet(lines[old:])
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        origin = stack.enter_context(seaweedfs(directory / "origin"))
        files = {name: data / name for name in tpch.TABLES}
        for name, count in {"lineitem": FILES, "few": FEW, "many": MANY}.items():
            files[name] = directory / "files" / name
            write_files(files[name], lines[:old], count)
        with ThreadPoolExecutor(4) as pool:
            for name, place in files.items():
                paths = list(place.glob("*.parquet"))
                keys = [f"/lake/{name}/{path.name}" for path in paths]
                list(pool.map(lambda key, path: len(origin.put(key, path.read_bytes())), keys, paths))
        tables = [{"name": name, "location": f"s3://lake/{name}/", "populate": "Always"} for name in files]
        agent = stack.enter_context(Agent(directory / "agent", origin, tables=tables))
        queries = stack.enter_context(QueryServer(agent.start()))

        def change(adds: bool) -> None:
            origin.request("PUT" if adds else "DELETE", "/lake/lineitem/new.parquet", appended if adds else b"")

        compare_with_cache_off(queries, texts, change)
        queries.reload(consistency={"listingStaleness": "30s"})
        compare_repeats(queries, texts, files)
        agent.s3.put("/lake/many/new.parquet", parquet(lines[:600]))
        start = time.monotonic()
        cached, read = queries.files(texts[1].replace("lineitem", "many"))
        print(
            f"\nQ1 after one file is added to {MANY:,}: {cached} cached, {read} read, {time.monotonic() - start:.2f} s"
        )


if __name__ == "__main__":
    main()
