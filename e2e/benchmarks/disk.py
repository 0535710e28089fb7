"""Disk hits that the kernel does not have in memory, against fio on the same files."""

import json
import os
import random
from functools import partial

from benchmarks.load import CONNECTIONS, SERVER_CORE, Load, in_turns, median, pinned, ratio
from benchmarks.peers import bare_server, print_table, scratch, slow_link
from harness.agent import Agent
from harness.process import run
from harness.s3 import KIB, MIB

OBJECT_BYTES, OBJECTS, ROUNDS = 64 * MIB, 32, 5
READS = {"4 KiB": (4 * KIB, 20_000), "64 KiB": (64 * KIB, 10_000), "1 MiB": (MIB, 2048)}


def main() -> None:
    with (
        scratch() as directory,
        bare_server() as near,
        slow_link(near, directory) as origin,
        Agent(directory, origin) as agent,
    ):
        agent.prefix = pinned(SERVER_CORE)
        agent.start(pageCache={"enabled": False}, blockCache={"disks": [{"path": str(agent.disk), "size": "4Gi"}]})
        paths = [f"/lake/{OBJECT_BYTES}/{number}" for number in range(OBJECTS)]
        for path in paths:
            agent.s3.read(path, near.get(path).body)
        agent.settle()
        (segment,) = (file for file in agent.files() if file.name.startswith("segment"))

        def by_agent(size: int, count: int) -> float:
            signed = {path: agent.s3.sign("GET", path, {}) for path in paths}
            # Each from a part of its own, so that none finds what an earlier one left in memory.
            step = max(size, 64 * KIB)
            places = random.sample([(path, at) for path in paths for at in range(0, OBJECT_BYTES, step)], count)
            requests = [(path, {**signed[path], "Range": f"bytes={at}-{at + size - 1}"}) for path, at in places]
            with segment.open() as file:
                os.fsync(file)
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            before = agent.metric('served_bytes_total{source="disk"}')
            seconds = Load(agent.s3.url, requests, directory).seconds_for_all()
            share = (agent.metric('served_bytes_total{source="disk"}') - before) / (size * count)
            # What the I/O adaptor sent to the origin does not count.
            return size * count * min(share, 1) / seconds

        def by_fio(size: int, count: int, *options: str) -> float:
            job = ["--name=read", "--readonly", "--rw=randread", "--randrepeat=0", f"--bs={size}", *options]
            report = run(
                *agent.prefix, "fio", *job, f"--filename={segment}", "--group_reporting", "--output-format=json"
            )
            return float(json.loads(report)["jobs"][0]["read"]["bw_bytes"])

        rows = []
        for label, (size, count) in READS.items():
            direct = ["--direct=1", "--ioengine=libaio", f"--iodepth={CONNECTIONS}", f"--number_ios={count}"]
            buffered = ["--thread", f"--numjobs={CONNECTIONS}", f"--number_ios={count // CONNECTIONS}"]
            runs = {
                "fio, direct": partial(by_fio, size, count, *direct),
                "fio, buffered": partial(by_fio, size, count, *buffered),
                "Agent": partial(by_agent, size, count),
            }
            rounds = in_turns(ROUNDS, runs)
            speeds = (f"{median(rounds, name) / 1e6:,.0f}" for name in runs)
            rows.append([label, *speeds, *(ratio(rounds, "Agent", peer) for peer in list(runs)[:2])])
    print_table(["MB/s", *runs, "Agent / direct", "Agent / buffered"], rows)


if __name__ == "__main__":
    main()
