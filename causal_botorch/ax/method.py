"""All that a strategy stores: the problem, how to solve it, and what Ax calls its parts."""

import hashlib
import json
from collections.abc import Container, Hashable, Mapping
from dataclasses import replace
from typing import Any

from ..acquisition import table
from ..campaign import Campaign, OpenCampaign
from ..errors import InputError
from ..models.linear.prior import Prior
from ..problem import Problem, Resolved
from ..spaces.pool import Pool
from ..validation import Names, listing
from .codec import FORMAT_VERSION, check_version, decode, encode, text

ACTION = "action"
_UNREGISTERED = "unregistered factory"


class Method:
    """The arguments of `causal_generation_strategy`, checked, with the seed drawn.

    Attributes:
        action: The name that a pool's choice parameter has, or None in other spaces.
        lever_names: For each of the `d` levers, the name of its parameter.
        metric_names: For each of the `p` variables, the name of its metric.
        distance: The name of the metric that holds the distance to the target.
    """

    def __init__(
        self,
        problem: Problem,
        acquisition: str | table.Factory,
        prior: str | Prior,
        seed: int,
        parameters: Mapping[str, Hashable] | None = None,
        metrics: Mapping[str, Hashable] | None = None,
        distance: str | None = None,
    ) -> None:
        self.problem, self.acquisition, self.prior, self.seed = problem, acquisition, prior, seed
        self.parameters, self.metrics = _mapping("parameters", parameters), _mapping("metrics", metrics)
        self.resolved = Resolved(problem)
        levers = self.levers = self.resolved.levers
        _require_distinct_text(levers.variables)
        _require_distinct_text(levers.names)
        doses, self.action = dict(self.parameters), None
        if isinstance(problem.space, Pool):
            own = [name for name, lever in doses.items() if lever == ACTION and levers.names.find(ACTION) is None]
            self.action = own[0] if own else ACTION
            doses = {name: lever for name, lever in doses.items() if name not in own[:1]}
        given = _by_position("parameters", doses, levers.names)
        # A parameter that is named like one lever but mapped to another leaves the first without any.
        self.lever_names = [
            given.get(j, None if text(name) in doses else text(name)) for j, name in enumerate(levers.names)
        ]
        # Ax's summary has one column for a metric and a parameter of the same name.
        taken = {*([self.action] if self.action else self.lever_names), *self.metrics}
        given = _by_position("metrics", self.metrics, levers.variables)
        self.metric_names = [
            given.get(i) or _unused(f"mean_{text(name)}", taken) for i, name in enumerate(levers.variables)
        ]
        if distance is not None and (not isinstance(distance, str) or distance in self.metric_names):
            raise InputError(f"distance must be the name of a metric that measures no variable, got {distance!r}.")
        self.distance = distance or _unused("distance_to_target" if "distance" in taken else "distance", taken)
        self._usual_metric_names = self.metric_names
        self.cache: Any = None
        self.was_offered = False

    def adopt(self, metrics: Container[str]) -> None:
        """Among an experiment's metrics, take one with a variable's own name for it, if it has no other."""
        taken = {*self._usual_metric_names, self.distance}
        self.metric_names = [
            own if usual not in self.metrics and usual not in metrics and own in metrics and own not in taken else usual
            for own, usual in zip(map(text, self.problem.variables), self._usual_metric_names, strict=True)
        ]

    def left_out(self, metrics: Container[str]) -> list[bool]:
        """Which of the `p` variables neither the user's mapping nor the experiment has a metric for."""
        return [bool(self.metrics) and name not in self.metrics and name not in metrics for name in self.metric_names]

    def campaign(self) -> OpenCampaign:
        """A campaign with no observations."""
        if isinstance(self.acquisition, str) and table.name_of(self.acquisition) is None:
            raise InputError(
                f"This experiment was saved with the acquisition {self.acquisition!r}, which is not registered in "
                f"this process. Call causal_botorch.register_acquisition({self.acquisition!r}, factory) first."
            )
        return OpenCampaign(Campaign(self.problem, self.acquisition, self.prior, self.seed))

    def _content(self, lost: list[Any]) -> dict[str, Any]:
        name = self.acquisition if isinstance(self.acquisition, str) else table.name_of(self.acquisition)
        content = {key: getattr(self, key) for key in ("problem", "prior", "seed", "parameters", "metrics", "distance")}
        return {"acquisition": name or _UNREGISTERED} | {key: encode(value, lost) for key, value in content.items()}

    def require_storable(self) -> None:
        """Raise an `InputError` unless a stored copy would behave as this does."""
        lost: list[Any] = []
        if self._content(lost)["acquisition"] != self.acquisition and table.name_of(self.acquisition) is None:
            raise InputError(
                f"The acquisition factory {self.acquisition!r} cannot be stored, because it has no name. Call "
                "causal_botorch.register_acquisition(name, factory) first, here and wherever the experiment is loaded."
            )
        if lost:
            raise InputError(f"{lost[0]!r} cannot be stored: a name must be text, a finite number or a tuple of them.")

    def to_json(self) -> dict[str, Any]:
        """For Ax's encoder. It never raises, because Ax empties the file before it encodes."""
        return {"__type": "CausalMethod", "version": FORMAT_VERSION, **self._content([])}

    @classmethod
    def from_json(cls, version: Any = None, **content: Any) -> "Method":
        """For Ax's decoder."""
        check_version("The saved causal strategy", version)
        try:
            arguments = {key: decode(value) for key, value in content.items()}
            if version == 1:
                # A running experiment goes on with the model that it began with.
                arguments["problem"] = replace(arguments["problem"], mechanisms="linear")
            return cls(**arguments)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"The saved causal strategy is damaged: {error!r}.") from None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cache": None}

    def __repr__(self) -> str:
        # Ax compares generator specs by their repr.
        content = self._content([])
        digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
        return f"Method(acquisition={content['acquisition']!r}, seed={self.seed}, digest={digest})"


def _mapping(what: str, value: Any) -> dict[str, Hashable]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(
        isinstance(name, str) and name and isinstance(ours, Hashable) for name, ours in value.items()
    ):
        raise InputError(f"{what} must be a dict from names in Ax to names in the problem, got {value!r}.")
    return dict(value)


def _by_position(what: str, mapping: dict[str, Hashable], names: Names) -> dict[int, str]:
    found: dict[int, str] = {}
    for theirs, ours in mapping.items():
        if (first := found.setdefault(names.index(ours, what), theirs)) != theirs:
            raise InputError(f"{what} maps both {first!r} and {theirs!r} to the {names.kind} {ours!r}.")
    return found


def _require_distinct_text(names: Names) -> None:
    seen: dict[str, Hashable] = {}
    for name in names:
        if (first := seen.setdefault(text(name), name)) is not name:
            raise InputError(
                f"Ax cannot tell the {names.kind}s {listing([first, name])} apart, because its names are text."
            )


def _unused(name: str, taken: set[str | None]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name
