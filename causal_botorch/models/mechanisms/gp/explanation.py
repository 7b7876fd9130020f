"""One explanation of a mechanism's data: a scale, some outliers, a shape and hyperparameters."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...cholesky import inverse_factor
from .kernel import Column, Kernel
from .training import Scaling, Training


@dataclass(frozen=True, eq=False)
class Explanation:
    """A Gaussian process with fixed hyperparameters, and its `n` rows.

    Attributes:
        is_rough: Whether its shape is a Matérn 5/2, and not an RBF.
        hyperparameters: The `h` logs.
        log_density: Its log posterior density, up to a constant that a variable's explanations share.
    """

    scaling: Scaling
    training: Training
    is_rough: bool
    hyperparameters: Tensor
    log_density: float

    @property
    def is_outlier(self) -> Tensor:
        """Which of the `n` rows it sets aside."""
        return self.training.is_used == 0

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.hyperparameters[None], smooth=int(not self.is_rough))

    @property
    def noise(self) -> Tensor:
        """The `n` variances of the rows about the process."""
        return self.training.noise(self.hyperparameters) + self.kernel.jitter

    @property
    def offsets(self) -> Tensor:
        """The `n x B` loadings of the rows on standard normals, which give the blocks' offsets."""
        return self.training.blocks * (self.hyperparameters[Column.BLOCKS] / 2).exp()

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        """The prior covariance of the process between the rows at two lists of positions."""
        z = self.training.z[None]
        u = self.training.u[None]
        return self.kernel(z[:, rows], u[:, rows], z[:, others], u[:, others])[0]

    @cached_property
    def used(self) -> Tensor:
        """The `k` positions of the rows that it believes."""
        return self.training.is_used.nonzero()[:, 0]

    @cached_property
    def root(self) -> Tensor:
        """The `k x k` matrix `R` for which `R R'` is the inverse of the covariance of the believed rows."""
        offsets = self.offsets[self.used]
        matrix = self.covariance(self.used, self.used) + offsets @ offsets.mT + torch.diag(self.noise[self.used])
        return inverse_factor(matrix).mT

    def held_out(self, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Predict each row from the other believed rows, with the hyperparameters held.

        Args:
            groups: `n` labels. Rows that share one are held out together. By default each row is alone.

        Returns:
            The `n` errors of the predictions, and their `n` variances, which include the rows' noise.
        """
        y = self.training.y
        precision = self.root @ self.root.mT
        alpha = precision @ y[self.used]
        errors = torch.empty_like(y)
        variances = torch.empty_like(y)
        if groups is not None:
            precision = precision * (groups[self.used, None] == groups[self.used])
            left_out = inverse_factor(precision)
            errors[self.used] = left_out.mT @ (left_out @ alpha)
            variances[self.used] = left_out.square().sum(0)
        else:
            errors[self.used] = alpha / precision.diagonal()
            variances[self.used] = 1 / precision.diagonal()

        others = self.is_outlier.nonzero()[:, 0]
        if len(others):
            cross = self.covariance(others, self.used) + self.offsets[others] @ self.offsets[self.used].mT
            prior = self.kernel.diagonal(self.training.z[None, others], self.training.u[None, others])[0]
            prior = prior + self.offsets[others].square().sum(-1)
            errors[others] = y[others] - cross @ alpha
            variances[others] = (prior - (cross @ self.root).square().sum(-1)).clamp_min(0) + self.noise[others]
        return errors, variances
