"""The paper's baselines that look ahead: MaxV, CV and mutual information."""

from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from .. import checks
from ..spaces.base import Space
from .base import TargetAcquisition, with_input_constructor
from .look_ahead import LookAhead, absorb_rows


class _WorstVariable(TargetAcquisition):
    def __init__(
        self,
        model: Model,
        target: Any,
        *,
        space: Space | None = None,
        n_samples: int = 1,
        scale: Any = None,
        X_pending: Tensor | None = None,
        tie_break: float = 0.0,
    ) -> None:
        super().__init__(model, target, space=space, n_samples=n_samples, scale=scale, X_pending=X_pending)
        self.tie_break = checks.number("tie_break", tie_break)

    def _doubt(self, look: LookAhead, X: Tensor) -> Tensor:
        """The `batch x p` doubt about each variable after experiments, per unit of its noise variance."""
        raise NotImplementedError

    def _score(self, X: Tensor) -> Tensor:
        total = X.new_zeros(())
        for weight, look in self._looks:
            belief, noise = look.belief, look.belief.known_noise
            if noise is None:
                noise = belief.beta / (belief.alpha + self.n_samples * X.shape[-2] / 2 - 1)
            doubt = noise / self._aim.scale.square() * self._doubt(look, X)
            total = total - weight * (doubt.amax(-1) + self.tie_break * doubt.mean(-1))
        return total


@with_input_constructor
class CV(_WorstVariable):
    """Causal variance: minus the largest variance of a needed shift after the experiments, `-max_i e_i u_i`.

    The other arguments are those of `CIV`.

    Args:
        tie_break: The weight of the mean over variables, beside the largest. It decides where no
            experiment can help the worst variable.
    """

    def _doubt(self, look: LookAhead, X: Tensor) -> Tensor:
        return look.after(X, shared=self._n_pending)


@with_input_constructor
class MaxV(_WorstVariable):
    """Minus the largest variance in any direction of any variable's weights after the experiments.

    That is `-max_i e_i |M_i|_2`. It ignores the target. The arguments are those of `CV`.
    """

    def _doubt(self, look: LookAhead, X: Tensor) -> Tensor:
        belief, norms = look.belief, []
        for block, regression, rows in zip(belief.structure.blocks, belief.regressions, look.rows(X), strict=True):
            k = block.real.shape[-1]
            weights = torch.nn.functional.pad(regression.root * block.real[..., None], (1, rows.shape[-1] - k - 1))
            root = absorb_rows(weights, rows)
            with torch.no_grad():
                # The top eigenvalue's gradient needs its vector alone, which stays finite where others tie.
                top = torch.linalg.eigh(root @ root.mT).eigenvectors[..., -1:]
            norms.append((top.mT @ root).square().sum((-2, -1)))
        return belief.structure.by_variable(norms)


@with_input_constructor
class MutualInformation(TargetAcquisition):
    """The information, in nats, that new samples carry about the shifts that the target needs.

    It is `E sum_i log(u_i / u_i') / 2` over samples drawn from the posterior, with the noise variances as known.
    An experiment of many samples is stood in for by four, weighted to match. The other arguments are those of `CIV`.

    Args:
        draws: The size of the Monte Carlo estimate.
    """

    _draws = True

    def __init__(
        self,
        model: Model,
        target: Any,
        *,
        space: Space | None = None,
        n_samples: int = 1,
        scale: Any = None,
        X_pending: Tensor | None = None,
        draws: int = 64,
    ) -> None:
        super().__init__(model, target, space=space, n_samples=n_samples, scale=scale, X_pending=X_pending)
        self.draws = checks.whole("draws", draws)

    @cached_property
    def _counted(self) -> list[Tensor]:
        return [(look.now > 0) & (self._aim.influence(look.belief.mean) > 0) for _, look in self._looks]

    def _score(self, X: Tensor) -> Tensor:
        copies = min(self.n_samples, 4)
        X = X.repeat_interleave(copies, -2)
        generator, total = torch.Generator().manual_seed(self._seed), X.new_zeros(())
        shared = (self.draws, *[1] * (X.dim() - 2))
        for (weight, look), counted in zip(self._looks, self._counted, strict=True):
            belief = look.belief
            normals, noise = (
                torch.randn(*shared, *size, generator=generator, dtype=X.dtype, device="cpu").to(X.device)
                for size in ((belief.draw_size,), (X.shape[-2], belief.structure.p))
            )
            mechanism, noise_std = belief.draw(normals)
            samples = mechanism(X, noise * noise_std[..., None, :])
            after = look.after(X.expand(*samples.shape[:-1], -1), samples, self.n_samples / copies)
            total = total + weight * (look.now[counted] / after[..., counted]).log().sum(-1).mean(0) / 2
        return total
