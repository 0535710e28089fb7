"""Debian's Prometheus, which scrapes pods as the chart's PodMonitors say."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from harness.agent import Json
from harness.process import CACHE, ROOT, Server, eventually, free_port
from harness.s3 import Endpoint

PROGRAMS = CACHE / "debian/usr/bin"
ALERTS = ROOT / "charts/datacache/alerts.yaml"


def scrape_configs(monitor: Json, pods: list[Json]) -> Iterator[Json]:
    """What the Prometheus Operator makes of a PodMonitor. Debian's build has no discovery, so the targets are fixed."""
    wanted = monitor["spec"]["selector"]["matchLabels"].items()
    for number, endpoint in enumerate(monitor["spec"]["podMetricsEndpoints"]):
        targets = []
        for pod in (pod for pod in pods if wanted <= pod["metadata"].get("labels", {}).items()):
            labels = {
                f"__meta_kubernetes_pod_label_{re.sub('[^a-z0-9]', '_', name)}": value
                for name, value in pod["metadata"]["labels"].items()
            }
            labels |= {"namespace": pod["metadata"]["namespace"], "pod": pod["metadata"]["name"]}
            labels["__meta_kubernetes_pod_node_name"] = pod["spec"]["nodeName"]
            ports = (port for container in pod["spec"]["containers"] for port in container["ports"])
            named = (port["containerPort"] for port in ports if port["name"] == endpoint["port"])
            targets.append({"targets": [f"{pod['status']['podIP']}:{port}" for port in named], "labels": labels})
        snake = {"sourceLabels": "source_labels", "targetLabel": "target_label"}
        yield {
            "job_name": f"{monitor['metadata']['name']}/{number}",
            "scheme": endpoint.get("scheme", "http"),
            "honor_labels": endpoint.get("honorLabels", False),
            "tls_config": {"insecure_skip_verify": endpoint.get("tlsConfig", {}).get("insecureSkipVerify", False)},
            "static_configs": targets,
            "relabel_configs": [
                {snake.get(name, name): value for name, value in rule.items()}
                for rule in endpoint.get("relabelings", [])
            ],
        }


class Prometheus:
    def __init__(self, port: int) -> None:
        self.endpoint = Endpoint(f"http://127.0.0.1:{port}", "", "")

    def api(self, route: str, **parameters: str) -> Any:
        answer = self.endpoint.send("GET", f"/api/v1/{route}?{urlencode(parameters)}", {})
        assert answer.status == 200, (parameters, answer.body)
        return json.loads(answer.body)["data"]

    def query(self, expression: str) -> list[float]:
        return [float(each["value"][1]) for each in self.api("query", query=expression)["result"]]


@contextmanager
def prometheus(directory: Path, monitors: list[Json], pods: list[Json]) -> Iterator[Prometheus]:
    jobs = [config for monitor in monitors for config in scrape_configs(monitor, pods)]
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(ALERTS)],
        "scrape_configs": jobs,
    }
    (directory / "prometheus.json").write_text(json.dumps(config))
    port = free_port()
    options = (f"--config.file={directory}/prometheus.json", f"--storage.tsdb.path={directory}/series")
    command = [str(PROGRAMS / "prometheus"), *options, f"--web.listen-address=127.0.0.1:{port}"]
    with Server(command, directory / "prometheus.log") as server:
        server.await_port(port)
        client = Prometheus(port)
        eventually(lambda: (up := client.query("up")) and up == [1] * len(client.api("targets")["activeTargets"]), 60)
        yield client
