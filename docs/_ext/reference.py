"""A Sphinx extension that writes the reference from each public module's `__all__`, and links names to it."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from docutils import nodes

PACKAGE = "causal_botorch"
MODULES = [PACKAGE, f"{PACKAGE}.io", f"{PACKAGE}.ax", f"{PACKAGE}.report", f"{PACKAGE}.benchmark"]
# A name goes on the first page that lists the start of its defining module.
PAGES = {
    "campaigns": ("Problems and campaigns", ("campaign", "decision", "diagnostics")),
    "targets": ("Targets, levers and spaces", ("definition", "spaces")),
    "models": ("Models and mechanisms", ("models",)),
    "acquisitions": ("Acquisition functions", ("acquisition",)),
    "graphs": ("Learning the graph", ("discovery",)),
    "ax": ("The Ax strategy and its helpers", ("ax",)),
    "files": ("Reading files", ("io",)),
    "report": ("Pictures and the report", ("report",)),
    "benchmark": ("Simulation and the benchmark", ("benchmark", "simulation")),
    "errors": ("Errors", ("errors",)),
}
# Members that only the package itself, torch or BoTorch call.
INTERNAL = {
    *("beliefs", "beyond_limits", "custom_fit", "expect_doses", "fit", "fit_batch", "function", "lever_table"),
    *("likelihood", "load_state_dict", "search_guide"),
}
# The names by which the docs' code refers to instances and to the package.
ALIASES = {"cb": PACKAGE, "campaign": f"{PACKAGE}.Campaign", "report": f"{PACKAGE}.report"}


def public_objects() -> dict[str, Any]:
    """Return each public class and function by its full name. One that two modules export has the first's."""
    found: dict[str, Any] = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if value not in found.values():
                found[f"{module.__name__}.{name}"] = value
    found[f"{PACKAGE}.ax.benchmark.benchmark_problem"] = import_module(f"{PACKAGE}.ax.benchmark").benchmark_problem
    return found


def public_members(cls: type) -> list[str]:
    """Return the methods and properties that a class has from this package, and that are meant for its users."""
    names = []
    for owner in cls.__mro__:
        if owner.__module__.startswith(PACKAGE):
            names += [name for name, member in vars(owner).items() if hasattr(member, "__get__")]
    shown = (name for name in names if name == "__call__" or not name.startswith("_"))
    return [name for name in dict.fromkeys(shown) if name not in INTERNAL]


def _page_of(value: Any) -> str:
    package = value.__module__.split(".")[1]
    return next(page for page, (_, packages) in PAGES.items() if package in packages)


def _lines(title: str, objects: dict[str, Any]) -> Iterator[str]:
    yield from (title, "=" * len(title), "", ".. autosummary::", "   :nosignatures:", "")
    yield from (f"   ~{name}" for name in objects)
    for name, value in objects.items():
        yield ""
        if not inspect.isclass(value):
            yield f".. autofunction:: {name}"
        elif issubclass(value, Exception):
            yield f".. autoexception:: {name}"
        else:
            yield f".. autoclass:: {name}"
            for member in public_members(value):
                kind = "method" if callable(getattr(value, member)) else "property"
                yield from ("", f"   .. auto{kind}:: {member}")


def _write_pages(app: Any) -> None:
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    objects = public_objects()
    for page, (title, _) in PAGES.items():
        own = {name: value for name, value in objects.items() if _page_of(value) == page}
        (folder / f"{page}.rst").write_text("\n".join(_lines(title, own)) + "\n", encoding="utf-8")


def _add_contents(app: Any, page: str, source: list[str]) -> None:
    """Put the generated pages under reference.md, before its first section."""
    if page == "reference":
        contents = "\n".join(["```{toctree}", ":maxdepth: 1", *(f"api/{name}" for name in PAGES), "```"])
        source[0] = source[0].replace("\n## ", f"\n{contents}\n\n## ", 1)


def _prepare_docstring(app: Any, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Make single backticks code, and keep napoleon from reading the words before a colon as a type."""
    for number, line in enumerate(lines):
        if ">>>" not in line:
            line = re.sub(r"(?<!`)`([^`]+)`(?!`)", r"``\1``", line)
        if number == 0 and kind == "property":
            line = f": {line}"
        elif number > 0 and lines[number - 1] in ("Returns:", "Yields:"):
            line = f"    : {line.strip()}"
        lines[number] = line


def _full_names(code: str) -> list[str]:
    """Return what code such as `cb.Box(0, 1)` or `campaign.check()` may refer to."""
    first, dot, rest = code.partition("(")[0].partition(".")
    if dot and first in ALIASES:
        return [f"{ALIASES[first]}.{rest}"]
    # A lone word such as `run` or `load` is too likely to mean something else.
    if first.islower() and "_" not in first and not dot:
        return []
    return [f"{module}.{first}{dot}{rest}" for module in MODULES]


def _link_names(app: Any, tree: nodes.document, page: str) -> None:
    known = app.env.get_domain("py").objects
    for code in list(tree.findall(nodes.literal)):
        entry = next((known[name] for name in _full_names(code.astext()) if name in known), None)
        if entry and isinstance(code.parent, nodes.paragraph):
            address = f"{app.builder.get_relative_uri(page, entry.docname)}#{entry.node_id}"
            code.replace_self(nodes.reference("", "", code.deepcopy(), internal=True, refuri=address))


def setup(app: Any) -> None:
    # These two come before autosummary and napoleon, which act at the same events.
    app.connect("builder-inited", _write_pages, priority=100)
    app.connect("autodoc-process-docstring", _prepare_docstring, priority=100)
    app.connect("source-read", _add_contents)
    app.connect("doctree-resolved", _link_names)
