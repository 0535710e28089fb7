"""DuckDB's 22 TPC-H queries at scale factor 1, with the origin 30 ms and 100 MB/s a connection away."""

import statistics
import time
from contextlib import ExitStack

from benchmarks.peers import nginx, print_table, scratch, slow_link, varnish
from harness import tpch
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.s3 import Endpoint

ROUNDS = 7


def main() -> None:
    data = tpch.generate(1)
    expected = tpch.run_queries(data)
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        near = stack.enter_context(seaweedfs(directory / "origin", public_bucket="lake"))
        location = tpch.upload(data, near, "lake", "tpch")
        origin = stack.enter_context(slow_link(near, directory))
        # The page cache has its size in a pod with the default memory limit, and maxStaleness has its default.
        agent = stack.enter_context(Agent(directory / "agent", origin, pageCache={"size": "409Mi"}, consistency=None))
        caches = {
            "nginx": stack.enter_context(nginx(origin)),
            "Varnish": stack.enter_context(varnish(origin)),
            "Agent": agent.start().s3,
        }

        def seconds(endpoint: Endpoint | None) -> float:
            start = time.monotonic()
            answers = tpch.run_queries(location if endpoint else data, endpoint)
            elapsed = time.monotonic() - start
            assert answers == expected
            return elapsed

        times = {"Direct": seconds(origin)} | {f"{name}, cold": seconds(cache) for name, cache in caches.items()}
        fetched = agent.metric("origin_bytes_total")
        warm = {f"{name}, warm": cache for name, cache in caches.items()} | {"Local files": None}
        rounds = [{name: seconds(endpoint) for name, endpoint in warm.items()} for _ in range(ROUNDS)]
        times |= {name: statistics.median(each[name] for each in rounds) for name in warm}
        assert agent.metric("origin_bytes_total") == fetched, "a warm run read object bytes from the origin"
    rows = [[name, f"{value:.1f}", f"{value / times['nginx, warm']:.2f}x"] for name, value in times.items()]
    print_table(["Path", "Seconds", "Time / warm nginx"], rows)


if __name__ == "__main__":
    main()
