"""The layers: imports go down and never in a circle, and only the tables that choose ask what a model or a space is."""

import ast
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

import causal_botorch
from causal_botorch.models.base import Belief, CausalModel, LookAhead

pytestmark = pytest.mark.slow

PACKAGE = Path(causal_botorch.__file__).parent
LAYERS = [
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
LAYER = {name: layer for layer, names in enumerate(LAYERS) for name in names}
# The recommender is chosen below the campaign, since an acquisition function that is used alone needs it too.
TABLES = {"campaign.factory", "campaign.methods", "decision.problem"}


@cache
def modules():
    """The syntax tree of each module, by its dotted path in the package."""
    paths = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    return {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in paths.items()}


def imports():
    """For each name that the package imports from itself: the importing module, and the parts of the name's path."""
    for name, tree in modules().items():
        package = f"causal_botorch.{name}".rpartition(".")[0]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name("." * node.level + (node.module or ""), package).split(".")[1:]
                yield from ((name, [*source, alias.name]) for alias in node.names)


def layer_of(module):
    return LAYER.get(module.split(".")[0], LAYER["__init__"])


def test_imports_go_down_the_layers():
    assert [(module, path) for module, path in imports() if layer_of(path[0]) > layer_of(module)] == []


def test_no_imports_go_in_a_circle():
    graph = nx.DiGraph()
    for module, path in imports():
        sources = [".".join(path), ".".join(path[:-1]), ".".join([*path[:-1], "__init__"])]
        if path != ["__version__"]:
            graph.add_edge(module, next(source for source in sources if source in modules()))
    assert graph.has_edge("campaign.loop", "campaign.plan")
    assert [group for group in nx.strongly_connected_components(graph) if len(group) > 1] == []


def test_upper_layers_know_only_the_public_names_of_the_linear_model():
    upper = [path for module, path in imports() if layer_of(module) > LAYER["discovery"]]
    inside = {path[-1] for path in upper if path[:2] == ["models", "linear"]}
    assert "DAGBLRModel" in inside and inside <= set(causal_botorch.__all__)


def kinds_of(base):
    return {name for kind in base.__subclasses__() for name in (kind.__name__, *kinds_of(kind))}


def questions(tree):
    """The lines that ask which model or belief this is, or whether a space is a pool."""
    kinds = {"Pool", "Actions", "Region"}.union(*map(kinds_of, (CausalModel, Belief, LookAhead)))
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "isinstance":
            if any(getattr(part, "id", None) in kinds for part in ast.walk(node.args[1])):
                yield node.lineno
        elif isinstance(node, ast.Attribute) and node.attr in ("is_nonlinear", "is_linear", "is_pool"):
            yield node.lineno


def test_only_the_tables_ask_which_model_or_space_they_have():
    upper = {name: tree for name, tree in modules().items() if layer_of(name) > LAYER["models"]}
    # The benchmark's rivals are each written for one kind of space.
    upper = {name: tree for name, tree in upper.items() if not name.startswith("benchmark.")}
    asking = {name: lines for name, tree in upper.items() if (lines := list(questions(tree)))}
    assert asking.keys() >= TABLES
    assert {name: lines for name, lines in asking.items() if name not in TABLES} == {}
