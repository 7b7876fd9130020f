"""Predict experiments end to end: from their settings alone, by mechanisms that do without their results."""

from collections.abc import Collection

import torch
from torch import Tensor

from ...definition.levers import Levers
from ...seeding import stratified_normals
from ..mechanisms.gp.posterior import Draws, GPPosterior
from ..mechanisms.layer import LEAST_VARIANCE, Points, layers_of
from .node import Node
from .rows import Experiments

# A mechanism that cannot leave a row out itself has that row's update undone, which may be at most this share of it.
_MOST_LEVERAGE = 0.99


class HeldOutNetwork:
    """Draws the variables of `k` experiments, each after its parents. Hyperparameters and causes are held.

    Args:
        levers: The `d` levers.
        experiments: All of the network's.
        values: Their means, without the blocks' offsets, and with the gaps filled.
        draws: How many draws `s` to make.
        most: At most so many experiments are predicted, evenly spaced in time.

    Attributes:
        settings: The `k x d` settings of those experiments.
        drawn: By variable, the draws of those that were added.
    """

    def __init__(self, levers: Levers, experiments: Experiments, values: Tensor, draws: int, most: int) -> None:
        count = min(most, len(experiments))
        held = torch.linspace(0, len(experiments) - 1, count).round().long().to(values.device)
        # In the order of their settings, the experiments get the same normals however they were listed.
        self._held = held[experiments.settings[held].unique(dim=0, return_inverse=True)[1].argsort(stable=True)]
        self.settings = experiments.settings[self._held]
        self._values = values[self._held]
        self._counts = experiments.counts[self._held].clamp_min(1)
        self._clamp = levers.clamp(self.settings)
        self._draws = draws
        self.drawn: dict[int, Draws] = {}

    def measured(self, node: Node) -> Tensor:
        """A variable's `k` results, with NaN for those that its mechanism does not have or does not believe."""
        is_believed = torch.isin(self._held, node.data.experiments) & ~torch.isin(self._held, node.outliers)
        return self._values[:, node.variable].where(is_believed, torch.nan)

    def draw(self, node: Node) -> Draws:
        """Draw a variable by this mechanism. Its parents must have been added."""
        # Every variable and experiment has the same evenly spaced normals, in an order of its own.
        rng = torch.Generator().manual_seed(node.variable)
        order = torch.rand(2, self._draws, len(self._held), generator=rng, dtype=torch.float32).argsort(1)
        errors, noise = stratified_normals(self._draws, 1)[order, 0].to(self._values)
        points = Points(self.settings, self._passed_on(node.data.wiring.parents, node.sensors))
        if isinstance(node.posterior, GPPosterior) and len(node.data):
            draws = node.posterior.held_out_draws(points, self._held, errors, noise)
        else:
            draws = self._by_undoing(node, points, errors, noise)
        if self._clamp is None:
            return draws
        is_held, values = (part[:, node.variable] for part in self._clamp)
        return Draws(*(values.where(is_held, part) for part in draws))

    def add(self, node: Node) -> Draws:
        """Draw a variable, and keep the draws for its children."""
        self.drawn[node.variable] = self.draw(node)
        return self.drawn[node.variable]

    def _passed_on(self, parents: Collection[int], sensors: Collection[int]) -> Tensor:
        """`s x k x p` values of some parents. The noise of those that are `sensors` is in their readings alone."""
        variables = self._values.new_zeros(self._draws, *self._values.shape)
        for parent in parents:
            draws = self.drawn[parent]
            variables[..., parent] = draws.true if parent in sensors else draws.measured
        return variables

    @torch.no_grad()
    def _by_undoing(self, node: Node, points: Points, errors: Tensor, noise: Tensor) -> Draws:
        """For a Gaussian posterior, conditioning on a row with the negative of its noise undoes that row's update."""
        (layer,) = layers_of([node.data.wiring], [node.posterior], self._values)
        new = layer.at(Points(points.settings[:, None], points.variables[..., None, :]))
        own = layer.at(Points(points.settings[:, None], self._values[:, None].nan_to_num()))
        noise_variance = layer.noise[0] / self._counts[:, node.variable]
        remaining = (noise_variance - own.variance()[..., 0, 0]).maximum((1 - _MOST_LEVERAGE) * noise_variance)
        residuals = self.measured(node) - own.mean[..., 0, 0]
        covariance = new.covariance(own)[..., 0, 0, 0] * residuals.isfinite()
        gain = covariance / (remaining + LEAST_VARIANCE)
        std = (new.variance()[..., 0, 0] + gain * covariance).sqrt()
        latent = new.mean[..., 0, 0] - gain * residuals.nan_to_num(0.0, 0.0, 0.0) + std * errors
        parts = latent, latent + noise_variance.sqrt() * noise
        return Draws(*(layer.to_values(part[:, None])[:, 0] for part in parts))


def r2(draws: Draws, measured: Tensor) -> float:
    """The share of the variance of `k` results that the draws' means predict, or NaN if they do not vary."""
    total = (measured - measured.nanmean()).square().nansum()
    return float(1 - (measured - draws.true.mean(0)).square().nansum() / total) if total > 0 else torch.nan


def coverage(draws: Draws, measured: Tensor) -> float:
    """The share of `k` results that are inside the draws' 95% intervals."""
    lower, upper = draws.measured.quantile(measured.new_tensor([0.025, 0.975]), 0)
    rounding = 1e-9 * measured.abs()
    is_inside = (lower - rounding <= measured) & (measured <= upper + rounding)
    return float(is_inside[~measured.isnan()].to(measured).mean())
