"""The mean that is wanted, by position."""

from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..validation import Names, tensor


class Target:
    """Wanted values for some or all of `p` variables, and the distance to them.

    Attributes:
        values: `p` values, NaN where a variable is free. `filled` has 0 there, and `known` is False.
        scale: The `p` units of the distance. `weight` is their inverse, and 0 where a variable is free.
    """

    def __init__(self, variables: Names, target: Any, scale: Any = None, device: torch.device | None = None) -> None:
        if not hasattr(target, "items") and len(variables) > 1 and not tensor("target", target, allow_nan=True).dim():
            raise InputError(
                f"target must have a value for each variable, or be a {{variable: value}} dict, got {target!r}."
            )
        self.values = variables.vector("target", target, default=torch.nan, allow_nan=True).to(device)
        self.known, self.filled = ~self.values.isnan(), self.values.nan_to_num()
        self.count = int(self.known.sum())
        if not self.count:
            raise InputError("target is empty: give a value for at least one variable.")
        self.is_full, self.scale = self.count == len(variables), torch.ones_like(self.values)
        if scale is not None:
            self.scale = variables.positive_vector("scale", scale, default=1.0).to(self.values)
        self.weight = self.known / self.scale

    def distance(self, means: Tensor) -> Tensor:
        """The distance of `... x p` means to the target. A free variable's may be NaN."""
        return ((means - self.filled).where(self.known, 0.0) * self.weight).norm(dim=-1)
