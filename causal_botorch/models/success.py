"""The chance that an experiment gives a result, as a function of its setting."""

import math

import torch
from torch import Tensor

from ..definition.levers import Levers
from ..spaces.base import Domain
from .by_setting import distinct
from .mechanisms.gp.bernoulli import pass_or_fail_posterior
from .mechanisms.layer import Points
from .mechanisms.protocol import MechanismData, Wiring
from .mechanisms.units import LeverUnits


class Success:
    """A Gaussian process classifier of which experiments gave a result.

    Args:
        succeeded: The `n x d` settings of those that did.
        failed: The `k x d` settings of those that did not.
        bounds: The `2 x d` least and largest settings of interest.
        levers: The `d` levers.
        domain: The allowed settings, which say which levers are choices or on a log scale.

    Attributes:
        failed: As given.
        best: The highest chance at a setting that was tried.
    """

    def __init__(self, succeeded: Tensor, failed: Tensor, bounds: Tensor, levers: Levers, domain: Domain) -> None:
        self.failed = failed
        settings, position = distinct(torch.cat([succeeded, failed]))
        k, d = settings.shape
        counts = position.bincount(minlength=k).to(settings)
        passes = position[: len(succeeded)].bincount(minlength=k).to(settings)
        units = LeverUnits.of(bounds, settings, domain.log, domain.grid.choices, levers)
        data = MechanismData(
            wiring=Wiring(0, "success", (), tuple(range(d)), tuple(range(d)), (0.0,) * d),
            inputs=settings,
            values=passes / counts,
            counts=counts,
            reported_variance=counts * torch.nan,
            sample_variance=counts * 0,
            slopes=settings.new_zeros(d),
            chances=settings.new_ones(d),
            bounds=units.bounds,
            settings=settings,
            lever_units=units,
            blocks=position.new_zeros(k),
            experiments=torch.arange(k),
            is_binary=True,
            linear=type(None),
            samples=type(None),
            held_bounds=units.bounds[:, :0],
            knows_noise=False,
        )
        posterior = pass_or_fail_posterior(data)
        self._layer = posterior.stack([posterior])
        self.best = float(self.chance(settings).max())

    def chance(self, X: Tensor) -> Tensor:
        """The `... x q` chances at `... x q x d` settings."""
        prediction = self._layer.at(Points(X, X[..., :0]))
        # MacKay's approximation of the mean of a logistic function of a Gaussian.
        log_odds = prediction.mean / (1 + math.pi / 8 * prediction.variance()).sqrt()
        return self._layer.average(log_odds.sigmoid())[..., 0, :]
