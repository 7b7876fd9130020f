"""The predicted change of some variables, split among the levers and the graph's paths.

A path contributes the lever's direct effect on its first variable, times the mean slopes along it. For a linear model
that is the product of weights. A dense graph has too many paths to list, so the largest are found by dynamic
programming, and the others are what those leave of the whole.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models.attribution import Attribution, Comparison, ancestry, of_equations
from ..models.base import Beliefs
from ..seeding import normals
from .estimate import interval

# So many paths to each variable are listed. That is all of them for one lever in a complete graph of seven variables.
MOST_PATHS = 32
# Up to so many levers that differ, each has its own pool of small paths. Beyond that, all share one.
_MOST_POOLS = 64
# Of parts that are means of draws, one under this share of the largest is lost in their error, and is pooled.
_LEAST_SHARE_OF_DRAWN = 0.01
# A pool under this share of the largest part is rounding, and is left out.
_ROUNDING = 1e-9
# The intervals of exact parts take as many draws as fit a budget of numbers, within these bounds.
_NUMBERS_IN_DRAWS = 4_000_000
_FEWEST_DRAWS = 64
_MOST_DRAWS = 512
# Drawing a variable's noise variance and solving for its change cost about as much as so many numbers.
_NUMBERS_PER_VARIABLE = 100


class Part(NamedTuple):
    """One share of a variable's change.

    Attributes:
        variable: The variable's position.
        source: The lever's position in `levers.inputs`, or None for a pool that several levers share.
        through: The positions of the path's variables, of which `variable` is the last. It is empty for a pool.
    """

    variable: int
    source: int | None
    through: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Split:
    """The `r` parts of some variables' changes.

    Attributes:
        parts: The paths and the pools.
        contributions: Their `r` posterior means.
        draws: `n x r` posterior draws.
        weights: The `n` weights of the draws, which sum to 1.
        is_drawn: Whether the contributions are the means of those draws, and not exact.
    """

    parts: list[Part]
    contributions: Tensor
    draws: Tensor
    weights: Tensor
    is_drawn: bool

    @property
    def _variables(self) -> Tensor:
        return torch.tensor([part.variable for part in self.parts], dtype=torch.long)

    def _by_variable(self, values: Tensor, p: int) -> Tensor:
        """Add up `... x r` values into `... x p`."""
        return values.new_zeros(*values.shape[:-1], p).index_add(-1, self._variables, values)

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The `r` lower and upper ends of the 95% intervals, which always hold the contributions."""
        center = self.contributions.numpy()
        if not self.parts:
            return center, center
        lower, upper = interval(self.draws, self.weights)
        return np.minimum(lower, center), np.maximum(upper, center)

    def adding_up_to(self, changes: Tensor) -> "Split":
        """Match `p` changes that were predicted from other draws. The least certain parts give way most."""
        p = len(changes)
        variables = self._variables
        doubt = (self.weights @ (self.draws - self.contributions).square()).sqrt()
        doubt = doubt + _ROUNDING * self.contributions.abs()
        shares = (doubt / self._by_variable(doubt, p)[variables]).nan_to_num()
        moves = shares * (changes - self._by_variable(self.contributions, p))[variables]
        return replace(self, contributions=self.contributions + moves, draws=self.draws + moves)

    def with_remainder(self, changes: Tensor, std: Tensor, wanted: Sequence[int], source: int | None) -> "Split":
        """Match the `p` changes of a belief that has no paths, by putting the difference in the pools of `source`.

        `std` has their `p` standard deviations. That belief's errors are taken as independent of the paths' own.
        """
        known = set(self.parts)
        pools = [Part(variable, source, ()) for variable in wanted]
        parts = self.parts + [pool for pool in pools if pool not in known]
        position = {part: place for place, part in enumerate(parts)}
        places = [position[pool] for pool in pools]
        p = len(changes)
        contributions = torch.constant_pad_nd(self.contributions, (0, len(parts) - len(self.parts)))
        contributions[places] += (changes - self._by_variable(self.contributions, p))[wanted]
        draws = torch.constant_pad_nd(self.draws, (0, len(parts) - len(self.parts)))
        drawn_changes = changes + std * normals(len(draws), 1)
        draws[:, places] += (drawn_changes - self._by_variable(self.draws, p))[:, wanted]
        return replace(self, parts=parts, contributions=contributions, draws=draws)


def split(beliefs: Beliefs, comparison: Comparison, wanted: Sequence[int], *, intervals: bool = True) -> Split:
    """Split the changes of the `wanted` variables.

    Args:
        beliefs: The model's.
        comparison: The two settings.
        wanted: The variables' positions.
        intervals: Whether the draws are needed. If not, exact contributions come without them, which is quicker.
    """
    systems = [(weight, belief.attribution(comparison, wanted)) for weight, belief in beliefs]
    is_drawn = any(len(attribution.direct) > 1 for _, attribution in systems)
    paths = _largest_paths(systems, wanted, _LEAST_SHARE_OF_DRAWN if is_drawn else 0.0)
    every = _Parts(comparison, paths, wanted)
    draws, weights = every.of_all(iter(systems))
    contributions = weights @ draws
    if intervals and not is_drawn:
        draws, weights = every.of_all(_drawn_equations(beliefs, comparison, every.size))

    variables = torch.tensor([part.variable for part in every.parts], dtype=torch.long)
    sizes = draws.abs().amax(0)
    largest = sizes.new_zeros(len(comparison.levers.variables)).scatter_reduce(0, variables, sizes, "amax")
    is_path = torch.arange(len(sizes)) < len(paths)
    kept = (is_path | (sizes > _ROUNDING * largest[variables])).nonzero()[:, 0]
    parts = [every.parts[place] for place in kept.tolist()]
    return Split(parts, contributions[kept], draws[:, kept], weights, is_drawn)


def _drawn_equations(beliefs: Beliefs, comparison: Comparison, size: int) -> Iterator[tuple[float, Attribution]]:
    """Batches of drawn systems with their weights. `size` is how many numbers are worked out of each system."""
    for weight, belief in beliefs:
        at_once = max(1, _NUMBERS_IN_DRAWS // (belief.draw_size + size + _NUMBERS_PER_VARIABLE * len(belief.dag)))
        count = math.ceil(weight * min(_MOST_DRAWS, max(_FEWEST_DRAWS, at_once)))
        for some in torch.arange(count).split(at_once):
            equations, _ = belief.draw(normals(len(some), belief.draw_size))
            yield weight * len(some) / count, of_equations(belief.dag, equations, comparison)


def _largest_paths(systems: list[tuple[float, Attribution]], wanted: Sequence[int], least_share: float) -> list[Part]:
    """The `MOST_PATHS` largest paths to each variable over the graphs, but none under this share of the largest."""
    candidates = list(dict.fromkeys(path for _, attribution in systems for path in _candidates(attribution, wanted)))
    contributions = torch.stack(
        [weight * _along(candidates, attribution).mean(0) for weight, attribution in systems]
    ).sum(0)
    sizes = contributions.abs().tolist()
    by_variable: dict[int, list[int]] = {variable: [] for variable in wanted}
    for place in sorted(range(len(candidates)), key=lambda place: -sizes[place]):
        found = by_variable[candidates[place].variable]
        if len(found) < MOST_PATHS and (not found or sizes[place] >= least_share * sizes[found[0]]):
            found.append(place)
    return [candidates[place] for found in by_variable.values() for place in found]


def _candidates(attribution: Attribution, wanted: Sequence[int]) -> list[Part]:
    """In one graph, the `MOST_PATHS` paths to each variable whose factors have the largest product of mean sizes.

    Each of the largest paths to a variable is a direct effect, or extends one of the largest paths to a parent.
    """
    dag = attribution.dag
    by_child = np.cumsum([len(parents) for parents in dag.parents])[:-1]
    slopes = np.split(attribution.slopes.abs().mean((0, 1)).numpy(), by_child)
    order = attribution.variables.argsort(stable=True)
    by_variable = attribution.variables.bincount(minlength=len(dag)).cumsum(0)[:-1].numpy()
    direct = np.split(attribution.direct.abs().mean((0, 1))[order].numpy(), by_variable)
    sources = np.split(attribution.sources[order].numpy(), by_variable)

    sizes = np.zeros((len(dag), MOST_PATHS))
    paths: dict[int, list[Part]] = {}
    for variable in ancestry(dag, wanted):
        parents = dag.parents[variable]
        inherited = (sizes[parents] * slopes[variable][:, None]).ravel()
        options = np.concatenate([inherited, direct[variable]])
        best = np.argsort(-options, kind="stable")[: min(MOST_PATHS, np.count_nonzero(options))]
        sizes[variable, : len(best)] = options[best]
        paths[variable] = []
        for option in best.tolist():
            if option < len(inherited):
                parent, rank = divmod(option, MOST_PATHS)
                start = paths[parents[parent]][rank]
            else:
                start = Part(variable, int(sources[variable][option - len(inherited)]), ())
            paths[variable].append(Part(variable, start.source, (*start.through, variable)))
    return [path for variable in wanted for path in paths[variable]]


def _along(paths: list[Part], attribution: Attribution) -> Tensor:
    """The `n x r` contributions of `r` paths. One that this graph lacks contributes nothing."""
    if not paths:
        return attribution.direct.new_zeros(len(attribution.direct), 0)
    p = len(attribution.dag)
    # `Attribution.summed` leaves these keys in ascending order.
    keys = attribution.sources * p + attribution.variables
    starts = torch.searchsorted(keys, torch.tensor([(path.source or 0) * p + path.through[0] for path in paths]))
    edges = {edge: place for place, edge in enumerate(attribution.dag.edges)}
    absent = len(edges)
    slopes = torch.constant_pad_nd(attribution.slopes, (0, 1))
    steps: dict[int, list[tuple[int, int]]] = {}
    for row, path in enumerate(paths):
        for depth, edge in enumerate(pairwise(path.through)):
            steps.setdefault(depth, []).append((row, edges.get(edge, absent)))
    products = attribution.direct[..., starts]
    for step in steps.values():
        rows, places = torch.tensor(step).T
        products[..., rows] *= slopes[..., places]
    return products.mean(1)


class _Parts:
    """Some paths, followed by the pools that hold the rest of each variable's change.

    Attributes:
        parts: The `r` paths and pools.
        size: About how many numbers it works out for one system.
    """

    def __init__(self, comparison: Comparison, paths: list[Part], wanted: Sequence[int]) -> None:
        self._paths = paths
        self._wanted = list(wanted)
        sources = sorted({*comparison.source_of[comparison.changed].tolist(), *comparison.holders.values()})
        self._group_of = torch.zeros(len(comparison.levers.inputs), dtype=torch.long)
        owners: Sequence[int | None] = [None]
        if 0 < len(sources) <= _MOST_POOLS:
            self._group_of[sources] = torch.arange(len(sources))
            owners = sources
        self._groups = len(owners)
        self.parts = paths + [Part(variable, owner, ()) for owner in owners for variable in wanted]
        self.size = len(self.parts) + self._groups * len(comparison.levers.variables)

        group_of = self._group_of.tolist()
        place = {variable: place for place, variable in enumerate(wanted)}
        pools = [group_of[path.source or 0] * len(wanted) + place[path.variable] for path in paths]
        self._pool_of = torch.tensor(pools, dtype=torch.long)

    def of_all(self, systems: Iterator[tuple[float, Attribution]]) -> tuple[Tensor, Tensor]:
        """The `n x r` parts in all systems of some weighted batches, and the systems' `n` weights."""
        values = []
        weights = []
        for weight, attribution in systems:
            along = _along(self._paths, attribution)
            totals = attribution.totals(self._group_of, self._groups)[..., self._wanted].flatten(1)
            values.append(torch.cat([along, totals.index_add(-1, self._pool_of, along, alpha=-1)], -1))
            weights.append(along.new_full((len(along),), weight / len(along)))
        return torch.cat(values), torch.cat(weights)
