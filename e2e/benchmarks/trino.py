"""Trino's 22 TPC-H queries at scale factor 1, with the origin 30 ms and 100 MB/s a connection away."""

import re
import socket
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.load import in_turns, median, ratio
from benchmarks.peers import print_table, scratch, slow_link
from harness import tpch, trino
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.s3 import Endpoint

WARM_ROUNDS = 2
LABELS = {"direct": "Direct", "own": "Trino's file-system cache", "agent": "Agent"}


def hadoop_s3(endpoint: Endpoint) -> trino.Properties:
    """Trino's cache works only with this client, so all three catalogs use it."""
    keys = {"hive.s3.aws-access-key": endpoint.key, "hive.s3.aws-secret-key": endpoint.secret}
    return {"hive.s3.endpoint": endpoint.url, "hive.s3.path-style-access": "true", **keys}


def own_cache(directory: Path) -> trino.Properties:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise RuntimeError("Trino's cache listens on every address, so it needs a network namespace; use e2e/bench")
    directory.mkdir()
    settings = {"enabled": "true", "location": str(directory), "start-server-on-coordinator": "true"}
    return {f"hive.cache.{name}": value for name, value in settings.items()}


def for_trino(query: str) -> str:
    """DuckDB's Q15 groups by an alias, which Trino does not allow."""
    return re.sub(r"GROUP BY\s+supplier_no", "GROUP BY l_suppkey", query).strip("; \n")


def main() -> None:
    data = tpch.generate(1)
    with tpch.connect() as database:
        queries = [for_trino(query) for (query,) in database.execute("SELECT query FROM tpch_queries()").fetchall()]
        columns = {
            table: database.execute(f"DESCRIBE FROM '{data}/{table}/*.parquet'").fetchall() for table in tpch.TABLES
        }
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        near = stack.enter_context(seaweedfs(directory / "origin"))
        location = tpch.upload(data, near, "lake", "tpch")
        origin = stack.enter_context(slow_link(near, directory))
        agent = stack.enter_context(Agent(directory / "agent", origin).start())
        metastore = trino.catalog("hive", f"file://{directory}/metastore")
        catalogs = {
            "direct": metastore | hadoop_s3(origin),
            "own": metastore | hadoop_s3(origin) | own_cache(directory / "cache"),
            "agent": metastore | hadoop_s3(agent.s3),
        }
        sql = stack.enter_context(trino.server(directory / "trino", catalogs))
        sql("CREATE SCHEMA direct.tpch")
        for table, described in columns.items():
            fields = ", ".join(f"{name} {kind}" for name, kind, *_ in described)
            place = f"format = 'PARQUET', external_location = '{location}/{table}'"
            sql(f"CREATE TABLE direct.tpch.{table} ({fields}) WITH ({place})")
            sql(f"ANALYZE direct.tpch.{table}")

        def answers(catalog: str) -> list[object]:
            return [sql(query, catalog=catalog, schema="tpch") for query in queries]

        # This run also gets the JVM's compiling out of the way.
        expected = answers("direct")

        def seconds(catalog: str) -> float:
            start = time.monotonic()
            found = answers(catalog)
            elapsed = time.monotonic() - start
            assert found == expected, catalog
            return elapsed

        cold, *warm = in_turns(1 + WARM_ROUNDS, {name: partial(seconds, name) for name in catalogs})
        cached = sum(file.stat().st_blocks * 512 for file in (directory / "cache").rglob("*"))
        assert cached > 100 << 20, "Trino's own cache was not used"
    rows = []
    for name, label in LABELS.items():
        figures = [(f"{median(rounds, name):.1f}", ratio(rounds, name, "direct")) for rounds in ([cold], warm)]
        rows.append([label, *figures[0], *figures[1]])
    print_table(["Trino", "Cold, seconds", "Time / direct", "Warm, seconds", "Time / direct"], rows)


if __name__ == "__main__":
    main()
