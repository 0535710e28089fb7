"""Modules depend one way: no crate has a circle, and the agent's modules keep to the manual's layers."""

import re
import tomllib
from pathlib import Path

import pytest
from layers import ROOT, circle, modules_of, uses

REPOSITORY = Path(__file__).parents[2]
CRATES = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["workspace"]["members"]
ROOT_FILES = [
    str(file.relative_to(REPOSITORY))
    for crate in CRATES
    for pattern in ("lib.rs", "main.rs", "bin/*/main.rs")
    for file in (REPOSITORY / crate / "src").glob(pattern)
]


@pytest.mark.parametrize("root", ROOT_FILES)
def test_no_crate_has_a_circle(root):
    assert " uses ".join(circle(uses(REPOSITORY / root))) == ""


def test_the_agents_modules_use_only_the_layers_below_their_own():
    section = (REPOSITORY / "docs/architecture.md").read_text().split("## The agent's layers")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    layer = {module: number for number, row in enumerate(rows) for module in re.findall(r"`(\w+)`", row)}
    root = REPOSITORY / "agent/src/lib.rs"
    assert sorted(layer) == sorted(modules_of(root))

    layer[ROOT] = -1
    upwards = [(user, used) for user, all_used in uses(root).items() for used in all_used if layer[used] <= layer[user]]
    assert upwards == []


@pytest.mark.parametrize(
    ("path", "code", "expected"),
    [
        ("low/mod.rs", "use crate::{other::{self, X as Y}, high::Z};", {"other", "high"}),
        ("low/mod.rs", "fn f() { super::high::g::<u8>() }", {"high"}),
        ("low/inner.rs", "use super::{other, sibling};\nuse super::super::high::Z;", {"high"}),
        ("low/mod.rs", "use crate::Exported;", {"high"}),
        ("low/mod.rs", "use crate::Defined;", {ROOT}),
        (
            "low/mod.rs",
            '// crate::high\nconst A: &str = "crate::high";\n#[cfg(test)]\nmod tests { use crate::high; }',
            set(),
        ),
    ],
)
def test_the_check_sees_each_way_of_naming_a_module(tmp_path, path, code, expected):
    (tmp_path / "low").mkdir()
    (tmp_path / "lib.rs").write_text("mod high;\nmod low;\nmod other;\npub use high::Exported;\nstruct Defined;")
    (tmp_path / "high.rs").write_text("use crate::low;")
    (tmp_path / path).write_text(code)
    graph = uses(tmp_path / "lib.rs")
    assert graph["low"] == expected
    assert bool(circle(graph)) == bool(expected)
