"""What the layers above ask of a network's posterior, before and after further rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ...definition.levers import key_of
from ...seeding import normals, stratified_normals, stratified_picks
from ...validation import broadcast_shapes
from ..attribution import Attribution, Comparison
from ..base import Goal, LookAhead, System
from ..by_setting import distinct
from ..equations import Equations
from ..mechanisms.gp.samples import MOST_EXACT_ROWS
from ..mechanisms.layer import Layer, Points
from ..propagation import Propagator, plan_stages
from ..tensors import times
from .conditioned import ConditionedLayer, Evidence, drawn_and_conditioned, whitening
from .gradients import IntegratedGradients
from .layered import LayeredNetwork
from .look_ahead import Goals

# Draws go through the graph in slices with about this many covariances, which then stay in the processor's cache.
_SLICE = 400_000
_LEAST_NUMBERS = 4


class Network(LayeredNetwork):
    """The `Belief` of a network: its draws, its tangents, and what planned experiments would leave of its variance."""

    learns_effects = True
    learns_from_means = True
    batch_shape = torch.Size()
    updates: tuple["Update", ...] = ()
    _latest: tuple[tuple[Tensor, ...], tuple[Tensor, list[Layer]]] | None = None

    def sample(
        self, X: Tensor, normals: Tensor, picks: Tensor, *, joint: bool, noise: Tensor | None = None, shared: int = 0
    ) -> Tensor:
        """Draw the variables from their exact posterior, each mechanism at the draws of its parents.

        Args:
            X: `... x q x d` settings.
            normals: `... x (q or 1) x p` standard normals for the mechanisms' errors.
            picks: `... x p` standard normals that pick a component of each mechanism.
            joint: Whether the errors follow the covariance between the `q` settings, or only each one's variance.
            noise: `... x (q or 1) x p` multiples of each mechanism's noise to add, if any.
            shared: In joint draws with no noise, how many first settings are the same constants in the whole batch.

        Returns:
            The `... x q x p` draws.
        """
        if not shared:
            return self._sample(self._for_draws(picks), X, normals, joint, noise)
        anchors = X.detach()[(slice(1),) * (X.dim() - 2)][..., :shared, :]
        at_anchors, layers = self._anchored_again(anchors, normals[..., :shared, :], picks)
        others = self._sample(layers, X[..., shared:, :], normals[..., shared:, :], joint, None)
        return torch.cat([at_anchors.expand(*others.shape[:-2], -1, -1), others], -2)

    def _anchored_again(self, *given: Tensor) -> tuple[Tensor, list[Layer]]:
        """`_anchored` for anchors, normals and picks. An optimizer passes the same at every step, so one is kept."""
        anchors, normals, picks = given = tuple(part.clone() for part in given)
        # A result that is tied to an autograd graph, or was made without one, would not serve a later caller.
        is_reusable = torch.is_grad_enabled() and not normals.requires_grad
        if is_reusable and (latest := self._latest) is not None and all(map(torch.equal, latest[0], given)):
            return latest[1]
        result = self._anchored(self._for_draws(picks), anchors, normals)
        if is_reusable and not result[0].requires_grad:
            self._latest = given, result
        return result

    def _for_draws(self, picks: Tensor) -> list[Layer]:
        return [layer.for_draws(picks) for layer in self.layers]

    def _sample(self, layers: list[Layer], X: Tensor, normals: Tensor, joint: bool, noise: Tensor | None) -> Tensor:
        evaluate = partial(_sampled, normals, joint and X.shape[-2] > 1)
        scatter = self.scatter(X)
        if noise is None or not self.is_sensor.any():
            return self._through(layers, partial(evaluate, noise), X, None, scatter)
        true = self._through(layers, partial(evaluate, noise * ~self.is_sensor), X, None, scatter)
        return self._through(layers, lambda layer, _: evaluate(noise, layer, Points(X, true, scatter)), X, None, None)

    def _anchored(self, layers: list[Layer], anchors: Tensor, normals: Tensor) -> tuple[Tensor, list[Layer]]:
        """Joint `... x k x p` draws at `... x k x d` anchors, and the layers given those draws."""
        conditioned = {}

        def evaluate(layer: Layer, points: Points) -> Tensor:
            values, conditioned[layer] = drawn_and_conditioned(layer, points, normals)
            return values

        values = self._through(layers, evaluate, anchors, None, self.scatter(anchors))
        return values, [conditioned.get(layer, layer) for layer in layers]

    def pointwise_draws(self, count: int) -> System:
        return partial(self._pointwise, self._for_draws(stratified_picks(count, len(self.dag)).to(self.dof)), count)

    def _pointwise(self, layers: list[Layer], count: int, X: Tensor) -> Tensor:
        errors = stratified_normals(count, len(self.dag)).to(self.dof)[:, None]
        parts = X.split(max(1, self.slice_size // count))
        return torch.cat([self._sample(layers, part, errors, False, None) for part in parts], -2)

    def draws_beside(self, anchors: Tensor, count: int) -> tuple[Tensor, System]:
        # The new setting's errors and the components decide most, so only those at the anchors are random.
        layers = self._for_draws(stratified_picks(count, len(self.dag)).to(anchors))
        half = normals(count // 2, len(anchors), len(self.dag)).to(anchors)
        with torch.no_grad():
            at_anchors, layers = self._anchored(layers, anchors, torch.cat([half, -half]))
        return at_anchors, partial(self._pointwise, layers, count)

    def repeats(self, setting: Tensor, count: int) -> Tensor:
        # Each mechanism's noise is added on its own scale, so that an amount's noise is in step with its size here.
        noise = stratified_normals(count, len(self.dag)).to(setting)[:, None]
        picks = stratified_picks(count, len(self.dag)).to(setting)
        draw = partial(self.sample, setting[None], torch.zeros_like(noise), picks, joint=False)
        # How the samples of a process differ in their means is doubt, and no noise.
        means = draw()
        return (draw(noise=noise) - means + means.mean(0))[:, 0]

    @property
    def slice_size(self) -> int:
        """How many draws at single settings go through the graph at once."""
        variables = max(len(layer.variables) for layer in self.layers)
        # With no parent, the draws share their covariances, so each costs only a few numbers.
        rows = min(len(self.experiments), MOST_EXACT_ROWS) if len(self.dag.levels) > 1 else 0
        features = [layer.draw_size for layer in self.layers if layer.takes_scatter]
        return _SLICE // (variables * max(_LEAST_NUMBERS, rows, *features))

    @property
    def draw_size(self) -> int:  # type: ignore[override]
        return len(self.dag) + sum(layer.draw_size for layer in self.layers)

    def draw(self, normals: Tensor) -> tuple[System, Tensor]:
        picks, *parts = normals.split([len(self.dag), *(layer.draw_size for layer in self.layers)], -1)
        picked = dict(zip(self.layers, self._for_draws(picks), strict=True))
        functions = {layer: picked[layer].draw(part) for layer, part in zip(self.layers, parts, strict=True)}

        def evaluate(layer: Layer, points: Points) -> Tensor:
            return picked[layer].to_values(functions[layer](points))

        return partial(self.propagate, evaluate), self.noise_variance.sqrt().expand_as(picks)

    def look_aheads(self, goals: list[Goal], n_samples: int) -> list[LookAhead]:
        return Goals(self, goals, n_samples).look_aheads()

    def outliers(self) -> tuple[Tensor, Tensor]:
        is_outlier = torch.zeros_like(self.experiments.means, dtype=torch.bool)
        for variable, node in enumerate(self.nodes):
            is_outlier[node.outliers, variable] = True
        return self.experiments.settings, self.experiments.means.where(is_outlier, torch.nan)

    def simulation_size(self, n: int) -> int:
        return (n + 1) * len(self.dag)

    def simulated(self, X: Tensor, normals: Tensor, noise: Tensor) -> Tensor:
        # A process has its noise on its own scale, which `draw` does not know of.
        by_row = normals.unflatten(-1, (len(X) + 1, -1))
        return self.sample(X, by_row[:, 1:], by_row[:, 0], joint=True, noise=noise)

    def training_inputs(self) -> Tensor:
        return distinct(self.experiments.settings)[0]

    @cached_property
    def _tangents(self) -> dict[bytes, Equations]:
        """A goal's tangent is asked for again by each loss, so all are kept."""
        return {}

    def attribution(self, comparison: Comparison, wanted: Sequence[int]) -> Attribution:
        return IntegratedGradients(self, comparison, wanted, self.scatter).attribution()

    def tangent(self, setting: Tensor) -> Equations:
        key = key_of(setting.detach())
        if key not in self._tangents:
            (self._tangents[key],) = self._linearized(setting[None])[1]
        return self._tangents[key]

    def goals_at(self, settings: Tensor) -> list[Goal]:
        means, tangents = self._linearized(settings)
        self._tangents.update(zip(map(key_of, settings.detach()), tangents, strict=True))
        triples = zip(means, settings, tangents, strict=True)
        return [Goal(mean, setting, tangent.needed_shift(mean[None])[0]) for mean, setting, tangent in triples]

    def _linearized(self, X: Tensor) -> tuple[Tensor, list[Equations]]:
        """The `k x p` means at `k x d` settings, and the `k` tangents there."""
        p = len(self.dag)
        with torch.inference_mode(False), torch.enable_grad():
            X = X.detach().clone()
            means = self.mean(X).detach()
            # Each mechanism gets a copy of each point, so that one backward pass gives every mechanism's slopes.
            copies = [part[:, None].repeat(1, p, 1).requires_grad_() for part in (X, means)]
            points = Points(copies[0], copies[1], self.scatter(X[:, None]))
            values = self.given_parents(points).diagonal(dim1=-2, dim2=-1)
            total = values.sum() + 0 * (points.settings.sum() + points.variables.sum())
            effects, slopes = (part.nan_to_num(0.0, 0.0, 0.0) for part in torch.autograd.grad(total, copies))
        parents, children = edges = self.dag.edge_ends(X.device)
        intercepts = values.detach() - times(slopes, means) - times(effects, X)
        departures = effects - self.levers.shift(torch.eye(X.shape[-1]).to(X)).mT
        tangents = [
            Equations(self.levers, edges, weights, intercept, departure, Propagator(self._stages, weights))
            for weights, intercept, departure in zip(slopes[:, children, parents], intercepts, departures, strict=True)
        ]
        return means, tangents

    @cached_property
    def _stages(self) -> list:
        with torch.inference_mode(False):
            return plan_stages(self.dag, set(self.levers.clamps[1].tolist()), self.dof.device)


def _sampled(normals: Tensor, joint: bool, noise: Tensor | None, layer: Layer, points: Points) -> Tensor:
    prediction = layer.at(points)
    own_normals = layer.by_component(normals)
    if joint:
        latent = prediction.mean + times(layer.factor(prediction), own_normals)
    else:
        latent = prediction.mean.addcmul(prediction.variance().sqrt(), own_normals)
    if noise is not None:
        latent = latent + layer.noise.sqrt()[..., None] * layer.by_component(noise)
    return layer.to_values(latent)


@dataclass(frozen=True, eq=False)
class Update:
    """Further rows: `batch x k x d` settings, `batch x k x p` values and variances, and `k` numbers of samples."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    n_samples: Tensor


class ConditionedNetwork(Network):
    """A network after further rows, which change no scale, hyperparameter or weight. They may have a batch shape."""

    def __init__(self, prior: Network, update: Update) -> None:
        super().__init__(prior.trainer, prior.nodes)
        self._prior = prior
        self._update = update
        self.updates = (*prior.updates, update)
        self.batch_shape = broadcast_shapes(prior.batch_shape, update.Y.shape[:-2])

    @cached_property
    def layers(self) -> list[Layer]:
        return [self._conditioned(layer) for layer in self._prior.layers]

    @cached_property
    def side_by_side(self) -> list[Layer]:
        return [self._conditioned(layer) for layer in self._prior.side_by_side]

    def scatter(self, X: Tensor) -> Tensor | None:
        return self._prior.scatter(X)

    @cached_property
    def _points(self) -> Points:
        """Where the new rows are. A sensor's reading is pulled to its prediction, as the children's data were."""
        update = self._update
        prior = self._prior
        points = self.points(update.X, update.Y.nan_to_num())
        if not self.is_sensor.any():
            return points
        predicted = prior.given_parents(points)
        ratio = prior.relative_variance(points.variables, update.X) * update.n_samples[:, None]
        believed = predicted.lerp(points.variables, ratio / (1 + ratio))
        return points._replace(variables=believed.where(self.is_sensor & (ratio > 0), points.variables))

    def _conditioned(self, layer: Layer) -> Layer:
        update = self._update
        parents, children = self.dag.edge_ends(update.X.device)
        is_missing = update.Y.isnan()
        is_unusable = is_missing.index_add(-1, children, is_missing[..., parents])
        if (clamp := self.levers.clamp(update.X)) is not None:
            is_unusable = is_unusable | clamp[0]

        # A fantasy is an experiment's mean, as the look-ahead takes it to be.
        points = self._points
        values = layer.by_component(update.Y.nan_to_num())
        latent = layer.to_latent(values)
        noise = (layer.noise[:, None] / update.n_samples).expand_as(latent)
        if update.Yvar is not None:
            std = layer.by_component(update.Yvar).sqrt()
            latent_std = (layer.to_latent(values + std.nan_to_num()) - layer.to_latent(values - std.nan_to_num())) / 2
            noise = noise.where(std.isnan(), latent_std.square())
        prediction = layer.at(points)
        root = whitening(layer, prediction, noise, ~layer.by_component(is_unusable))
        return ConditionedLayer(layer, Evidence(points, prediction, root, times(root, latent - prediction.mean), noise))
