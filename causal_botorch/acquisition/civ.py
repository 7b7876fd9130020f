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
    """Causal integrated variance: Zhang et al., "Active learning for optimal intervention design in causal
    models" (2023).

    The variance of the gap to the target, integrated over the space, is up to a constant

        h = sum_i k_i (u_i^2 + 2 u_i / n) + 4 e_i w_i u_i,

    where `u_i` is the relative variance of mechanism `i` at the target after the experiments, `e_i` and `k_i`
    are moments of its noise variance, and `w_i` is the mean squared miss of its shift over the space.
    The value is `1 - h(X) / h(nothing)`, in [0, 1]: the share that the experiments remove.

    Args:
        model: A `DAGBLRModel`, or a `DAGMixtureModel` over whose graphs `h` is averaged.
        target: `p` values in the order of the graph, or a dict by variable. NaN leaves a variable free.
        space: The space to integrate over. `Ball(1.0)` by default.
        n_samples: The samples in each experiment.
        scale: Each variable's unit in the distance, as `p` values or a dict. 1 by default.
        X_pending: `m x d` settings that are submitted but not yet observed.

    Example:
        >>> acqf = CIV(model, target, space=space)
        >>> X, value = optimize_acqf(acqf, q=1, **space.optimize_kwargs(acqf))
    """

    def _measure(self, look: LookAhead) -> measure.Measure:
        return measure.uniform(self._case.domain, look)

    def _loss(self, look: LookAhead, q: int) -> Quadratic:
        target, n = self._case.target, self.n_samples
        noise, alpha = look.belief.noise_after(n * q)
        e = noise / target.scale.square()
        # What `k` has beyond the `2 e^2` of known noise.
        excess = torch.zeros_like(e) if alpha is None else 3 * e.square() / (alpha - 2)
        if target.is_full:
            k = 2 * e.square() + excess
            return Quadratic(2 * k / n + 4 * e * self._measure(look).diagonal() / target.scale.square(), k)

        # Only the shifts that reach the targeted variables count. `Q = basis @ basis'` projects on them.
        basis = torch.linalg.qr((reach(target, look.belief.tangent(look.goal.setting)) * target.scale).mT).Q
        misses = ((basis @ self._measure(look).projected(basis.mT / target.scale)) * basis).sum(-1)
        excess = excess * basis.square().sum(-1).square()
        coupling = _squared_projector(basis * 2**0.25 * e[:, None].sqrt())
        shared = Quadratic(0.0, 0.0, coupling)(torch.ones_like(e))[1]
        return Quadratic((shared + 2 * excess) / n + 4 * e * misses, excess, coupling)


def _squared_projector(basis: Tensor) -> tuple[Tensor, ...]:
    """Matrices whose product is `(basis @ basis')^2`, entry by entry, in whichever form is smaller."""
    p, m = basis.shape
    if m * m >= p:
        return ((basis @ basis.mT).square(),)
    pairs = (basis[:, :, None] * basis[:, None, :]).flatten(1)
    return pairs, pairs.mT


@with_input_constructor
class CIVOW(CIV):
    """Output-weighted CIV: the integral favours settings along the estimated optimum and against it.

    Under that measure the cosine between a setting and the optimum is uniform, so with `t_i = b_i^2 / |b|^2`

        w_i = b_i^2 + r^2 (t_i / 3 + 2 (1 - t_i) / (3 (d - 1))).

    With one or two levers, or an optimum at zero, it is `CIV`. The other arguments are those of `CIV`.

    Args:
        weighting: "exact", or "approximate" for the paper's approximation of `w`.
        kappa: The concentration of the von Mises-Fisher measure, which is used for three levers.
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
        self.weighting, self.kappa = weighting, validation.positive("kappa", kappa)

    def _measure(self, look: LookAhead) -> measure.Measure:
        exact = self.weighting == "exact"
        return measure.output_weighted(self._case.domain, look, exact=exact, kappa=self.kappa)
