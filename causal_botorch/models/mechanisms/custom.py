"""A mechanism that is the user's own BoTorch model."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.quasirandom import SobolEngine

from ...errors import CausalBotorchWarning, InputError
from ...seeding import seeded_globally
from ...validation import broadcast_shapes
from ..tensors import times
from . import moments
from .gp.kernel import Kernel
from .gp.mechanism import GP
from .gp.paths import PriorPaths, path_size
from .layer import LEAST_VARIANCE
from .protocol import MechanismData

# Most models cannot standardize fewer rows than this, so a function that fails on those is not at fault.
_LEAST_ROWS = 2
# Once so many experiments have given a variable no row, its lack of rows is not just that of a campaign's start.
_SEVERAL_MISSED = 2
# A drawn function is exact at this many inputs.
_ANCHORS = 256
# How fast the posterior's correlation falls is read at so many anchors, over this share of each input's range.
_PROBES = 9
_STEP = 0.05
# A joint posterior costs the square of its points, so many points go in slices of this size.
_SLICE = 256


@dataclass(frozen=True)
class Custom:
    """A function `(train_X, train_Y, train_Yvar) -> a fitted BoTorch model with one output`, as a mechanism."""

    make_model: Callable[[Tensor, Tensor, Tensor | None], Model]
    kind: ClassVar[str] = "custom"
    takes_drawn_inputs: ClassVar[bool] = True

    def fit(self, data: MechanismData) -> Any:
        """Call the user's function. If that fails for lack of rows, a Gaussian process stands in for it."""
        try:
            posterior = self._posterior(data)
        except Exception as error:
            name = data.wiring.name
            if len(data) >= _LEAST_ROWS:
                raise InputError(
                    f"The model of {name!r} could not be fitted to its {len(data)} rows: {error!r}. The data are kept."
                ) from error
            if data.n_experiments - len(data) >= _SEVERAL_MISSED:
                message = (
                    f"Your model of {name!r} is not in use: it could not be made from "
                    f"{'one measurement' if len(data) else 'no measurements'} ({error!r}). A Gaussian process that "
                    f"knows next to nothing stands in for it. Measure {name!r}, or give a model that needs no data."
                )
                warnings.warn(message, CausalBotorchWarning, stacklevel=2)
            return GP().fit(data)
        if not posterior.is_exact:
            message = (
                f"Your model of {data.wiring.name!r} has a kind of posterior that is known only by its samples, so its "
                "covariances are estimates. Joint samples, fantasies and paths may be far off."
            )
            warnings.warn(message, CausalBotorchWarning, stacklevel=2)
        return posterior

    def _posterior(self, data: MechanismData) -> "_ModelPosterior":
        # A fit may draw its starts, and must give the same model for the same data.
        with seeded_globally(0), torch.enable_grad(), warnings.catch_warnings():
            if len(data) < _LEAST_ROWS:
                # Complaints about the spread of so few rows would greet every campaign.
                warnings.simplefilter("ignore")
            model = self.make_model(data.inputs.clone(), data.values[:, None].clone(), _train_Yvar(data))
            if not isinstance(model, Model) or model.num_outputs != 1:
                raise TypeError(f"it must be a BoTorch Model with one output, got {type(model).__name__}")
            return _ModelPosterior(model, data)


def _train_Yvar(data: MechanismData) -> Tensor | None:
    """The `n x 1` variances of the means, or None if too little is known of them."""
    from_samples = (data.sample_variance / data.counts).where(data.sample_variance > 0, torch.nan)
    variances = data.reported_variance.where(~data.reported_variance.isnan(), from_samples)
    if variances.isnan().all():
        return None
    # BoTorch takes a variance for every row or for none.
    typical = (variances * data.counts).nanmedian() / data.counts
    return variances.where(~variances.isnan(), typical)[:, None]


class _ModelPosterior:
    """A BoTorch model as a `MechanismPosterior`. One that is not Gaussian is matched in its first two moments."""

    def __init__(self, model: Model, data: MechanismData) -> None:
        self._model = model.eval().requires_grad_(False)
        lower, upper = self._bounds = data.bounds
        spread = SobolEngine(max(1, len(lower)), scramble=True, seed=0).draw(_ANCHORS, dtype=torch.float64)
        anchors = lower.lerp(upper, spread[:, : len(lower)].to(lower))
        self.is_exact = moments.is_exact(model.posterior(anchors[:1]))
        # A parent's range of interest may reach past the function's domain, as below zero for a logarithm.
        self._anchors = anchors[self._is_defined(anchors)]
        if not (len(self._anchors) and self._is_defined(data.inputs).all()):
            raise ValueError("its predictions are not finite")
        self.noise_variance = self._noise_of_a_sample(data)
        self.draw_size = len(self._anchors) + path_size(len(lower))

    def _is_defined(self, inputs: Tensor) -> Tensor:
        """Which of `n x m` inputs have a finite prediction."""
        if not len(inputs):
            return inputs.new_ones(0, dtype=torch.bool)
        mean, variance = self.moments(inputs)
        return mean.isfinite() & variance.isfinite()

    def _noise_of_a_sample(self, data: MechanismData) -> float:
        """The variance that the model's likelihood adds, or else that of the residuals."""
        has_likelihood = hasattr(self._model, "likelihood")
        if not len(data):
            return float(self._added_by_likelihood(self._anchors).mean()) if has_likelihood else 0.0
        if has_likelihood:
            of_rows = self._added_by_likelihood(data.inputs)
        else:
            of_rows = (data.values - self.moments(data.inputs)[0]).square()
        return float((of_rows * data.counts).mean())

    def _added_by_likelihood(self, inputs: Tensor) -> Tensor:
        return (self.moments(inputs, observation_noise=True)[1] - self.moments(inputs)[1]).clamp_min(0)

    def moments(self, inputs: Tensor, *, observation_noise: bool = False) -> tuple[Tensor, Tensor]:
        means = []
        variances = []
        for part in inputs.reshape(inputs.shape[:-1].numel(), -1).split(_SLICE):
            # Apart, the points share their samples' random numbers, so that the estimates are smooth.
            posterior = self._model.posterior(
                part if self.is_exact else part[:, None], observation_noise=observation_noise
            )
            mean, variance = moments.moments(posterior, joint=False)
            means.append(mean)
            variances.append(variance)
        return torch.cat(means).view(inputs.shape[:-1]), torch.cat(variances).view(inputs.shape[:-1])

    def covariance(self, inputs: Tensor, others: Tensor) -> Tensor:
        if inputs is others:
            return self._joint_covariance(inputs)
        if inputs.dim() == 2 and others.dim() > 2:
            return self.covariance(others, inputs).mT
        if others.dim() == 2 and inputs.dim() > 2:
            return self.covariance(inputs.flatten(0, -2), others).unflatten(0, inputs.shape[:-1])
        if others.shape[-2] > max(inputs.shape[-2], _SLICE):
            return self.covariance(others, inputs).mT
        batch = broadcast_shapes(inputs.shape[:-2], others.shape[:-2])
        blocks = []
        for part in inputs.split(_SLICE, -2):
            both = torch.cat([part.expand(*batch, -1, -1), others.expand(*batch, -1, -1)], -2)
            q = part.shape[-2]
            blocks.append(self._joint_covariance(both)[..., :q, q:])
        return torch.cat(blocks, -2)

    def _joint_covariance(self, inputs: Tensor) -> Tensor:
        return moments.moments(self._model.posterior(inputs), joint=True)[1]

    @cached_property
    def _inverse_root(self) -> Tensor:
        """`R` with `R R'` the pseudo-inverse of the covariance between the anchors."""
        with torch.inference_mode(False), torch.no_grad():
            eigenvalues, eigenvectors = torch.linalg.eigh(self._joint_covariance(self._anchors))
            is_kept = eigenvalues > 1e-8 * eigenvalues.abs().max()
            return eigenvectors * eigenvalues.rsqrt().where(is_kept, 0.0)

    @cached_property
    def _kernel_between_anchors(self) -> Kernel:
        """A kernel of unit variance, whose correlation falls along each input as fast as the posterior's does."""
        with torch.inference_mode(False), torch.no_grad():
            # The most uncertain anchors are the most like the places where this kernel matters.
            probes = self._anchors[self.moments(self._anchors)[1].argsort(descending=True)[:_PROBES]]
            lower, upper = self._bounds
            steps = _STEP * (upper - lower)
            inwards = (lower + upper - 2 * probes).sign()
            per_length = torch.zeros_like(steps)
            for column, step in enumerate(steps.diag()):
                pairs = self._joint_covariance(torch.stack([probes, probes + inwards * step], -2))
                correlation = pairs[:, 0, 1] / (pairs[:, 0, 0] * pairs[:, 1, 1]).sqrt()
                distance = (-2 * correlation.clamp(LEAST_VARIANCE, 1).log()).sqrt()
                per_length[column] = (distance.nanmedian() / steps[column]).nan_to_num(0.0, 0.0)
            zero = per_length.new_zeros(1)
            return Kernel(zero, torch.zeros_like(per_length)[None], per_length[None], zero + 1, zero)

    def draw(self, normals: Tensor) -> Callable[[Tensor], Tensor]:
        """The posterior mean given a draw at the anchors, and a stationary process for the variance that those leave.

        That matters beyond the bounds, and where there are too many inputs for the anchors to cover.
        """
        at_anchors, between = normals.tensor_split([len(self._anchors)], -1)
        stationary = PriorPaths(self._kernel_between_anchors, between[..., None, :])

        def function(inputs: Tensor) -> Tensor:
            mean, variance = self.moments(inputs)
            # The inverse would magnify the errors of an estimated covariance.
            if self.is_exact:
                features = self.covariance(inputs, self._anchors) @ self._inverse_root
                mean = mean + times(features, at_anchors)
                variance = variance - features.square().sum(-1)
            return mean + variance.clamp_min(LEAST_VARIANCE).sqrt() * stationary(inputs[..., None, :, :])[..., 0, :]

        return function
