"""The operator, as a platform engineer uses them."""

import json
import re
import subprocess
import time
from dataclasses import replace

import pytest

from harness import tpch
from harness.agent import data_cache, secret
from harness.cluster import HOST, ON_ONE_NODE, PATIENT_PODS, kubectl
from harness.process import ROOT, binary, eventually, run, url_host
from harness.s3 import MIB

pytestmark = pytest.mark.cluster


def test_duckdb_runs_tpch_through_the_cache_the_second_time_without_the_origin(lake, cache, origin, prefix):
    data = tpch.generate(0.1)
    location, expected = tpch.upload(data, origin, "lake", prefix), tpch.run_queries(data)
    lake.apply(cache(**PATIENT_PODS))
    status = lake.await_ready("analytics")
    assert status["agents"] == {"desired": 3, "ready": 3}
    assert status["endpoint"] == f"http://analytics.{lake.name}.svc:9000"
    assert status["endpoint"] in lake.kubectl("get", "datacache")
    engines = lake.client("analytics-engines")
    lake.await_own_node(engines)

    assert tpch.run_queries(location, engines) == expected
    cold = lake.metric("origin_bytes_total")
    assert sum(cold) > 10 * MIB
    assert lake.metric('requests_total{operation="get",status="2xx"}')[1:] == [0, 0], "the Service prefers its own node"
    assert tpch.run_queries(location, engines) == expected
    assert lake.metric("origin_bytes_total") == cold

    def usage():
        return lake.get("datacache", "analytics")["status"]["usage"]

    eventually(lambda: usage()["originBytes"] == sum(cold) and usage()["hitPercent"] > 50)
    assert 0 < usage()["usedBytes"] < usage()["capacityBytes"]
    owner = run("on-node", "1", "stat", "-c", "%u", f"/var/lib/datacache/{lake.name}_analytics/node-1/catalog")
    assert owner.strip() == "65532"


def test_changes_reach_running_agents_and_deleted_objects_come_back(lake, cache, stored):
    path, data = stored(10)
    lake.apply(cache(agent=ON_ONE_NODE))
    lake.await_ready("analytics")
    engines, (pod,) = lake.client("analytics-engines"), lake.pods()
    eventually(lambda: engines.get(path).status == 200)

    lake.patch("analytics", clients=[{"name": "etl", "read": ["s3://lake/"]}])
    lake.await_ready("analytics")
    etl = lake.client("analytics-etl")
    assert (engines.get(path).status, etl.get(path).body) == (403, data)
    assert "analytics-engines" not in lake.kubectl("get", "secrets")
    lake.kubectl("delete", "secret", "analytics-etl")
    eventually(lambda: etl.get(path).status == 403 and lake.client("analytics-etl").get(path).status == 200, 15)
    assert [each["metadata"]["uid"] for each in lake.pods()] == [pod["metadata"]["uid"]]

    lake.kubectl("delete", "service,daemonset", "analytics")
    eventually(lambda: lake.get("service,daemonset", "analytics"))
    eventually(lambda: [each["metadata"]["uid"] for each in lake.pods()] != [pod["metadata"]["uid"]])
    lake.await_ready("analytics")
    lake.kubectl("delete", "datacache", "analytics", "--timeout=20s")
    eventually(lambda: "analytics" not in lake.kubectl("get", "daemonsets,services,secrets,roles,serviceaccounts"), 90)


def test_sizes_and_rules_change_on_running_agents_and_an_override_follows_a_nodes_labels(lake, cache):
    lake.apply(cache(blockCache={"disks": [{"path": "/var/lib/datacache", "size": "1Gi"}]}))
    lake.await_ready("analytics")
    before = [pod["metadata"]["uid"] for pod in lake.pods()]
    kubectl("label", "node", "node-2", f"{lake.name}=small")
    lake.patch(
        "analytics",
        nodeOverrides=[{"nodeSelector": {lake.name: "small"}, "pageCacheSize": "100Mi", "diskSize": "200Mi"}],
        pageCache={"size": "500Mi"},
        blockCache={"evictionPolicy": "SLRU", "queues": {"ttl": 10, "normal": 80}},
        tables=[{"name": "t", "location": "s3://lake/t", "ttl": "1d"}, {"name": "tt", "location": "s3://lake/tt"}],
    )
    eventually(lambda: lake.metric("block_cache_capacity_bytes") == [1024 * MIB, 200 * MIB, 1024 * MIB])
    assert lake.metric("page_cache_capacity_bytes") == [500 * MIB, 100 * MIB, 500 * MIB]
    kubectl("label", "node", "node-2", f"{lake.name}-")
    eventually(lambda: lake.metric("block_cache_capacity_bytes") == [1024 * MIB] * 3)
    assert [pod["metadata"]["uid"] for pod in lake.pods()] == before


def test_the_cache_makes_way_on_the_kubelets_file_system_before_there_is_disk_pressure(lake, cache, stored):
    def on_node(script):
        return run("on-node", "1", "sh", "-c", script)

    def df():
        return [int(bytes) for bytes in on_node("df -B1 --output=size,avail /var/lib | tail -1").split()]

    def percent_used():
        total, available = df()
        return 100 - 100 * available / total

    def take_up_to(percent, name):
        total, available = df()
        on_node(f"fallocate -l {available - total * (100 - percent) // 100} /var/lib/{name}")

    def disk_pressure():
        conditions = json.loads(kubectl("get", "node", "node-1", "-o", "json"))["status"]["conditions"]
        return [(each["status"], each["lastTransitionTime"]) for each in conditions if each["type"] == "DiskPressure"]

    objects, calm = [stored(64 * MIB, f"{number}") for number in range(8)], disk_pressure()
    try:
        take_up_to(65, "ballast-1")
        lake.apply(cache(agent=ON_ONE_NODE, blockCache={"autoScale": {"interval": "1s", "expandAfter": "2s"}}))
        lake.await_ready("analytics")
        engines = lake.client("analytics-engines")
        assert all(eventually(lambda path=path: engines.get(path)).body == data for path, data in objects)
        assert 68 < percent_used() <= 70, "the cache stops at the lower safe level"
        take_up_to(82, "ballast-2")
        eventually(lambda: lake.metric("block_cache_used_bytes") == [0] and percent_used() < 79)
        assert "no disk has room" in lake.await_condition("analytics", "Degraded", "NoCapacity")
        change = lake.get("datacache", "analytics")["status"]["nodes"][0]["lastCapacityChange"]
        assert (change["reason"], change["toBytes"]) == ("HighUsage", 0)
        assert engines.get(objects[0][0]).body == objects[0][1]
    finally:
        on_node("rm -f /var/lib/ballast-*")
    eventually(lambda: lake.metric("block_cache_capacity_bytes")[0] > 4096 * MIB)
    events = eventually(lambda: "CapacityGrown" in (shown := lake.kubectl("describe", "datacache")) and shown)
    assert "CapacityShrunk" in events and "above highPercent" in events
    assert disk_pressure() == calm and calm[0][0] == "False"


def test_a_settled_cache_causes_no_writes(lake, cache):
    def writes():
        """Without the records of files, which change while earlier tests' caches are swept."""
        lines = kubectl("get", "--raw", "/metrics").splitlines()
        counts = [line for line in lines if line.startswith("apiserver_request_total") and 'verb="APPLY"' in line]
        return sum(float(line.split()[-1]) for line in counts if "configmaps" not in line)

    lake.apply(cache(agent={**ON_ONE_NODE, "resources": {"requests": {"cpu": "0.05"}}}))
    lake.await_ready("analytics")
    eventually(lambda: len(kubectl("get", "datacaches", "-A", "-o", "name").split()) == 1, 120)
    time.sleep(3)
    before = writes()
    time.sleep(12)
    assert writes() == before > 0


def test_a_missing_secret_and_an_unreachable_origin_show_in_conditions_and_as_s3_errors(lake, cache, origin, stored):
    path, data = stored(10)
    lake.apply(cache(agent=ON_ONE_NODE, origin={"credentialsSecret": "later"}))
    assert '"later" does not exist' in lake.await_condition("analytics", "Stalled", "SecretNotUsable")
    engines = lake.client("analytics-engines")
    answer = eventually(lambda: engines.get(path), 90)
    assert answer.error == (503, "ServiceUnavailable") and b"later" in answer.body
    lake.apply(secret("later", origin.keys))
    lake.await_ready("analytics")
    assert engines.get(path).body == data

    lake.patch("analytics", origin={"endpoint": f"http://{url_host(HOST)}:1"})
    assert "refused" in lake.await_condition("analytics", "Degraded", "OriginUnavailable")
    assert engines.get(path).error == (503, "ServiceUnavailable")
    shown = lake.kubectl("get", "datacache,events", "-o", "yaml") + kubectl(
        "logs", "-n", "datacache", "--selector=app.kubernetes.io/name=datacache-operator", "--tail=-1"
    )
    assert "Warning   OriginUnavailable" in re.sub("  +", "   ", lake.kubectl("get", "events"))
    assert origin.secret not in shown and engines.secret not in shown


def test_tls_works_through_the_service_and_rotates_in_place(lake, cache, authority, stored):
    path, data = stored(10)
    lake.apply(
        secret("tls", authority.issue(f"DNS:analytics.{lake.name}.svc")),
        cache(agent=ON_ONE_NODE, tls={"secret": "tls"}),
    )
    assert lake.await_ready("analytics")["endpoint"].startswith("https://")
    engines = replace(lake.client("analytics-engines"), authority=authority.certificate)
    assert eventually(lambda: engines.get(path)).body == data

    def serial():
        connection = engines.connect()
        connection.connect()
        return connection.sock.getpeercert()["serialNumber"]

    old = serial()
    lake.apply(secret("tls", authority.issue(f"DNS:analytics.{lake.name}.svc")))
    eventually(lambda: serial() != old, 15)
    lake.await_ready("analytics")


def test_a_data_cache_cannot_reach_the_nodes_file_system(lake, cache):
    for path, reason in [("/etc", "HostPathNotAllowed"), ("/var/lib/datacache/../kubelet", "InvalidSpec")]:
        lake.apply(cache(agent=ON_ONE_NODE, blockCache={"disks": [{"path": path}]}))
        assert path in lake.await_condition("analytics", "Stalled", reason)
        assert lake.get("daemonsets,pods")["items"] == []

    run(
        "on-node",
        "1",
        "sh",
        "-c",
        "mkdir -p /var/lib/datacache /var/lib/other && ln -s ../other /var/lib/datacache/link",
    )
    lake.apply(cache(agent=ON_ONE_NODE, blockCache={"disks": [{"path": "/var/lib/datacache/link"}]}))
    assert "symlink" in lake.await_condition("analytics", "Stalled", "HostPathNotAllowed")
    assert run("on-node", "1", "ls", "/var/lib/other") == ""
    lake.apply(cache(agent=ON_ONE_NODE, blockCache={"disks": [{"path": "/var/lib/datacache/$(HOME) x"}]}))
    assert "message" not in lake.await_ready("analytics")["nodes"][0]


def test_pod_security_is_explained_and_a_memory_only_cache_meets_it(lake, cache):
    kubectl("label", "namespace", lake.name, "pod-security.kubernetes.io/enforce=restricted")
    lake.apply(cache(agent=ON_ONE_NODE))
    assert "enforce=privileged" in lake.await_condition("analytics", "Stalled", "PodsRefused")
    lake.patch("analytics", blockCache={"enabled": False})
    assert lake.await_ready("analytics")["usage"]["capacityBytes"] == 0


@pytest.mark.wide(suite="oldest")
def test_a_field_that_the_cluster_is_too_old_for_is_named(lake, cache):
    lake.apply(cache(agent={"podSecurityContext": {"supplementalGroupsPolicy": "Strict"}}))
    assert "supplementalGroupsPolicy" in lake.await_condition("analytics", "Stalled", "ObjectRefused")


def test_a_name_that_is_taken_or_a_spec_that_is_unreadable_stops_no_other_cache(lake, cache):
    lake.kubectl("create", "service", "clusterip", "taken", "--tcp=80")
    sizes = {
        "pageCache": {"size": 1073741824},
        "blockCache": {"disks": [{"path": "/var/lib/datacache", "size": "1.5Ti"}]},
    }
    long_name = "a" * 63
    good = cache(long_name, **sizes, agent={**ON_ONE_NODE, "resources": {"limits": {"cpu": 1}}})
    lake.apply(cache("taken"), cache("unreadable", pageCache={"size": "99Ei"}), good)
    assert "Service" in lake.await_condition("taken", "Stalled", "NameTaken")
    assert "99Ei" in lake.await_condition("unreadable", "Stalled", "InvalidSpec")
    lake.await_ready(long_name)
    assert lake.get("service", "taken")["spec"]["ports"][0]["port"] == 80


@pytest.mark.parametrize(
    ("name", "spec", "expected"),
    [
        ("a.b", {}, "names a Service"),
        ("1st", {}, "names a Service"),
        ("a", {"clients": []}, "spec.clients"),
        ("a", {"clients": [{"name": "a", "read": ["lake/*"]}]}, "s3://BUCKET/"),
        ("a", {"pageCache": {"size": "10GB"}}, "512Mi"),
        ("a", {"blockCache": {"blockSize": "32Mi"}}, "64Ki to 16Mi"),
        ("a", {"blockCache": {"fill": "Later"}}, "Async"),
        ("a", {"blockCache": {"queues": {"ttl": 60}}}, "must total 100"),
        ("a", {"blockCache": {"evictAhead": {"stopPercent": 90}}}, "must be below startPercent"),
        ("a", {"blockCache": {"autoScale": {"lowPercent": 85}}}, "lowPercent < safePercent"),
        ("a", {"blockCache": {"disks": [{"path": "/a"}, {"path": "/a"}]}}, "Duplicate"),
        ("a", {"tables": [{"name": "a", "location": "s3://b/t"}, {"name": "b", "location": "s3://b/t/u"}]}, "around"),
        ("a", {"consistency": {"maxStaleness": "1w"}}, "90s"),
        ("a", {"origin": {"endpoint": "s3.storage"}}, "http://HOST"),
        ("a", {"origin": {"proxy": "http://me:hunter2@proxy"}}, "proxySecret"),
        ("a", {"origin": {"fips": True}}, "spec.origin.fips"),
        ("a", {"origin": {"anonymous": True}}, "spec.origin.anonymous"),
        ("a", {"origin": {"addressing": "Host"}}, "host name"),
        ("a", {"domains": ["*.example.com"]}, "wildcard"),
        ("a", {"clients": [{"name": "a", "anonymous": True, "write": ["s3://"]}]}, "cannot be combined"),
        ("a", {"clients": [{"name": name, "anonymous": True} for name in "ab"]}, "at most one"),
        ("a", {"blockCache": {"disks": [{"path": "/a", "size": "10GB"}]}}, "512Mi"),
        ("a", {"blockCache": {"disks": [{"emptyDir": {"sizeLimit": -1}}]}}, "greater than or equal to 0"),
        ("a", {"blockCache": {"disks": [{"size": "1Gi"}]}}, "exactly one of"),
        ("a", {"blockCache": {"disks": [{"path": "/a", "emptyDir": {}}]}}, "exactly one of"),
        ("a", {"agent": {"podSecurityContext": {"runAsUser": 0}}}, "restricted level"),
        ("a", {"agent": {"securityContext": {"privileged": True}}}, "restricted level"),
        ("a", {"agent": {"env": [{"name": "NODE_NAME", "value": "x"}]}}, "the operator sets"),
        ("a", {"origins": [{"bucket": "b"}]}, "exactly one of s3, hdfs"),
        ("a", {"origins": [{"bucket": "b", "gcs": {}}] * 2}, "Duplicate"),
        ("a", {"origins": [{"bucket": "b", "hdfs": {"nameNodes": ["hdfs://nn"]}}]}, "HOST:PORT"),
        (
            "a",
            {"origins": [{"bucket": "b", "azure": {"account": "a", "endpoint": "https://a/?sig=hunter2"}}]},
            "no query",
        ),
        ("a", {"origin": {"bucket": "b"}}, "unknown field"),
    ],
)
def test_the_schema_refuses_a_bad_spec_and_says_what_is_allowed(cache, name, spec, expected):
    with pytest.raises(AssertionError) as refusal:
        kubectl("apply", "--dry-run=server", "-f", "-", stdin=json.dumps(cache(name, **spec)))
    assert expected in str(refusal.value) and "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "location",
    [
        lambda number: f"s3://lake/{'t' * 337}{number:02}/",
        lambda number: f"s3://lake/{'t' * (291 + number)}",
    ],
    ids=["apart", "each-the-start-of-the-next"],
)
def test_the_schema_checks_a_hundred_long_locations_within_its_budget(cache, location):
    def apply(locations):
        tables = [{"name": f"t{number}", "location": each} for number, each in enumerate(locations)]
        return kubectl("create", "--dry-run=server", "-f", "-", stdin=json.dumps(cache("long", tables=tables)))

    locations = [location(number) for number in range(100)]
    assert "created" in apply(locations)
    for overlapping in (locations[0], locations[0].rstrip("/") + "/", locations[0].rstrip("/") + "/a"):
        with pytest.raises(AssertionError, match="around"):
            apply([*locations[:99], overlapping])


def test_the_api_server_and_the_agent_agree_on_the_defaults(origin, scratch):
    minimal = json.dumps(data_cache("minimal", {"clients": [{"name": "engines"}]}))
    (scratch / "minimal.json").write_text(minimal)
    served = json.loads(kubectl("apply", "--dry-run=server", "-o", "json", "-f", "-", stdin=minimal))["spec"]
    assert served == json.loads(run(binary("datacache-agent"), "check", "--config", scratch / "minimal.json"))


def test_the_demo_runs_on_the_cluster(origin):
    output = subprocess.run([binary("demo"), "--cluster", "--exit"], cwd=ROOT, capture_output=True, text=True)
    kubectl("delete", "datacache", "analytics", "--ignore-not-found")
    assert output.returncode == 0, output.stdout + output.stderr
    assert output.stdout.count("ms memory") + output.stdout.count("ms peer") >= 4
