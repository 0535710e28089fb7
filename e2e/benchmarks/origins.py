"""Cold reads and hits of HDFS and Azure, beside their own clients, with each origin 30 ms away."""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from urllib.parse import quote

from benchmarks.load import SERVER_CORE, Load, in_turns, median, pinned, ratio
from benchmarks.peers import print_table, scratch, slow_link
from harness.agent import Agent, Json
from harness.origin import seaweedfs
from harness.process import Server, binary, free_port, run
from harness.s3 import KIB, MIB, Endpoint, content
from harness.stores import Store
from harness.stores.azure import ACCOUNT, azurite, container_client
from harness.stores.hdfs import ROOT, Hdfs

ROUNDS, LONG_BYTES = 3, 512 * MIB
# The slow link delays only the DataNode's port on this address, which its host name leads to.
DATA_NODE_FAR = "127.0.0.2"
MAKE_TREE = """
import org.apache.hadoop.fs.*;
class MakeTree {
  public static void main(String[] root) throws Exception {
    var files = FileSystem.get(new org.apache.hadoop.hdfs.HdfsConfiguration());
    for (int n = 0; n < 100_000; n++)
      files.create(new Path(String.format("%s/day=%03d/part-%05d", root[0], n / 1000, n % 1000))).close();
  }
}
"""


def seconds(work: Callable[[], object]) -> float:
    started = time.monotonic()
    work()
    return time.monotonic() - started


def read_cold(origin: Endpoint, store: Store, changes: Json, data: bytes) -> float:
    with scratch() as own, Agent(own, origin).add_origin("far", store, **changes).start() as agent:
        pieces: list[bytes] = []

        def read() -> None:
            with agent.s3.stream("/far/long") as reply:
                pieces.extend(iter(partial(reply.read, MIB), b""))

        taken = seconds(read)
        assert b"".join(pieces) == data
        print(f"peak memory with {store.kind}: {agent.peak_rss_bytes() // MIB} MiB", file=sys.stderr)
        return taken


def far_hdfs(stack: ExitStack, directory: Path) -> tuple[Hdfs, Json]:
    cluster = Hdfs(stack, directory / "hdfs", 1, {"dfs.blocksize": "128m"})
    cluster.is_quick_to_start = False
    cluster.site["dfs.datanode.hostname"] = DATA_NODE_FAR
    cluster.start()
    name_node = free_port()
    links = [
        (f"127.0.0.1:{name_node}", cluster.rpc_ports[0]),
        (f"{DATA_NODE_FAR}:{cluster.data_port}", cluster.data_port),
    ]
    for listen, port in links:
        stack.enter_context(Server([binary("slow-link"), listen, f"127.0.0.1:{port}"], directory / "link.log"))
    return cluster, {"nameNodes": [f"127.0.0.1:{name_node}"], "config": {"dfs.client.use.datanode.hostname": "true"}}


def hadoop_cat(cluster: Hdfs, name_node: str, name: str) -> None:
    options = ("-Ddfs.client.use.datanode.hostname=true", "-cat", f"hdfs://{name_node}{ROOT}/{name}")
    command = cluster.java("org.apache.hadoop.fs.FsShell", *options)
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)


def hits(directory: Path, origin: Endpoint, stores: dict[str, Store]) -> None:
    agent = Agent(directory / "hits", origin)
    agent.prefix, data = pinned(SERVER_CORE), content("hit", 4 * KIB)
    origin.put("/lake/hit", data)
    for bucket, store in stores.items():
        store.put("hit", data)
        agent.add_origin(bucket, store)
    with agent.start():
        runs = {}
        for bucket in ("lake", *stores):
            assert agent.s3.get(f"/{bucket}/hit").body == data
            load = Load(agent.s3.url, [(f"/{bucket}/hit", agent.s3.sign("GET", f"/{bucket}/hit", {}))], directory)
            runs[bucket] = partial(lambda load: load.repeat().per_second, load)
        rounds = in_turns(5, runs)
    rows = [[name, f"{median(rounds, name):,.0f}", ratio(rounds, name, "lake")] for name in runs]
    print_table(["Hits of 4 KiB", "A second", "Over S3's"], rows)


def first_page(origin: Endpoint, cluster: Hdfs, changes: Json) -> None:
    """Lists a tree of 100,000 empty files in 100 directories."""
    (cluster.directory / "MakeTree.java").write_text(MAKE_TREE)
    run(*cluster.java(cluster.directory / "MakeTree.java", f"{ROOT}/tree"))
    with scratch() as own, Agent(own, origin).add_origin("far", cluster, **changes).start() as agent:
        agent.report()
        rows = []
        for name, after in (("The first page", ""), ("A page near the end", "tree/day=087/part-00500")):
            path = f"/far?list-type=2&prefix=tree%2F&start-after={quote(after, safe='')}"
            started, answer = time.monotonic(), agent.s3.get(path)
            rows.append([name, f"{(time.monotonic() - started) * 1000:.0f}"])
            assert answer.body.count(b"<Key>") == 1000
        pages = agent.s3.boto.get_paginator("list_objects_v2").paginate(Bucket="far", Prefix="tree/")
        started = time.monotonic()
        assert sum(page["KeyCount"] for page in pages) == 100_000
        rows.append(["All 100 pages, with boto3", f"{(time.monotonic() - started) * 1000:.0f}"])
    print_table(["Of 100,000 files in HDFS", "Milliseconds"], rows)


def main() -> None:
    data = b"".join(content(f"long{n}", LONG_BYTES // 8) for n in range(8))
    with scratch() as directory, ExitStack() as stack:
        origin = stack.enter_context(seaweedfs(directory / "origin"))
        cluster, hdfs_changes = far_hdfs(stack, directory)
        azure = stack.enter_context(azurite(directory / "azurite"))
        azure_url = stack.enter_context(slow_link(Endpoint(azure.server_url, "", ""), directory)).url
        for store in (cluster, azure):
            store.put("long", data)
        cluster.put("empty", b"")
        cat = partial(hadoop_cat, cluster, hdfs_changes["nameNodes"][0])
        download = container_client(f"{azure_url}/{ACCOUNT}").download_blob
        runs: dict[str, Callable[[], float]] = {
            # The start of the JVM is left out.
            "hdfs dfs -cat": lambda: seconds(partial(cat, "long")) - seconds(partial(cat, "empty")),
            "Agent, HDFS": partial(read_cold, origin, cluster, hdfs_changes, data),
            "Azure's SDK": lambda: seconds(lambda: download("long").readall()),
            "Azure's SDK, 8 connections": lambda: seconds(lambda: download("long", max_concurrency=8).readall()),
            "Agent, Azure": partial(read_cold, origin, azure, {"endpoint": azure_url}, data),
        }
        rounds = in_turns(ROUNDS, runs)
        pairs = [
            ("hdfs dfs -cat", "Agent, HDFS"),
            ("Azure's SDK", "Agent, Azure"),
            ("Azure's SDK, 8 connections", "Agent, Azure"),
        ]
        rows = [
            [own, *(f"{median(rounds, name):.2f}" for name in (own, ours)), ratio(rounds, ours, own)]
            for own, ours in pairs
        ]
        print_table([f"A cold read of {LONG_BYTES // MIB} MiB", "Seconds", "Agent", "Agent / own client"], rows)
        hits(directory, origin, {"hdfs": cluster, "azure": azure})
        first_page(origin, cluster, hdfs_changes)


if __name__ == "__main__":
    main()
