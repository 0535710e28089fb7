"""Aggregates on TPC-H at scale factor 1 with the query cache, beside the same with it off and the block cache warm."""

import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack

from benchmarks.peers import print_table, scratch
from harness import tpch
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.query import QueryServer, assert_same, parquet

ROUNDS, FILES = 15, 25
RANGE = """SELECT l_shipmode, sum(l_extendedprice * (1 - l_discount)), avg(l_quantity), count(*) FROM lineitem
WHERE l_shipdate >= DATE '1993-{0}-15' AND l_shipdate < DATE '1997-{0}-15' GROUP BY 1 ORDER BY 1"""


def main() -> None:
    data = tpch.generate(1)
    texts = dict(tpch.connect().execute("SELECT query_nr, query FROM tpch_queries()").fetchall())
    lines = tpch.connect().read_parquet(f"{data}/lineitem/*").order("l_shipdate").to_arrow_table()
    old = len(lines) * 99 // 100
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        origin = stack.enter_context(seaweedfs(directory / "origin"))
        for table in set(tpch.TABLES) - {"lineitem"}:
            tpch.upload(data / table, origin, "lake", table)
        for at in range(FILES):
            origin.put(f"/lake/lineitem/{at}.parquet", parquet(lines[old * at // FILES : old * (at + 1) // FILES]))
        appended = parquet(lines[old:])
        tables = [{"name": name, "location": f"s3://lake/{name}/", "populate": "Always"} for name in tpch.TABLES]
        agent = stack.enter_context(Agent(directory / "agent", origin, tables=tables))
        queries = stack.enter_context(QueryServer(agent.start()))

        def forget() -> None:
            queries.admin("PUT", "invalidate_all")

        def seconds(sql: str, cache: bool) -> float:
            start = time.monotonic()
            queries.rows(sql, cache)
            return time.monotonic() - start

        def compare(name: str, sql: str, before: Callable[[bool], object]) -> list[str]:
            assert_same(queries.rows(sql), queries.rows(sql, cache=False), sql)
            pairs = []
            for round in range(ROUNDS):
                times = {cache: (before(cache), seconds(sql, cache))[1] for cache in (round % 2 == 0, round % 2 != 0)}
                pairs.append((times[False], times[True]))
            off, on = (f"{statistics.median(each) * 1000:.1f}" for each in zip(*pairs, strict=True))
            return [name, off, on, f"{statistics.median(off / on for off, on in pairs):.2f}x"]

        def after_another_range(cache: bool) -> None:
            forget()
            queries.rows(RANGE.format("01"), cache)

        def after_an_append(cache: bool) -> None:
            origin.request("DELETE", "/lake/lineitem/new.parquet")
            forget()
            queries.rows(texts[1], cache)
            origin.put("/lake/lineitem/new.parquet", appended)

        rows = []
        for name, number in {"Q1": 1, "Q6": 6, "Q5, a join of six tables": 5, "Q12, a join of two": 12}.items():
            rows.append(compare(f"{name}, first run", texts[number], lambda _: forget()))
            rows.append(compare(f"{name}, repeated", texts[number], lambda _: None))
        rows.append(compare("Four years, after the same a month earlier", RANGE.format("02"), after_another_range))
        rows.append(compare("Q1 after a 1% append", texts[1], after_an_append))
    print_table(["Query", "Cache off, ms", "Cache on, ms", "Speed-up"], rows)


if __name__ == "__main__":
    main()
