"""kubectl datacache, run by kubectl."""

import json
import os
import pty
import signal
import subprocess
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pyarrow.fs
import pytest

from harness import tpch
from harness.agent import secret
from harness.cluster import ON_ONE_NODE, PATIENT_PODS, kubectl
from harness.process import binary, eventually, first_result, run
from harness.query import Queries, parquet
from harness.s3 import MIB

pytestmark = pytest.mark.cluster


@pytest.fixture
def plugin(lake, scratch, monkeypatch):
    for name in ("kubectl-datacache", "kubectl_complete-datacache"):
        (scratch / name).symlink_to(binary("kubectl-datacache"))
    monkeypatch.setenv("PATH", f"{scratch}:{os.environ['PATH']}")

    def call(*arguments, stdin="", fails=False):
        command = ["kubectl", "datacache", *arguments, "-n", lake.name]
        done = subprocess.run(command, input=stdin, capture_output=True, text=True)
        assert (done.returncode != 0) == fails, done
        print(done.stdout, done.stderr)
        return json.loads(done.stdout) if "json" in arguments else done.stdout + done.stderr

    return call


def on_a_terminal(*command):
    ours, theirs = pty.openpty()
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert process.returncode == 0, shown
    return shown.decode()


def test_it_warms_shows_explains_and_clears(plugin, lake, cache, stored, prefix):
    assert "has no DataCache" in plugin("explain", "s3://lake/a", fails=True)
    paths = [stored(5 * MIB, f"orders/dt%3D{number}/a")[0] for number in range(3)]
    lake.apply(
        cache(
            tables=[{"name": "orders", "location": f"s3://lake/{prefix}/orders/"}],
            hotspots={"interval": "2s"},
            **PATIENT_PODS,
        )
    )
    lake.await_ready("analytics")

    assert plugin("warm", "orders", "--dry-run", "-o", "json")["status"]["totalBytes"] == 15 * MIB
    assert 'no table "absent"' in plugin("warm", "absent", fails=True)
    assert "need a table" in plugin("warm", "s3://lake/a", "--columns=a", fails=True)
    shown = on_a_terminal(
        "kubectl",
        "datacache",
        "warm",
        "orders",
        "--partition=dt=0",
        "--partition=dt=1",
        "--bandwidth-limit=2Mi",
        "-n",
        lake.name,
    )
    assert "% of 10.0 MiB" in shown and "[=" in shown and sum(lake.metric("block_cache_blocks")) == 10
    assert "Succeeded" in lake.kubectl("get", "events", "--field-selector=involvedObject.kind=WarmUpJob")

    clients = lake.clients_by_node("analytics")
    assert all(client.get(paths[1], x_datacache_query="q/1").status == 200 for client in clients[:2])
    assert clients[0].get(stored(10, "%1B%5B2J/b")[0]).status == 200
    profile = plugin("profile", "q/1", "-o", "json")
    assert sum(source["bytes"] for source in profile["total"]["sources"].values()) == 10 * MIB
    assert list(profile["nodes"]) == ["node-1", "node-2"] and "peer" in plugin("profile", "q/1")
    assert "no agent has had" in plugin("profile", "q2", fails=True)

    status = plugin("status")
    assert all(words in status for words in ("3 of 3 ready", "node-3", "/var/lib/datacache", "normal", "10.0 MiB"))
    assert len(plugin("status", "-o", "json")[0]["reports"]) == 3 and lake.name in plugin("status", "-A")
    eventually(lambda: plugin("hotspots", "-o", "json")[0]["top"] == "orders")
    tables = eventually(lambda: "[2J" in (shown := plugin("hotspots", "analytics")) and shown)
    assert "orders" in tables and "\x1b" not in tables
    assert [
        (each["partition"], each["readsPerDay"]) for each in plugin("hotspots", "analytics", "orders", "-o", "json")
    ] == [("dt=1", 2)]

    days = plugin("hotspots", "analytics", "orders", "--by-day", "-o", "json")
    assert {day["table"] for day in days} == {"orders"} and sum(day["reads"] for day in days) == 2
    assert days[0]["date"] in plugin("hotspots", "--by-day") and "Cache writes" in plugin("profile", "q/1")

    url = f"s3://lake/{prefix}/orders/dt=0/a"
    assert sum(node["cachedBytes"] for node in plugin("explain", url, "-o", "json").values()) == 5 * MIB
    assert "orders" in plugin("explain", url) and "s3://BUCKET/KEY" in plugin("explain", "lake/a", fails=True)
    assert all("nothing was cleared" in plugin("clear", stdin=answer, fails=True) for answer in ("", "n\n"))
    assert sum(node["blocks"] for node in plugin("clear", url, "-o", "json", stdin="y\n").values()) == 5
    plugin("clear", "--yes")
    assert lake.metric("block_cache_blocks") == [0, 0, 0]

    lake.kubectl("create", "rolebinding", "viewer", "--clusterrole=datacache-view", "--user=viewer")
    seen = plugin("status", "--as=viewer", "--context=local", "--kubeconfig", os.environ["KUBECONFIG"])
    assert "node-3" in seen and "only what the status has" in seen
    assert "forbidden" in plugin("clear", "--yes", "--as=viewer", fails=True)


def test_its_settings_work_when_pasted_and_the_doctor_finds_what_is_wrong(plugin, lake, cache, origin, prefix):
    origin.put(f"/lake/{prefix}/a.csv", b"n\n42\n")
    keys = {"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "it's \"$(odd)\\"}
    clients = [{"name": "engines", "secret": "keys", "read": [f"s3://lake/{prefix}/"]}]
    lake.apply(secret("keys", keys), cache(agent=ON_ONE_NODE, clients=clients))
    lake.await_ready("analytics")
    url = f"s3://lake/{prefix}/a.csv"
    assert first_result(lambda: run("sh", "-c", plugin("env", "aws") + f"aws s3 cp {url} -")) == "n\n42\n"
    assert tpch.connect().execute(plugin("env", "duckdb") + f"FROM '{url}'").fetchall() == [(42,)]
    names = {"pyarrow": pyarrow}
    exec(plugin("env", "pyarrow") + plugin("env", "polars"), names)
    assert names["files"].open_input_stream(url[5:]).read() == b"n\n42\n"
    assert names["storage_options"].items() >= keys.items()
    engines = kubectl("__complete", "datacache", "env", "").split()[:-1]
    assert len(engines) == 11 and all(f"analytics.{lake.name}.svc:9000" in plugin("env", engine) for engine in engines)
    assert kubectl("__complete", "datacache", "warm", "--dr").split()[0] == "--dry-run"
    run("bash", "-n", stdin=plugin("completion", "bash"))

    def failures():
        found = plugin("doctor", "-o", "json", fails=True)
        return {each["check"]: f"{each['detail']} {each['fix']}" for each in found if each["result"] == "Failed"}

    assert [each["check"] for each in plugin("doctor", "-o", "json") if each["result"] != "Ok"] == ["disks"]
    lake.patch("analytics", clients=[{**clients[0], "write": [f"s3://lake/{prefix}/out/"]}])
    lake.await_ready("analytics")
    probed = {each["check"]: each["result"] for each in plugin("doctor", "--write-probe", "-o", "json")}
    assert (probed["If-Match"], probed["If-None-Match"]) == ("Ok", "Ok")
    assert "some client may write" in plugin("doctor", "--write-probe=s3://lake/elsewhere/")
    kubectl("label", "namespace", lake.name, "pod-security.kubernetes.io/enforce=baseline")
    lake.apply(secret("origin-keys", replace(origin, secret="wrong").keys))
    lake.kubectl("delete", "secret", "keys")
    found = eventually(lambda: "origin" in (now := failures()) and now)
    assert "enforce=privileged" in found["pod security"] and '"keys" does not exist' in found["keys"]
    assert "SignatureDoesNotMatch" in found["origin"] and "credentialsSecret" in found["origin"]
    assert "->" in plugin("doctor", fails=True)


def query_server(pod):
    """The id of the process that the supervisor of this pod's query container has started."""
    marks = {b"DATACACHE_SUPERVISED=", f"HOSTNAME={pod['metadata']['name']}".encode()}
    for variables in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if marks <= set(variables.read_bytes().split(b"\0")):
                return int(variables.parent.name)
    return None


def test_it_runs_queries_also_over_tls_and_the_status_shows_their_cache(plugin, lake, cache, authority, origin, prefix):
    origin.put(f"/lake/{prefix}/0.parquet", parquet({"n": [1, 2], "s": ["\x1b[2J", None]}))
    tls = secret("tls", authority.issue(f"DNS:analytics.{lake.name}.svc"))
    lake.apply(tls, cache(agent=ON_ONE_NODE, tls={"secret": "tls"}, queryCache={"enabled": True}))
    lake.await_ready("analytics")
    limits = [each["resources"]["limits"]["memory"] for each in lake.pods()[0]["spec"]["containers"]]
    assert limits == ["2Gi", "2Gi"] and "(line 1, column 15)" in plugin("sql", "SELECT n FROM t", fails=True)
    lake.patch("analytics", tables=[{"name": "t", "location": f"s3://lake/{prefix}/"}], queryCache={"size": "8Mi"})
    lake.await_ready("analytics")
    sql, engines = "SELECT s, sum(n) AS total FROM t GROUP BY s ORDER BY 2", lake.client("analytics-engines")
    queries = Queries(replace(engines, url=engines.url.replace(":9000", ":9002"), authority=authority.certificate))
    assert first_result(lambda: queries.rows(sql), 10) == [("\x1b[2J", 1), (None, 2)]
    shown = plugin("sql", "-", stdin=sql)
    assert "NULL" in shown and "\x1b" not in shown and "1 file(s) from the query cache" in shown
    assert plugin("sql", sql, "--no-cache", "-o", "json")["profile"]["scan"]["files"] == 1
    assert plugin("sql", "SELECT n FROM t WHERE n = 2", "--csv") == "n\n2\n"
    assert "1 of the 1 files" in plugin("sql", f"EXPLAIN {sql}") and "of 8.0 MiB" in plugin("status")
    eventually(
        lambda: lake.get("datacache", "analytics")["status"]["usage"].get("queryCache", {}).get("hitPercent") == 50
    )
    assert list(plugin("status", "-o", "json")[0]["reports"]) == ["node-1"]
    assert "USE_SSL true" in plugin("env", "duckdb")

    def ask_postgres():
        keys = {"user": engines.key, "password": engines.secret}
        with psycopg.connect(host=urlsplit(engines.url).hostname, sslmode="require", **keys) as connection:
            return connection.execute("SELECT sum(n) FROM t").fetchone()

    assert ask_postgres() == (3,)
    # When the server dies, its container and its pod go on.
    dead = query_server(lake.pods()[0])
    os.kill(dead, signal.SIGKILL)
    eventually(lambda: query_server(lake.pods()[0]) not in (dead, None))
    assert first_result(lambda: queries.rows("SELECT sum(n) FROM t")) == [(3,)]
    containers = lake.pods()[0]["status"]["containerStatuses"]
    assert [(each["ready"], each["restartCount"]) for each in containers] == [(True, 0)] * 2
