"""DuckDB's 22 TPC-H queries at scale factor 1, with the origin 30 ms and 100 MB/s a connection away."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

from benchmarks.load import in_turns, median, ratio
from benchmarks.peers import nginx, print_table, scratch, slow_link, varnish
from harness import tpch
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.s3 import Endpoint

COLD_ROUNDS, WARM_ROUNDS = 3, 5
LISTINGS = "listings cached"


def main() -> None:
    data = tpch.generate(1)
    expected = tpch.run_queries(data)
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        near = stack.enter_context(seaweedfs(directory / "origin", public_bucket="lake"))
        location = tpch.upload(data, near, "lake", "tpch")
        origin = stack.enter_context(slow_link(near, directory))
        usages = {}

        @contextmanager
        def agent(name: str, **spec: Any) -> Iterator[Endpoint]:
            with scratch() as home, Agent(home, origin).start(**spec) as running:
                yield running.s3
                usages[name] = running.report()["usage"]

        def seconds(endpoint: Endpoint | None) -> float:
            start = time.monotonic()
            answers = tpch.run_queries(location if endpoint else data, endpoint)
            elapsed = time.monotonic() - start
            assert answers == expected
            return elapsed

        def cold_seconds(cache: Callable[[], AbstractContextManager[Endpoint]]) -> float:
            with cache() as endpoint:
                return seconds(endpoint)

        peers = {"nginx": partial(nginx, origin), "Varnish": partial(varnish, origin)}
        with_listings = {
            f"Varnish, {LISTINGS}": partial(varnish, origin, caches_listings=True),
            f"Agent, {LISTINGS}": partial(agent, "listings", consistency={"listingStaleness": "60s"}),
        }
        off = {"Agent, prefetch off": partial(agent, "off", prefetch={"enabled": False})}
        caches = peers | off | {"Agent": partial(agent, "on")} | with_listings
        rounds = in_turns(COLD_ROUNDS, {name: partial(cold_seconds, cache) for name, cache in caches.items()})
        bases = ["nginx", f"Varnish, {LISTINGS}"]
        rows = [
            [name, f"{median(rounds, name):.1f}", *(ratio(rounds, name, base) for base in bases)] for name in caches
        ]
        print_table(["Cold", "Seconds", *(f"Time / {base}" for base in bases)], rows)
        wasted = 1 - usages["off"]["originBytes"] / usages["on"]["originBytes"]
        print(f"Prefetched: {usages['on']['prefetch']}. Wasted traffic: {wasted:.1%}.\n")

        caches = peers | {"Agent": partial(agent, "warm")} | with_listings
        endpoints = {name: stack.enter_context(cache()) for name, cache in caches.items()}
        runs = {name: partial(seconds, endpoint) for name, endpoint in (endpoints | {"Local files": None}).items()}
        rounds = in_turns(1 + WARM_ROUNDS, runs)[1:]
    bases.append("Local files")
    rows = [[name, f"{median(rounds, name):.2f}", *(ratio(rounds, name, base) for base in bases)] for name in runs]
    print_table(["Warm", "Seconds", *(f"Time / {base}" for base in bases)], rows)
    sizes = sum(file.stat().st_size for file in data.rglob("*.parquet"))
    assert usages["warm"]["originBytes"] <= sizes, "a warm run read object bytes from the origin"


if __name__ == "__main__":
    main()
