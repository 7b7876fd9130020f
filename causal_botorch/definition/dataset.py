"""Everything that a campaign has observed."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ..errors import InputError
from ..validation import listing
from .observations import Observation


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """An immutable record of experiments. A campaign's models follow from its problem, its dataset and its seed.

    Attributes:
        levers: The names of the `d` levers.
        variables: The names of the `p` variables.
        observations: The experiments that gave a result, in the order in which they were run.
        failures: The `d` values of the levers in each experiment that gave none.
    """

    levers: tuple[Hashable, ...]
    variables: tuple[Hashable, ...]
    observations: tuple[Observation, ...] = ()
    failures: tuple[Tensor, ...] = ()

    def extended(self, observations: Iterable[Observation] = (), failures: Iterable[Tensor] = ()) -> "Dataset":
        """Return a dataset that has these experiments too."""
        return replace(self, observations=(*self.observations, *observations), failures=(*self.failures, *failures))

    @cached_property
    def n_samples(self) -> int:
        """The number of samples in all observations."""
        return sum(observation.size for observation in self.observations)

    def require_like(self, other: object) -> None:
        """Raise an `InputError` unless the other is a dataset of the same levers and variables, in the same order."""
        if not isinstance(other, Dataset):
            raise InputError(f"dataset must be another campaign's dataset, got {type(other).__name__}.")
        for what in ("levers", "variables"):
            if (theirs := getattr(other, what)) != (ours := getattr(self, what)):
                raise InputError(f"The dataset has the {what} {listing(theirs)}, but the problem has {listing(ours)}.")

    def __repr__(self) -> str:
        return f"Dataset({len(self.observations)} observations, {len(self.failures)} failures)"
