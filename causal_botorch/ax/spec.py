"""All that a strategy stores: a problem or a graph, how to solve it, and what Ax calls its parts."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ax.core.experiment import Experiment

from ..acquisition import table
from ..campaign.codec import FORMAT_VERSION, encode, require_storable
from ..campaign.plan import Plan
from ..campaign.problem import Problem
from ..errors import InputError
from ..models.linear.prior import Prior
from ..models.mechanisms.formula import Formula
from ..seeding import chosen_seed
from .goals import Limits, is_implied, limits_of, with_limits
from .translation import Translation

T = TypeVar("T")
_UNREGISTERED = "unregistered factory"
# These are stored only if they differ from their defaults, as a format that lacks them stored none.
_LATER_ARGUMENTS: dict[str, Any] = {"mechanisms": "auto", "safety": None, "trust_graph": False}
_LATER_ARGUMENTS |= {"constraints": (), "fidelity": None, "cost": None}


@dataclass(eq=False, repr=False)
class StrategySpec(ABC):
    """The arguments of `causal_generation_strategy`, with the seed drawn. Those from `mechanisms` on go with a graph.

    Attributes:
        cache: What follows from these and an experiment. It is neither stored nor copied.
        has_own_seed: Whether the seed was given or stored. One that was drawn gives way to a client's `random_seed`.
    """

    problem: Any
    acquisition: str | table.Factory
    prior: str | Prior
    seed: int
    parameters: Any = None
    metrics: Any = None
    distance: str | None = None
    mechanisms: Any = "auto"
    safety: float | None = None
    trust_graph: bool = False
    constraints: Any = ()
    fidelity: Any = None
    cost: Any = None

    def __post_init__(self) -> None:
        self.parameters = _mapping("parameters", self.parameters)
        self.metrics = _mapping("metrics", self.metrics)
        self.cache: dict[str, Any] = {}
        self.was_offered = False
        self.has_own_seed = True

    def take_seed(self, seed: int | None) -> None:
        """Use a client's `random_seed`, unless there is a seed already."""
        if seed is not None and not self.has_own_seed:
            self.seed, self.has_own_seed = chosen_seed(seed), True
            self.cache.clear()

    @abstractmethod
    def translation(self, experiment: Experiment) -> Translation:
        """The problem that the experiment poses now: the same object for as long as that holds."""

    @property
    def has_formulas(self) -> bool:
        mechanisms = getattr(self.problem, "mechanisms", self.mechanisms)
        each = mechanisms.values() if isinstance(mechanisms, Mapping) else [mechanisms]
        return any(isinstance(mechanism, Formula) for mechanism in each)

    def further_metrics(self, experiment: Experiment, columns: Iterable[str]) -> list[str]:
        """Those of some samples' columns that are metrics although no graph names them."""
        return []

    def _once(self, make: Callable[..., T], *arguments: Any) -> T:
        """Call a function, unless its last call had equal arguments, whose result then serves again."""
        known = self.cache.get(make.__name__)
        if known is None or known[0] != arguments:
            known = self.cache[make.__name__] = arguments, make(*arguments)
        return known[1]

    def plan(self, problem: Problem) -> Plan:
        """A plan with no observations."""
        if isinstance(self.acquisition, str) and table.name_of(self.acquisition) is None:
            raise InputError(
                f"This experiment was saved with the acquisition {self.acquisition!r}, which is not registered in "
                f"this process. Call causal_botorch.register_acquisition({self.acquisition!r}, factory) first."
            )
        return Plan.of(problem, self.acquisition, self.prior, self.seed)

    def _content(self, lost: list[Any]) -> dict[str, Any]:
        name = self.acquisition if isinstance(self.acquisition, str) else table.name_of(self.acquisition)
        keys = ["problem", "prior", "seed", "parameters", "metrics", "distance"]
        keys += [key for key, default in _LATER_ARGUMENTS.items() if getattr(self, key) != default]
        return {"acquisition": name or _UNREGISTERED} | {key: encode(getattr(self, key), lost) for key in keys}

    def require_storable(self) -> None:
        """Raise an `InputError` unless a stored copy would behave as this does."""
        lost: list[Any] = []
        self._content(lost)
        require_storable(self.acquisition, getattr(self.problem, "mechanisms", self.mechanisms), lost)

    def to_json(self) -> dict[str, Any]:
        """For Ax's encoder. It never raises, because Ax empties the file before it encodes."""
        return {"__type": "CausalMethod", "version": FORMAT_VERSION, **self._content([])}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cache": {}}

    def __repr__(self) -> str:
        # Ax compares generator specs by their repr.
        content = self._content([])
        digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
        return f"StrategySpec(acquisition={content['acquisition']!r}, seed={self.seed}, digest={digest})"


class ProblemSpec(StrategySpec):
    """The spec of a `Problem`, to which an experiment adds its outcome constraints."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.distance = None if self.distance == "" else self.distance
        self.distance = self.named(set()).distance_name

    def named(self, tracked: set[str]) -> Translation:
        """The problem as it was given, in an experiment that has these metrics."""
        return Translation(self.problem, self.parameters, self.metrics, self.distance, tracked)

    def translation(self, experiment: Experiment) -> Translation:
        plain = self._once(self.named, set(experiment.metrics))
        try:
            return self._once(self._limited, plain, *limits_of(experiment, plain.variables))
        except InputError as error:
            # Results must still be taken and predicted.
            return self._once(_refused, plain, str(error))

    def _limited(self, plain: Translation, limits: Limits, notes: list[str]) -> Translation:
        problem = self.problem
        if limits := [(name, limit) for name, limit in limits if not is_implied(plain.indexed, name, limit)]:
            problem = replace(problem, target=with_limits(problem.target, limits))
            # This raises an error if the acquisition cannot serve limits.
            self.plan(problem)
        return replace(plain, problem=problem, notes=notes) if limits or notes else plain


def _refused(plain: Translation, reason: str) -> Translation:
    return replace(plain, notes=[reason], refusal=InputError(reason))


def _mapping(what: str, value: Any) -> dict[str, Hashable]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(
        isinstance(name, str) and name and isinstance(ours, Hashable) for name, ours in value.items()
    ):
        raise InputError(f"{what} must be a dict from names in Ax to names in the problem, got {value!r}.")
    return dict(value)
