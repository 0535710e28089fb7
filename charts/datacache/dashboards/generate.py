"""Writes the dashboards of panels.py as Grafana's JSON, beside this file."""

import json
from pathlib import Path
from typing import Any

from panels import DASHBOARDS, GROUP, Dashboard, Panel

Json = dict[str, Any]
SOURCE = {"type": "prometheus", "uid": "${datasource}"}
LATEST = {"calcs": ["lastNotNull"], "values": False}
OPTIONS: dict[str, Json] = {
    "stat": {"reduceOptions": LATEST, "colorMode": "none", "graphMode": "none"},
    "bargauge": {"reduceOptions": LATEST, "orientation": "horizontal", "displayMode": "basic"},
    "timeseries": {
        "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom"},
        "tooltip": {"mode": "multi", "sort": "desc"},
    },
}


def render_panel(panel: Panel, place: Json) -> Json:
    is_graph = panel.kind == "timeseries"
    defaults: Json = {"unit": panel.unit, "color": {"mode": "palette-classic"}}
    if panel.unit == "percentunit":
        defaults |= {"min": 0, "max": 1}
    if is_graph:
        defaults["custom"] = {
            "fillOpacity": 30 if panel.stacked else 0,
            "stacking": {"mode": "normal" if panel.stacked else "none"},
        }
    if panel.kind == "bargauge":
        defaults |= {"min": 0, "displayName": "${__series.name}"}
    targets = [
        {"refId": chr(65 + at), "expr": query, "legendFormat": legend, "range": is_graph, "instant": not is_graph}
        for at, (legend, query) in enumerate(panel.queries.items())
    ]
    return {
        "type": panel.kind,
        "title": panel.title,
        "description": panel.description,
        "gridPos": place,
        "datasource": SOURCE,
        "targets": targets,
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": OPTIONS[panel.kind],
    }


def variables(prices: dict[str, tuple[str, str]]) -> list[Json]:
    found: list[Json] = [{"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"}]
    for name, within in [("namespace", ""), ("cache", 'namespace=~"$namespace"'), ("node", GROUP)]:
        choice = {"multi": True, "includeAll": True, "allValue": ".+", "current": {"text": "All", "value": "$__all"}}
        query = f"label_values(datacache_group_members{{{within}}}, {name})"
        source = {"datasource": SOURCE, "query": query, "refresh": 2, "sort": 1}
        found.append({"type": "query", "name": name, "label": name.title(), **source, **choice})
    for name, (label, price) in prices.items():
        found.append(
            {
                "type": "textbox",
                "name": name,
                "label": label,
                "query": price,
                "current": {"text": price, "value": price},
            }
        )
    return found


def render(name: str, dashboard: Dashboard) -> Json:
    panels: list[Json] = []
    top = 0
    for title, row in dashboard.rows.items():
        place = {"x": 0, "y": top, "w": 24, "h": 1}
        panels.append({"type": "row", "title": title, "collapsed": False, "panels": [], "gridPos": place})
        across, height = (len(row), 4) if row[0].kind == "stat" else (3 if len(row) % 3 == 0 else 2, 8)
        for at, panel in enumerate(row):
            place = {
                "x": at % across * 24 // across,
                "y": top + 1 + at // across * height,
                "w": 24 // across,
                "h": height,
            }
            panels.append(render_panel(panel, place))
        top = place["y"] + place["h"]
    return {
        "uid": f"datacache-{name}",
        "title": f"datacache / {dashboard.title}",
        "tags": ["datacache"],
        "schemaVersion": 39,
        "graphTooltip": 1,
        "time": {"from": "now-6h", "to": "now"},
        "refresh": "1m",
        "links": [
            {"type": "dashboards", "title": "datacache", "tags": ["datacache"], "includeVars": True, "keepTime": True}
        ],
        "templating": {"list": variables(dashboard.prices)},
        "panels": [{"id": number, **panel} for number, panel in enumerate(panels, 1)],
    }


def files() -> dict[Path, str]:
    here = Path(__file__).parent
    return {here / f"{name}.json": json.dumps(render(name, each), indent=1) + "\n" for name, each in DASHBOARDS.items()}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
