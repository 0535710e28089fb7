"""What is HDFS's own: files that change in place, real directories, failovers and Kerberos."""

import http.client
import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import process
from harness.process import binary, eventually, run
from harness.s3 import MIB, content
from harness.stores.hdfs import ROOT, USER
from harness.stores.hdfs import hdfs as hdfs_cluster

pytestmark = pytest.mark.stores
# A small cache keeps the agent from reading far ahead, so most of a file is still to be fetched.
SHORT_READ_AHEAD = {"blockCache": {"enabled": False}, "pageCache": {"size": "16Mi"}}


@pytest.fixture
def store(hdfs):
    return hdfs


@pytest.mark.parametrize("change", ["append", "replace", "rename", "truncate and append"])
def test_a_file_that_changes_during_a_read_never_gives_other_bytes(new_agent, origin, hdfs, prefix, change):
    s3 = new_agent(origin, **SHORT_READ_AHEAD).add_origin("far", hdfs).start().s3
    key, size = f"{prefix}/file", 48 * MIB
    old, new = hdfs.put(key, content(prefix, size)), content(prefix, size, 1)
    with s3.stream(f"/far/{key}") as reply:
        received = reply.read(MIB)
        if change == "rename":
            hdfs.web("PUT", key, "RENAME", destination=f"{ROOT}/{key}-moved")
        if change in ("replace", "rename"):
            hdfs.put(key, new)
        else:
            kept = size if change == "append" else size - 1000
            hdfs.web("POST", key, "TRUNCATE", newlength=str(kept))
            eventually(lambda: [hdfs.web("POST", key, "APPEND", new[:1000])])
            new = old[:kept] + new[:1000]
        try:
            received += reply.read()
        except http.client.IncompleteRead as cut:
            received += cut.partial
    assert received == old[: len(received)]
    assert (len(received) == size) == (change == "rename")
    assert s3.get(f"/far/{key}").body == new


def test_a_replacement_with_the_same_time_and_length_is_another_version(new_agent, origin, hdfs, prefix):
    s3 = new_agent(origin, consistency={"maxStaleness": "0s"}).add_origin("far", hdfs).start().s3
    for data in (b"first", b"other"):
        hdfs.put(f"{prefix}/file", data)
        hdfs.web("PUT", f"{prefix}/file", "SETTIMES", modificationtime="1700000000000")
        assert s3.get(f"/far/{prefix}/file").body == data


def test_a_file_that_is_being_written_shows_its_whole_blocks_and_then_all(new_agent, origin, hdfs, prefix):
    s3 = new_agent(origin, consistency={"maxStaleness": "0s"}).add_origin("far", hdfs).start().s3
    data, query = (
        content(prefix, 6 * MIB),
        f"op=CREATE&user.name={USER}&namenoderpcaddress=localhost:{hdfs.rpc_ports[0]}",
    )
    with socket.create_connection(("127.0.0.1", hdfs.data_web_port)) as writer:
        head = f"PUT /webhdfs/v1{ROOT}/{prefix}/file?{query} HTTP/1.1\r\nContent-Length: {len(data)}\r\n\r\n"
        writer.sendall(head.encode() + data[: 5 * MIB])
        eventually(lambda: [entry["length"] for entry in hdfs.entries(prefix)] == [4 * MIB])
        eventually(lambda: s3.get(f"/far/{prefix}/file").status == 200)
        assert s3.get(f"/far/{prefix}/file").body == data[: 4 * MIB]
        writer.sendall(data[5 * MIB :])
        eventually(lambda: [entry["length"] for entry in hdfs.entries(prefix)] == [len(data)])
    eventually(lambda: s3.get(f"/far/{prefix}/file").status == 200)
    assert s3.get(f"/far/{prefix}/file").body == data


def test_only_the_agents_own_directories_go_when_they_are_empty(agent, hdfs, prefix):
    hdfs.put(f"{prefix}/theirs/file", b"")
    agent.s3.put(f"/far/{prefix}/theirs/ours/deep/file", b"data")
    assert hdfs.entries(f"{prefix}/theirs/ours/deep")[0]["owner"] == USER
    for key in ("theirs/", "theirs/file", "theirs/ours", "theirs/ours/deep/file"):
        assert agent.s3.request("DELETE", f"/far/{prefix}/{key}").status == 204
    assert hdfs.keys(f"{prefix}/") == [f"{prefix}/theirs/"]


def test_puts_and_deletes_in_one_new_directory_never_fail_each_other(agent, hdfs, prefix):
    def churn(number):
        path = f"/far/{prefix}/a/b/{number}"
        return agent.s3.request("PUT", path, b"data").status, agent.s3.request("DELETE", path).status

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(churn, range(60))) == {(200, 204)}


def test_names_and_rights_that_hdfs_lacks_are_refused(new_agent, origin, hdfs, prefix):
    agent = new_agent(origin).add_origin("far", hdfs).add_origin("guest", hdfs, user="guest")
    s3 = agent.add_origin("none", hdfs, path="/none").start().s3
    hdfs.put(f"{prefix}/directory/file", b"data")
    for name in ("a%3Ab", "a//b", ".snapshot/a", "n" * 256, "directory", "directory/file/below"):
        assert s3.request("PUT", f"/far/{prefix}/{name}", b"data").error == (501, "NotImplemented"), name
        assert s3.get(f"/far/{prefix}/{name}").error == (404, "NoSuchKey"), name
    assert s3.request("PUT", f"/guest/{prefix}/file", b"data").error == (403, "AccessDenied")
    hdfs.web("PUT", f"{prefix}/directory/file", "SETPERMISSION", permission="600")
    assert s3.get(f"/guest/{prefix}/directory/file").error == (403, "AccessDenied")
    assert s3.get("/none?list-type=2").error == s3.request("PUT", "/none/file").error == (404, "NoSuchBucket")
    assert "no directory /none" in agent.report()["origins"][2]["error"]
    assert hdfs.keys(f"{prefix}/") == [f"{prefix}/directory/file"]


def test_a_listing_shows_empty_directories_and_clears_what_a_dead_agent_left(agent, hdfs, prefix):
    for number in range(30):
        hdfs.web("PUT", f"{prefix}/{number // 10:02}/{number}", "MKDIRS", **{"user.name": USER})
    for name, time in (("old", "1700000000000"), ("new", "-1")):
        hdfs.put(f"{prefix}/.datacache-upload-{name}", b"")
        hdfs.web("PUT", f"{prefix}/.datacache-upload-{name}", "SETTIMES", modificationtime=time)
    page = agent.s3.boto.list_objects_v2(Bucket="far", Prefix=f"{prefix}/", MaxKeys=3)
    assert [each["Key"] for each in page["Contents"]] == [f"{prefix}/00/{number}/" for number in range(3)]
    names = [entry["pathSuffix"] for entry in hdfs.entries(prefix)]
    assert [name for name in names if name.startswith(".")] == [".datacache-upload-new"]


def in_the_image(scratch):
    """The prefix that runs a command with only the image's files, and with `scratch`."""
    root = scratch / "image"
    run(process.ROOT / "charts/image-root", binary("datacache-agent").parent, root)
    run("cp", "/etc/hosts", root / "etc")
    mounts = "".join(f"mkdir -p {root}{path} && mount --bind {path} {root}{path} && " for path in ("/proc", scratch))
    return ("unshare", "--mount", "sh", "-c", f'{mounts} exec chroot {root} "$@"', "sh")


@pytest.mark.wide(suite="hdfs")
@pytest.mark.timeout(600)
def test_the_images_agent_logs_in_to_a_secure_pair_and_serves_through_a_failover(new_agent, origin, scratch):
    with hdfs_cluster(scratch / "hdfs", is_secure_pair=True) as cluster:
        agent = new_agent(origin, **SHORT_READ_AHEAD).add_origin("far", cluster)
        agent.prefix, agent.program = in_the_image(scratch), "/usr/local/bin/datacache-agent"
        agent.secrets["stranger"] = {**cluster.secrets["hdfs-keytab"], "principal": "stranger"}
        agent.add_origin("stranger", cluster, kerberosSecret="stranger").add_origin(
            "plain", cluster, kerberosSecret=None
        )
        s3, data = agent.start().s3, content("file", 48 * MIB)
        eventually(lambda: s3.request("PUT", "/far/ready", b"yes").status == 200, 60)
        s3.put("/far/file", data)
        assert cluster.shell("-stat", "%u %b", f"{ROOT}/file").split() == [USER, str(len(data))]
        errors = json.dumps(agent.report()["origins"])
        assert errors.count('"error"') == 2 and "Kerberos: " in errors and "set kerberosSecret" in errors

        with s3.stream("/far/file") as reply, ThreadPoolExecutor() as pool:
            received = reply.read(MIB)
            cluster.name_nodes[0].stop(signal.SIGKILL)
            rest, write = pool.submit(reply.read), pool.submit(s3.put, "/far/during", b"a failover")
            cluster.activate(1)
            assert received + rest.result() == data
            assert s3.get("/far/during").body == write.result()
        assert s3.get("/far/ready").body == b"yes"
