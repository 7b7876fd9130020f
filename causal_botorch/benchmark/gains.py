"""Whether `Campaign.expected_gain` is calibrated: what it promised before each batch, against what the batch gained.

Run it with `python -m causal_botorch.benchmark.gains`, followed by the names of some cases if not all are wanted.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from ..campaign import Campaign
from ..campaign.problem import Problem
from ..definition.criteria import AtMost, Maximize
from ..definition.levers import Setting
from ..discovery.unknown import UnknownGraph
from ..simulation import LinearGaussianSystem
from ..spaces.continuous import Box
from ..spaces.pool import Pool
from ..validation import Names
from .harness.task import Streams
from .tasks.ax.processes import Reactor
from .tasks.scenarios.scenario import Scenario, Simulation
from .tasks.scenarios.systems import papers, posed

# The experiments in a batch, and the batches of a campaign whose gain is measured.
_BATCH = 4
_ROUNDS = 3
# A linear system starts with so many control samples, and each experiment has so many.
_CONTROLS = 20
_SAMPLES = 5
# A process starts with so many suggested runs. Its noise is this share of each metric's spread over the space.
_FIRST_RUNS = 10
_NOISE = 0.1
# That spread, and a limit at a metric's median, are taken from so many settings.
_SURVEY = 1024


class Lab(NamedTuple):
    """A problem with its true system.

    Attributes:
        problem: What the campaign is told.
        sample: Runs an experiment.
        utility: The true objective of a setting, or minus its true distance to the target.
        controls: How many control experiments come first.
        first_runs: How many suggested experiments follow those, before any gain is measured.
    """

    problem: Problem
    sample: Callable[[Setting], Any]
    utility: Callable[[Setting], float]
    controls: int
    first_runs: int


def _lab_of(scenario: Scenario, rng: np.random.Generator, **changes: Any) -> Lab:
    problem = replace(scenario.problem, n_samples=_SAMPLES, intercept=True, **changes)
    distance = Simulation(replace(scenario, problem=problem)).distance
    sample = partial(scenario.system.sample, n=_SAMPLES, seed=rng)
    return Lab(problem, sample, lambda setting: -distance(setting), _CONTROLS // _SAMPLES, 0)


def _linear(rng: np.random.Generator, variables: int, shifted: int, edges: float) -> Lab:
    return _lab_of(papers(rng, variables, shifted, edges=edges), rng)


def _unknown_graph(rng: np.random.Generator) -> Lab:
    scenario = papers(rng, 5, 2, edges=0.5)
    return _lab_of(scenario, rng, graph=UnknownGraph(list(scenario.problem.graph)))


def _with_off_target(system: LinearGaussianSystem, rng: np.random.Generator, size: float) -> LinearGaussianSystem:
    """The same system, in which each lever also shifts every variable by about `size` times its own noise."""
    names = list(system.graph)
    noise = np.sqrt(list(system.noise_variance.values()))
    shifts = np.eye(len(names)) + size * noise * rng.normal(size=(len(names), len(names)))
    levers = {name: dict(zip(names, row, strict=True)) for name, row in zip(names, shifts, strict=True)}
    return LinearGaussianSystem(system.graph, noise_variance=system.noise_variance, levers=levers)


def _screen(rng: np.random.Generator, shifted: int, off_target: float = 0.0) -> Lab:
    """A pool of single levers. The target is measured under so many together, so with two none reaches it."""
    system = papers(rng, 20, 1, edges=0.2).system
    if off_target:
        system = _with_off_target(system, rng, off_target)
    optimum = dict.fromkeys(rng.choice(list(system.graph), shifted, replace=False).tolist(), 1.0)
    measured = system.sample(optimum, _SAMPLES, seed=rng)
    return _lab_of(posed(system, optimum, space=Pool()), rng, target=measured)


def _reactor(rng: np.random.Generator, *, has_limit: bool) -> Lab:
    """The reactor of the process suites, with more noise, and with a number of passes that need not be whole."""
    process = Reactor.drawn(rng)
    names = list(process.parameters)
    lower, upper = zip(*(bounds[:2] for bounds in process.parameters.values()), strict=True)
    log = [name for name, bounds in process.parameters.items() if "log" in bounds]
    settings = qmc.scale(qmc.Sobol(len(names), seed=0).random(_SURVEY), lower, upper)
    survey = pd.DataFrame(process.truth(dict(zip(names, settings.T, strict=True))))
    target: dict[str, Any] = {process.objective: Maximize()}
    if has_limit:
        target[process.limited] = AtMost(survey[process.limited].median())
    problem = Problem(process.graph(), target, names, Box(list(lower), list(upper), log=log))

    def sample(setting: Setting) -> pd.Series:
        return pd.Series(process.truth(setting)) + rng.normal(scale=_NOISE * survey.std())

    return Lab(problem, sample, lambda setting: process.truth(setting)[process.objective], 0, _FIRST_RUNS)


# By case, how a lab is drawn, and how many campaigns there are.
CASES: dict[str, tuple[Callable[[np.random.Generator], Lab], int]] = {
    "linear": (partial(_linear, variables=10, shifted=5, edges=1.0), 40),
    "linear-sparse": (partial(_linear, variables=20, shifted=3, edges=0.2), 40),
    "reactor": (partial(_reactor, has_limit=False), 20),
    "reactor-limit": (partial(_reactor, has_limit=True), 4),
    "unknown-graph": (_unknown_graph, 10),
    "screen": (partial(_screen, shifted=1), 80),
    "screen-out-of-reach": (partial(_screen, shifted=2), 80),
    "screen-off-target": (partial(_screen, shifted=1, off_target=0.3), 80),
    "screen-far-off-target": (partial(_screen, shifted=1, off_target=0.7), 40),
}


def play(lab: Lab, seed: int, rounds: int = _ROUNDS) -> Iterator[tuple[float, float]]:
    """Run one campaign, and give for each batch the gain that was expected and the true gain that followed."""
    campaign = Campaign(lab.problem, seed=seed)

    def run(settings: Iterable[Setting]) -> float:
        for setting in settings:
            campaign.observe(setting, lab.sample(setting))
        return lab.utility(campaign.recommend().setting)

    for _ in range(lab.controls):
        campaign.observe({}, lab.sample({}))
    before = run(campaign.suggest(lab.first_runs) if lab.first_runs else [])
    for _ in range(rounds):
        batch = campaign.suggest(_BATCH)
        expected = campaign.expected_gain(settings=batch)
        after = run(batch)
        yield expected, after - before
        before = after


def measure(case: str, campaigns: int | None = None, seed: int = 0) -> pd.DataFrame:
    """A row for each batch of each campaign of a case, with "campaign", "batch", "expected" and "followed"."""
    names = Names("case", CASES)
    draw, usual_campaigns = CASES[str(names[names.index(case, "The command")])]
    rows = []
    for system in range(campaigns or usual_campaigns):
        streams = Streams(seed, system, 0)
        gains = play(draw(streams.rng("system")), streams.seed)
        rows += [(system, batch, *pair) for batch, pair in enumerate(gains, 1)]
    return pd.DataFrame(rows, columns=["campaign", "batch", "expected", "followed"])


def summary(batches: pd.DataFrame) -> str:
    """The mean gains of a batch, with the standard error over campaigns of the one that followed, and their ratio."""
    means = batches.groupby("campaign")[["expected", "followed"]].mean()
    expected, followed = means.mean()
    ratio = expected / followed if followed else np.nan
    return (
        f"{len(means)} campaigns, expected {expected:.3g}, followed {followed:.3g} "
        f"(standard error {means['followed'].sem():.2g}), ratio {ratio:.2f}"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(f"{name}: {summary(measure(name))}", flush=True)
