"""Hits a second and processor time, with the server on one core and wrk on another.

The argument names the work: whole `objects`, random `ranges` of large objects, those ranges over `tls`, or those
ranges from a `peer`. With BASELINE set to another `datacache-agent`, that program is measured too.
"""

import os
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.load import SERVER_CORE, Load, Request, median, pinned, ratio
from benchmarks.peers import bare_server, cachey, nginx, print_table, scratch, varnish
from harness.agent import Agent
from harness.certificates import Authority
from harness.group import Group
from harness.origin import seaweedfs
from harness.s3 import KIB, MIB, Endpoint, content

SIZES = {"4 KiB": 4 * KIB, "64 KiB": 64 * KIB, "1 MiB": MIB}
OBJECTS, ROUNDS = 32, int(os.environ.get("ROUNDS", 5))
# All of the large objects fit in the default page cache.
LARGE_OBJECTS, LARGE_BYTES, RANGES = 4, 32 * MIB, 512
MEMORY, DISK, PEER, BARE = "Agent, memory", "Agent, disk", "Agent, peer", "Bare hyper"
PREFIX = pinned(SERVER_CORE)


@dataclass
class Read:
    path: str
    start: int
    data: bytes
    is_whole: bool

    def request(self, name: str, server: Endpoint) -> Request:
        in_range = {"Range": f"bytes={self.start}-{self.start + len(self.data) - 1}"}
        if name == "cachey":
            return f"/fetch{self.path}", in_range
        # A node that may not fill keeps no copy, so it goes on asking the owner.
        uncopied = {"x-datacache-populate": "never"} if name == PEER else {}
        return self.path, server.sign("GET", self.path, uncopied | ({} if self.is_whole else in_range))


def whole_objects(origin: Endpoint) -> Iterator[list[Read]]:
    for size in SIZES.values():
        paths = [f"/lake/{size}/{number}" for number in range(OBJECTS)]
        yield [Read(path, 0, origin.put(path, content(path, size)), True) for path in paths]


def random_ranges(origin: Endpoint) -> Iterator[list[Read]]:
    paths = [f"/lake/large/{number}" for number in range(LARGE_OBJECTS)]
    objects, dice = {path: origin.put(path, content(path, LARGE_BYTES)) for path in paths}, random.Random(0)
    for size in SIZES.values():
        places = [(path, start) for path in paths for start in range(0, LARGE_BYTES, size)]
        chosen = dice.sample(places, min(RANGES, len(places)))
        yield [Read(path, start, objects[path][start : start + size], False) for path, start in chosen]


class Contest:
    """The servers of one kind of work."""

    def __init__(self, stack: ExitStack, work: str) -> None:
        self.stack, self.directory = stack, stack.enter_context(scratch())
        self.origin = stack.enter_context(seaweedfs(self.directory / "origin", public_bucket="lake"))
        self.agents: list[Agent] = []
        self.authority = Authority(self.directory / "authority")
        self.tls = self.authority.issue("IP:127.0.0.1") if work == "tls" else None
        proxy = stack.enter_context(nginx(self.origin, PREFIX, tls=self.tls))
        self.servers = {"nginx": replace(proxy, authority=self.authority.certificate if self.tls else None)}
        if work in ("objects", "ranges"):
            self.servers["Varnish"] = stack.enter_context(varnish(self.origin, PREFIX))
        if work == "objects":
            self.servers[BARE] = stack.enter_context(bare_server(PREFIX))
        if (program := os.environ.get("CACHEY")) and "Varnish" in self.servers:
            self.servers["cachey"] = stack.enter_context(cachey(program, self.origin, PREFIX))
        self.servers[MEMORY] = self.agent().start().s3
        if work == "peer":
            # The reader is no member, so every stripe is the other's. Both run on the server's core.
            group = Group(self.agent, 2)
            group.tell(group.agents[:1])
            self.owner, self.servers[PEER] = group.agents[0].s3, group.agents[1].s3
        else:
            self.servers[DISK] = self.agent().start(pageCache={"enabled": False}).s3
        if program := os.environ.get("BASELINE"):
            for tier in ("memory", "disk"):
                agent = self.agent()
                agent.program = Path(program)
                self.servers[f"BASELINE, {tier}"] = agent.start(pageCache={"enabled": tier == "memory"}).s3

    def agent(self) -> Agent:
        agent = self.stack.enter_context(Agent(self.directory / f"agent-{len(self.agents)}", self.origin))
        agent.prefix = PREFIX
        if self.tls:
            agent.use_tls(self.tls, self.authority.certificate)
        self.agents.append(agent)
        return agent

    def warm(self, name: str, reads: list[Read]) -> Load:
        server = self.servers[name]
        requests = [read.request(name, server) for read in reads]
        # Nothing is then left for a prefetch to fetch while the rounds run.
        for path in {read.path for read in reads if not read.is_whole}:
            assert (self.owner if name == PEER else server).get(path).status == 200
        for read, request in zip(reads, requests, strict=True):
            body = server.send("GET", *request).body
            assert body == read.data or name == BARE and len(body) == len(read.data), name
        return Load(server.url, requests, self.directory)

    def fetched_bytes(self) -> float:
        for agent in self.agents:
            agent.settle()
        return sum(agent.metric("origin_bytes_total") for agent in self.agents)


def main(work: str) -> None:
    rates, times = [], []
    with ExitStack() as stack:
        contest = Contest(stack, work)
        names = list(contest.servers)
        ours = [name for name in names if "," in name]
        caches = [name for name in ("nginx", "Varnish") if name in names]
        sets = whole_objects if work == "objects" else random_ranges
        for (label, size), reads in zip(SIZES.items(), sets(contest.origin), strict=True):
            loads = {name: contest.warm(name, reads) for name in names}
            fetched = contest.fetched_bytes()
            measures = [{name: load.repeat() for name, load in loads.items()} for _ in range(ROUNDS)]
            assert fetched == contest.fetched_bytes(), "some reads were not hits"
            speed = [{name: it.per_second for name, it in each.items()} for each in measures]
            cost = [{name: it.server_seconds_each * 2**30 / size for name, it in each.items()} for each in measures]
            leads = (ratio(speed, name, *(caches if "memory" in name else ["nginx"])) for name in ours)
            rates.append([label, *(f"{median(speed, name):,.0f}" for name in names), *leads])
            costs = (ratio(cost, name, "nginx") for name in ours)
            times.append([label, *(f"{median(cost, name):.2f}" for name in names), *costs])
    rivals = [f"{name} / {'better cache' if 'memory' in name else 'nginx'}" for name in ours]
    print_table(["Hits a second", *names, *rivals], rates)
    print_table(["Processor seconds a GiB", *names, *(f"{name} / nginx" for name in ours)], times)


if __name__ == "__main__":
    main(sys.argv[1])
