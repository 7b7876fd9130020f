"""What the user knows and wants."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import networkx as nx
from torch import Tensor

from . import validation
from .definition.graph import dag_for_model
from .definition.levers import Levers, LeverSpec
from .definition.target import Target
from .discovery.unknown import UnknownGraph
from .errors import InputError
from .spaces.base import Space, domain_of
from .spaces.continuous import Ball
from .spaces.pool import Pool
from .validation import Names


@dataclass(frozen=True, eq=False)
class Problem:
    """A causal system, the levers that act on it and the mean that is wanted. It is checked on construction.

    Args:
        graph: A `networkx.DiGraph` with edges from cause to effect, or an `UnknownGraph`.
        target: `{variable: value}` or a Series. Variables that are left out, or NaN, are free.
        levers: `{lever: {variable: shift per unit dose, or a Clamp}}`. By default one lever per variable.
        space: The settings that are allowed.
        n_samples: The samples in one experiment.
        scale: `{variable: unit}` in the distance to the target. 1 where left out.
        noise_variance: Each variable's own noise variance, if known: one number or a dict.
        intercept: False if every mechanism is known to pass through zero.
        learn_effects: Whether to learn what the levers really do. By default, for a `Pool` only.

    Example:
        >>> problem = Problem(graph, {"erk": 1.5}, levers={"drug": {"mek": -1.0}}, space=Box(0, 2))
    """

    graph: nx.DiGraph | UnknownGraph
    target: Mapping[Any, float]
    levers: LeverSpec | None = None
    space: Space = field(default_factory=Ball)
    n_samples: int = 1
    scale: Any = None
    noise_variance: Any = None
    intercept: bool = True
    learn_effects: bool | None = None

    def __post_init__(self) -> None:
        resolved, graph = Resolved(self), self.graph
        levers, variables = resolved.levers, resolved.levers.variables
        noise = self.noise_variance
        if noise is not None:
            noise = _by_name(variables, variables.positive_vector("noise_variance", noise, default=None))
        learn = isinstance(self.space, Pool) if self.learn_effects is None else self.learn_effects
        checked = {
            # A copy, so that the user's later edits change nothing.
            "graph": graph if isinstance(graph, UnknownGraph) else nx.freeze(nx.DiGraph(graph)),
            "target": _by_name(variables, resolved.target.values),
            "levers": None if self.levers is None else _ReadOnly({k: _ReadOnly(v) for k, v in levers.spec.items()}),
            "n_samples": validation.whole("n_samples", self.n_samples),
            "scale": None if self.scale is None else _by_name(variables, resolved.target.scale),
            "noise_variance": noise,
            "intercept": validation.flag("intercept", self.intercept),
            "learn_effects": validation.flag("learn_effects", learn),
        }
        if not (learn or any(levers.spec.values())):
            raise InputError("No lever has a known effect. Give one, or pass learn_effects=True.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The names of the variables, in the graph's order."""
        return tuple(self.graph)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and content_of(self) == content_of(other)

    def __hash__(self) -> int:
        return hash(self.variables)


class Resolved:
    """A problem by position: its `levers`, its `target`, and the `domain` that its space allows."""

    def __init__(self, problem: Problem) -> None:
        graph = problem.graph
        variables = Names("variable", graph) if isinstance(graph, UnknownGraph) else dag_for_model(graph).variables
        self.levers = Levers(variables, problem.levers)
        self.target = Target(variables, problem.target, problem.scale)
        self.domain = domain_of(problem.space, self.levers)


def content_of(problem: Problem) -> list[Any]:
    """All that tells problems apart."""
    graph = problem.graph if isinstance(problem.graph, UnknownGraph) else set(problem.graph.edges)
    rest = [getattr(problem, item.name) for item in fields(problem)[1:]]
    return [problem.variables, tuple(problem.levers or problem.variables), graph, *rest]


class _ReadOnly(dict[Any, Any]):
    """A dict that refuses edits, which a campaign would not see. Unlike a mapping proxy, it can be pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A Problem cannot be changed. Make a new one.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def _by_name(variables: Names, values: Tensor) -> dict[Hashable, float]:
    return _ReadOnly(pair for pair in zip(variables, values.tolist(), strict=True) if not math.isnan(pair[1]))
