"""The change between two settings as linear equations: what each lever does directly, and what each edge passes on.

A linear mechanism's mean slopes are its weights. Those of a nonlinear one are its integrated gradients (Sundararajan
et al., 2017): its slopes, on average along the straight line between its inputs under the two settings. Either way a
variable's change is the levers' direct effects plus its parents' changes times their slopes, with nothing left over.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...definition.graph import Dag
from ...definition.levers import Levers
from ...models.equations import Equations
from ...models.mechanisms.layer import Layer, Points, layers_of
from ...models.network.belief import Network
from ...models.propagation import Propagator, plan_stages

# The Gauss-Legendre rule has so many nodes. It is exact for a mechanism that is a polynomial of twice this degree.
_NODES = 12
# All draws share the samples' scatter, so its effect is a finite difference, over this share of the line.
_AHEAD = 1e-6


@dataclass(frozen=True, eq=False)
class Comparison:
    """A setting and the baseline that it is compared with, on average over `m` contexts.

    A source is a lever or a context as the user knows it, so a choice's columns are one source, and so are a dose
    and its switch.

    Attributes:
        levers: The `d` levers.
        before: The baseline's `m x d` values.
        after: The setting's `m x d` values.
        log: The columns whose values matter by their ratios.
    """

    levers: Levers
    before: Tensor
    after: Tensor
    log: tuple[int, ...] = ()

    @cached_property
    def source_of(self) -> Tensor:
        """For each of the `d` columns, the position of its source in `levers.inputs`."""
        result = torch.zeros(self.before.shape[-1], dtype=torch.long)
        for source, columns in enumerate(self.levers.inputs.values()):
            result[columns] = source
        result[list(self.levers.switches.values())] = result[list(self.levers.switches)]
        return result

    @cached_property
    def changed(self) -> Tensor:
        """The positions of the columns that differ."""
        return (self.before != self.after).any(0).nonzero()[:, 0]

    @cached_property
    def holders(self) -> dict[int, int]:
        """By each variable that either setting holds, the source that holds it. The setting's comes first."""
        result: dict[int, int] = {}
        for row in (self.after[0], self.before[0]) if self.levers.has_clamps else ():
            for source in self.source_of[row != 0].unique().tolist():
                clamp = self.levers.clamp(row * (self.source_of == source))
                assert clamp is not None
                for variable in clamp[0].nonzero()[:, 0].tolist():
                    result.setdefault(variable, source)
        return result

    def line(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `m x k x d` settings at `k` shares of the way from the baseline, and their rates of change."""
        before = self.before[:, None]
        after = self.after[:, None]
        is_log = torch.zeros_like(before, dtype=torch.bool)
        is_log[..., list(self.log)] = True
        is_log &= (before > 0) & (after > 0)
        log_ratio = (after / before).log()
        by_ratio = before * (shares[:, None] * log_ratio).exp()
        settings = by_ratio.where(is_log, before.lerp(after, shares[:, None]))
        return settings, (by_ratio * log_ratio).where(is_log, after - before)


@dataclass(frozen=True, eq=False)
class Attribution:
    """A comparison in each of `n` systems and `m` contexts.

    Attributes:
        dag: The graph.
        slopes: `n x m x edges`, by how much a unit of each parent's change moves its child.
        sources: The source of each of `f` direct effects.
        variables: The variable of each. No pair of a source and a variable comes twice.
        direct: The `n x m x f` direct effects.
    """

    dag: Dag
    slopes: Tensor
    sources: Tensor
    variables: Tensor
    direct: Tensor

    @classmethod
    def summed(cls, dag: Dag, slopes: Tensor, sources: Tensor, variables: Tensor, direct: Tensor) -> "Attribution":
        """Take direct effects in which a pair may come several times, as with the columns of a choice."""
        p = len(dag)
        pairs, position = (sources * p + variables).unique(return_inverse=True)
        totals = direct.new_zeros(*direct.shape[:-1], len(pairs)).index_add(-1, position, direct)
        return cls(dag, slopes, pairs // p, pairs % p, totals)

    def totals(self, group_of: Tensor, groups: int) -> Tensor:
        """The `n x groups x p` changes that each group of sources makes by all paths, given each source's group."""
        p = len(self.dag)
        inflow = self.direct.new_zeros(*self.direct.shape[:-1], groups * p)
        inflow.index_add_(-1, group_of[self.sources] * p + self.variables, self.direct)
        propagate = Propagator(plan_stages(self.dag, set(), inflow.device), self.slopes)
        return propagate(inflow.unflatten(-1, (groups, p))).mean(1)


def of_equations(dag: Dag, equations: Equations, comparison: Comparison) -> Attribution:
    """The attribution in one linear system, or of a batch of `n`, in one context."""
    p = len(dag)
    ends = equations(torch.cat([comparison.before, comparison.after])).reshape(-1, 2, p)
    n = len(ends)
    step = (comparison.after - comparison.before)[0]
    columns, variables, amounts = comparison.levers.shifts
    is_moved = step[columns] != 0
    columns = columns[is_moved]
    variables = variables[is_moved]
    direct = (amounts[is_moved] * step[columns]).expand(n, -1)
    if equations.departures is not None:
        changed = comparison.changed
        learned = equations.departures[..., changed] * step[changed]
        columns = torch.cat([columns, changed.repeat(p)])
        variables = torch.cat([variables, torch.arange(p).repeat_interleave(len(changed))])
        direct = torch.cat([direct, learned.reshape(n, p * len(changed))], -1)

    held = torch.tensor(list(comparison.holders), dtype=torch.long)
    holders = torch.tensor(list(comparison.holders.values()), dtype=torch.long)
    _, children = equations.edges
    slopes = equations.weights.expand(n, -1) * ~torch.isin(children, held)
    direct = torch.cat([direct * ~torch.isin(variables, held), (ends[:, 1] - ends[:, 0])[:, held]], -1)
    sources = torch.cat([comparison.source_of[columns], holders])
    return Attribution.summed(dag, slopes[:, None], sources, torch.cat([variables, held]), direct[:, None])


class IntegratedGradients:
    """Draws a network's mechanisms, and integrates the gradient of each.

    Args:
        network: The posterior.
        comparison: The two settings.
        wanted: The variables to explain. Only they and their ancestors are worked out.

    Attributes:
        draw_size: How many standard normals one draw takes.
        points: At how many points each mechanism of a draw is evaluated.
    """

    def __init__(self, network: Network, comparison: Comparison, wanted: Sequence[int]) -> None:
        self._dag = network.dag
        self._comparison = comparison
        self._layers: dict[int, Layer] = {}
        for variable in ancestry(network.dag, wanted):
            fitted = network.nodes[variable]
            [self._layers[variable]] = layers_of([fitted.data.wiring], [fitted.posterior], network.dof)
        self._sizes = [len(network.dag), *(layer.draw_size for layer in self._layers.values())]
        self.draw_size = sum(self._sizes)

        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        # The line's two ends come first. They give the change itself, and have no weight in the integral.
        self._shares = torch.from_numpy(np.r_[0.0, 1.0, (nodes + 1) / 2])
        self._weights = torch.from_numpy(weights / 2)
        self._settings, self._rates = comparison.line(self._shares)
        self.points = self._settings.shape[:-1].numel()
        self._scatter = network.scatter(self._settings[:, :2])

    def __call__(self, normals: Tensor) -> Attribution:
        """The attribution in the systems that `n x draw_size` standard normals stand for."""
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
            values, by_parent, by_column = self._integrated(picked, picked.draw(part), picks, ends)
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
        self, layer: Layer, function: Callable[[Points], Tensor], picks: Tensor, ends: Tensor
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
            return layer.choose(layer.to_values(latent), picks).reshape(variables.shape[:-1])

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


def ancestry(dag: Dag, variables: Sequence[int]) -> list[int]:
    """The positions of these variables and of all their ancestors, with every parent before its child."""
    order = [variable for level in dag.levels for variable in level]
    needed = set(variables)
    for variable in reversed(order):
        if variable in needed:
            needed.update(dag.parents[variable])
    return [variable for variable in order if variable in needed]
