"""The mechanisms of a network in layers, and the way of values through them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import networkx as nx
import torch
from torch import Tensor

from ...definition.graph import Dag
from ...validation import broadcast_shapes
from ..base import Belief
from ..mechanisms.layer import Layer, Points, Prediction, layers_of
from .node import Node, graph_of
from .particles import PARTICLES, particle_noise, residuals
from .trainer import Trainer

# Gives the `... x b x q` values of a layer's variables at some points.
Evaluate = Callable[[Layer, Points], Tensor]
# An exact mechanism has this noise variance, so that variances can still be stated relative to it.
_LEAST_NOISE = 1e-100


class LayeredNetwork(Belief):
    """Each of `p` variables is a function of its parents' means and its levers, by a mechanism of its own.

    Args:
        trainer: The `d` levers, and the experiments.
        nodes: The `p` mechanisms that were fitted to those.

    Attributes:
        dag: The graph in use, in which a parent that is seldom measured may be bypassed. It has every parent that
            some sample of a process has.
        is_sensor: `p` marks of the variables whose noise is in their readings alone, and does not flow downstream.
    """

    def __init__(self, trainer: Trainer, nodes: Sequence[Node]) -> None:
        self.trainer = trainer
        self.levers = levers = trainer.levers
        self.nodes = nodes
        self.experiments = experiments = trainer.experiments
        self.dag = Dag(nx.relabel_nodes(graph_of(nodes), dict(enumerate(levers.variables))))
        noise = experiments.means.new_tensor([one.posterior.noise_variance for one in nodes])
        self.noise_variance = noise.clamp_min(_LEAST_NOISE)
        self.dof = torch.full_like(noise, torch.inf)
        self.is_sensor = torch.zeros_like(noise, dtype=torch.bool)
        self.is_sensor[[parent for one in nodes for parent in one.sensors]] = True

    def _layers_of(self, variables: Sequence[int]) -> list[Layer]:
        members = [self.nodes[variable] for variable in variables]
        # The result is kept, so it must not depend on the mode of whoever asks first.
        with torch.inference_mode(False):
            return layers_of([one.data.wiring for one in members], [one.posterior for one in members], self.dof)

    @cached_property
    def layers(self) -> list[Layer]:
        """The mechanisms in an order in which every parent is in an earlier layer than its child."""
        return [layer for level in self.dag.levels for layer in self._layers_of(level)]

    @cached_property
    def side_by_side(self) -> list[Layer]:
        """The same in as few layers as can be, for when the parents' values are given."""
        return self.layers if len(self.dag.levels) == 1 else self._layers_of(range(len(self.dag)))

    def by_variable(self, parts: Sequence[Tensor]) -> Tensor:
        """Join a `... x b x q` tensor for each layer of `side_by_side` into one of shape `... x q x p`."""
        batch = broadcast_shapes(*(part.shape[:-2] for part in parts))
        joined = torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)
        order = torch.cat([layer.variables for layer in self.side_by_side]).argsort()
        return joined.index_select(-2, order).mT

    def given_parents(self, points: Points) -> Tensor:
        """The `... x q x p` means of the mechanisms, each at the values that the points have for its parents."""
        return self.by_variable([layer.mean(points) for layer in self.side_by_side])

    def propagate(self, evaluate: Evaluate, X: Tensor, noise: Tensor | None = None) -> Tensor:
        """Work out each variable from its parents in turn.

        Args:
            evaluate: What to take of each layer, such as its mean or a draw.
            X: `... x q x d` settings.
            noise: `... x q x p` amounts to add to the mechanisms, if any.

        Returns:
            The `... x q x p` variables.
        """
        # With noise the result is a single sample, about which nothing scatters.
        return self._through(self.layers, evaluate, X, noise, self.scatter(X) if noise is None else None)

    def _through(
        self, layers: Sequence[Layer], evaluate: Evaluate, X: Tensor, noise: Tensor | None, scatter: Tensor | None
    ) -> Tensor:
        variables = X.new_zeros(*X.shape[:-1], len(self.dag))
        clamp = self.levers.clamp(X)
        for layer in layers if X.numel() else ():
            values = evaluate(layer, Points(X, variables, scatter)).mT
            if noise is not None:
                values = values + noise.index_select(-1, layer.variables)
            if clamp is not None:
                is_clamped, held = clamp
                values = held[..., layer.variables].where(is_clamped[..., layer.variables], values)
            shape = broadcast_shapes(values.shape[:-1], variables.shape[:-1])
            variables = variables.expand(*shape, -1).index_copy(-1, layer.variables, values.expand(*shape, -1))
        return variables

    @cached_property
    def _scattering(self) -> tuple[list[Layer], Tensor] | None:
        """The layers whose noise reaches a mechanism that takes scatter, and that noise. None if no mechanism does."""
        taking = [i for layer in self.layers if layer.takes_scatter for i in layer.variables.tolist()]
        if not taking:
            return None
        graph = self.dag.as_digraph()
        upstream = {name for i in taking for name in nx.ancestors(graph, self.dag.variables[i])}
        layers = [one for one in self.layers if any(self.dag.variables[i] in upstream for i in one.variables.tolist())]
        with torch.inference_mode(False), torch.no_grad():
            return layers, particle_noise(
                self.noise_variance, residuals(self.experiments, self.levers, self.dag, self.given_parents)
            )

    def scatter(self, X: Tensor) -> Tensor | None:
        """How `s` samples deviate from the means at `... x q x d` settings: `... x q x s x p`, or None if none asks.

        The samples are simulated by the posterior means of the mechanisms, and serve for all draws of those.
        """
        if self._scattering is None:
            return None
        layers, noise = self._scattering
        particles = self._through(layers, Layer.mean, X[..., None, :].expand(*X.shape[:-1], PARTICLES, -1), noise, None)
        return particles - particles.mean(-2, keepdim=True)

    def points(self, X: Tensor, means: Tensor) -> Points:
        """Where to evaluate the layers for experiments at `... x q x d` settings with `... x q x p` means."""
        return Points(X, means, self.scatter(X))

    def mean(self, X: Tensor, noise: Tensor | None = None) -> Tensor:
        """The `... x q x p` variables at `... x q x d` settings, if every mechanism is its posterior mean."""
        return self.propagate(Layer.mean, X, noise)

    def relative_variance(self, means: Tensor, X: Tensor) -> Tensor:
        points = self.points(X, means)
        variance = self.by_variable([_mechanism_variance(layer, layer.at(points)) for layer in self.side_by_side])
        if (clamp := self.levers.clamp(X)) is not None:
            variance = variance * ~clamp[0]
        return variance / self.noise_variance


def _mechanism_variance(layer: Layer, prediction: Prediction) -> Tensor:
    """The `... x b x q` variances of a layer's variables in their own units, within and between the components."""
    std = prediction.variance().sqrt()
    above = layer.to_values(prediction.mean + std)
    below = layer.to_values(prediction.mean - std)
    center = (above + below) / 2
    between = center - layer.average(center).index_select(-2, layer.owner)
    return layer.average(((above - below) / 2).square() + between.square())
