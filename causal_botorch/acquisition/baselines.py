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

# `MutualInformation` simulates at most this many samples of an experiment, since each costs a rank-one update.
_MOST_SIMULATED_SAMPLES = 4


class _WorstVariable(TargetAcquisition):
    """Minus the largest of the `p` mechanisms' variances after the experiments. A subclass says which variance."""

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
        """Map `batch x q x d` experiments to the `batch x p` variances that they leave, per unit of noise variance."""
        raise NotImplementedError

    def _score(self, X: Tensor) -> Tensor:
        total = X.new_zeros(())
        for weight, look in self._look_aheads:
            noise, _ = look.belief.noise_after(self.n_samples * X.shape[-2])
            variance = noise / self._problem.target.scale.square() * self._variance(look, X)
            loss = variance.amax(-1) + self.tie_break * variance.mean(-1)
            total = total - weight * loss
        return total


@with_input_constructor
class CV(_WorstVariable):
    """Causal variance: minus the largest variance of a needed shift after the experiments, `-max_i e_i u_i`.

    Args:
        model, target, space, n_samples, scale, X_pending: As in `CIV`.
        tie_break: The weight of the mean over variables, beside the largest. It decides where no
            experiment can help the worst variable.

    Raises:
        InputError: As `CIV` does.
    """

    def _variance(self, look: Any, X: Tensor) -> Tensor:
        return look.after(X, shared=self._n_pending)


@with_input_constructor
class MaxV(_WorstVariable):
    """Minus the largest variance in any direction of any variable's weights after the experiments.

    That is `-max_i e_i |M_i|_2`, which does not depend on the target's values.

    Args:
        model, target, space, n_samples, scale, X_pending, tie_break: As in `CV`.

    Raises:
        InputError: As `CIV` does, or if the model is not linear.
    """

    needs_linear = True

    def _variance(self, look: Any, X: Tensor) -> Tensor:
        return look.widest_weights(X)


@with_input_constructor
class MutualInformation(TargetAcquisition):
    """The information, in nats, that new samples carry about the shifts that the target needs.

    It is `E sum_i log(u_i / u_i') / 2` over samples drawn from the posterior, with the noise variances taken as known.
    Four weighted samples stand in for an experiment that has more.

    Args:
        model, target, space, n_samples, scale, X_pending: As in `CIV`.
        draws: The size of the Monte Carlo estimate.

    Raises:
        InputError: As `CIV` does, or if the model is not linear.
    """

    needs_linear = True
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
        self.draws = validation.whole("draws", draws)

    @cached_property
    def _counted(self) -> list[Tensor]:
        """For each look-ahead, a mask of the `p` variables whose needed shift is uncertain and moves the target."""
        masks = []
        for _, look in self._look_aheads:
            equations = look.belief.tangent(look.goal.setting)
            masks.append((look.now > 0) & (influence(self._problem.target, equations) > 0))
        return masks

    def _score(self, X: Tensor) -> Tensor:
        copies = min(self.n_samples, _MOST_SIMULATED_SAMPLES)
        X = X.repeat_interleave(copies, -2)
        # Every call and every member of the batch gets the same normals, so the estimate is smooth in `X`.
        generator = torch.Generator().manual_seed(self._seed)
        sample_shape = (self.draws, *(1 for _ in X.shape[:-2]))

        def normals(*size: int) -> Tensor:
            return torch.randn(*sample_shape, *size, generator=generator, dtype=X.dtype, device="cpu").to(X.device)

        total = X.new_zeros(())
        looks: list[tuple[float, Any]] = self._look_aheads
        for (weight, look), counted in zip(looks, self._counted, strict=True):
            belief = look.belief
            system, noise_std = belief.draw(normals(belief.draw_size))
            noise = normals(X.shape[-2], len(belief.dag)) * noise_std[..., None, :]
            samples = system(X, noise)
            after = look.after_samples(X.expand(*samples.shape[:-1], -1), samples, self.n_samples / copies)
            log_ratios = (look.now[counted] / after[..., counted]).log()
            total = total + weight * log_ratios.sum(-1).mean(0) / 2
        return total
