"""The attribution of a change in a network, by the integrated gradients of each mechanism."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...seeding import balanced_normals
from ..attribution import Attribution, Comparison, ancestry
from ..base import Belief
from ..mechanisms.layer import Layer, Points, layers_of

# The Gauss-Legendre rule has so many nodes. It is exact for a mechanism that is a polynomial of twice this degree.
_NODES = 12
# All draws share the samples' scatter, so its effect is a finite difference, over this share of the line.
_AHEAD = 1e-6
# The mean is of so many draws, or of the second number on average over contexts.
_DRAWS = 128
_DRAWS_OVER_CONTEXTS = 64
_POINTS_AT_ONCE = 2000


class IntegratedGradients:
    """Draws a network's mechanisms, and integrates the gradient of each.

    Args:
        network: The posterior.
        comparison: The two settings.
        wanted: The variables to explain. Only they and their ancestors are worked out.
        scatter: Gives the scatter of single samples at some settings, as `Network.scatter` does.
    """

    def __init__(
        self, network: Belief, comparison: Comparison, wanted: Sequence[int], scatter: Callable[[Tensor], Tensor | None]
    ) -> None:
        self._dag = network.dag
        self._comparison = comparison
        self._layers: dict[int, Layer] = {}
        for variable in ancestry(network.dag, wanted):
            fitted = network.nodes[variable]
            [self._layers[variable]] = layers_of([fitted.data.wiring], [fitted.posterior], network.dof)
        self._sizes = [len(network.dag), *(layer.draw_size for layer in self._layers.values())]

        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        # The line's two ends come first. They give the change itself, and have no weight in the integral.
        self._shares = torch.from_numpy(np.r_[0.0, 1.0, (nodes + 1) / 2])
        self._weights = torch.from_numpy(weights / 2)
        self._settings, self._rates = comparison.line(self._shares)
        self._scatter = scatter(self._settings[:, :2])

    def attribution(self) -> Attribution:
        """The attribution in the same drawn systems each time."""
        count = _DRAWS if len(self._comparison.before) == 1 else _DRAWS_OVER_CONTEXTS
        at_once = max(1, _POINTS_AT_ONCE // self._settings.shape[:-1].numel())
        parts = [self._in_draws(some) for some in balanced_normals(count, sum(self._sizes)).split(at_once)]
        slopes = torch.cat([part.slopes for part in parts])
        return replace(parts[0], slopes=slopes, direct=torch.cat([part.direct for part in parts]))

    def _in_draws(self, normals: Tensor) -> Attribution:
        """The attribution in the systems that `n` rows of standard normals stand for."""
        comparison = self._comparison
        dag = self._dag
        picks, *parts = normals.split(self._sizes, -1)
        batch = (len(normals), len(comparison.before))
        changed = comparison.changed
        clamp = comparison.levers.clamp(torch.stack([comparison.before, comparison.after], 1))
        ends = normals.new_zeros(*batch, 2, len(dag))
        slopes = [normals.new_zeros(*batch, len(parents)) for parents in dag.parents]
        sources = []
        direct = []
        for (variable, layer), part in zip(self._layers.items(), parts, strict=True):
            picked = layer.for_draws(picks)
            values, by_parent, by_column = self._integrated(picked, picked.draw(part), ends)
            if variable in comparison.holders:
                assert clamp is not None
                is_held, held_values = clamp
                values = held_values[..., variable].where(is_held[..., variable], values)
                sources.append(torch.tensor([comparison.holders[variable]]))
                direct.append(values.diff(dim=-1))
            else:
                parents = dag.parents[variable]
                steps = (ends[:, :, 1] - ends[:, :, 0])[..., parents]
                is_changed = (comparison.before != comparison.after)[:, changed].expand(*batch, -1)
                slopes[variable], effects = _completed(
                    values.diff(dim=-1), by_parent[..., parents], steps, by_column[..., changed], is_changed
                )
                sources.append(comparison.source_of[changed])
                direct.append(effects)
            ends[..., variable] = values
        variables = torch.tensor(list(self._layers)).repeat_interleave(torch.tensor([len(own) for own in sources]))
        return Attribution.summed(dag, torch.cat(slopes, -1), torch.cat(sources), variables, torch.cat(direct, -1))

    def _integrated(
        self, layer: Layer, function: Callable[[Points], Tensor], ends: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Follow one mechanism along the line, given the `n x m x 2 x p` values of the variables at its ends.

        Returns:
            Its `n x m x 2` values at the ends, its `n x m x p` mean slopes in the variables, and the `n x m x d`
            integrated gradients of the levers.
        """
        p = len(self._dag)
        variables = ends[:, :, :1].lerp(ends[:, :, 1:], self._shares[:, None]).requires_grad_()
        settings = self._settings.repeat(len(ends), 1, 1, 1).requires_grad_()

        def evaluate(ahead: int | None = None) -> Tensor:
            """The `n x m x k` values, with the scatter of one variable a little further along the line if asked."""
            scatter = None
            if self._scatter is not None and layer.takes_scatter:
                shares = self._shares[:, None, None] + _AHEAD * ends.new_tensor([i == ahead for i in range(p)])
                scatter = self._scatter[:, :1].lerp(self._scatter[:, 1:], shares).flatten(0, 1)
            latent = function(Points(settings.flatten(1, 2), variables.flatten(1, 2), scatter))
            return layer.to_values(latent).reshape(variables.shape[:-1])

        with torch.enable_grad():
            values = evaluate()
            # A mechanism need not read both tensors, and the zero still gives each a gradient.
            total = values.sum() + 0 * (variables.sum() + settings.sum())
            gradients = torch.autograd.grad(total, [variables, settings])
        by_variable, by_column = (gradient.nan_to_num(0.0, 0.0, 0.0) for gradient in gradients)
        slopes = self._weights @ by_variable[:, :, 2:]
        # Holding a parent also ends its scatter, and what that does to a curve's mean goes by the same edge.
        for parent in self._dag.parents[int(layer.variables)] if layer.takes_scatter else ():
            if parent in self._comparison.holders:
                of_scatter = (evaluate(parent) - values)[..., 2:].detach() @ self._weights / _AHEAD
                slopes[..., parent] += (of_scatter / ends[..., parent].diff()[..., 0]).nan_to_num(0.0, 0.0, 0.0)
        return values[..., :2].detach(), slopes, self._weights @ (by_column * self._rates)[:, :, 2:]


def _completed(
    change: Tensor, slopes: Tensor, steps: Tensor, effects: Tensor, is_changed: Tensor
) -> tuple[Tensor, Tensor]:
    """Share out the integration's error, which a kink or a jump can make large, in proportion to the parts.

    Args:
        change: A variable's `... x 1` change.
        slopes: Its `... x k` mean slopes in its parents.
        steps: Their `... x k` changes.
        effects: The `... x c` integrated gradients of some levers.
        is_changed: Which of those levers differ.

    Returns:
        The slopes and the effects, which now account for all of the change.
    """
    parts = torch.cat([slopes * steps, effects], -1)
    # Where no input shows a slope, all that changed have an equal share.
    sizes = parts.abs().where(parts.any(-1, keepdim=True), torch.cat([steps != 0, is_changed], -1).to(parts))
    shares = (sizes / sizes.sum(-1, keepdim=True)).nan_to_num()
    of_parents, of_levers = (shares * (change - parts.sum(-1, keepdim=True))).tensor_split([slopes.shape[-1]], -1)
    return slopes + (of_parents / steps).where(steps != 0, 0.0), effects + of_levers
