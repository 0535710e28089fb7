"""Hits a second, with the server on one core and wrk on another."""

import os
import re
import statistics
from contextlib import ExitStack
from pathlib import Path

from benchmarks.peers import nginx, print_table, scratch, varnish
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.process import run
from harness.s3 import KIB, MIB, Endpoint, content

SIZES = {"4 KiB": 4 * KIB, "64 KiB": 64 * KIB, "1 MiB": MIB}
OBJECTS, CONNECTIONS, SECONDS, ROUNDS = 32, 32, 3, 5
SCRIPT = """
local requests, turn = {{}}, 0
function init() requests = {{ {requests} }} end
function request() turn = turn % #requests + 1; return requests[turn] end
"""


def hits_per_second(server: Endpoint, paths: list[str], script: Path, core: int) -> float:
    def signed(path: str) -> str:
        headers = ", ".join(f"[{name!r}] = {value!r}" for name, value in server.sign("GET", path, {}).items())
        return f"wrk.format('GET', {path!r}, {{ {headers} }})"

    script.write_text(SCRIPT.format(requests=", ".join(map(signed, paths))))
    output = run(
        "taskset", "-c", str(core), "wrk", "-t1", f"-c{CONNECTIONS}", f"-d{SECONDS}s", "-s", script, server.url
    )
    assert "Non-2xx" not in output and "Socket errors" not in output, output
    return float(re.findall(r"Requests/sec:\s+(\S+)", output)[0])


def main() -> None:
    server_core, client_core = sorted(os.sched_getaffinity(0))[:2]
    pinned = ("taskset", "-c", str(server_core))
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        origin = stack.enter_context(seaweedfs(directory / "origin", public_bucket="lake"))
        servers = {
            "nginx": stack.enter_context(nginx(origin, pinned)),
            "Varnish": stack.enter_context(varnish(origin, pinned)),
        }
        agents = []
        for name, in_memory in [("memory", True), ("disk", False)]:
            agents.append(agent := stack.enter_context(Agent(directory / name, origin, consistency=None)))
            agent.prefix = pinned
            servers[name] = agent.start(pageCache={"enabled": in_memory}).s3

        rows = []
        for label, size in SIZES.items():
            paths = [f"/lake/{size}/{number}" for number in range(OBJECTS)]
            for path in paths:
                data = origin.put(path, content(path, size))
                assert all(server.get(path).body == data for server in servers.values())
            fetched = [agent.metric("origin_bytes_total") for agent in agents]
            # The servers take turns, so that a change in the machine's speed falls on all alike.
            rounds = [
                {
                    name: hits_per_second(server, paths, directory / "wrk.lua", client_core)
                    for name, server in servers.items()
                }
                for _ in range(ROUNDS)
            ]
            assert fetched == [agent.metric("origin_bytes_total") for agent in agents], "some reads were not hits"
            rate = {name: statistics.median(rates[name] for rates in rounds) for name in servers}
            ratios = [rate["memory"] / max(rate["nginx"], rate["Varnish"]), rate["disk"] / rate["nginx"]]
            rows.append([label, *(f"{rate[name]:,.0f}" for name in servers), *(f"{ratio:.2f}x" for ratio in ratios)])
    print_table(
        ["Object", "nginx", "Varnish", "Agent, memory", "Agent, disk", "Memory / better peer", "Disk / nginx"], rows
    )


if __name__ == "__main__":
    main()
