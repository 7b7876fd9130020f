"""An acquisition function times a weight, such as the chance of a result or the inverse of a cost."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from ..spaces.search import Guide, Guided


class Weighted(AcquisitionFunction, Guided):
    """Another acquisition function, whose gain is multiplied by a weight that depends on the setting.

    Args:
        inner: The other function. If it is not on a log scale, its gain is measured from its least value at `samples`.
        log_weight: Maps `batch x q x d` settings to the `batch x q` logs of their weights.
        samples: `k x d` allowed settings.
        rough: Whether to ask for the one search even where the other function would not.
    """

    X_pending: Any

    def __init__(
        self, inner: AcquisitionFunction, log_weight: Callable[[Tensor], Tensor], samples: Tensor, rough: bool
    ) -> None:
        super().__init__(inner.model)
        self.inner = inner
        self._log = getattr(inner, "_log", False)
        self._log_weight = log_weight
        self._samples = samples
        self._rough = rough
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
            return Guide(np.empty((0, self._samples.shape[-1])), rough=self._rough)
        # The inner function's closed form knows nothing of the weight.
        guide = self.inner.search_guide(q)
        return Guide(guide.hints, rough=guide.rough or self._rough)
