"""The distance to a target, for BoTorch's own acquisition functions."""

from typing import Any

import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from torch import Tensor

from .. import validation
from ..definition.target import Target
from ..errors import InputError
from ..validation import Names


class NegativeDistance(MCAcquisitionObjective):
    """Minus the distance of the outputs to a target, since BoTorch maximizes. It works with any model.

    Pass it as the `objective` of a Monte Carlo acquisition function.

    Args:
        target: `p` values. NaN leaves an output free.
        scale: The `p` units of the distance. Each is 1 by default.

    Raises:
        InputError: If the target is not a vector, or the scale does not fit it.

    Example:
        >>> cb.NegativeDistance([3.0, 4.0])(torch.zeros(1, 1, 2))
        tensor([[-5.]])
    """

    target: Tensor
    weight: Tensor

    def __init__(self, target: Any, *, scale: Any = None) -> None:
        super().__init__()
        message = "target must be a vector with one value for each output, and NaN for a free one."
        if isinstance(target, dict):
            raise InputError(message)
        values = validation.tensor("target", target, allow_nan=True)
        if values.dim() != 1:
            raise InputError(message)
        checked = Target(Names("output", range(len(values))), values, scale)
        self.register_buffer("target", checked.filled)
        self.register_buffer("weight", checked.weight)

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        """Work out the objective of each sample.

        Args:
            samples: `sample_shape x batch x q x p` outputs.
            X: Their settings, which are not used.

        Returns:
            `sample_shape x batch x q` values.

        Raises:
            InputError: If the samples do not have one output for each of the target's values.
        """
        if samples.shape[-1] != len(self.target):
            raise InputError(f"target has {len(self.target)} values, but the model has {samples.shape[-1]} outputs.")
        misses = (samples - self.target.to(samples)) * self.weight.to(samples)
        return -torch.linalg.vector_norm(misses, dim=-1)
