"""What happens to a running cache over the years: upgrades, outages, and its end."""

import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml

from harness.cluster import CHART, ON_ONE_NODE, OPERATOR, PATIENT_PODS, helm_install, kubectl, stopped, warm_up_job
from harness.process import eventually, run
from harness.s3 import MIB

pytestmark = pytest.mark.cluster
SPEC_SCHEMA = ("spec", "versions", 0, "schema", "openAPIV3Schema", "properties", "spec", "properties")


def chart_with(scratch, edit):
    """A copy of the chart, whose DataCache has other fields."""
    chart = Path(shutil.copytree(CHART, scratch / "chart"))
    path = chart / "templates/crd-datacaches.yaml"
    fields = crd = yaml.safe_load("\n".join(path.read_text().splitlines()[1:-1]))
    for step in SPEC_SCHEMA:
        fields = fields[step]
    edit(fields)
    path.write_text(yaml.safe_dump(crd))
    return str(chart)


def leader():
    return OPERATOR.get("lease", "datacache-operator")["spec"].get("holderIdentity")


def test_no_read_fails_through_a_change_a_roll_an_upgrade_and_outages_of_the_control_plane(
    lake, cache, stored, scratch
):
    objects = [stored(5 * MIB, f"{number}") for number in range(4)]
    helm_install(chart=chart_with(scratch, lambda fields: fields.pop("hotspots")))
    lake.apply(cache(**PATIENT_PODS))
    lake.await_ready("analytics")
    engines, done, reads = lake.client("analytics-engines"), threading.Event(), []
    lake.await_own_node(engines)
    assert all(engines.get(path).body == data for path, data in objects)

    def read(path, data):
        while not done.wait(0.05):
            at = len(reads) * 300_007 % (len(data) - 1000)
            asked = {"Bucket": "lake", "Key": path[6:], "Range": f"bytes={at}-{at + 999}"}
            assert engines.boto.get_object(**asked)["Body"].read() == data[at : at + 1000]
            reads.append(at)

    def pods():
        return {pod["metadata"]["uid"] for pod in lake.pods()}

    def resize(mebibytes):
        lake.patch("analytics", pageCache={"size": f"{mebibytes}Mi"})
        lake.await_ready("analytics")
        assert lake.metric("page_cache_capacity_bytes") == [mebibytes * MIB] * 3

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read, *each) for each in objects]
        try:
            before = pods()
            resize(100)
            assert pods() == before
            lake.kubectl("rollout", "restart", "daemonset/analytics")
            eventually(lambda: not before & pods(), 120)
            lake.await_ready("analytics")

            before = pods()
            helm_install("--set", "image.tag=next")
            eventually(lambda: not before & pods(), 120)
            lake.patch("analytics", hotspots={"interval": "2s"})
            assert lake.await_ready("analytics") and "interval: 2s" in lake.secret("analytics.config")["datacache.yaml"]

            first = leader()
            (pod,) = (pod for pod in OPERATOR.pods_of_operator() if first.startswith(pod["metadata"]["name"]))
            container = pod["status"]["containerStatuses"][0]["containerID"].split("//")[1]
            run("on-node", pod["spec"]["nodeName"][-1], "ctr", "-n", "k8s.io", "tasks", "kill", "-s", "KILL", container)
            resize(110)
            assert leader() != first

            with stopped("api-server", signal.SIGKILL):
                count = len(reads)
                time.sleep(12)
                assert len(reads) > count
            resize(120)
        finally:
            done.set()
        [reader.result() for reader in readers]
    fetched = lake.metric("origin_bytes_total")
    assert (
        all(engines.get(path).body == data for path, data in objects) and lake.metric("origin_bytes_total") == fetched
    )
    events = lake.get("events", "--field-selector=involvedObject.kind=DataCache")["items"]
    assert {"RollingOut", "AgentsReady"} <= {event["reason"] for event in events}


def test_an_operator_that_is_older_than_the_crd_waits_and_changes_nothing(lake, cache, stored, scratch):
    path, data = stored(10)
    lake.apply(cache(agent=ON_ONE_NODE))
    lake.await_ready("analytics")
    try:
        helm_install(chart=chart_with(scratch, lambda fields: fields.update(future={"type": "integer"})))
        # For a moment, the API server and its open watches still have the old schema.
        eventually(
            lambda: (
                lake.patch("analytics", future=time.time_ns())
                or "OperatorOutdated" in lake.kubectl("get", "datacache", "analytics")
            )
        )
        assert "future" in lake.await_condition("analytics", "Reconciling", "OperatorOutdated")
        assert eventually(lambda: lake.client("analytics-engines").get(path)).body == data
        lake.patch("analytics", future=None)
        lake.await_ready("analytics")
    finally:
        helm_install()


def test_files_go_from_the_nodes_that_remain_and_nothing_waits_for_one_that_is_gone(lake, cache, stored):
    def directories(node, below=""):
        found = run(
            "on-node", f"{node}", "find", f"/var/lib/datacache/{below}", "-maxdepth", "1", "-name", f"{lake.name}_*"
        )
        return {line.rsplit("_", 1)[1] for line in found.split()}

    def records():
        return OPERATOR.kubectl(
            "get", "configmaps,pods", "-o", "name", "-l", f"datacache.dev/files-of-namespace={lake.name}"
        )

    path, data = stored(9 * MIB)
    kubectl("label", "nodes", "--all", f"{lake.name}=in")
    lake.apply(cache("a", agent={"nodeSelector": {lake.name: "in"}}), cache("b"), cache("c", agent=ON_ONE_NODE))
    lake.apply(*(warm_up_job(name, {"location": f"s3:/{path}"}, cache=name, follow=True) for name in "ab"))
    for name in "abc":
        lake.await_ready(name)
    assert lake.clients_by_node("a")[0].get(path).body == data and directories(1) == {"a", "b", "c"}

    kubectl("label", "node", "node-1", f"{lake.name}-")
    lake.patch("c", blockCache={"disks": [{"path": "/var/lib/datacache/moved"}]})
    eventually(lambda: directories(1) == {"b"}, 60)
    assert (directories(1, "moved"), directories(2), directories(3)) == ({"c"}, {"a", "b"}, {"a", "b"})

    with stopped("node-3", signal.SIGKILL):
        lake.kubectl("delete", "warmupjob/a", "datacache/a", "--timeout=10s")
        eventually(lambda: directories(2) == {"b"}, 60)
    eventually(lambda: directories(3) == {"b"}, 90)

    with stopped("node-3", signal.SIGKILL):
        kubectl("delete", "node", "node-3")
        # As the control plane does after about a minute.
        kubectl("delete", "pods", "-A", "--field-selector=spec.nodeName=node-3", "--force")
        kubectl("delete", "namespace", lake.name, "--timeout=90s")
        eventually(lambda: records() == "", 60)
        assert directories(1) == directories(1, "moved") == directories(2) == set()


def test_a_tainted_node_and_a_pod_that_waits_for_room_keep_their_places_and_their_files(lake, cache):
    def members():
        return lake.secret("analytics.config")["peers"].split()[::2]

    def check():
        time.sleep(3)
        assert members() == before
        assert OPERATOR.get("pods", f"--selector=datacache.dev/files-of-namespace={lake.name}")["items"] == []
        assert all(run("on-node", node, "ls", f"/var/lib/datacache/{lake.name}_analytics") for node in "123")

    lake.apply(cache())
    lake.await_ready("analytics")
    before = members()
    kubectl("taint", "node", "node-3", "upkeep=yes:NoSchedule")
    try:
        lake.kubectl("annotate", "daemonset", "analytics", "count=again")
        eventually(lambda: lake.await_ready("analytics")["agents"] == {"desired": 2, "ready": 2})
        check()
    finally:
        kubectl("taint", "node", "node-3", "upkeep-")
    # Not while the taint is on: a roll may begin with that node, which then gets no new pod and rightly leaves.
    lake.kubectl("annotate", "daemonset", "analytics", "count-")
    eventually(lambda: lake.await_ready("analytics")["agents"] == {"desired": 3, "ready": 3})
    lake.patch("analytics", agent={"resources": {"requests": {"cpu": 1000}}})
    eventually(lambda: "Insufficient cpu" in lake.await_condition("analytics", "Reconciling", "RollingOut"), 60)
    check()
