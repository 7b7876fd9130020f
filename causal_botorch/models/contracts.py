"""What BoTorch's tools ask of any model beside its posterior, and how a causal model refuses what it cannot give."""

from typing import Any, NoReturn

from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..errors import InputError

_NO_ROWS = "the linear model keeps sufficient statistics, and never the rows. DAGGPModel(mechanisms='linear') has them"
# Some of BoTorch's tools read these attributes of a model without asking whether it has them.
_WHY_ABSENT = {
    "train_inputs": _NO_ROWS,
    "train_targets": _NO_ROWS,
    "datapoints": "it is no model of preferences",
}


class Unsupported(UnsupportedError, InputError):
    """BoTorch has a way to ask for this, but a causal model cannot give it."""


class _Absent(Unsupported, AttributeError):
    """The same for an attribute, so that `hasattr` still works."""


class BotorchModel(Model):
    """A BoTorch model that has a posterior, but no Gaussian prior and nothing to train."""

    def __init__(self) -> None:
        super().__init__()
        self.training = False

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """Predict as a GPyTorch model does after `eval()`. GIBBON asks for this if it has pending settings.

        Args:
            X: `batch x q x d` settings.

        Returns:
            The posterior's `distribution`.

        Raises:
            UnsupportedError: After `train()`, when a GPyTorch model would give its prior.
        """
        if self.training:
            self.forward(X)
        posterior: Any = self.posterior(X)
        return posterior.distribution

    def forward(self, X: Tensor) -> NoReturn:
        """Refuse to give a prior, as a GPyTorch model would here.

        Args:
            X: `batch x q x d` settings.

        Returns:
            Nothing, since it always raises.

        Raises:
            UnsupportedError: Always.
        """
        raise Unsupported(
            f"{type(self).__name__} has no Gaussian prior, and so no marginal likelihood or leave-one-out formula. "
            "Use batch_cross_validation to check it. To predict, use posterior(X), or call the model after eval()."
        )

    def _positions(self, what: str, indices: list[int]) -> list[int]:
        """Check the argument `what`, which lists outputs, and count its negative positions from the end."""
        m = self.num_outputs
        if not len(indices) or not all(-m <= i < m for i in indices):
            raise InputError(f"{what} must list positions below {m}, got {indices}.")
        return [int(i) % m for i in indices]

    def __getattr__(self, name: str) -> Any:
        if name in _WHY_ABSENT:
            raise _Absent(f"{type(self).__name__} has no {name}: {_WHY_ABSENT[name]}.")
        return super().__getattr__(name)
