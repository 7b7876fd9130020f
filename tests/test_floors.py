"""A module imports only from its own floor and those below, and goes into a model by its door."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import causal_botorch

PACKAGE = Path(causal_botorch.__file__).parent
FLOORS = [
    {"atomic", "definition", "validation", "errors", "seeding", "__version__"},
    {"models", "spaces"},
    {"discovery"},
    {"decision"},
    {"acquisition"},
    {"screens"},
    {"campaign", "diagnostics", "simulation"},
    {"ax", "benchmark", "io", "report"},
    {"cli", "__init__", "__main__"},
]
FLOOR = {name: floor for floor, names in enumerate(FLOORS) for name in names}


def imports():
    """For each name that the package imports from itself: the importing room, and the name's whole path."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                yield from ((parts[1], [*module.split(".")[1:], alias.name]) for alias in node.names)


@pytest.mark.slow
def test_imports_go_down_the_floors():
    assert [(room, name) for room, name in imports() if FLOOR.get(name[0], FLOOR["__init__"]) > FLOOR[room]] == []


@pytest.mark.slow
def test_upper_floors_know_only_the_public_names_of_the_linear_model():
    inside = {
        name[-1] for room, name in imports() if name[:2] == ["models", "linear"] and room not in ("models", "discovery")
    }
    assert "DAGBLRModel" in inside and inside <= set(causal_botorch.__all__)
