"""What a kind of mechanism has to offer. The network composes any mixture of kinds, and knows none by name."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from .units import LeverUnits


@dataclass(frozen=True)
class Wiring:
    """Where one variable's mechanism sits in the graph. Its `m` inputs are its parents, and then its levers.

    Attributes:
        variable: The variable's position.
        name: Its name.
        parents: The positions of its parents.
        levers: The positions of the levers that act on it.
        input_names: The names of the `m` inputs.
        nominal_effects: For each of `levers`, its nominal effect per unit, or 0 if it has none.
    """

    variable: int
    name: Hashable
    parents: tuple[int, ...]
    levers: tuple[int, ...]
    input_names: tuple[Hashable, ...]
    nominal_effects: tuple[float, ...]


class SingleSamples(NamedTuple):
    """The `r` rows behind a mechanism's experiments, as far as they have the variable and all its parents.

    An experiment that has no such row stands in for itself, by its means.

    Attributes:
        inputs: `r x m`, the parents and then the levers.
        values: The `r` values of the variable.
        counts: The `r` numbers of samples that the rows are means of.
        position: The `r` positions of their experiments among the mechanism's.
        is_held: Which of the `r x m` inputs were held, and so did not vary from sample to sample.
    """

    inputs: Tensor
    values: Tensor
    counts: Tensor
    position: Tensor
    is_held: Tensor

    def taken(self, rows: slice) -> "SingleSamples":
        """Some of the rows."""
        return SingleSamples(*(column[rows] for column in self))


@dataclass(frozen=True)
class MechanismData:
    """What one mechanism learns from: a row for each of `n` experiments, in the user's units and in order of time.

    Most kinds need only `inputs` and `values`.

    Attributes:
        inputs: `n x m`, the means of the parents and then the values of the levers.
        values: The `n` means of the variable.
        counts: The `n` numbers of samples behind those means.
        reported_variance: The `n` squared standard errors that the user gave, with NaN where there is none.
        sample_variance: The `n` variances of one sample about the mechanism, as far as the scatter within
            experiments shows them. They are 0 if it does not.
        slopes: The `m` slopes that the scatter within experiments and the nominal effects suggest.
        chances: For each input, the prior chance that it is a cause. All are 1, unless the mechanism learns its causes.
        bounds: `2 x m`, the range of interest of each input.
        settings: `n x d`, the values of all levers.
        lever_units: How all `d` levers are brought to [-1, 1].
        blocks: The `n` positions of the experiments' blocks.
        experiments: The `n` positions of the rows among the network's experiments.
        is_binary: Whether every sample is 0 or 1.
        linear: A function that gives the conjugate posterior of the whole graph.
        samples: A function that gives the single samples. It knows nothing of any later selection of rows.
        held_bounds: The `2 x parents` least and largest values at which levers hold the parents, or NaN.
        knows_noise: Whether `sample_variance` is the user's, and so is exact.
        most_causes: How many of the inputs may be causes together.
        n_experiments: How many experiments the network has, with those that give this mechanism no row.
    """

    wiring: Wiring
    inputs: Tensor
    values: Tensor
    counts: Tensor
    reported_variance: Tensor
    sample_variance: Tensor
    slopes: Tensor
    chances: Tensor
    bounds: Tensor
    settings: Tensor
    lever_units: LeverUnits
    blocks: Tensor
    experiments: Tensor
    is_binary: bool
    linear: Callable[[], Any]
    samples: Callable[[], Any]
    held_bounds: Tensor
    knows_noise: bool
    most_causes: float = math.inf
    n_experiments: int = 0

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Tensor) -> "MechanismData":
        by_row = "inputs", "values", "counts", "reported_variance", "sample_variance", "settings", "blocks"
        return replace(self, **{name: getattr(self, name)[rows] for name in (*by_row, "experiments")})


class MechanismPosterior(Protocol):
    """A fitted mechanism, as a distribution over functions of `m` inputs. Everything is differentiable in those.

    Attributes:
        noise_variance: The variance of one sample about the function.
        draw_size: How many standard normals one `draw` takes.
    """

    noise_variance: float
    draw_size: int

    def moments(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x q` means and variances of the function at `... x q x m` inputs."""

    def covariance(self, inputs: Tensor, others: Tensor) -> Tensor:
        """The `... x q x k` covariances with its values at `... x k x m` other inputs.

        From these the network works out joint samples, and the variance that planned experiments would leave.
        """

    def draw(self, normals: Tensor) -> Callable[[Tensor], Tensor]:
        """Turn `... x draw_size` standard normals into functions from `... x q x m` inputs to `... x q` values."""


@runtime_checkable
class Mechanism(Protocol):
    """A kind of mechanism. `kind` is its name in the model check. It may have any attribute of `Traits`."""

    @property
    def kind(self) -> str: ...

    def fit(self, data: MechanismData) -> Any:
        """Return the `MechanismPosterior` given these data, which may have no rows.

        A kind whose variables are quicker to evaluate side by side may return a `Stackable` instead, and one that
        needs more than its inputs a `Layer`.
        """


class Traits(NamedTuple):
    """What sets a kind of mechanism apart. Each is false, unless the kind has a true attribute of that name.

    Attributes:
        is_straight: It is a straight line in its inputs.
        learns_causes: The data decide which inputs act on it, as for a Gaussian process.
        learns_from_samples: Single samples teach it a curve. Its posterior has `log_odds_of_contradiction`.
        learns_blocks: It gets its values with the blocks' offsets still in them.
        takes_any_inputs: It may be given the causes of a parent that is seldom measured, in its place.
        takes_drawn_inputs: It is not given the inputs from which the graph has no edge at all.
    """

    is_straight: bool
    learns_causes: bool
    learns_from_samples: bool
    learns_blocks: bool
    takes_any_inputs: bool
    takes_drawn_inputs: bool


def traits(mechanism: Mechanism | None) -> Traits:
    """Those of a mechanism. None, which stands for "auto", has none."""
    return Traits(*(getattr(mechanism, name, False) for name in Traits._fields))


@runtime_checkable
class FitsInBatches(Protocol):
    """A kind of mechanism that fits several variables faster together than one by one."""

    @staticmethod
    def fit_batch(mechanisms: Sequence[Any], data: Sequence[MechanismData]) -> list[Any]:
        """What `fit` gives for each of these mechanisms and its data."""


@runtime_checkable
class IsExact(Protocol):
    """A kind of mechanism that is known without data, so that its variable needs no measurements."""

    def function(self, wiring: Wiring) -> Callable[[Tensor], Tensor]:
        """The function from `... x m` inputs to `...` values. It raises an `InputError` if the wiring does not suit."""


class HeldOut(NamedTuple):
    """The `n` values of some rows, their predictions from other settings, and whether each is in its 95% interval."""

    values: Tensor
    predicted: Tensor
    is_inside: Tensor


@runtime_checkable
class ChecksItself(Protocol):
    """A posterior that has more to tell the model check than a refit on other rows would show."""

    @property
    def scale(self) -> str:
        """The scale on which it models its variable."""

    @property
    def is_outlier(self) -> Tensor:
        """Which of its `n` rows it sets aside."""

    def held_out(self) -> HeldOut | None:
        """Its predictions of held-out settings, if it has any."""

    def drift(self) -> tuple[float, float]:
        """By how much the variable seems to have drifted since the first row, and the p-value of that."""
