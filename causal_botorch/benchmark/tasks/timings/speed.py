"""Timings. Each is of one method at one size, and builds its system only when it is run."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ....acquisition.civ import CIV
from ....campaign import Campaign
from ....campaign.problem import Problem
from ....definition.levers import Setting
from ....spaces.pool import Pool
from ...harness.probes import our_time, peak_memory, timed
from ...harness.task import Row, Streams, Task, experiments
from ...methods.recipe import ConvergedRecipe, Recipe
from ...methods.stock import DistanceGP
from ...methods.table import Paper, built_in
from ..scenarios import outside
from ..scenarios.scenario import Simulation
from ..scenarios.systems import papers, posed, sparse_system
from .large_screen import time_command

_THOROUGH: dict[str, Any] = {"num_restarts": 64, "raw_samples": 512, "options": {"ftol": 1e-10, "maxiter": 1000}}


@dataclass(frozen=True)
class Timing(Task):
    """A timing at `size` of the methods that it names."""

    size: int
    methods: tuple[str, ...]

    kind = "speed"

    def known_methods(self) -> Mapping[str, Any]:
        # The analytic LogEI is the quickest stock step.
        own = {"gp-logei": partial(DistanceGP, acquisition="logei"), "recipe": Recipe}
        own["gp-composite-nei"] = partial(DistanceGP, acquisition="noisy-logei", composite=True)
        return {**built_in(), **own, "recipe-converged": ConvergedRecipe}

    def content(self) -> Any:
        return repr(self)

    def runs(self, name: str, method: Any, runs: int) -> int:
        return runs * (name in self.methods)

    @abstractmethod
    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        """A row with "seconds" for each step or repeat."""

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        rows = self._time(method, steps, streams)[first - 1 :]
        return [{"size": self.size, **peak_memory(), **row, "step": step} for step, row in enumerate(rows, first)]


@dataclass(frozen=True)
class FirstSteps(Timing):
    """A campaign's first steps on one of the paper's systems, and how near each fifth is to a thorough search."""

    edges: float = 1.0

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        scenario = Simulation(
            papers(streams.rng("system"), self.size, self.size // 3, downstream=self.edges == 1, edges=self.edges)
        )
        seen: list[tuple[Setting, pd.DataFrame]] = []

        def sample(setting: Setting, step: int) -> pd.DataFrame:
            seen.append((setting, scenario.sample(streams, setting, step)))
            return seen[-1][1]

        learner = scenario.start(method, streams)
        rows = list(experiments(learner, scenario.indexed, steps, sample))
        rows = [row | peak_memory() for row in rows]
        if isinstance(learner, Recipe) or method == Paper("civ"):
            judge = Campaign(replace(scenario.problem, noise_variance=scenario.system.noise_variance), prior="paper")
        elif isinstance(learner, Campaign) and learner.acquisition == "civ":
            judge = Campaign(scenario.problem)
        else:
            return rows
        for place, (setting, samples) in enumerate(seen):
            if place % 5 == 1:
                rows[place - 1]["share"] = _share(judge, setting)
            judge.observe(setting, samples)
        return rows


def _share(judge: Campaign, setting: Setting) -> float:
    """A setting's CIV over the best that 64 starts and a tight tolerance find."""
    problem = judge.problem
    acqf, row = CIV(judge.model, problem.target, space=problem.space), judge.model.lever_table.row(setting)[None]
    value, best = float(acqf(row[None])), float(problem.space.optimize(acqf, starts=row, **_THOROUGH)[1])
    return value / max(value, best) if best > 0 else 1.0


@dataclass(frozen=True)
class LaterSteps(Timing):
    """Ten steps around the 50th, after random experiments. With no `edges`, each variable has three parents."""

    edges: float | None = None
    n_samples: int = 1

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        rng, steps = streams.rng("system"), min(steps, 10)
        if self.edges is None:
            scenario = _sparse(rng, self.size, n_samples=self.n_samples)
        else:
            scenario = Simulation(papers(rng, self.size, self.size // 3, edges=self.edges, n_samples=self.n_samples))
        return _steps_after(49 - steps // 2, scenario, method, steps, streams)


def _steps_after(before: int, scenario: Simulation, method: Any, steps: int, streams: Streams) -> list[Row]:
    learner = scenario.start(method, streams)
    for step in range(before):
        setting = scenario.random_setting(streams, step)
        learner.observe(setting, scenario.sample(streams, setting, step))
    return list(experiments(learner, scenario.indexed, steps, lambda s, k: scenario.sample(streams, s, before + k)))


@dataclass(frozen=True)
class OutsideSteps(Timing):
    """The five steps up to experiment `size` of an outside task, after random experiments."""

    task: str = "light_tunnel"

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        scenario, steps = Simulation(getattr(outside, self.task)(streams.rng("system"))), min(steps, 5)
        return _steps_after(self.size - 1 - steps, scenario, method, steps, streams)


def _sparse(rng: np.random.Generator, size: int, **options: Any) -> Simulation:
    system = sparse_system(rng, size)
    return Simulation(
        posed(system, system.random_setting(min(10, size // 3), seed=int(rng.integers(2**31))), **options)
    )


def _from_scratch(method: Any, seed: int, data: list[Any], q: int, repeats: int, **problem: Any) -> list[Row]:
    rows: list[Row] = [{} for _ in range(min(repeats, 3))]
    for row in rows:
        campaign = None  # Two at once would count in the peak memory.
        with timed(row, "seconds"):
            with timed(row, "build_seconds"):
                campaign = method(Problem(**problem), seed)
            with timed(row, "observe_seconds"):
                for setting, samples in data:
                    campaign.observe(setting, samples)
            with timed(row, "suggest_seconds"):
                campaign.suggest(q)
        row |= peak_memory()
    assert campaign is not None
    with timed(row, "recommend_seconds"):
        best = campaign.recommend().setting
    with timed(row, "predict_seconds"):
        campaign.predict(best)
    return rows


@dataclass(frozen=True)
class Variables(Timing):
    """Build a problem of `size` variables, observe 200 samples and suggest: three times."""

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        scenario = _sparse(streams.rng("system"), self.size)
        data: list[Any] = [({}, scenario.system.sample({}, 200, seed=streams.rng("control")))]
        problem = {"graph": scenario.system.graph, "target": scenario.problem.target}
        return _from_scratch(method, streams.seed, data, 1, steps, **problem)


@dataclass(frozen=True)
class KnockOuts(Timing):
    """Build a pool of `size` knock-outs with learned effects, observe 20 of them and suggest ten: three times."""

    variables: int = 1000

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        rng = streams.rng("system")
        genes = [f"x{i}" for i in rng.choice(self.variables, self.size, replace=False)]
        system = sparse_system(rng, self.variables, levers={gene: {gene: -rng.uniform(0.5, 2)} for gene in genes})
        data: list[Any] = [({}, system.sample({}, 200, seed=rng))]
        data += [({gene: 1.0}, system.sample({gene: 1.0}, 10, seed=rng)) for gene in genes[:20]]
        problem = {"graph": system.graph, "target": system.mean({genes[-1]: 1.0}), "space": Pool(), "n_samples": 10}
        problem["levers"] = {gene: {gene: -2.0} for gene in genes}
        return _from_scratch(method, streams.seed, data, 10, steps, **problem)


@dataclass(frozen=True)
class Rows(Timing):
    """Observe `size` samples of 50 variables, and time the steps that follow: three times."""

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        scenario, rows = _sparse(streams.rng("system"), 50, intercept=True), []
        samples = scenario.system.sample({}, self.size, seed=streams.rng("control"))
        for _ in range(min(steps, 3)):
            campaign = method(scenario.problem, streams.seed)
            row: Row = {}
            with timed(row, "seconds"):
                campaign.observe({}, samples)
            later = experiments(campaign, scenario.indexed, 5, partial(scenario.sample, streams))
            row["next_step_seconds"] = float(np.median([step["seconds"] for step in later]))
            row["model_kib"] = sum(values.nbytes for values in campaign.model.state_dict().values()) / 2**10
            rows.append(row)
        return rows


@dataclass(frozen=True)
class AxSteps(Timing):
    """The ten trials up to trial `size` of an Ax client: the time that is not in Ax's own code, and all of it."""

    variables: int = 30

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        from .... import ax as bridge
        from ....ax.client import Client

        scenario = Simulation(papers(streams.rng("system"), self.variables, self.variables // 3, n_samples=10))
        client, rows = Client(), []
        bridge.configure_client(client, scenario.problem, method(scenario.problem, 0).acquisition, seed=streams.seed)
        [(index, setting)] = client.get_next_trials(max_trials=1).items()
        for step in range(self.size):
            samples = scenario.sample(streams, {name: float(dose) for name, dose in setting.items()}, step)
            row: Row = {}
            with timed(row, "total_seconds"), our_time(row, "seconds"):
                bridge.complete_trial_with_samples(client, index, samples)
                [(index, setting)] = client.get_next_trials(max_trials=1).items()
            rows.append(row)
        return rows[-min(steps, 10) :]


@dataclass(frozen=True)
class Command(Timing):
    """The whole command, with no graph, on an AnnData file of `size` cells: once."""

    genes: int = 2000
    knockouts: int = 200

    def _time(self, method: Any, steps: int, streams: Streams) -> list[Row]:
        return [time_command(streams.rng("system"), self.size, self.genes, self.knockouts)]


_OURS = ("civ", "auto")
_RECIPES = (*_OURS, "paper-civ", "recipe", "recipe-converged")
METHODS = (*_RECIPES, "unknown-graph", "gp-logei", "curved", "gp-composite-nei")
_CURVED = ("curved", "gp-composite-nei")
CASES: dict[str, list[Timing]] = {
    "complete30": [FirstSteps(30, _RECIPES)],
    "sparse100": [FirstSteps(100, _RECIPES, 0.04)],
    "gp30": [LaterSteps(30, (*_OURS, "gp-logei"), 1.0)],
    "step": [
        LaterSteps(size, ("civ", "recipe", "gp-logei") if size <= 100 else ("civ",))
        for size in (10, 30, 100, 300, 1000, 10_000)
    ],
    "variables": [Variables(size, _OURS) for size in (1000, 10_000)],
    "pool": [KnockOuts(size, _OURS) for size in (100, 1000)],
    "rows": [Rows(size, ("civ",)) for size in (10**4, 10**5, 10**6)],
    "command": [Command(size, ("auto",)) for size in (40_000, 400_000)],
    "ax": [AxSteps(size, ("civ",)) for size in (30, 300)],
    "unknown36": [LaterSteps(36, ("unknown-graph", "gp-logei"), 0.15, 10)],
    "curved-light-tunnel": [OutsideSteps(40, _CURVED), OutsideSteps(400, ("curved",))],
    "curved-mapk": [OutsideSteps(40, _CURVED, "mapk")],
    "curved-epidemic": [OutsideSteps(40, _CURVED, "epidemic")],
    "curved-variables": [LaterSteps(size, ("curved",), n_samples=10) for size in (30, 100)],
}
