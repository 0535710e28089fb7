"""Cold reads from an origin that is 30 ms and 100 MB/s a connection away: direct, and with prefetch off and on."""

import random
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial

from benchmarks.load import in_turns, median, ratio
from benchmarks.peers import bare_server, print_table, scratch, slow_link
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.proxy import Exchange, Proxy, Response
from harness.s3 import KIB, MIB, Endpoint

GIB, ROUNDS = 1 << 30, 3
Reads = Iterable[tuple[str, str | None]]


def seconds_each(endpoint: Endpoint, reads: Reads) -> Iterator[float]:
    """One after another, on one connection."""
    buffer = bytearray(MIB)
    with closing(endpoint.connect()) as connection:
        for path, span in reads:
            headers = endpoint.sign("GET", path, {"Range": f"bytes={span}"} if span else {})
            start = time.monotonic()
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            while response.readinto(buffer):
                pass
            assert response.status in (200, 206) and response.length == 0
            yield time.monotonic() - start


def ranges(path: str, starts: Iterable[int], size: int) -> Reads:
    return [(path, f"{start}-{start + size - 1}") for start in starts]


def compare(origin: Endpoint, reads: Reads, summary: Callable[[Iterable[float]], float]) -> list[str]:
    fetched = {}

    def through_agent(prefetch: bool) -> float:
        with scratch() as home, Agent(home, origin) as agent:
            agent.start(prefetch={"enabled": prefetch}, blockCache={"disks": [{"path": str(home), "size": "8Gi"}]})
            seconds = summary(seconds_each(agent.s3, reads))
            agent.settle()
            fetched[prefetch] = agent.metric("origin_bytes_total")
            return seconds

    runs = {"off": partial(through_agent, False), "on": partial(through_agent, True)}
    rounds = in_turns(ROUNDS, {"direct": lambda: summary(seconds_each(origin, reads)), **runs})
    times = (f"{median(rounds, name) * 1e3:,.1f}" for name in rounds[0])
    return [*times, ratio(rounds, "on", "direct"), f"{1 - fetched[False] / fetched[True]:.0%}"]


def compare_reads() -> None:
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        near = stack.enter_context(seaweedfs(directory / "origin"))
        with (directory / "large").open("wb") as file:
            file.writelines(random.randbytes(MIB) for _ in range(1024))
        near.boto.upload_file(str(directory / "large"), "lake", "large")
        small, middling = ([f"/lake/{kind}/{number}" for number in range(60)] for kind in ("small", "middling"))
        for paths, size in [(small, 4 * KIB), (middling, 3 * MIB + 700 * KIB)]:
            for path in paths:
                near.put(path, random.randbytes(size))
        origin = stack.enter_context(slow_link(near, directory))
        light = stack.enter_context(slow_link(stack.enter_context(bare_server(mebibytes=1024)), directory))
        points = random.Random(9).sample(range(0, GIB, 4 * KIB), 120)
        shuffled = [each for path in middling[:20] for each in ranges(path, [3 * MIB, 0, 2 * MIB, MIB], MIB)]
        in_order = ranges("/lake/large", range(0, GIB // 8, MIB), MIB)
        usual = statistics.median
        rows = [
            ["1 GiB in one request", *compare(origin, [("/lake/large", None)], sum)],
            ["The same, from bare hyper", *compare(light, [(f"/lake/{GIB}/0", None)], sum)],
            ["128 MiB in order, 1 MiB a request", *compare(origin, in_order, sum)],
            ["20 objects of 3.7 MiB, each in 4 shuffled requests", *compare(origin, shuffled, sum)],
            ["An object of 4 KiB", *compare(origin, [(path, None) for path in small], usual)],
            ["4 KiB at random in 1 GiB", *compare(origin, ranges("/lake/large", points, 4 * KIB), usual)],
            ["The last 4 KiB of 3.7 MiB", *compare(origin, [(path, "-4096") for path in middling], usual)],
        ]
    print_table(["Milliseconds", "Direct", "Prefetch off", "Agent", "Agent / direct", "Wasted traffic"], rows)


def compare_hedges() -> None:
    """1,000 small objects, from an origin that takes a second for one request in fifty."""
    rows = []
    for hedges in (False, True):
        dice = random.Random(9)

        def with_outliers(exchange: Exchange, dice: random.Random = dice) -> Response:
            time.sleep(1 if dice.random() < 0.02 else 0.03)
            return exchange.forward()

        with scratch() as home, bare_server() as near, Proxy(near) as proxy:
            proxy.rule = with_outliers
            with Agent(home, proxy.endpoint).start(prefetch={"enabled": hedges}) as agent:
                times = sorted(seconds_each(agent.s3, ((f"/lake/4096/{number}", None) for number in range(1000))))
            figures = (f"{seconds * 1e3:,.0f}" for seconds in (times[500], times[990], statistics.mean(times)))
            rows.append(["On" if hedges else "Off", *figures, f"{len(proxy.take()) / 1000 - 1:.1%}"])
    print_table(["Hedging", "Median, ms", "p99, ms", "Mean, ms", "Extra requests"], rows)


if __name__ == "__main__":
    compare_reads()
    compare_hedges()
