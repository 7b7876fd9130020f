"""An explanation's posterior, in the one form that serves both the exact process and the sparse one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...cholesky import inverse_factor
from .explanation import Explanation
from .search import spread_rows

# Up to this many rows the posterior is exact. Beyond it, so many of them serve as inducing points.
MOST_EXACT_ROWS = 500
_INDUCING_POINTS = 400
# The covariance of the inducing points has no noise on its diagonal, so it needs this multiple of the usual jitter.
_INDUCING_JITTER = 100.0


@dataclass(frozen=True, eq=False)
class Component:
    """A posterior with the mean `k(x, Z) alpha` and the covariance `k(x, x') - k(x, Z) root root' k(Z, x')`.

    Attributes:
        support: The positions of the `k` rows `Z`.
        alpha: `k` weights.
        root: `k x k`.
        noise_root: `k x j`. Times standard normals, it gives `root' noise` for a draw of the noise at `Z`.
    """

    explanation: Explanation
    support: Tensor
    alpha: Tensor
    root: Tensor
    noise_root: Tensor

    @classmethod
    def of(cls, explanation: Explanation) -> "Component":
        """Condition the process on the rows that the explanation believes."""
        used = explanation.used
        y = explanation.training.y[used]
        if not len(used):
            # One row with no weight keeps every tensor from being empty.
            return cls(explanation, used, y.new_zeros(1), y.new_zeros(1, 1), y.new_zeros(1, 1))
        if len(used) > MOST_EXACT_ROWS:
            return cls._sparse(explanation)
        root = explanation.root
        noise = torch.cat([torch.diag(explanation.noise[used].sqrt()), explanation.offsets[used]], -1)
        return cls(explanation, used, root @ (root.mT @ y), root, root.mT @ noise)

    @classmethod
    def _sparse(cls, explanation: Explanation) -> "Component":
        """The fully independent training conditional of Snelson and Ghahramani (2006), whose cost is linear in `n`."""
        used = explanation.used
        training = explanation.training[used]
        support = used[spread_rows(training.y, _INDUCING_POINTS)]
        identity = torch.eye(len(support)).to(training.y)
        jitter = _INDUCING_JITTER * explanation.kernel.jitter * identity
        whitening = inverse_factor(explanation.covariance(support, support) + jitter)
        loadings = explanation.covariance(used, support) @ whitening.mT
        # What the inducing points cannot express of a row counts as its noise.
        unexplained = explanation.kernel.diagonal(training.z[None], training.u[None])[0] - loadings.square().sum(-1)
        noise_std = (explanation.noise[used] + unexplained.clamp_min(0)).sqrt()[:, None]
        scaled = torch.cat([loadings, training.y[:, None]], -1) / noise_std
        products = scaled.mT @ scaled

        # Integrate the blocks' offsets out.
        offsets = explanation.offsets[used] / noise_std
        shared = inverse_factor(offsets.mT @ offsets + torch.eye(offsets.shape[1]).to(offsets)) @ offsets.mT @ scaled
        products = products - shared.mT @ shared

        precisions, axes = torch.linalg.eigh(products[:-1, :-1])
        precisions = precisions.clamp_min(0)
        remaining = 1 / (1 + precisions)
        basis = whitening.mT @ axes
        alpha = basis @ (remaining * (axes.mT @ products[:-1, -1]))
        return cls(explanation, support, alpha, basis * (precisions * remaining).sqrt(), torch.diag(remaining.sqrt()))

    def points(self) -> tuple[Tensor, Tensor]:
        """The `k x m` scaled inputs and the `k x d` scaled levers of `Z`."""
        training = self.explanation.training
        if not len(self.support):
            return training.z.new_zeros(1, training.z.shape[1]), training.u.new_zeros(1, training.u.shape[1])
        return training.z[self.support], training.u[self.support]
