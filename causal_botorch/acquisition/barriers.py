"""What keeps experiments away from where they would be wasted: far past a limit, or where runs fail."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from ..models.success import Success
from ..spaces.search import Guide, Guided

# A setting is held back once it is predicted to be this many standard deviations past a limit. At six, the barrier
# outweighs any difference between the logs of two improvements that the draws can show. It was set on SnAr.
_FAR_PAST = 3.5
_LIMIT_STEEPNESS = 30.0
# A setting is held back once its chance of a result is under this share of the best chance.
LEAST_SHARE_FOR_EXPERIMENT = 0.6
_FAILURE_STEEPNESS = 30.0


def limit_barrier(excess: Tensor, std: Tensor) -> Tensor:
    """The `...` logs of a weight, given the `... x l` means and standard deviations of the limits' violations.

    BoTorch smooths a limit with long tails. Once a batch has taken every gain within the limits, those tails alone
    would favour the highest objective, however far past a limit it is.
    """
    return -_LIMIT_STEEPNESS * (excess / std - _FAR_PAST).relu().square().log1p().sum(-1)


def failure_barrier(success: Success, X: Tensor) -> Tensor:
    """The `... x q` logs of a weight for `... x q x d` settings: their chance of a result, and less if that is low.

    A run that fails teaches the mechanisms nothing, so the gain that they expect there never falls. The chance alone
    would fall too slowly to make up for that.
    """
    log_share = (success.chance(X) / success.best).log()
    return log_share + _FAILURE_STEEPNESS * (log_share - np.log(LEAST_SHARE_FOR_EXPERIMENT)).clamp_max(0)


class Weighted(AcquisitionFunction, Guided):
    """Another acquisition function, whose gain is multiplied by a weight that depends on the setting.

    Args:
        inner: The other function. If it is not on a log scale, its gain is measured from its least value at `samples`.
        log_weight: Maps `batch x q x d` settings to the `batch x q` logs of their weights.
        samples: `k x d` allowed settings.
    """

    X_pending: Any

    def __init__(self, inner: AcquisitionFunction, log_weight: Callable[[Tensor], Tensor], samples: Tensor) -> None:
        super().__init__(inner.model)
        self.inner = inner
        self._log = getattr(inner, "_log", False)
        self._log_weight = log_weight
        self._samples = samples
        self.set_X_pending(getattr(inner, "X_pending", None))

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Count these `m x d` settings as submitted but not yet observed."""
        self.X_pending = X_pending
        if X_pending is not getattr(self.inner, "X_pending", None):
            self.inner.set_X_pending(X_pending)
        if not self._log:
            with torch.no_grad():
                self._least = self.inner(self._samples[:, None]).min()

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` settings. Returns `batch` values."""
        log_weight = self._log_weight(X).sum(-1)
        if self._log:
            return self.inner(X) + log_weight
        return (self.inner(X) - self._least) * log_weight.exp()

    def search_guide(self, q: int) -> Guide:
        if not isinstance(self.inner, Guided):
            return Guide(np.empty((0, self._samples.shape[-1])))
        # The inner function's closed form knows nothing of the weight.
        guide = self.inner.search_guide(q)
        return Guide(guide.hints, rough=guide.rough)
