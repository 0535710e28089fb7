"""The real process against killed writes and damaged, full, read-only and missing disks."""

import http.client
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from harness.process import eventually, run
from harness.s3 import KIB, MIB

NO_MEMORY = {"pageCache": {"enabled": False}}


def flip_bytes(file):
    with file.open("r+b") as opened:
        opened.seek(file.stat().st_size // 2)
        opened.write(b"\xa5" * 8)


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("damage", [flip_bytes, lambda file: os.truncate(file, 100), os.remove])
def test_damaged_cache_files_give_the_right_bytes_and_are_counted(new_agent, origin, stored, damage, running):
    agent, (path, data) = new_agent(origin, **NO_MEMORY).start(), stored(5 * MIB)
    agent.s3.get(path)
    agent.settle()
    if not running:
        agent.stop()
    damage(max(agent.files(), key=os.path.getsize))
    if not running:
        agent.start()
    assert agent.s3.get(path).body == data
    eventually(lambda: agent.metric("block_cache_corruptions_total") > 0)

    def is_served_without_the_origin():
        before = agent.metric("origin_bytes_total")
        agent.s3.read(path, data)
        return agent.metric("origin_bytes_total") == before

    eventually(is_served_without_the_origin)


def test_a_hundred_kills_under_load_leave_right_bytes_no_leak_and_a_warm_cache(new_agent, origin, stored):
    agent = new_agent(origin, **NO_MEMORY)
    agent.start(blockCache={"blockSize": "64Ki", "disks": [{"path": str(agent.disk), "size": "24Mi"}]})
    objects = [stored(MIB + 1000 * number, f"object-{number}") for number in range(48)]
    hot_path, hot_data = stored(200 * KIB, "hot")

    def load(seed, killed):
        pick = random.Random(seed)
        with suppress(OSError, http.client.HTTPException):
            while not killed.is_set():
                path, data = pick.choice([pick.choice(objects), (hot_path, hot_data)])
                start = pick.randrange(len(data))
                try:
                    assert agent.s3.get(path, range=f"bytes={start}-").body == data[start:]
                except http.client.IncompleteRead as cut:
                    assert data[start:].startswith(cut.partial)

    for path, _ in [*objects, (hot_path, None)]:
        agent.s3.get(path)
    agent.settle()
    for kill in range(100):
        killed = threading.Event()
        with ThreadPoolExecutor() as pool:
            readers = [pool.submit(load, f"{kill}/{reader}", killed) for reader in range(4)]
            eventually(lambda: agent.metric("block_cache_evictions_total") > 0)
            time.sleep(random.Random(kill).random() / 50)
            eventually(lambda: agent.s3.read(hot_path, hot_data).source == "disk")
            agent.stop(signal.SIGKILL)
            killed.set()
            [reader.result() for reader in readers]
        used = agent.start().report()["usage"]["usedBytes"]
        assert 19 * MIB < used <= 24 * MIB, "the cache is still full"
        assert agent.disk_bytes() <= used + 64 * KIB, "no space is held that the cache does not know of"
        assert agent.metric("block_cache_corruptions_total") == 0
        assert agent.s3.get(hot_path, range="bytes=0-99").body == hot_data[:100]
        assert agent.metric('served_bytes_total{source="disk"}') == 100


def fill_up(disk):
    return f"head -c 1G /dev/zero >{disk}/foreign; true", f"rm {disk}/foreign"


def make_read_only(disk):
    # A file system with open files cannot be remounted, so a read-only one takes its place.
    return f"mount -t tmpfs -o ro none {disk}", f"umount {disk}"


def remove(disk):
    return f"rm -r {disk}/* && touch {disk}/default_test", f"rm {disk}/default_test"


@pytest.mark.root
@pytest.mark.parametrize("fault", [fill_up, make_read_only, remove])
def test_a_failing_disk_is_reported_and_probed_until_it_is_back(new_agent, origin, stored, mounts, fault):
    agent, (path, data) = new_agent(origin, **NO_MEMORY), stored(6 * MIB)
    agent.disk.mkdir()
    run(*mounts, "mount", "-t", "tmpfs", "-o", "size=32m", "none", agent.disk)
    agent.prefix = mounts
    agent.start()
    do, undo = fault(agent.disk)
    run(*mounts, "sh", "-c", do)

    def disk_after_a_read():
        agent.s3.read(path, data)
        return agent.report()["disks"][0]

    eventually(lambda: "error" in disk_after_a_read())
    assert agent.metric("disks_out_of_use") == 1
    run(*mounts, "sh", "-c", undo)
    eventually(lambda: disk_after_a_read()["blocks"] == 6 and agent.s3.read(path, data).source == "disk")
    assert agent.metric("disks_out_of_use") == 0
