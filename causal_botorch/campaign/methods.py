"""The table that chooses how experiments are picked and judged, to suit the model that `Surrogate` chose.

| model  | target               | "auto" in a ball or a box | "auto" in a pool | recommender             |
| ------ | -------------------- | ------------------------- | ---------------- | ----------------------- |
| screen | values               |                           | `BestOfScreen`   | `ScreenEstimate`        |
| other  | values               | `ErrorReduction`          | `BestAction`     | as in `DecisionProblem` |
| any    | an objective, limits | `Improvement`             | `Improvement`    | draws                   |

An initial design comes first wherever the levers' effects are unknown.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..acquisition import table
from ..acquisition.best_action import BestAction
from ..acquisition.improvement import HypervolumeImprovement, Improvement
from ..acquisition.initial_design import InitialDesign, PoolDesign, RegionDesign
from ..acquisition.proposals import ThompsonInPool
from ..acquisition.stock import GuidedUpperBound
from ..decision.estimate import Estimate
from ..decision.problem import DecisionProblem
from ..definition.target import Target
from ..screens.acquisition import BestOfScreen
from ..spaces.base import Space
from ..spaces.pool import Pool
from .problem import Problem
from .surrogate import Surrogate

ScreenEstimator = Callable[[DecisionProblem], Estimate]


class Method(NamedTuple):
    """How experiments are chosen and judged in one space.

    Attributes:
        factory: Makes the acquisition function.
        n_samples: The samples that it expects of an experiment.
        design: The kind of the first experiments.
        screen: Makes the estimate of a screen's actions, or is None if the model's own estimate serves.
    """

    factory: table.Factory
    n_samples: int
    design: type[InitialDesign]
    screen: ScreenEstimator | None


def is_screen(problem: Problem, target: Target, prior: object, surrogate: Surrogate) -> bool:
    """Whether a pool's actions are judged by the belief that learns from all of them together."""
    learns_actions = isinstance(problem.space, Pool) and bool(problem.learn_effects)
    return learns_actions and prior == "auto" and target.is_plain and not surrogate.is_nonlinear


def method_for(
    problem: Problem,
    target: Target,
    space: Space,
    acquisition: str | table.Factory,
    usual_samples: Callable[[], int],
    screen: ScreenEstimator | None,
) -> Method:
    """Look up the method.

    Args:
        problem: The campaign's.
        target: Its target, by position.
        space: The allowed settings of this call.
        acquisition: The name or the factory that the user gave.
        usual_samples: Gives the samples of an experiment, as those so far show.
        screen: Makes a screen's estimate, if the campaign is one and has data.
    """
    factory = table.factory_of(acquisition)
    name = table.name_of(factory)
    n_samples = problem.n_samples
    is_pool = isinstance(space, Pool)
    screen = screen if is_pool else None
    if name == "auto" and screen is not None:
        factory, n_samples = partial(BestOfScreen, estimate=screen), usual_samples()
    elif name == "auto" and (target.is_plain if is_pool else target.count):
        factory = BestAction if is_pool else factory
    elif name in ("auto", "ei") and not target.is_plain:
        kind = HypervolumeImprovement if problem.pareto else Improvement
        factory = partial(kind, repeats=is_pool)
        n_samples = usual_samples()
    elif name == "ucb" and not target.is_plain:
        factory = GuidedUpperBound
    elif name == "thompson" and is_pool and target.is_plain:
        factory = ThompsonInPool
    return Method(factory, n_samples, PoolDesign if is_pool else RegionDesign, screen)
