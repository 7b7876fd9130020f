"""Everything that a campaign has observed."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from ..errors import InputError
from ..validation import listing
from .conditions import Conditions
from .levers import Levers
from .observations import Failure, Observation, Run

_BY_NAME = "To go by names, pass the other campaign's table() to observe_table."


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """An immutable record of experiments. A campaign's models follow from its problem, its dataset and its seed.

    Attributes:
        levers: The names of the `d` levers.
        variables: The names of the `p` variables.
        options: Those of each choice, which say what the values of its levers mean.
        conditions: Where each lever applies. Elsewhere its value is 0, whatever it was in the lab.
        runs: The experiments, with a result or without, in the order in which they were observed.
    """

    levers: tuple[Hashable, ...]
    variables: tuple[Hashable, ...]
    options: Mapping[Hashable, tuple[Any, ...]]
    conditions: Conditions
    runs: tuple[Run, ...] = ()

    @classmethod
    def empty(cls, levers: Levers) -> "Dataset":
        options = {name: choice.values for name, choice in levers.choices.items()}
        return cls(levers.names.names, levers.variables.names, options, levers.conditions)

    def extended(self, runs: Iterable[Run] = (), failures: Iterable[Tensor] = ()) -> "Dataset":
        """Return a dataset that has these runs too, and then failures at these settings."""
        return replace(self, runs=(*self.runs, *runs, *map(Failure, failures)))

    @cached_property
    def observations(self) -> tuple[Observation, ...]:
        """The experiments that gave a result."""
        return tuple(run for run in self.runs if isinstance(run, Observation))

    @cached_property
    def failures(self) -> tuple[Tensor, ...]:
        """The `d` values of the levers in each experiment that gave none."""
        return tuple(run.setting for run in self.runs if isinstance(run, Failure))

    @cached_property
    def n_samples(self) -> int:
        """The number of samples in all observations."""
        return sum(observation.size for observation in self.observations)

    def require_like(self, other: object) -> None:
        """Raise an `InputError` unless the other is a dataset whose numbers mean what they do in this one."""
        if not isinstance(other, Dataset):
            raise InputError(f"dataset must be another campaign's dataset, got {type(other).__name__}.")
        for name in {**self.options, **other.options}:
            if other.options.get(name) != self.options.get(name):
                theirs, ours = (listing(one.options.get(name, ())) or "none" for one in (other, self))
                raise InputError(
                    f"The options of {name!r} are {theirs} in the dataset, but {ours} in the problem. {_BY_NAME}"
                )
        for what in ("levers", "variables"):
            if getattr(other, what) != getattr(self, what):
                theirs, ours = (listing(getattr(one, what)) for one in (other, self))
                raise InputError(f"The dataset has the {what} {theirs}, but the problem has {ours}. {_BY_NAME}")
        if set(other.conditions.each) != set(self.conditions.each):
            raise InputError(f"The inputs apply under other conditions in the dataset than in the problem. {_BY_NAME}")

    def __repr__(self) -> str:
        return f"Dataset({len(self.observations)} observations, {len(self.failures)} failures)"
