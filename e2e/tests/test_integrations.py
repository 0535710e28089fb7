"""The dashboards, alerts and health checks, in the tools that read them."""

import json
import runpy

import pytest
import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models import units
from grafana_foundation_sdk.models.dashboard import Dashboard

from harness.process import ROOT, run
from harness.prometheus import ALERTS, PROGRAMS

DASHBOARDS = ROOT / "charts/datacache/dashboards"
GROUP = {"namespace": "lake", "cache": "c"}
NODE = {**GROUP, "node": "n"}
GIB = 1 << 30


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {(path, value)}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {leaf for name, part in parts for leaf in leaves(part, (*path, name))}


def test_the_dashboards_are_current_and_fit_grafanas_models(monkeypatch):
    monkeypatch.syspath_prepend(DASHBOARDS)
    register_default_plugins()
    files = runpy.run_path(str(DASHBOARDS / "generate.py"))["files"]()
    assert files == {path: path.read_text() for path in DASHBOARDS.glob("*.json")}, "run charts/update"
    for dashboard in map(json.loads, files.values()):
        panels = [panel for panel in dashboard["panels"] if panel["type"] != "row"]
        modelled = json.loads(JSONEncoder().encode(Dashboard.from_json(dashboard)))
        assert leaves(dashboard) - leaves(modelled) == set(), "the models lack these fields"
        assert [each["name"] for each in dashboard["templating"]["list"]][:4] == ["datasource", *NODE]
        assert all(panel["description"] for panel in panels)
        assert all(panel["fieldConfig"]["defaults"]["unit"] in vars(units).values() for panel in panels)


def served(origin, disk):
    return {
        'served_bytes_total{source="origin"}': origin,
        'served_bytes_total{source="disk"}': disk,
        "peer_missed_bytes_total{}": "0x600",
    }


def steady(each_minute):
    return f"0+{each_minute}x600"


def turning(before, after):
    return f"0+{before}x480 {481 * before}+{after}x120"


WRITES = {"block_cache_capacity_bytes{}": f"{10 * GIB}x600", "block_cache_written_bytes_total{}": steady(GIB)}
NONE_LOST = {"agents_lost{}": "0x600"}
JOB = '{warm_up="w"}'
CASES = [
    ("HitRatioFalling", served(turning(0, GIB), turning(GIB, 0)), True),
    ("HitRatioFalling", served(steady(GIB), steady(GIB)), False),
    ("HitRatioFalling", served(turning(0, 1000), turning(GIB, 0)), False),
    ("Thrashing", served(steady(GIB), steady(1)) | WRITES, True),
    ("Thrashing", served(steady(GIB), steady(9 * GIB)) | WRITES, False),
    ("DiskSick", {"disks_out_of_use{}": "1x600"}, True),
    ("DiskSick", {"block_cache_corruptions_total{}": steady(1)}, True),
    ("DiskSick", {"disks_out_of_use{}": "0x597 1x2", "disk_failures_total{}": "0x597 1x2"}, False),
    ("OriginErrors", {"origin_failures_total{}": steady(10), "origin_requests_total{}": steady(100)}, True),
    ("OriginErrors", {"origin_failures_total{}": steady(1), "origin_requests_total{}": steady(100)}, False),
    ("AgentsDown", {"agents_desired{}": "3x600", "agents_ready{}": "2x600"} | NONE_LOST, True),
    ("AgentsDown", {"agents_desired{}": "2x600", "agents_ready{}": "2x600", "agents_lost{}": "1x600"}, True),
    ("NeedsAttention", {'condition{condition="Degraded"}': "1x600"}, True),
    ("NeedsAttention", {'condition{condition="Ready"}': "1x600"}, False),
    ("AgentsDown", {"agents_desired{}": "3x600", "agents_ready{}": "3x592 0x7"} | NONE_LOST, True),
    ("AgentsDown", {"agents_desired{}": "3x600", "agents_ready{}": "3x592 2x7"} | NONE_LOST, False),
    ("WarmUpStuck", {f"warm_up_busy{JOB}": "1x600", f"warm_up_warmed_bytes{JOB}": "5x600"}, True),
    ("WarmUpStuck", {f"warm_up_busy{JOB}": "1x600", f"warm_up_warmed_bytes{JOB}": steady(5)}, False),
    ("WarmUpStuck", {f"warm_up_busy{JOB}": "0x600", f"warm_up_warmed_bytes{JOB}": "5x600"}, False),
    ("OperatorDown", {"operator_leader{}": "0x600"}, True),
    ("OperatorDown", {"operator_leader{}": "1x600"}, False),
]


@pytest.mark.apt
def test_each_alert_fires_on_its_trouble_and_not_otherwise_and_has_a_paragraph(scratch):
    def case(alert, series, fires):
        labels = "".join(f'{name}="{value}",' for name, value in NODE.items())
        inputs = [{"series": f"datacache_{name}".replace("{", "{" + labels), "values": series[name]} for name in series]
        firing = f'count(ALERTS{{alertname="DataCache{alert}", alertstate="firing"}})'
        check = {"expr": firing, "eval_time": "600m", "exp_samples": [{"labels": "{}", "value": 1}] * fires}
        return {"name": f"{alert} {series}", "interval": "1m", "input_series": inputs, "promql_expr_test": [check]}

    run(PROGRAMS / "promtool", "check", "rules", ALERTS)
    (group,) = yaml.safe_load(ALERTS.read_text())["groups"]
    for alert in {alert for alert, _, _ in CASES}:
        # Each case runs every rule 600 times, so it is given only its own alert and the recording rules.
        needed = [rule for rule in group["rules"] if "record" in rule or rule["alert"] == f"DataCache{alert}"]
        (scratch / "rules.json").write_text(json.dumps({"groups": [group | {"rules": needed}]}))
        tests = {"rule_files": ["rules.json"], "tests": [case(*each) for each in CASES if each[0] == alert]}
        (scratch / "tests.json").write_text(json.dumps(tests))
        run(PROGRAMS / "promtool", "test", "rules", scratch / "tests.json")
    rules = [rule for rule in group["rules"] if "alert" in rule]
    assert {rule["alert"] for rule in rules} == {f"DataCache{alert}" for alert, _, _ in CASES}
    for rule in rules:
        page, anchor = rule["annotations"]["runbook"].split("#")
        assert f"### {rule['alert']}\n" in (ROOT / page).read_text() and anchor == rule["alert"].lower()


def lua(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {lua(part)}" for name, part in value.items()) + "}"
    return "{" + ", ".join(map(lua, value)) + "}" if isinstance(value, list) else json.dumps(value)


def holding(*kinds):
    kinds_of_all = ("Ready", "Reconciling", "Stalled", "Degraded")
    return {"conditions": [{"type": kind, "status": str(kind in kinds), "message": "why"} for kind in kinds_of_all]}


@pytest.mark.apt
@pytest.mark.parametrize(
    ("kind", "spec", "status", "health"),
    [
        ("DataCache", {}, {"observedGeneration": -1}, "Progressing"),
        ("DataCache", {}, holding("Ready") | {"observedGeneration": 1}, "Progressing"),
        ("DataCache", {}, holding("Reconciling"), "Progressing"),
        ("DataCache", {}, holding("Ready"), "Healthy"),
        ("DataCache", {}, holding("Ready", "Degraded"), "Degraded"),
        ("DataCache", {}, holding("Stalled"), "Degraded"),
        ("DataCache", {}, holding(), "Degraded"),
        ("WarmUpJob", {}, {"phase": "Running"}, "Progressing"),
        ("WarmUpJob", {"follow": True}, {"phase": "Running"}, "Healthy"),
        ("WarmUpJob", {"schedule": "@daily"}, {"phase": "Pending"}, "Healthy"),
        ("WarmUpJob", {"schedule": "@daily"}, {"phase": "Failed"}, "Degraded"),
        ("WarmUpJob", {}, {"phase": "Succeeded"}, "Healthy"),
        ("WarmUpJob", {}, {"phase": "Cancelled"}, "Suspended"),
    ],
)
def test_argo_cd_gets_the_right_health(kind, spec, status, health):
    checks = yaml.safe_load((ROOT / "charts/argocd-values.yaml").read_text())["configs"]["cm"]
    script = checks[f"resource.customizations.health.datacache.dev_{kind}"]
    resource = lua({"metadata": {"generation": 2}, "spec": spec, "status": {"observedGeneration": 2} | status})
    assert (
        run(PROGRAMS / "lua5.1", "-", stdin=f"obj = {resource}\nprint((function()\n{script}\nend)().status)")
        == f"{health}\n"
    )
