"""A warm-up against `rclone copy` with 32 transfers, to the same disk, with the origin 30 ms away."""

import os
import shutil
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from benchmarks.peers import print_table, scratch, slow_link
from harness.agent import Agent
from harness.group import WarmUp
from harness.origin import seaweedfs
from harness.process import run
from harness.s3 import KIB, MIB, content

SETS = {"32 of 64 MiB": (32, 64 * MIB), "256 of 4 MiB": (256, 4 * MIB), "3,000 of 64 KiB": (3000, 64 * KIB)}
ROUNDS = 3


def main() -> None:
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        near = stack.enter_context(seaweedfs(directory / "origin"))
        origin = stack.enter_context(slow_link(near, directory))
        agent = stack.enter_context(Agent(directory / "agent", origin))
        agent.start(blockCache={"disks": [{"path": str(agent.disk), "size": "4Gi"}]})
        remote = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": origin.url, "ENV_AUTH": "true"}
        env = {f"RCLONE_CONFIG_ORIGIN_{name}": value for name, value in remote.items()} | origin.keys
        env["RCLONE_CONFIG"] = str(directory / "rclone.conf")

        def seconds(size: int, count: int, by_agent: bool) -> float:
            agent.api("file_cache", op="clear")
            shutil.rmtree(directory / "copy", ignore_errors=True)
            os.sync()
            since = time.monotonic()
            if by_agent:
                warm_up = WarmUp(agent, {"location": f"s3://lake/{size}/"})
                while warm_up.progress()["phase"] == "Running":
                    time.sleep(0.02)
                assert warm_up.succeed()["warmedBytes"] == size * count
            else:
                run("rclone", "copy", "--transfers=32", f"origin:lake/{size}", directory / "copy", env=env)
            return time.monotonic() - since

        def upload(name: tuple[int, int]) -> None:
            near.put(f"/lake/{name[0]}/{name[1]}", content(str(name), name[0]))

        rows = []
        for label, (count, size) in SETS.items():
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(upload, ((size, number) for number in range(count))))
            rounds = [[seconds(size, count, by_agent) for by_agent in (False, True)] for _ in range(ROUNDS)]
            rclone, ours = (size * count / MIB / statistics.median(times) for times in zip(*rounds, strict=True))
            rows.append([label, f"{rclone:.0f}", f"{ours:.0f}", f"{ours / rclone:.2f}x"])
    print_table(["Objects", "rclone, MiB/s", "Warm-up, MiB/s", "Ratio"], rows)


if __name__ == "__main__":
    main()
