"""Capacity on real small file systems that another process fills and empties, and memory near its limit."""

import pytest

from harness.process import eventually, run
from harness.s3 import MIB

QUICK = {"interval": "1s", "expandAfter": "1s"}


class FileSystem:
    """100 MiB of ext4, so that a MiB is about a percent."""

    def __init__(self, mounts, path, kind="ext4", options="loop", reserved_percent=0):
        self.mounts, self.path, image = mounts, path, path.with_suffix(".img")
        path.mkdir()
        if kind == "ext4":
            run("mkfs.ext4", "-q", f"-m{reserved_percent}", "-b4096", "-N64", "-Jsize=4", image, "105M")
        run(*mounts, "mount", "-t", kind, "-o", options, image, path)

    def shell(self, script):
        return run(*self.mounts, "sh", "-c", f"cd {self.path} && {script}")

    def percent_used(self):
        total, available = map(int, self.shell("df --output=size,avail . | tail -1").split())
        return 100 - 100 * available / total

    def let_others_use(self, mebibytes):
        self.shell(
            f"truncate -s {mebibytes}M foreign && fallocate -l {mebibytes}M foreign" if mebibytes else "rm foreign"
        )


@pytest.fixture
def start(new_agent, origin, mounts):
    def make(*paths, **auto_scale):
        disks = [{"path": str(path)} for path in paths]
        agent = new_agent(origin, pageCache={"enabled": False})
        agent.prefix = mounts
        return agent.start(blockCache={"disks": disks, "fill": "Sync", "autoScale": {**QUICK, **auto_scale}})

    return make


@pytest.fixture
def read_a_lot(stored):
    objects = [stored(4 * MIB, str(number)) for number in range(25)]

    def read(agent):
        assert all(agent.s3.get(path).body == data for path, data in objects)

    return read


def capacity(agent):
    return agent.report()["usage"]["capacityBytes"] / MIB


def reasons(agent):
    return [change["reason"] for change in agent.report()["capacityChanges"]]


@pytest.mark.root
def test_the_cache_shrinks_to_zero_as_others_fill_the_disk_and_comes_back(mounts, scratch, start, read_a_lot):
    disk = FileSystem(mounts, scratch / "disk")
    agent = start(disk.path, minSize="10Mi")
    read_a_lot(agent)
    whole = capacity(agent)
    assert 75 < whole < 81 and 65 < disk.percent_used() < 73
    agent.stop()
    assert capacity(agent.start()) == pytest.approx(whole, abs=0.5), "its own files are not foreign use"

    disk.let_others_use(15)
    read_a_lot(agent)
    assert capacity(agent) == pytest.approx(whole, abs=0.5), "nothing changes between the levels"
    disk.let_others_use(25)
    eventually(lambda: capacity(agent) == pytest.approx(whole - 25, abs=1) and disk.percent_used() < 80)
    disk.let_others_use(45)
    eventually(lambda: capacity(agent) == pytest.approx(whole - 45, abs=1) and disk.percent_used() < 80)
    disk.let_others_use(65)
    eventually(lambda: capacity(agent) == pytest.approx(whole - 65, abs=1) and disk.percent_used() < 80)
    disk.let_others_use(82)
    eventually(lambda: agent.report()["usage"]["usedBytes"] == 0 and disk.percent_used() < 86)
    read_a_lot(agent)
    assert capacity(agent) == 0 and set(reasons(agent)[1:]) == {"HighUsage"}

    disk.let_others_use(0)
    eventually(lambda: capacity(agent) == pytest.approx(whole, abs=1))
    assert agent.metric(f'disk_capacity_changes_total{{disk="{disk.path}",reason="LowUsage"}}') == 1
    agent.reload(blockCache={"autoScale": {"minSize": "90%"}})
    eventually(lambda: capacity(agent) == 0 and reasons(agent)[-1] == "BelowMinSize")
    assert agent.metric("disk_failures_total") == 0


@pytest.mark.root
def test_paths_on_one_device_share_it_and_two_caches_both_fit(mounts, scratch, start, read_a_lot):
    disk = FileSystem(mounts, scratch / "disk")
    first, second = start(disk.path / "a", disk.path / "b"), start(disk.path / "c")
    eventually(lambda: [round(each["capacityBytes"] / MIB / 10) for each in first.report()["disks"]] == [4, 4])
    read_a_lot(first)
    read_a_lot(second)
    eventually(lambda: disk.percent_used() < 90)
    assert all(capacity(agent) > 0 and agent.metric("disk_failures_total") == 0 for agent in (first, second))


@pytest.mark.root
def test_a_file_system_that_grows_or_runs_out_of_inodes_is_noticed(mounts, scratch, start):
    disk = FileSystem(mounts, scratch / "disk", "tmpfs", "size=100m,nr_inodes=100")
    agent = start(disk.path)
    disk.shell("mount -o remount,size=10g .")
    eventually(lambda: capacity(agent) == pytest.approx(8192, abs=1) and reasons(agent)[-1] == "FileSystemResized")
    disk.shell("touch $(seq 85)")
    eventually(lambda: capacity(agent) == 4096 and reasons(agent)[-1] == "Inodes")
    disk.shell("rm $(seq 85)")
    eventually(lambda: capacity(agent) > 8000)


def test_a_disk_can_be_added_resized_and_lost_without_the_others_contents(new_agent, origin, stored, scratch):
    agent, (path, data) = new_agent(origin, pageCache={"enabled": False}), stored(40 * MIB)
    first, second = ({"path": str(scratch / name), "size": "100Mi"} for name in "ab")
    agent.start(blockCache={"disks": [first, second], "fill": "Sync"}).s3.get(path)
    kept = agent.report()["disks"][0]["blocks"]
    agent.reload(
        blockCache={"disks": [first, {"path": str(scratch / "c")}]},
        nodeOverrides=[{"nodeSelector": {"kubernetes.io/hostname": "local"}, "diskSize": "60Mi"}],
    )
    eventually(lambda: capacity(agent) == 120)
    assert agent.s3.get(path).body == data and 5 < kept < 35
    assert agent.metric("origin_bytes_total") == (80 - kept) * MIB


def test_the_page_cache_gives_way_near_the_memory_limit_and_grows_back(new_agent, origin, stored):
    def limit(size):
        return {"resources": {"limits": {"memory": size}}}

    agent = new_agent(origin, pageCache={"size": "180Mi"}, blockCache={"enabled": False}, agent=limit("1Gi")).start()
    for path, data in (stored(8 * MIB, str(number)) for number in range(22)):
        assert agent.s3.get(path).body == data
    assert agent.metric("page_cache_used_bytes") > 160 * MIB
    agent.reload(agent=limit("200Mi"))
    eventually(lambda: agent.rss_bytes() < 155 * MIB and agent.metric("page_cache_capacity_bytes") < 150 * MIB)
    agent.reload(agent=limit("1Gi"))
    eventually(lambda: agent.metric("page_cache_capacity_bytes") > 179 * MIB)


@pytest.mark.root
def test_reserved_space_is_no_part_of_a_file_system(start, mounts, scratch):
    agent = start(FileSystem(mounts, scratch / "disk", reserved_percent=50).path)
    assert 30 * MIB < eventually(lambda: agent.metric("block_cache_capacity_bytes")) < 40 * MIB
