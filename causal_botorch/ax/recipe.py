"""All that a strategy stores: any problem or graph, how to solve it, and what Ax calls its parts."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ax.core.experiment import Experiment

from ..acquisition import table
from ..campaign.codec import FORMAT_VERSION, encode, require_storable, text
from ..errors import InputError
from ..models.linear.prior import Prior
from ..validation import Names, listing

_UNREGISTERED = "unregistered factory"


class Recipe(ABC):
    """The arguments of `causal_generation_strategy`, checked, with the seed drawn."""

    distance: str | None = None
    # Those of a graph. A problem has its own.
    mechanisms: Any = "auto"
    safety: float | None = None
    trust_graph: bool = False

    def __init__(
        self,
        problem: Any,
        acquisition: str | table.Factory,
        prior: str | Prior,
        seed: int,
        parameters: Mapping[str, Hashable] | None,
        metrics: Mapping[str, Hashable] | None,
    ) -> None:
        self.problem, self.acquisition, self.prior, self.seed = problem, acquisition, prior, seed
        self.parameters, self.metrics = _mapping("parameters", parameters), _mapping("metrics", metrics)
        self.cache: dict[str, Any] = {}
        self.was_offered = False

    @abstractmethod
    def current(self, experiment: Experiment) -> Any:
        """The `Method` for the experiment as it is now: the same object for as long as that holds."""

    def further_metrics(self, experiment: Experiment, columns: Iterable[str]) -> list[str]:
        """Those of some samples' columns that are metrics although no graph names them."""
        return []

    def _content(self, lost: list[Any]) -> dict[str, Any]:
        name = self.acquisition if isinstance(self.acquisition, str) else table.name_of(self.acquisition)
        content = {key: getattr(self, key) for key in ("problem", "prior", "seed", "parameters", "metrics", "distance")}
        if self.mechanisms != "auto":
            content["mechanisms"] = self.mechanisms
        if self.safety is not None:
            content["safety"] = self.safety
        if self.trust_graph:
            content["trust_graph"] = True
        return {"acquisition": name or _UNREGISTERED} | {key: encode(value, lost) for key, value in content.items()}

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
        return f"Method(acquisition={content['acquisition']!r}, seed={self.seed}, digest={digest})"


def _mapping(what: str, value: Any) -> dict[str, Hashable]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(
        isinstance(name, str) and name and isinstance(ours, Hashable) for name, ours in value.items()
    ):
        raise InputError(f"{what} must be a dict from names in Ax to names in the problem, got {value!r}.")
    return dict(value)


def by_position(what: str, mapping: dict[str, Hashable], names: Names) -> dict[int, str]:
    """The names in Ax, by the position of ours."""
    found: dict[int, str] = {}
    for theirs, ours in mapping.items():
        if (first := found.setdefault(names.index(ours, what), theirs)) != theirs:
            raise InputError(f"{what} maps both {first!r} and {theirs!r} to the {names.kind} {ours!r}.")
    return found


def require_distinct_text(names: Names) -> None:
    seen: dict[str, Hashable] = {}
    for name in names:
        if (first := seen.setdefault(text(name), name)) is not name:
            raise InputError(
                f"Ax cannot tell the {names.kind}s {listing([first, name])} apart, because its names are text."
            )
