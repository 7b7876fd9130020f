"""The built-in suites."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import validation
from ..atomic import PathLike
from ..errors import CausalBotorchWarning, InputError
from ..validation import Names
from .harness.suite import Suite, known_methods
from .harness.task import Streams, Task
from .methods.pools import RIVALS
from .tasks import graphs, holds, rules, screens
from .tasks.ax import chemistry, engineering, independent, mixture, processes, rough, stages, tuning
from .tasks.ax.prediction import Prediction
from .tasks.replay import Recording, without_edges
from .tasks.scenarios import labs, outside
from .tasks.scenarios.scenario import REFERENCES, Scenario
from .tasks.scenarios.systems import MOST_WRONG, constrained, data_path, frozen, misspecified, network, papers
from .tasks.timings import speed, waits


@dataclass(frozen=True)
class _Request:
    seed: int
    systems: int | None
    data: PathLike | None


Case = Callable[[_Request], Sequence[Task | Scenario]]


@dataclass(frozen=True)
class _Plan:
    cases: Mapping[str, Case]
    methods: Sequence[str]
    runs: int = 20
    steps: int = 50
    # Cases with a data set, in a suite that otherwise needs none. They are left out if it is absent, unless asked for.
    optional: Sequence[str] = ()


def _drawn(draw: Callable[..., Task | Scenario], *arguments: Any, count: int = 10, **options: Any) -> Case:
    def case(request: _Request) -> list[Task | Scenario]:
        rngs = (Streams(request.seed, system, 0).rng("system") for system in range(request.systems or count))
        return [draw(rng, *arguments, **options) for rng in rngs]

    return case


def _read(read: Callable[..., Iterable[Any]], name: str, **options: Any) -> Case:
    return lambda request: list(read(data_path(request.data, name), **options))[: request.systems]


def _repeated(task: Task, count: int = 8) -> Case:
    """Systems that differ only in the noise and the methods' seed."""
    return lambda request: [task] * (request.systems or count)


def _listed(tasks: Sequence[Task]) -> Case:
    return lambda request: tasks[: request.systems]


def _network(name: str, **options: Any) -> Case:
    return lambda request: _drawn(network(request.data, name), **options)(request)


def _arylation(request: _Request) -> Sequence[Task | Scenario]:
    return _repeated(chemistry.Arylation.read(data_path(request.data, "arylation/reactions.csv")))(request)


def _reaction_command(request: _Request) -> Sequence[Task | Scenario]:
    if not waits.REACTION.is_dir():
        raise InputError("It needs examples/reaction, which only a clone of the repository has.")
    return waits.CASES["waits-reaction"]


def _with_claims(rng: np.random.Generator, shifted: int) -> Scenario:
    return replace(papers(rng, 12, shifted, edges=0.3, control=100, n_samples=20, intercept=True), claims=True)


def _wrapped(wrapper: Callable[[Any], Task], case: Case) -> Case:
    return lambda request: [wrapper(system) for system in case(request)]


_downstream = partial(_drawn, papers, downstream=True)
_PAPERS = tuple(f"paper-{name}" for name in ("civ", "civ-ow", "civ-ow-approx", "cv", "maxv", "greedy", "random"))
_FIGURE = ("auto", *_PAPERS, "limit")
_AUTHORS = ("auto", "paper-civ", "paper-civ-ow", "paper-civ-ow-approx", "paper-greedy", "paper-random")
_FROZEN = {
    "complete10": _downstream(10, 5),
    "complete30": _downstream(30, 10),
    "complete30_scattered": _drawn(papers, 30, 10),
    "sparse30": _drawn(papers, 30, 10, edges=0.15),
    "dense_optimum30": _drawn(papers, 30, 30, edges=0.5),
}
_FROZEN_FILES = {name: _read(frozen, f"synthetic/{name}.json") for name in _FROZEN}
_NETWORKS = {name: _network(name) for name in ("ecoli70", "arth150")}
_RECORDINGS = {name: _read(Recording.read, name) for name in ("sachs", "light_tunnel", "melanoma24")}
_GRAPH_TYPES = {"complete": 1.0, "erdos-renyi0.8": 0.8, "erdos-renyi0.5": 0.5, "path": None}
_WRONG = [(fault, count) for fault in ("missing", "excess", "reversed") for count in range(1, MOST_WRONG + 1)]
_LEARNING = {"count": 20, "control": 200, "n_samples": 20}
_ON_RECORDINGS = ("civ", "civ-ow", "civ-complete", "civ-intercept", "greedy", "random")
_STOCK = ("sobol", "gp-logei", "gp-ucb", "gp-composite")
_STAGES = {told: _drawn(stages.Stages.drawn, told, count=8) for told in stages.GRAPHS}
_STAGES["noisy-sensors"] = _drawn(stages.Stages.drawn, sensor_noise=0.3, count=8)
_ENGINEERING = {name: _repeated(task()) for name, task in engineering.TASKS.items()}
_TUNING = {"digits": _drawn(tuning.Digits.drawn, count=4)}
_TIMINGS = {name: _listed(timings) for name, timings in (speed.CASES | waits.CASES).items()}
_TIMINGS["waits-reaction"] = _reaction_command
_WITH_AND_WITHOUT = ("auto", "no-graph", "stock-ax")

_PLANS = {
    "default": _Plan(
        {"complete10": _downstream(10, 5, count=8)},
        ("auto", "paper-civ", "paper-civ-ow", "paper-greedy", "paper-random", "sobol", "gp-logei", "limit"),
        runs=1,
        steps=25,
    ),
    "fig5": _Plan({"complete30": _downstream(30, 10)}, _FIGURE),
    "graph-size": _Plan(
        {f"scattered{p}": _drawn(papers, p, p // 2) for p in (10, 20, 30)}
        | {f"downstream{p}": _downstream(p, p // 2) for p in (10, 20, 30)},
        _FIGURE,
    ),
    "shifted": _Plan({f"shifted{k}": _downstream(30, k) for k in (1, 5, 10, 15)}, _FIGURE),
    "graph-type": _Plan({name: _downstream(30, 15, edges=edges) for name, edges in _GRAPH_TYPES.items()}, _FIGURE),
    "baselines": _Plan({"complete10": _downstream(10, 5)}, (*_FIGURE, "paper-ei", "paper-mi", "paper-ucb")),
    "misspecified": _Plan(
        {f"{fault}{count}": _drawn(misspecified, fault, count) for fault, count in _WRONG}
        | {"correct": _drawn(misspecified, "missing", 0)},
        ("auto", *_PAPERS),
        runs=10,
        steps=10,
    ),
    "stock": _Plan({name: _FROZEN[name] for name in ("complete10", "complete30")}, ("auto", *_STOCK), runs=1),
    "frozen": _Plan(_FROZEN_FILES, (*_AUTHORS, *REFERENCES), runs=5),
    "frozen-like": _Plan(_FROZEN, (*_AUTHORS, "limit"), runs=5),
    "networks": _Plan(_NETWORKS, ("auto", "civ", "greedy", "random"), runs=2, steps=30),
    "strong-shifts": _Plan(
        {"ecoli70": _network("ecoli70", count=60, shifted=5, radius=5.0)},
        ("random", "civ", "auto"),
        runs=1,
        steps=20,
    ),
    "constrained": _Plan(
        {
            "box": _drawn(constrained, box=(-0.5, 0.5)),
            "one-sided-box": _drawn(constrained, box=(0.0, 1.0)),
            "few-levers": _drawn(constrained, levers=5),
            "partial-target": _drawn(constrained, targeted=3),
            "all-three": _drawn(constrained, box=(0.0, 1.0), levers=5, targeted=3),
        },
        ("random", "civ", "auto"),
        runs=10,
        steps=30,
    ),
    # The control is the first of 40 experiments.
    "outside": _Plan(
        {
            "light-tunnel": _drawn(outside.light_tunnel, count=8),
            "mapk": _drawn(outside.mapk, count=8),
            "epidemic": _drawn(outside.epidemic, count=8),
            "rosenbrock": _drawn(lambda _: outside.Rosenbrock().scenario(), count=8),
            "dropwave": _drawn(outside.dropwave, count=8),
            "toy-graph": _drawn(lambda _: outside.ToyGraph().scenario(10), count=8),
            "snar": _repeated(chemistry.SnAr()),
            "arylation": _arylation,
            "holds": _repeated(holds.HeldGraph(logged=100, experiments=24)),
            "holds-long-log": _repeated(holds.HeldGraph(1000, 10, confounded=False)),
            "holds-confounded-log": _repeated(holds.HeldGraph(logged=1000, experiments=24)),
        },
        ("auto", "no-edges", "linear", "linear-surface", "quadratic-surface", "gp-surface", "stock-ax", "stock-gp"),
        runs=1,
        steps=39,
        optional=("arylation",),
    ),
    "rough": _Plan(
        {
            "smooth2": _drawn(rough.Hill.drawn, 2, count=8),
            "smooth4": _drawn(rough.Hill.drawn, 4, count=8),
            "failed-run": _drawn(rough.FailedRun.drawn, 2, count=8),
            "slips": _drawn(rough.Slips.drawn, 4, count=8),
            "peak": _drawn(rough.Peak.drawn, 2, count=8),
            "cliff": _drawn(rough.Cliff.drawn, 2, count=8),
            "decades": _drawn(rough.Decades.drawn, 4, count=8),
            "known-errors": _drawn(processes.ReactorWithKnownErrors.drawn, count=8),
            "failing-region": _drawn(rough.FailingRegion.drawn, 3, count=8),
            "target-slips": _drawn(rough.target_with_slips, count=8),
        },
        ("auto", "stock-ax", "gp-surface"),
        runs=1,
        steps=30,
    ),
    "ax-limits": _Plan(
        {"reactor": _drawn(processes.Reactor.drawn, count=6), "culture": _drawn(processes.Culture.drawn, count=6)},
        ("auto", "stock-ax"),
        runs=1,
        steps=25,
    ),
    "process": _Plan(
        {
            "safe-reactor": _drawn(processes.ReactorFromSafeRuns.drawn, count=8),
            "safe-culture": _drawn(processes.CultureFromSafeRuns.drawn, count=8),
            "formulation": _drawn(mixture.Formulation.drawn, count=8),
        },
        ("auto", "safe", "stock-ax"),
        runs=1,
        steps=30,
    ),
    "independent": _Plan(
        {name: _repeated(task(), 6) for name, task in independent.EQUATIONS.items()}
        | {"boosting": _drawn(independent.Boosting.drawn, count=6)},
        ("auto", "wrong-edge", "no-graph", "stock-ax", "baybe"),
        runs=1,
        steps=20,
    ),
    "stages": _Plan(_STAGES, _WITH_AND_WITHOUT, runs=1, steps=30),
    "engineering": _Plan(_ENGINEERING, _WITH_AND_WITHOUT, runs=1, steps=20),
    "tuning": _Plan(
        _TUNING | {"digits-solver": _drawn(tuning.DigitsWithSolver.drawn, count=4)}, _WITH_AND_WITHOUT, runs=1, steps=20
    ),
    "fidelity": _Plan(
        {"digits": _drawn(tuning.DigitsByEpochs.drawn, count=8)},
        ("auto", "full-fidelity", "stock-ax"),
        runs=1,
        steps=20,
    ),
    "prediction": _Plan(
        {name: _wrapped(Prediction, case) for name, case in (_STAGES | _ENGINEERING | _TUNING).items()},
        ("auto", "no-graph", "stock-gp"),
        runs=1,
        steps=25,
    ),
    "labs": _Plan(
        {"as-assumed": _drawn(labs.lab, count=8)}
        | {fault: _drawn(labs.lab, fault, count=8) for fault in labs.FAULTS}
        | {"all-faults": _drawn(labs.lab, *labs.FAULTS, count=8)},
        ("auto", "linear", "random"),
        runs=1,
        steps=20,
    ),
    "claims": _Plan(
        {f"shifted{k}": _drawn(_with_claims, k, count=40) for k in (1, 4, 12)}, ("auto",), runs=1, steps=20
    ),
    "replay": _Plan(
        _RECORDINGS,
        ("auto", *(f"paper-{name}" for name in _ON_RECORDINGS), "bandit"),
        runs=13,
        steps=20,
    ),
    "screens": _Plan(
        {"dixit24": _read(without_edges, "dixit24"), "melanoma24": _RECORDINGS["melanoma24"]}
        | {name: _read(screens.Pairs.read, name) for name in ("korkut_pairs", "widr_pairs")}
        | {"tunnel58": _read(Recording.read, "tunnel58")}
        | {name: _read(screens.Pairs.read, name, pairs_only=True) for name in ("norman_pairs", "carpool_pairs")},
        ("auto", *RIVALS),
        runs=6,
        steps=20,
    ),
    "counts": _Plan(
        {"one-plate": _listed([screens.Counts()]), "five-plates": _listed([screens.Counts(plates=5)])},
        ("auto",),
        runs=100,
        steps=1,
    ),
    "replay-no-graph": _Plan(_RECORDINGS, ("auto", "unknown-graph", "learned-once", "bandit"), runs=5, steps=20),
    "unknown-graph": _Plan(
        {
            "variables12": _drawn(papers, 12, 4, edges=0.3, **_LEARNING),
            "variables30": _drawn(papers, 30, 10, edges=0.12, **_LEARNING),
        },
        ("auto", "unknown-graph", "learned-once", "learned-once-gsp"),
        runs=1,
        steps=20,
    ),
    "graph-learning": _Plan(
        {"variables12": _drawn(graphs.simulated, 12, 0.3), "variables30": _drawn(graphs.simulated, 30, 0.12)}
        | {name: _read(graphs.recorded, f"{name}/edges.csv") for name in ("sachs", "light_tunnel")},
        tuple(graphs.METHODS),
        runs=3,
        steps=1,
    ),
    "speed": _Plan(_TIMINGS, speed.METHODS, runs=1, steps=40, optional=("waits-reaction",)),
}
_ABLATED = {name: _PLANS["outside"].cases[name] for name in ("epidemic", "rosenbrock", "dropwave", "toy-graph", "snar")}
for _suite in ("rough", "ax-limits", "process", "stages", "engineering", "tuning", "labs"):
    _ABLATED |= _PLANS[_suite].cases
_PLANS["rules"] = _Plan(
    {name: _wrapped(rules.Ablation, case) for name, case in _ABLATED.items()}, tuple(rules.METHODS), runs=1, steps=24
)


def listing() -> dict[str, tuple[list[str], list[str]]]:
    """Each suite's cases and methods."""
    return {name: (list(plan.cases), list(plan.methods)) for name, plan in _PLANS.items()}


def get_suite(
    name: str = "default",
    *,
    cases: Iterable[str] | None = None,
    methods: Any = None,
    systems: int | None = None,
    runs: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    data: PathLike | None = None,
    recording: PathLike | None = None,
    last_step_only: bool = False,
) -> Suite:
    """A built-in suite, or a part of it. A part has the same systems and noise as the whole.

    Args:
        name: `causal-botorch benchmark --list` names them all.
        cases: Only these.
        methods: In place of the suite's, as in `Suite`.
        systems: How many in each case. Where they are read from files, at most this many.
        runs, steps: In place of the suite's.
        seed: The seed of the drawn systems, the noise and the methods.
        data: The folder of the data sets. By default the environment variable CAUSAL_BOTORCH_DATA.
        recording: For the suites that replay, a folder for `Recording.read` in place of the public data sets.
        last_step_only: As in `Suite`.

    Returns:
        The suite, for `run`.

    Raises:
        InputError: If a name is unknown, or the suite needs data that are not in the folder.
    """
    plan = list(_PLANS.values())[Names("suite", _PLANS).index(name, "The request")]
    if recording is not None:
        if plan.cases is not _RECORDINGS:
            raise InputError(f"A recording goes with the suites 'replay' and 'replay-no-graph', not with {name!r}.")
        plan = replace(plan, cases={"recording": _listed(list(Recording.read(recording)))})
    if isinstance(cases, str):
        raise InputError(f"cases must be a list of names, got {cases!r}.")
    if steps not in (None, 1) and plan.steps == 1:
        raise InputError(f"The suite {name!r} runs no experiments, so it takes no steps.")
    known = Names("case", plan.cases)
    chosen = [str(known[known.index(case, "cases")]) for case in (known if cases is None else cases)]
    count = None if systems is None else validation.whole("systems", systems)
    request = _Request(validation.whole("seed", seed, least=0), count, data)
    systems_by_case = {}
    for case in chosen:
        try:
            systems_by_case[case] = plan.cases[case](request)
        except InputError as error:
            if cases is not None or case not in plan.optional:
                raise
            warnings.warn(f"The case {case!r} is left out. {error}", CausalBotorchWarning, stacklevel=2)
    if methods is None:
        built_in = known_methods(systems_by_case)
        methods = [method for method in plan.methods if method in built_in]
    return Suite(
        name,
        systems_by_case,
        methods,
        runs=plan.runs if runs is None else runs,
        steps=plan.steps if steps is None else steps,
        seed=seed,
        last_step_only=last_step_only,
    )
