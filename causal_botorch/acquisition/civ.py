"""Causal integrated variance, plain and output-weighted."""

from typing import Any, Literal

import torch
from botorch.models.model import Model
from torch import Tensor

from .. import validation
from ..decision.response import reach
from ..errors import InputError
from ..models.base import LookAhead
from ..spaces.base import Space
from . import measure
from .base import ShareRemoved, with_input_constructor
from .loss import Quadratic


@with_input_constructor
class CIV(ShareRemoved):
    """Causal integrated variance, the acquisition function of Zhang et al. (2023).

    The variance of the gap to the target, integrated over the space, is up to a constant::

        h = sum_i k_i (u_i^2 + 2 u_i / n) + 4 e_i w_i u_i

    Here `u_i` is the relative variance of mechanism `i` at the target after the experiments, `e_i` and `k_i`
    are moments of its noise variance, and `w_i` is the mean squared miss of its shift over the space.
    The value is `1 - h(X) / h(nothing)`, from 0 to 1: the share of `h` that the experiments remove.

    The paper is "Active learning for optimal intervention design in causal models", Nature Machine Intelligence 5.

    Args:
        model: A `DAGBLRModel`, a `DAGGPModel`, or a `DAGMixtureModel` over whose graphs `h` is averaged.
        target: `p` values in the order of `model.variables`, or a dict by variable. NaN leaves a variable free.
        space: The space to integrate over. It is `Ball(1.0)` by default.
        n_samples: The number of samples in each experiment.
        scale: Each variable's unit in the distance, as `p` values or a dict. It is 1 by default.
        X_pending: `m x d` settings that are submitted but not yet observed.

    Raises:
        InputError: If the model is not one causal model, the target has no values, or an argument does not fit the
            model's variables and levers.

    Example:
        >>> lab = cb.LinearGaussianSystem.random(3, seed=0)
        >>> train_X = torch.zeros(10, 3, dtype=torch.float64)
        >>> model = cb.DAGBLRModel(lab.graph, train_X, lab(train_X))
        >>> space = cb.Ball(1.0)
        >>> X, value = space.optimize(cb.CIV(model, [0.5, 0.0, -0.3], space=space), q=2)
        >>> X.shape
        torch.Size([2, 3])
    """

    def _measure(self, look: LookAhead) -> measure.Measure:
        """Return the measure over settings that the variance is integrated against."""
        return measure.uniform(self._problem.domain, look)

    def _loss(self, look: LookAhead, q: int) -> Quadratic:
        """Return `h` as a function of `u`, with the noise's moments as they will be after `q` experiments."""
        target = self._problem.target
        noise, alpha = look.belief.noise_after(self.n_samples * q)
        e = noise / target.scale.square()
        # Known noise has `k = 2 e^2`. Learned noise has `k = e^2 (2 alpha - 1) / (alpha - 2)`, which is this much more.
        excess = torch.zeros_like(e) if alpha is None else 3 * e.square() / (alpha - 2)
        if not target.is_full:
            return self._partial_loss(look, e, excess)
        k = 2 * e.square() + excess
        linear = 2 * k / self.n_samples + 4 * e * self._measure(look).diagonal() / target.scale.square()
        return Quadratic(linear=linear, square=k)

    def _partial_loss(self, look: LookAhead, e: Tensor, excess: Tensor) -> Quadratic:
        """Return `h` for a target of `m < p` variables, as in the paper's appendix.

        Only the shifts that reach the targeted variables count. With `Q` the projector on those, `w` becomes the
        diagonal of `Q W Q`, and the known-noise term `2 e_i^2 u_i^2` becomes `2 sum_j Q_ij^2 e_i e_j u_i u_j`.

        Args:
            look: The look-ahead at the goal.
            e: The `p` expected noise variances, in the units of the distance.
            excess: The `p` amounts by which `k` exceeds `2 e^2`.
        """
        target = self._problem.target
        paths = reach(target, look.belief.tangent(look.goal.setting)) * target.scale
        # The basis is `p x m`, and `Q = basis @ basis'`.
        basis = torch.linalg.qr(paths.mT).Q
        projected = self._measure(look).projected(basis.mT / target.scale)
        w = ((basis @ projected) * basis).sum(-1)
        projector_diagonal = basis.square().sum(-1)
        excess = excess * projector_diagonal.square()

        # Each entry is a product of four of the basis's, so the factor 2 enters as its fourth root.
        coupling = _squared_projector(basis * 2**0.25 * e[:, None].sqrt())
        # The slope of `u' C u` at `u = 1` is twice the row sums of `C`.
        _, twice_row_sums = Quadratic(linear=0.0, square=0.0, coupling=coupling)(torch.ones_like(e))
        linear = (twice_row_sums + 2 * excess) / self.n_samples + 4 * e * w
        return Quadratic(linear=linear, square=excess, coupling=coupling)


def _squared_projector(basis: Tensor) -> tuple[Tensor, ...]:
    """Factor the entrywise square of `basis @ basis'`, for a `p x m` basis.

    Returns:
        Matrices whose product is that square: itself, or a `p x m^2` matrix and its transpose if that is smaller.
    """
    p, m = basis.shape
    if m * m >= p:
        return ((basis @ basis.mT).square(),)
    pairs = (basis[:, :, None] * basis[:, None, :]).flatten(1)
    return pairs, pairs.mT


@with_input_constructor
class CIVOW(CIV):
    """Output-weighted CIV: the integral favours settings along the estimated optimum and against it.

    Under that measure the cosine between a setting and the optimum is uniform, so with `t_i = b_i^2 / |b|^2`::

        w_i = b_i^2 + r^2 (t_i / 3 + 2 (1 - t_i) / (3 (d - 1)))

    Here `b` holds the shifts that the optimum needs, `r` is the space's typical radius and `d` the number of levers.
    With one or two levers, or an optimum at zero, it equals `CIV`.

    Args:
        model, target, space, n_samples, scale, X_pending: As in `CIV`.
        weighting: "exact", or "approximate" for the paper's approximation of `w`.
        kappa: The concentration of the von Mises-Fisher measure, which is used for three levers.

    Raises:
        InputError: As `CIV` does, or if `weighting` is unknown or `kappa` is not positive.
    """

    def __init__(
        self,
        model: Model,
        target: Any,
        *,
        space: Space | None = None,
        n_samples: int = 1,
        scale: Any = None,
        X_pending: Tensor | None = None,
        weighting: Literal["exact", "approximate"] = "exact",
        kappa: float = 3.0,
    ) -> None:
        if weighting not in ("exact", "approximate"):
            raise InputError(f'weighting must be "exact" or "approximate", got {weighting!r}.')
        super().__init__(model, target, space=space, n_samples=n_samples, scale=scale, X_pending=X_pending)
        self.weighting = weighting
        self.kappa = validation.positive("kappa", kappa)

    def _measure(self, look: LookAhead) -> measure.Measure:
        exact = self.weighting == "exact"
        return measure.output_weighted(self._problem.domain, look, exact=exact, kappa=self.kappa)
