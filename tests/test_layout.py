"""A module imports only from its own floor and those below; pandas starts at the level of names."""

import ast
from pathlib import Path

import causal_botorch

PACKAGE = Path(causal_botorch.__file__).parent
FLOORS = [
    {"errors", "checks", "graph", "levers", "seeding", "__version__"},
    {"models", "spaces"},
    {"acquisition", "structure"},
    {"problem", "campaign", "recommendation", "samples", "diagnostics", "simulation", "graph_learning"},
    {"ax", "benchmark", "io", "report"},
    {"cli", "__init__", "__main__"},
]
FLOOR = {name: floor for floor, names in enumerate(FLOORS) for name in names}


def imports(path):
    """The top-level name of each import: ours if it is relative, and otherwise with a "+" before it."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ("+" + alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ("+" * (not node.level) + name.split(".")[0] for name in names)


def test_imports_go_down_the_floors():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            upward = not name.startswith("+") and FLOOR.get(name, FLOOR["__init__"]) > FLOOR[own]
            if upward or (name == "+pandas" and FLOOR[own] < 3):
                wrong.append((path.name, name))
    assert wrong == []
