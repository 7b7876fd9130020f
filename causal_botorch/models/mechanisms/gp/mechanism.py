"""The Gaussian process as a kind of mechanism."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from .... import validation
from ....errors import CausalBotorchWarning, InputError
from ..protocol import MechanismData
from .bernoulli import pass_or_fail_posterior
from .fitting import posteriors
from .posterior import GPPosterior
from .unknowns import Task

# Fewer samples than this are all 0 or 1 by chance too often to be taken as passes and fails.
_LEAST_BINARY_SAMPLES = 4
_RANGES = {"log": (0.0, math.inf), "logit": (0.0, 1.0)}


@dataclass(frozen=True)
class GP:
    """A Gaussian process of a variable's causes, held as samples from its posterior.

    The samples differ in their causes, lengthscales and noise, in the variable's scale, in which rows are outliers, and
    in whether the response is smooth or rough. A variable whose samples are all 0 or 1 is taken as pass or fail, and
    its mean as the chance of a 1, unless `transform` is None or "log".

    Args:
        transform: The scale on which the variable is modelled: "log" for a positive amount, "logit" for a share from 0
            to 1, None for its own units, or "auto" to weigh several.
        outliers: Whether a row that contradicts all the others may be set aside. If not, every row is believed.

    Raises:
        InputError: If the transform is none of those.

    Example:
        >>> mechanisms = {"conversion": cb.GP(transform="logit"), "tar": cb.GP(transform="log", outliers=False)}
    """

    transform: str | None = "auto"
    outliers: bool = True
    kind: ClassVar[str] = "gp"
    takes_any_inputs: ClassVar[bool] = True
    takes_drawn_inputs: ClassVar[bool] = True
    learns_causes: ClassVar[bool] = True
    learns_blocks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.transform not in ("auto", *_RANGES, None):
            raise InputError(f'transform must be "auto", "log", "logit" or None, got {self.transform!r}.')
        object.__setattr__(self, "outliers", validation.flag("outliers", self.outliers))

    def fit(self, data: MechanismData) -> GPPosterior:
        """The posterior of one variable."""
        return self.fit_batch([self], [data])[0]

    @staticmethod
    def fit_batch(mechanisms: Sequence["GP"], data: Sequence[MechanismData]) -> list[GPPosterior]:
        """The posteriors of several variables, which are sampled in one batch."""
        found = {}
        tasks = {}
        for place, (mechanism, own) in enumerate(zip(mechanisms, data, strict=True)):
            _warn_of_values_out_of_range(mechanism.transform, own)
            if _is_pass_or_fail(mechanism.transform, own):
                found[place] = pass_or_fail_posterior(own)
            else:
                tasks[place] = Task(own, mechanism.transform, mechanism.outliers)
        found |= zip(tasks, posteriors(list(tasks.values())), strict=True)
        return [found[place] for place in range(len(data))]


def _is_pass_or_fail(transform: str | None, data: MechanismData) -> bool:
    is_declared_exact = bool((data.reported_variance == 0).any())
    has_enough = bool(data.counts.sum() >= _LEAST_BINARY_SAMPLES)
    return transform in ("auto", "logit") and data.is_binary and has_enough and not is_declared_exact


def _warn_of_values_out_of_range(transform: str | None, data: MechanismData) -> None:
    lower, upper = _RANGES.get(transform or "", (-math.inf, math.inf))
    outside = data.values[(data.values < lower) | (data.values > upper)]
    if len(outside):
        message = (
            f"{data.wiring.name!r} has transform={transform!r}, which is for values from {lower:g} to {upper:g}, but "
            f"it has the value {outside[0]:g}. Such values are taken as just inside that range."
        )
        warnings.warn(message, CausalBotorchWarning, stacklevel=2)
