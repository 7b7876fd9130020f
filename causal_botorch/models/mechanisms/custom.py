"""A mechanism that is the user's own BoTorch model."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling.get_sampler import get_sampler
from torch import Tensor
from torch.quasirandom import SobolEngine

from ...errors import CausalBotorchWarning, InputError
from ...seeding import seeded_globally
from ...validation import broadcast_shapes
from .gp.mechanism import GP
from .protocol import MechanismData

# Most models cannot standardize fewer rows than this, so a function that fails on those is not at fault.
_LEAST_ROWS = 2
# Once so many experiments have given a variable no row, its lack of rows is not just that of a campaign's start.
_SEVERAL_MISSED = 2
# A posterior that is not Gaussian has its moments estimated from this many fixed samples.
_SAMPLES = 256
# A drawn function is exact at this many inputs, and follows the posterior covariance between them.
_ANCHORS = 256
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
            return self._posterior(data)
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
        lower, upper = data.bounds
        spread = SobolEngine(max(1, len(lower)), scramble=True, seed=0).draw(_ANCHORS, dtype=torch.float64)
        anchors = lower.lerp(upper, spread[:, : len(lower)].to(lower))
        # A parent's range of interest may reach past the function's domain, as below zero for a logarithm.
        self._anchors = anchors[self._is_defined(anchors)]
        self.draw_size = len(self._anchors)
        if not (len(self._anchors) and self._is_defined(data.inputs).all()):
            raise ValueError("its predictions are not finite")
        self.noise_variance = self._noise_of_a_sample(data)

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
            posterior: Any = self._model.posterior(part, observation_noise=observation_noise)
            if _is_gaussian(posterior):
                means.append(posterior.mean[:, 0])
                variances.append(posterior.variance[:, 0])
            else:
                samples = _samples(self._model.posterior(part[:, None], observation_noise=observation_noise))[..., 0]
                means.append(samples.mean(0))
                variances.append(samples.var(0, correction=0))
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
        posterior: Any = self._model.posterior(inputs)
        if _is_gaussian(posterior):
            return posterior.distribution.covariance_matrix
        samples = _samples(posterior).movedim(0, -1)
        deviations = samples - samples.mean(-1, keepdim=True)
        return deviations @ deviations.mT / samples.shape[-1]

    @cached_property
    def _inverse_root(self) -> Tensor:
        """`R` with `R R'` the pseudo-inverse of the covariance between the anchors."""
        with torch.inference_mode(False), torch.no_grad():
            eigenvalues, eigenvectors = torch.linalg.eigh(self._joint_covariance(self._anchors))
            is_kept = eigenvalues > 1e-8 * eigenvalues.abs().max()
            return eigenvectors * eigenvalues.rsqrt().where(is_kept, 0.0)

    def draw(self, normals: Tensor) -> Callable[[Tensor], Tensor]:
        weights = normals @ self._inverse_root.mT

        def function(inputs: Tensor) -> Tensor:
            update = torch.einsum("...qk,...k->...q", self.covariance(inputs, self._anchors), weights)
            return self.moments(inputs)[0] + update

        return function


def _is_gaussian(posterior: Any) -> bool:
    return isinstance(posterior, GPyTorchPosterior) and not isinstance(posterior, GaussianMixturePosterior)


def _samples(posterior: Any) -> Tensor:
    """The same `samples x ... x q` draws from a posterior each time."""
    if isinstance(posterior, EnsemblePosterior):
        return posterior.values[..., 0].movedim(-2, 0)
    samples = get_sampler(posterior, torch.Size([_SAMPLES]), seed=0)(posterior)[..., 0]
    if isinstance(posterior, GaussianMixturePosterior):
        # Its last batch dimension runs over the draws of the hyperparameters.
        return samples.movedim(-2, 0).flatten(0, 1)
    return samples
