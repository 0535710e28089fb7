"""The latency of hits on a throttled disk, with the I/O adaptor and without. It needs root."""

import os
import random
import statistics
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.peers import print_table, scratch, slow_link
from harness.agent import Agent
from harness.origin import seaweedfs
from harness.process import run
from harness.s3 import KIB, MIB, content

OBJECTS, OBJECT_BYTES, READ_BYTES = 16, 16 * MIB, 64 * KIB
CLIENTS, SECONDS, THROTTLED_IOPS = 16, 15, 100


@contextmanager
def loop_disk(directory: Path) -> Iterator[Path]:
    image, mounted = directory / "disk.img", directory / "disk"
    mounted.mkdir()
    run("mkfs.ext4", "-q", image, "1G")
    run("mount", "-o", "loop", image, mounted)
    try:
        yield mounted
    finally:
        run("umount", mounted)


class Throttle:
    """A cgroup below this process's own, which limits its members' reads of one device."""

    def __init__(self, disk: Path) -> None:
        own = {
            kind: path for _, kind, path in (line.split(":") for line in Path("/proc/self/cgroup").read_text().split())
        }
        self.is_v1 = "blkio" in own
        parent = Path("/sys/fs/cgroup/blkio" + own["blkio"] if self.is_v1 else "/sys/fs/cgroup" + own[""])
        self.group, device = parent / f"datacache-bench-{os.getpid()}", disk.stat().st_dev
        self.device = f"{os.major(device)}:{os.minor(device)}"
        self.group.mkdir()

    @property
    def prefix(self) -> tuple[str, ...]:
        return ("sh", "-c", 'echo $$ >"$0" && exec "$@"', str(self.group / "cgroup.procs"))

    def limit(self, iops: int) -> None:
        """0 is no limit."""
        if self.is_v1:
            (self.group / "blkio.throttle.read_iops_device").write_text(f"{self.device} {iops}")
        else:
            (self.group / "io.max").write_text(f"{self.device} riops={iops or 'max'}")


def measure(agent: Agent, objects: dict[str, bytes]) -> list[str]:
    done, segment = threading.Event(), max(agent.files(), key=os.path.getsize)

    def read(seed: int) -> list[tuple[float, bool]]:
        dice, samples = random.Random(seed), []
        while not done.wait(0.02):
            path, start = dice.choice(list(objects)), dice.randrange(OBJECT_BYTES // READ_BYTES) * READ_BYTES
            since = time.perf_counter()
            answer = agent.s3.get(path, range=f"bytes={start}-{start + READ_BYTES - 1}")
            samples.append((time.perf_counter() - since, answer.source == "origin"))
            assert answer.body == objects[path][start : start + READ_BYTES]
        return samples

    with ThreadPoolExecutor(CLIENTS) as pool, segment.open("rb") as file:
        readers = [pool.submit(read, seed) for seed in range(CLIENTS)]
        for _ in range(SECONDS * 10):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            time.sleep(0.1)
        done.set()
        samples = [sample for reader in readers for sample in reader.result()]
    cuts = statistics.quantiles((seconds for seconds, _ in samples), n=100)
    diverted = sum(is_diverted for _, is_diverted in samples) / len(samples)
    return [f"{len(samples) / SECONDS:.0f}", *(f"{cuts[at] * 1000:.0f} ms" for at in (49, 98)), f"{diverted:.0%}"]


def main() -> None:
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        origin = stack.enter_context(seaweedfs(directory / "origin"))
        objects = {
            path: origin.put(path, content(path, OBJECT_BYTES)) for path in map("/lake/{}".format, range(OBJECTS))
        }
        far, disk = stack.enter_context(slow_link(origin, directory)), stack.enter_context(loop_disk(directory))
        throttle = Throttle(disk)
        stack.callback(throttle.group.rmdir)
        agent = stack.enter_context(Agent(disk, far, pageCache={"enabled": False}))
        agent.prefix = throttle.prefix
        agent.start(blockCache={"fill": "Sync"})
        assert all(agent.s3.get(path).body == data for path, data in objects.items())
        os.sync()
        rows = []
        for label, iops, adapts in [
            ("Throttled, adaptor off", THROTTLED_IOPS, False),
            ("Throttled, adaptor on", THROTTLED_IOPS, True),
            ("Recovered, adaptor on", 0, True),
        ]:
            if agent.spec["blockCache"].get("ioAdaptor", True) != adapts:
                agent.reload(blockCache={"ioAdaptor": adapts})
            throttle.limit(iops)
            rows.append([label, *measure(agent, objects)])
    print_table(["Disk", "Reads a second", "Median", "p99", "From the origin"], rows)


if __name__ == "__main__":
    main()
