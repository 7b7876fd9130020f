"""What the user knows and wants."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import networkx as nx
from torch import Tensor

from . import checks
from .acquisition.aim import read_target
from .checks import Names
from .errors import InputError
from .levers import Levers, LeverSpec
from .models.structure import dag_for_model
from .spaces.base import Space, checked_space
from .spaces.continuous import Ball
from .spaces.pool import Pool
from .structure.unknown import UnknownGraph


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

    _levers: Levers = field(init=False, repr=False)
    _target: Tensor = field(init=False, repr=False)
    _scale: Tensor = field(init=False, repr=False)

    def __post_init__(self) -> None:
        graph = self.graph
        if isinstance(graph, UnknownGraph):
            variables = Names("variable", graph.variables)
        else:
            variables = dag_for_model(graph).variables
            # A copy, so that the user's later edits change nothing.
            graph = nx.freeze(nx.DiGraph(graph))
        levers = Levers(variables, self.levers)
        target, scale = read_target(variables, self.target, self.scale)
        noise = self.noise_variance
        if noise is not None:
            noise = _by_name(variables, variables.positive_vector("noise_variance", noise, default=None))
        learn = isinstance(self.space, Pool) if self.learn_effects is None else self.learn_effects
        checked = {
            "graph": graph,
            "target": _by_name(variables, target),
            "levers": None if self.levers is None else _ReadOnly({k: _ReadOnly(v) for k, v in levers.spec.items()}),
            "space": checked_space(self.space, levers),
            "n_samples": checks.whole("n_samples", self.n_samples),
            "scale": None if self.scale is None else _by_name(variables, scale),
            "noise_variance": noise,
            "intercept": checks.flag("intercept", self.intercept),
            "learn_effects": checks.flag("learn_effects", learn),
            "_levers": levers,
            "_target": target,
            "_scale": scale,
        }
        if not (learn or any(levers.spec.values())):
            raise InputError("No lever has a known effect. Give one, or pass learn_effects=True.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The names of the variables, in the graph's order."""
        return self._levers.variables.names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self.variables)

    def _content(self) -> list[Any]:
        graph = self.graph if isinstance(self.graph, UnknownGraph) else set(self.graph.edges)
        rest = [getattr(self, item.name) for item in fields(self)[1:] if item.init]
        return [self.variables, self._levers.names.names, graph, *rest]


class _ReadOnly(dict[Any, Any]):
    """A dict that refuses edits, which a campaign would not see. Unlike a mapping proxy, it can be pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A Problem cannot be changed. Make a new one.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def _by_name(variables: Names, values: Tensor) -> dict[Hashable, float]:
    return _ReadOnly(pair for pair in zip(variables, values.tolist(), strict=True) if not math.isnan(pair[1]))
