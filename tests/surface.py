"""Describe what users can rely on, as `{name: description}`, through public modules alone.

To pin a release, run this on its commit: `python -m tests.surface > tests/released/COMMIT.txt`.
"""

import dataclasses
import inspect
import io
import re
import runpy
import typing
import warnings
from contextlib import redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from unittest import mock

import typer

import causal_botorch as cb

MODULES = [
    "causal_botorch",
    "causal_botorch.ax",
    "causal_botorch.benchmark",
    "causal_botorch.io",
    "causal_botorch.report",
]
PROTOCOLS = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}


def surface(words, *, inherited):
    """The whole surface.

    Args:
        words: Tried as names of acquisitions and of benchmark methods, of which there is no public list.
        inherited: Whether to include the members that a class has from torch or BoTorch.
    """
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # Ax's, about itself.
        modules = [import_module(name) for name in MODULES]
        ax_benchmark = import_module("causal_botorch.ax.benchmark")
    found = {}
    for module, names in [*((module, module.__all__) for module in modules), (ax_benchmark, ["benchmark_problem"])]:
        for name in sorted(names):
            found |= describe(f"{module.__name__}.{name}", getattr(module, name), inherited=inherited)
    # The one documented attribute that only an instance shows.
    if hasattr(cb.LinearGaussianSystem.random(2, seed=0), "graph"):
        found["causal_botorch.LinearGaussianSystem.graph"] = "attribute"
    app = _app()
    return found | _accepted(words) | _suites(app) | command("causal-botorch", typer.main.get_command(app))


def describe(name, value, *, inherited=False):
    """A function, or a class and its members."""
    if not inspect.isclass(value):
        return {name: f"function {_signature(value)}" if callable(value) else "attribute"}
    if issubclass(value, BaseException):
        bases = [base.__name__ for base in value.__mro__[1:-1] if not base.__name__.startswith("_")]
        return {name: "exception", f"{name} bases": _names(bases)}
    # A Recommendation is made from internal objects.
    found = {name: "class" if value is cb.Recommendation else f"class {_signature(value)}"}
    fields = {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
    owners = [base for base in value.__mro__ if inherited or base.__module__.partition(".")[0] == "causal_botorch"]
    members = {member for owner in owners for member, held in vars(owner).items() if hasattr(held, "__get__")}
    for member in sorted(fields | members):
        if member in PROTOCOLS or not member.startswith("_"):
            found[f"{name}.{member}"] = "attribute" if member in fields else _member(value, member)
    return found


def _member(cls, name):
    member = inspect.getattr_static(cls, name)
    if isinstance(member, classmethod | staticmethod):
        return f"classmethod {_signature(getattr(cls, name))}"
    if inspect.isfunction(member):
        return f"method {_signature(member.__get__(object()))}"
    return "attribute"  # To a caller, a field and a property are the same.


def _signature(function):
    """The signature as Python, without annotations and private parameters."""
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    made = {field.name: field.default_factory() for field in fields if callable(field.default_factory)}
    parameters = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = made.get(name, parameter.default)
        if not name.startswith("_"):
            default = default if default is parameter.empty else _Default(default)
            parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters))


@dataclasses.dataclass
class _Default:
    value: object

    def __repr__(self):
        if not dataclasses.is_dataclass(self.value):
            return repr(self.value)
        # Leaving out its own defaults lets the class gain fields.
        fields = [(field, getattr(self.value, field.name)) for field in dataclasses.fields(self.value) if field.init]
        given = [f"{field.name}={value!r}" for field, value in fields if value != field.default]
        return f"{type(self.value).__name__}({', '.join(given)})"


def _names(names):
    return "names " + " ".join(names)


def _accepted(words):
    benchmark = import_module("causal_botorch.benchmark")
    system = cb.LinearGaussianSystem.random(2, seed=0)
    problem = cb.Problem(system.graph, system.mean({"x1": 0.5}))
    cases = {"case": [benchmark.Scenario(system, problem)]}
    acquisitions, methods = [], []
    for word in sorted(words):
        with suppress(cb.InputError):
            cb.Campaign(problem, word)
            acquisitions.append(word)
        with suppress(cb.InputError):
            benchmark.Suite("suite", cases, [word])
            methods.append(word)
    return {"acquisitions": _names(acquisitions), "benchmark methods": _names(methods)}


def _app():
    """The Typer application that `python -m causal_botorch` runs, wherever it is defined."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        runpy.run_module("causal_botorch", run_name="__main__")
    return call.call_args.args[0]


def _suites(app):
    with redirect_stdout(io.StringIO()) as listing:
        app(["benchmark", "--list"], standalone_mode=False)
    found = {}
    for suite, cases, methods in re.findall(r"^(\S+)\n +cases: +(.*)\n +methods: +(.*)", listing.getvalue(), re.M):
        found[f"suite {suite} cases"] = _names(cases.split(", "))
        found[f"suite {suite} methods"] = _names(methods.split(", "))
    return found


def command(name, parsed):
    """A command with its arguments by position, its options by spelling, and its subcommands."""
    found, position = {name: "command"}, 0
    hints = typing.get_type_hints(parsed.callback)
    for parameter in parsed.params:
        if parameter.param_type_name == "argument":
            position += 1
            kind, spellings = "argument", [f"<{position}>"]
        else:
            kind = "flag" if parameter.is_flag else "repeatable" if parameter.multiple else "option"
            spellings = [*parameter.opts, *parameter.secondary_opts]
        for spelling in spellings:
            found[f"{name} {spelling}"] = f"{kind} " + ("required" if parameter.required else f"= {parameter.default}")
            if choices := _choices(hints.get(parameter.name)):
                found[f"{name} {spelling} choices"] = _names(choices)
    for word, subcommand in sorted(getattr(parsed, "commands", {}).items()):
        found |= command(f"{name} {word}", subcommand)
    return found


def _choices(hint):
    # Typer's own record of the choices differs between its releases.
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [choice for part in typing.get_args(hint) for choice in _choices(part)]


if __name__ == "__main__":
    pages = (Path(__file__).parent.parent / "docs").glob("*.md")
    quoted = {word for page in pages for word in re.findall(r"`([\w-]+)`", page.read_text(encoding="utf-8"))}
    for name, description in surface(quoted, inherited=False).items():
        print(f"{name}: {description}")
