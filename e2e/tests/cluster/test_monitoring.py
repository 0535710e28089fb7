"""A real Prometheus scrapes the agents and the operator under load, and answers every panel."""

import json
import math
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import yaml

from harness.agent import secret
from harness.cluster import CHART, ON_ONE_NODE, OPERATOR, RELEASE, warm_up_job
from harness.process import ROOT, eventually, run
from harness.prometheus import ALERTS, PROGRAMS, prometheus
from harness.query import Queries, parquet

pytestmark = pytest.mark.cluster
DASHBOARDS = [json.loads(path.read_text()) for path in (ROOT / "charts/datacache/dashboards").glob("*.json")]


def test_every_panel_has_data_and_labels_stay_bounded(lake, cache, origin, stored, prefix, authority, scratch):
    paths = [f"/lake/{prefix}/orders/dt%3D{number}/0" for number in range(4)]
    for path in paths:
        origin.put(path, parquet({"n": range(200_000)}))
    odd_tables = [stored(10, f"a%22%5C%0A{number}/0")[0] for number in range(30)]
    tables = [{"name": "orders", "location": f"s3://lake/{prefix}/orders/", "ttl": "1d"}]
    lake.apply(
        cache(tables=tables, queryCache={"enabled": True}, hotspots={"interval": "2s"}),
        secret("tls", authority.issue(f"DNS:secure.{lake.name}.svc")),
        cache("secure", agent=ON_ONE_NODE, tls={"secret": "tls"}),
        warm_up_job("load", {"table": "orders"}),
    )
    lake.await_ready("analytics"), lake.await_ready("secure")
    options = ("--set", "podMonitor.enabled=true,prometheusRule.enabled=true,dashboards.enabled=true")
    rendered = list(
        yaml.safe_load_all(run("helm", "template", *RELEASE, CHART, *options, "-s", "templates/monitoring.yaml"))
    )
    monitors, (rule,), maps = (
        [each for each in rendered if each["kind"] == kind] for kind in ("PodMonitor", "PrometheusRule", "ConfigMap")
    )
    assert rule["spec"] == yaml.safe_load(ALERTS.read_text())
    assert all(json.loads(text) in DASHBOARDS for each in maps for text in each["data"].values()) and len(maps) == 3
    clients, done = lake.clients_by_node("analytics"), threading.Event()

    queries = Queries(replace(clients[0], url=clients[0].url.replace(":9000", ":9002")))

    def load():
        while not done.wait(0.1):
            assert all(client.get(path).status == 200 for client in clients for path in paths)
            assert queries.rows("SELECT count(*) FROM orders") == [(800_000,)]
            assert all(clients[0].get(path).status == 200 for path in odd_tables)

    pods = lake.get("pods")["items"] + OPERATOR.pods_of_operator()
    with prometheus(scratch, monitors, pods) as server, ThreadPoolExecutor() as pool:
        loading = pool.submit(load)
        try:
            for dashboard in DASHBOARDS:
                values = {"__rate_interval": "20s", "__range": "1m"}
                for variable in dashboard["templating"]["list"]:
                    values[variable["name"]] = variable.get("allValue", variable["query"])

                def filled(query, values=values):
                    return re.sub(r"\$(\w+)", lambda name: values[name[1]], query)

                values["namespace"] = lake.name
                for variable in (each for each in dashboard["templating"]["list"] if each["type"] == "query"):
                    series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
                    assert server.api(f"label/{label}/values", **{"match[]": filled(series)})
                for target in (target for panel in dashboard["panels"] for target in panel.get("targets", [])):

                    def has_data(query=target["expr"]):
                        assert any(map(math.isfinite, server.query(filled(query)))), query
                        return True

                    eventually(has_data)
        finally:
            done.set()
        loading.result()
        assert server.query("up") == [1] * 9 and server.query("sum(datacache_operator_leader)") == [1]
        assert server.query('datacache_group_members{cache="secure", node="node-1"}') == [1]
        eventually(
            lambda: server.query(f'count(datacache_table_reads{{namespace="{lake.name}", window="1d"}})') == [20]
        )
        assert max(server.query("scrape_samples_scraped")) < 250
        assert {each["health"] for each in server.api("rules")["groups"][0]["rules"]} == {"ok"}
        known = server.api("label/__name__/values")
        assert set(re.findall(r"(?<!:)\bdatacache_\w+", ALERTS.read_text())) <= set(known)

    plain = [pod for pod in pods if "secure" not in pod["metadata"]["name"]]
    ports = [
        (pod, [port for port in each["ports"] if port["name"] != "postgres"][-1]["containerPort"])
        for pod in plain
        for each in pod["spec"]["containers"]
    ]
    for pod, port in ports:
        page = (
            replace(clients[0], url=f"http://{pod['status']['podIP']}:{port}").send("GET", "/metrics", {}).body.decode()
        )
        # promtool reads the older text format, in which a counter's comments have its whole name.
        for counter in re.findall(r"# TYPE (\w+) counter", page):
            page = re.sub(rf"# (HELP|TYPE) {counter} ", rf"# \1 {counter}_total ", page)
        run(PROGRAMS / "promtool", "check", "metrics", stdin=page)
