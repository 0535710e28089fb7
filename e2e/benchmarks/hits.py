"""Hits a second and processor time, with the server on one core and wrk on another."""

import os
from contextlib import ExitStack

from benchmarks.load import SERVER_CORE, Load, Request, median, pinned, ratio
from benchmarks.peers import bare_server, cachey, nginx, print_table, scratch, varnish
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.s3 import KIB, MIB, Endpoint, content

SIZES = {"4 KiB": 4 * KIB, "64 KiB": 64 * KIB, "1 MiB": MIB}
OBJECTS, ROUNDS = 32, 7
MEMORY, DISK, BARE = "Agent, memory", "Agent, disk", "Bare hyper"


def main() -> None:
    prefix = pinned(SERVER_CORE)
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        origin = stack.enter_context(seaweedfs(directory / "origin", public_bucket="lake"))
        servers = {
            "nginx": stack.enter_context(nginx(origin, prefix)),
            "Varnish": stack.enter_context(varnish(origin, prefix)),
            BARE: stack.enter_context(bare_server(prefix)),
        }
        if program := os.environ.get("CACHEY"):
            servers["cachey"] = stack.enter_context(cachey(program, origin, prefix))
        agents = []
        for name in (MEMORY, DISK):
            agents.append(agent := stack.enter_context(Agent(directory / name, origin)))
            agent.prefix = prefix
            servers[name] = agent.start(pageCache={"enabled": name == MEMORY}).s3

        def request(name: str, server: Endpoint, path: str, size: int) -> Request:
            if name == "cachey":
                return f"/fetch{path}", {"Range": f"bytes=0-{size - 1}"}
            return path, server.sign("GET", path, {})

        rates, times, ratios = [], [], []
        for label, size in SIZES.items():
            paths = [f"/lake/{size}/{number}" for number in range(OBJECTS)]
            objects = [origin.put(path, content(path, size)) for path in paths]
            loads = {}
            for name, server in servers.items():
                requests = [request(name, server, path, size) for path in paths]
                bodies = [server.send("GET", *each).body for each in requests]
                assert bodies == objects or name == BARE and set(map(len, bodies)) == {size}, name
                loads[name] = Load(server.url, requests, directory)
            fetched = [agent.metric("origin_bytes_total") for agent in agents]
            measures = [{name: load.repeat() for name, load in loads.items()} for _ in range(ROUNDS)]
            assert fetched == [agent.metric("origin_bytes_total") for agent in agents], "some reads were not hits"
            speed = [{name: it.per_second for name, it in each.items()} for each in measures]
            cost = [{name: it.server_seconds_each * 2**30 / size for name, it in each.items()} for each in measures]
            rates.append([label, *(f"{median(speed, name):,.0f}" for name in servers)])
            times.append([label, *(f"{median(cost, name):.2f}" for name in servers)])
            pairs = [(MEMORY, "nginx", "Varnish"), (MEMORY, BARE), (DISK, "nginx"), (BARE, "nginx", "Varnish")]
            ratios.append([label, *(ratio(speed, *pair) for pair in pairs)])
    print_table(["Hits a second", *servers], rates)
    print_table(["Ratio", "Memory / better peer", "Memory / bare", "Disk / nginx", "Bare / better peer"], ratios)
    print_table(["Processor seconds a GiB", *servers], times)


if __name__ == "__main__":
    main()
