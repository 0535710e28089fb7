"""Finds which top-level modules of a Rust crate use which others, from the paths in their source."""

import re
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ROOT = "(root)"
Graph = dict[str, set[str]]

_NOT_CODE = re.compile(r'//[^\n]*|\br(#*)".*?"\1|"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'', re.DOTALL)
_TOKEN = re.compile(r"\w+|::|\S")


def _code(file: Path) -> str:
    """The file without its comments, its literals and its unit tests."""
    return _NOT_CODE.sub(" ", file.read_text()).split("#[cfg(test)]\nmod tests")[0]


def _paths(tokens: list[str], prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Takes a path, or a tree of them as `use` has it, off the end of the reversed `tokens`."""
    token = tokens.pop()
    if token == "{":
        while tokens[-1] != "}":
            yield from _paths(tokens, prefix)
            while tokens[-1] not in ",}":
                tokens.pop()
            if tokens[-1] == ",":
                tokens.pop()
        tokens.pop()
    elif tokens and tokens[-1] == "::":
        tokens.pop()
        yield from _paths(tokens, (*prefix, token))
    else:
        yield (*prefix, token)


def _paths_at(code: str, pattern: str) -> Iterator[tuple[str, ...]]:
    for match in re.finditer(pattern, code):
        yield from _paths(_TOKEN.findall(code[match.end() : match.end() + 4000])[::-1])


def modules_of(root: Path) -> list[str]:
    return re.findall(r"^(?:pub(?:\(\w+\))? )?mod (\w+);", _code(root), re.MULTILINE)


def uses(root: Path) -> Graph:
    """For each module of the crate whose root file is `root`, the modules that it uses.

    The root counts as a module that uses all the others. A name that the root only imports counts as
    the module's that it comes from.
    """
    modules = modules_of(root)
    home = {module: module for module in modules}
    for path in _paths_at(_code(root), r"\buse (?:crate::)?"):
        if path[0] in modules:
            names = [path[-1]] if path[-1] != "*" else _public_names(root.parent, path[0])
            home |= {name: path[0] for name in names if name not in modules}

    graph: Graph = {ROOT: set(modules)}
    for module in modules:
        graph[module] = set()
        for file in _files(root.parent, module):
            depth = len(file.relative_to(root.parent).parts) - (file.name == "mod.rs")
            for path in _paths_at(_code(file), rf"(?<!::)\b(?:crate::|(?:super::){{{depth}}})"):
                graph[module].add(home.get(path[0], ROOT))
        graph[module].discard(module)
    return graph


def _files(source: Path, module: str) -> list[Path]:
    return [*source.glob(f"{module}.rs"), *source.glob(f"{module}/**/*.rs")]


def _public_names(source: Path, module: str) -> list[str]:
    code = "".join(_code(file) for file in _files(source, module))
    return re.findall(r"\bpub (?:const|enum|fn|struct|trait|type) (\w+)", code)


def circle(graph: Graph) -> list[str]:
    """Some modules that use each other in a circle, with the first repeated at the end, or none."""
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return list(error.args[1][::-1])
    return []
