"""The paper's baselines that look ahead: MaxV, CV and mutual information."""

from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from .. import validation
from ..decision.response import influence
from ..spaces.base import Space
from .base import TargetAcquisition, with_input_constructor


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
        self.tie_break = validation.number("tie_break", tie_break)

    def _variance(self, look: Any, X: Tensor) -> Tensor:
        """The `batch x p` variance of each mechanism after experiments, per unit of its noise variance."""
        raise NotImplementedError

    def _score(self, X: Tensor) -> Tensor:
        total = X.new_zeros(())
        for weight, look in self._look_aheads:
            noise, _ = look.belief.noise_after(self.n_samples * X.shape[-2])
            variance = noise / self._case.target.scale.square() * self._variance(look, X)
            total = total - weight * (variance.amax(-1) + self.tie_break * variance.mean(-1))
        return total


@with_input_constructor
class CV(_WorstVariable):
    """Causal variance: minus the largest variance of a needed shift after the experiments, `-max_i e_i u_i`.

    The other arguments are those of `CIV`.

    Args:
        tie_break: The weight of the mean over variables, beside the largest. It decides where no
            experiment can help the worst variable.
    """

    def _variance(self, look: Any, X: Tensor) -> Tensor:
        return look.after(X, shared=self._n_pending)


@with_input_constructor
class MaxV(_WorstVariable):
    """Minus the largest variance in any direction of any variable's weights after the experiments.

    That is `-max_i e_i |M_i|_2`. It ignores the target. It needs the linear model. The arguments are those of `CV`.
    """

    needs_linear = True

    def _variance(self, look: Any, X: Tensor) -> Tensor:
        return look.widest_weights(X)


@with_input_constructor
class MutualInformation(TargetAcquisition):
    """The information, in nats, that new samples carry about the shifts that the target needs.

    It is `E sum_i log(u_i / u_i') / 2` over samples drawn from the posterior, with the noise variances as known.
    An experiment of many samples is stood in for by four, weighted to match. It needs the linear model.
    The other arguments are those of `CIV`.

    Args:
        draws: The size of the Monte Carlo estimate.
    """

    needs_linear = _draws = True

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
        self.draws = validation.whole("draws", draws)

    @cached_property
    def _counted(self) -> list[Tensor]:
        return [
            (look.now > 0) & (influence(self._case.target, look.belief.tangent(look.goal.setting)) > 0)
            for _, look in self._look_aheads
        ]

    def _score(self, X: Tensor) -> Tensor:
        copies = min(self.n_samples, 4)
        X = X.repeat_interleave(copies, -2)
        generator, total = torch.Generator().manual_seed(self._seed), X.new_zeros(())
        looks: list[tuple[float, Any]] = self._look_aheads
        shared = (self.draws, *[1] * (X.dim() - 2))
        for (weight, look), counted in zip(looks, self._counted, strict=True):
            belief = look.belief
            normals, noise = (
                torch.randn(*shared, *size, generator=generator, dtype=X.dtype, device="cpu").to(X.device)
                for size in ((belief.draw_size,), (X.shape[-2], len(belief.dag)))
            )
            system, noise_std = belief.draw(normals)
            samples = system(X, noise * noise_std[..., None, :])
            after = look.after_samples(X.expand(*samples.shape[:-1], -1), samples, self.n_samples / copies)
            total = total + weight * (look.now[counted] / after[..., counted]).log().sum(-1).mean(0) / 2
        return total
