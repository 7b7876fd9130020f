"""What is compared with what, and how often."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial, singledispatch
from typing import Any

from ... import validation
from ...errors import InputError
from ...validation import Names
from .task import Reference, Task, digest

# These kinds may share a suite, whose kind is then that of its scenarios.
_MIXED = {"simulation", "process"}


@dataclass(frozen=True)
class _ByName:
    """A built-in method that is not the same for all the tasks of a suite, so that each looks it up."""

    name: str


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
        seed: The seed of the noise and of the methods.
        last_step_only: Whether to score only the last step, which saves the time of the earlier recommendations.

    Raises:
        InputError: If there is no case, a method is unknown, or scenarios are mixed with recordings.

    Example:
        >>> lab = cb.LinearGaussianSystem.random(3, seed=0)
        >>> scenario = cb.benchmark.Scenario(lab, cb.Problem(lab.graph, lab.mean({"x1": 0.5})))
        >>> suite = cb.benchmark.Suite("mine", {"three variables": [scenario]}, ["auto", "random"], runs=10, steps=20)
    """

    name: str
    cases: Mapping[str, Any]
    methods: Any
    _: KW_ONLY
    runs: int = 5
    steps: int = 50
    seed: int = 0
    last_step_only: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.cases, Mapping) or not self.cases:
            raise InputError("cases must be a non-empty {name: list of Scenario, or a Recording} dict.")
        cases = {_label("case", name): _tasks(name, tasks) for name, tasks in self.cases.items()}
        kinds = _kinds(cases)
        if len(kinds) > 1 and kinds != _MIXED:
            raise InputError("The cases of one suite must be of one kind: all scenarios, or all recordings.")
        checked = {
            "name": _label("suite", self.name),
            "cases": cases,
            "methods": _methods(self.methods, known_methods(cases)),
            "runs": validation.whole("runs", self.runs),
            "steps": validation.whole("steps", self.steps),
            "seed": validation.whole("seed", self.seed, least=0),
            "last_step_only": validation.flag("last_step_only", self.last_step_only),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@singledispatch
def as_task(system: Any) -> Task:
    """What the harness runs for one of a case's systems. A class that is no `Task` registers how it becomes one."""
    return system


def known_methods(cases: Mapping[str, Any]) -> dict[str, Any]:
    """By name, the built-in methods that apply to at least one of the cases."""
    tables = [as_task(tasks[0]).known_methods() for tasks in cases.values() if tasks]
    if all(table.keys() == tables[0].keys() for table in tables):
        return dict(tables[0]) if tables else {}
    return {name: _ByName(name) for table in tables for name in table}


def methods_for(task: Task, suite: Suite) -> Iterator[tuple[str, Any]]:
    """The names and methods of a suite, without the built-in ones that this task does not know."""
    for name, method in suite.methods.items():
        if not isinstance(method, _ByName):
            yield name, method
        elif method.name in (known := task.known_methods()):
            yield name, known[method.name]


def _kinds(cases: Mapping[str, Any]) -> set[str]:
    return {as_task(task).kind for tasks in cases.values() for task in tasks}


def settings_of(suite: Suite) -> dict[str, Any]:
    """All that decides the results, as JSON."""
    kinds = _kinds(suite.cases)
    return {
        "suite": suite.name,
        "kind": "simulation" if kinds == _MIXED else kinds.pop(),
        "cases": {case: [digest(as_task(task).content()) for task in tasks] for case, tasks in suite.cases.items()},
        "methods": {name: digest(_identity(method)) for name, method in suite.methods.items()},
        "references": [name for name, method in suite.methods.items() if _is_reference(name, suite)],
        "runs": suite.runs,
        "steps": suite.steps,
        "seed": suite.seed,
        # None equals what a run that was stored without this entry has, so that it can be resumed.
        "last_step_only": suite.last_step_only or None,
    }


def _is_reference(name: str, suite: Suite) -> bool:
    methods = (dict(methods_for(as_task(tasks[0]), suite)).get(name) for tasks in suite.cases.values())
    return any(isinstance(method, Reference) for method in methods)


def _label(what: str, name: Any) -> str:
    # These go into tables, where a spreadsheet would run one that starts with a sign.
    if not isinstance(name, str) or not name[:1].isalnum() or not name.isprintable():
        raise InputError(f"The name of a {what} must be text that starts with a letter or a digit, got {name!r}.")
    return name


def _tasks(case: str, given: Any) -> tuple[Any, ...]:
    tasks = tuple(given) if isinstance(given, Iterable) else (given,)
    if not tasks or not all(isinstance(as_task(task), Task) for task in tasks):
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
        elif not (callable(method) or isinstance(method, Reference | _ByName)):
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
