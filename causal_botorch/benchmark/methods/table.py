"""The methods that the benchmark knows by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, ClassVar

import networkx as nx
import pandas as pd

from ...acquisition import table
from ...acquisition.civ import CIVOW
from ...campaign import Campaign
from ...campaign.problem import IndexedProblem, Problem
from ...definition.levers import Setting
from ...discovery.learning import learn_graph
from ...discovery.unknown import UnknownGraph
from ...errors import InputError
from ...spaces.continuous import Ball
from ..harness.task import Choice, Learner, Method
from .ax import StockAxLearner
from .pools import RIVALS, Bandit
from .stock import DistanceGP, Sobol
from .surfaces import GPSurface, RidgeSurface


def _ours(problem: Problem, seed: int, *, acquisition: str | table.Factory) -> Learner:
    return Campaign(problem, acquisition, seed=seed)


def _with_mechanisms(problem: Problem, seed: int, *, mechanisms: str) -> Learner:
    return Campaign(replace(problem, mechanisms=mechanisms), seed=seed)


def _with_intercepts(problem: Problem, seed: int) -> Learner:
    """`Problem`'s default, which is not told that the paper's systems have no intercept."""
    return Campaign(replace(problem, intercept=True), seed=seed)


def _no_edges(problem: Problem, seed: int) -> Learner:
    """Our defaults with no graph and no labels: every lever may act on every variable."""
    graph, levers = nx.empty_graph(problem.variables, nx.DiGraph), problem.levers or problem.variables
    return Campaign(replace(problem, graph=graph, levers={name: {} for name in levers}, learn_effects=True), seed=seed)


def _unknown_graph(problem: Problem, seed: int) -> Learner:
    return Campaign(replace(problem, graph=UnknownGraph(problem.variables)), seed=seed)


class _AfterWarmUp:
    """A campaign that is set up at the first suggestion, from the samples that came before it."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._warm_up: list[tuple[Mapping[Any, float], pd.DataFrame]] = []
        self._ready: Campaign | None = None

    def _set_up(self) -> Campaign:
        raise NotImplementedError

    def _warmed_up(self, campaign: Campaign) -> Campaign:
        for setting, samples in self._warm_up:
            campaign.observe(setting, samples)
        return campaign

    @property
    def campaign(self) -> Campaign:
        if self._ready is None:
            self._ready = self._warmed_up(self._set_up())
        return self._ready

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame) -> None:
        if self._ready is None:
            self._warm_up.append((setting, samples))
        else:
            self._ready.observe(setting, samples)

    def suggest(self) -> list[Setting]:
        return self.campaign.suggest()

    def recommend(self) -> Any:
        return self.campaign.recommend()

    def predict(self, setting: Mapping[Any, float]) -> pd.DataFrame:
        return self.campaign.predict(setting)


class _LearnedOnce(_AfterWarmUp):
    """Our defaults on a graph that is learned from the control samples, and then believed."""

    def __init__(self, problem: Problem, seed: int, *, search: str) -> None:
        super().__init__(problem, seed)
        self._search = search

    def _set_up(self) -> Campaign:
        problem, control = self._problem, [samples for setting, samples in self._warm_up if not any(setting.values())]
        if not control:
            raise InputError("A graph that is learned once needs control samples.")
        samples = pd.concat(control)[list(problem.variables)]
        graph = learn_graph(samples, method=self._search, intercept=problem.intercept, seed=self._seed)
        return Campaign(replace(problem, graph=graph), seed=self._seed)


class _PapersCampaign(_AfterWarmUp):
    def __init__(self, problem: Problem, seed: int, acquisition: str | table.Factory) -> None:
        super().__init__(problem, seed)
        self._acquisition = acquisition

    def _set_up(self) -> Campaign:
        start = partial(Campaign, acquisition=self._acquisition, prior="paper", seed=self._seed)
        problem = self._problem
        if problem.noise_variance is None and self._warm_up:
            # On real data the paper takes the noise as known, at its estimate after the warm-up.
            model: Any = self._warmed_up(start(problem)).model
            problem = replace(problem, noise_variance=model.noise_variance)
        return start(problem)

    def recommend(self) -> Any:
        problem = self._problem
        model: Any = self.campaign.model
        ball = isinstance(problem.space, Ball) and problem.space.max_active is None
        if not (ball and model.lever_table.is_default and len(problem.target) == len(problem.variables)):
            return self.campaign.recommend(shrink=False)
        # The paper scores this estimate as it is, even outside the ball.
        target = IndexedProblem(problem).target.values
        shift = target - model.weight_mean @ target - model.intercept_mean
        return Choice(model.lever_table.setting(shift))


@dataclass(frozen=True)
class Paper:
    """The configuration of Zhang et al. (2023): their prior, known noise, fixed labels and the plain estimate.

    With `complete`, each variable has all those before it in the graph's causal order as parents.
    With `centered`, the data have mean zero under the control, and the model has no intercept, as in the paper.
    """

    acquisition: str
    weighting: str | None = None
    complete: bool = False
    centered: bool = False

    known_noise: ClassVar[bool] = True

    def __call__(self, problem: Problem, seed: int) -> Learner:
        graph = problem.graph
        if isinstance(graph, UnknownGraph):
            raise InputError("The paper's method needs a graph.")
        if self.complete:
            graph = nx.empty_graph(problem.variables, nx.DiGraph)
            graph.add_edges_from(combinations(nx.topological_sort(problem.graph), 2))
        factory: Any = self.acquisition if self.weighting is None else partial(CIVOW, weighting=self.weighting)  # type: ignore[arg-type]
        intercept = problem.intercept and not self.centered
        return _PapersCampaign(replace(problem, graph=graph, learn_effects=False, intercept=intercept), seed, factory)


def built_in() -> dict[str, Method]:
    """Every method by name, the registered acquisition functions included."""
    papers = ("random", "greedy", "maxv", "cv", "civ", "civ-ow", "ei", "mi", "ucb")
    # A worker has not seen the registration, so it is sent the factory itself.
    factories = {name: name if name in table.BUILT_IN else factory for name, factory in table.FACTORIES.items()}
    return {
        **{name: partial(_ours, acquisition=factory) for name, factory in factories.items()},
        **{f"paper-{name}": Paper(name) for name in papers},
        "paper-civ-ow-approx": Paper("civ-ow", weighting="approximate"),
        "paper-civ-complete": Paper("civ", complete=True),
        "linear": partial(_with_mechanisms, mechanisms="linear"),
        "curved": partial(_with_mechanisms, mechanisms="curved"),
        "defaults": _with_intercepts,
        "no-edges": _no_edges,
        "unknown-graph": _unknown_graph,
        "learned-once": partial(_LearnedOnce, search="score"),
        "learned-once-gsp": partial(_LearnedOnce, search="gsp"),
        "stock-ax": StockAxLearner,
        "sobol": Sobol,
        "gp-logei": partial(DistanceGP, acquisition="noisy-logei"),
        "gp-ucb": partial(DistanceGP, acquisition="ucb"),
        "gp-composite": partial(DistanceGP, acquisition="logei", composite=True),
        "linear-surface": partial(RidgeSurface, degree=1),
        "quadratic-surface": partial(RidgeSurface, degree=2),
        "gp-surface": GPSurface,
        "bandit": Bandit,
        **RIVALS,
    }
