"""What is compared with what, and how often."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from .. import validation
from ..errors import InputError
from ..validation import Names
from .scenario import Reference, Scenario, Simulation
from .task import Task, digest


@dataclass(frozen=True, eq=False)
class Suite:
    """Every method is run on every system of every case. `dataclasses.replace` makes a variant.

    Args:
        name: Stored with the results.
        cases: `{case: a list of Scenario, or a Recording}`. A case's systems are averaged together.
        methods: Names of built-in methods, or `{name: method}`, where a method is a built-in one's name or a
            function of `(problem, seed)` that returns something like a `Campaign`. The first is the baseline
            of the paired differences.
        runs: The replications on each system.
        steps: The experiments in each.
        seed: Of the noise and of the methods.

    Example:
        >>> Suite("mine", {"pathway": [scenario]}, {"auto": "auto", "mine": start_mine}, runs=10, steps=20)
    """

    name: str
    cases: Mapping[str, Any]
    methods: Any
    _: KW_ONLY
    runs: int = 5
    steps: int = 50
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.cases, Mapping) or not self.cases:
            raise InputError("cases must be a non-empty {name: list of Scenario, or a Recording} dict.")
        cases = {_label("case", name): _tasks(name, tasks) for name, tasks in self.cases.items()}
        if len({getattr(task, "kind", Simulation.kind) for tasks in cases.values() for task in tasks}) > 1:
            raise InputError("The cases of one suite must be of one kind: all scenarios, or all recordings.")
        checked = {
            "name": _label("suite", self.name),
            "cases": cases,
            "methods": _methods(self.methods, as_task(next(iter(cases.values()))[0]).known_methods()),
            "runs": validation.whole("runs", self.runs),
            "steps": validation.whole("steps", self.steps),
            "seed": validation.whole("seed", self.seed, least=0),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def as_task(system: Task | Scenario) -> Task:
    """What the harness runs for one of a case's systems."""
    return Simulation(system) if isinstance(system, Scenario) else system


def settings_of(suite: Suite) -> dict[str, Any]:
    """All that decides the results, as JSON."""
    return {
        "suite": suite.name,
        "kind": as_task(next(iter(suite.cases.values()))[0]).kind,
        "cases": {case: [digest(as_task(task).content()) for task in tasks] for case, tasks in suite.cases.items()},
        "methods": {name: digest(_identity(method)) for name, method in suite.methods.items()},
        "references": [name for name, method in suite.methods.items() if isinstance(method, Reference)],
        "runs": suite.runs,
        "steps": suite.steps,
        "seed": suite.seed,
    }


def _label(what: str, name: Any) -> str:
    # These go into tables, where a spreadsheet would run one that starts with a sign.
    if not isinstance(name, str) or not name[:1].isalnum() or not name.isprintable():
        raise InputError(f"The name of a {what} must be text that starts with a letter or a digit, got {name!r}.")
    return name


def _tasks(case: str, given: Any) -> tuple[Task | Scenario, ...]:
    tasks = tuple(given) if isinstance(given, Iterable) else (given,)
    if not tasks or not all(isinstance(task, Task | Scenario) for task in tasks):
        raise InputError(f"The case {case!r} must be a non-empty list of Scenario, or a Recording.")
    return tasks


def _methods(given: Any, known: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"methods must be a list of names or a {{name: method}} dict, got {given!r}.")
    methods, names = {}, Names("method", known)
    for name, method in given.items() if isinstance(given, Mapping) else ((name, name) for name in given):
        _label("method", name)
        if isinstance(method, str):
            method = known[str(names[names.index(method, "methods")])]
        elif not (callable(method) or isinstance(method, Reference)):
            raise InputError(f"The method {name!r} must be a name or a function of (problem, seed), got {method!r}.")
        methods[name] = method
    if not methods:
        raise InputError("methods is empty.")
    return methods


def _identity(value: Any, depth: int = 4) -> Any:
    """What can be told of a method without running it: its name and the plain values that are bound to it."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, type):
        return value.__qualname__
    if not depth:
        return None
    if isinstance(value, Mapping):
        parts: Iterable[Any] = [part for item in value.items() for part in item]
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif inspect.isfunction(value):
        constants = [constant for constant in value.__code__.co_consts if constant != value.__doc__]
        bound = [value.__defaults__, value.__kwdefaults__, inspect.getclosurevars(value).nonlocals]
        parts = [value.__qualname__, value.__code__.co_names, constants, *bound]
    else:
        parts = [type(value), getattr(value, "__dict__", None)]
    return [_identity(part, depth - 1) for part in parts]
