"""The Greedy Sparsest Permutation algorithm of Solus, Wang and Uhler (2021), with Fisher's z test."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..definition.levers import Levers
from ..errors import InputError
from .gaps import without_gaps
from .pooled import Pooled
from .rules import Parents, Progress, Rules, as_bits, members, neutral_order
from .search import WeightedGraphs
from .unknown import UnknownGraph

_DEPTH = 4
_STARTS = 10
_RESAMPLES = 20
_STARTS_PER_RESAMPLE = 2


class SparsestPermutation:
    """The search on one table of `n x p` samples, at the significance level `alpha`."""

    def __init__(self, Y: Tensor, levers: Levers, rules: Rules, alpha: float) -> None:
        n, self.p = Y.shape
        data, _, trusted = without_gaps(Pooled.of(levers, Y.new_zeros(n, len(levers)), Y, Y.new_ones(n)))
        root = data.select(data.rows > 0)[3][:, : self.p]
        length = np.linalg.norm(root, axis=0)
        root = root / np.where(length > 0, length, 1.0)
        # The ridge gives copied and constant columns an inverse.
        self.correlation = root.T @ root + 1e-10 * np.eye(self.p)
        self.rules = rules
        self._required, self._allowed = ([as_bits(row) for row in m] for m in (rules.required, rules.allowed))
        # The least partial correlation that is significant, by the number of variables given.
        freedom = np.maximum(trusted * n - np.arange(self.p) - 3, 1e-9)
        self._least = np.tanh(-ndtri(alpha / 2) / np.sqrt(freedom))
        self._tested: dict[tuple[int, int], int] = {}

    def _partial(self, index: list[int]) -> np.ndarray:
        """The size of the correlation of each pair of these variables, given the rest of them."""
        precision = np.linalg.inv(self.correlation[index][:, index])
        scale = np.sqrt(np.abs(precision.diagonal()))
        return np.minimum(np.abs(precision) / scale / scale[:, None], 1.0)

    def _parents(self, i: int, candidates: int) -> int:
        """The candidates on which `i` depends, each given the others."""
        if (i, candidates) not in self._tested:
            index = members(candidates)
            dependent = self._partial([*index, i])[-1, :-1] > self._least[len(index) - 1]
            self._tested[i, candidates] = sum(1 << index[k] for k in np.flatnonzero(dependent))
        return self._tested[i, candidates] | self._required[i]

    def _cost(self, i: int, parents: int) -> int:
        # An edge that the constraints will remove counts against its order, or it would be a gain.
        kept = min((parents & self._allowed[i]).bit_count(), self.rules.max_parents)
        return kept + 3 * (parents.bit_count() - kept)

    def cost(self, graph: Parents) -> int:
        """The number of edges, with those that break a constraint counted three times."""
        return sum(self._cost(i, parents) for i, parents in enumerate(graph))

    def start(self, rng: np.random.Generator) -> Parents:
        """The graph of an order built from its end, by taking a variable whose neighbours are most joined."""
        left, graph = list(range(self.p)), [0] * self.p
        while left:
            joined = self._partial(left) > self._least[max(len(left) - 2, 0)]
            np.fill_diagonal(joined, False)
            links, within = joined.astype(float), np.ix_(left, left)
            degree = links.sum(1)
            unjoined = (degree * (degree - 1) - (links @ links * links).sum(1)) / 2
            broken = (joined & ~self.rules.allowed[within] & self.rules.allowed[within].T).sum(1)
            badness = unjoined + degree + self.p * broken + 3 * rng.random(len(left))
            last = left.pop(np.argmin(np.where(self.rules.required[within].any(0), np.inf, badness)))
            graph[last] = self._parents(last, sum(1 << i for i in left))
        return tuple(graph)

    def _reversals(self, graph: Parents) -> Iterator[tuple[Parents, int]]:
        """Each graph that reversing a covered edge gives, and the change in cost."""
        for b, parents in enumerate(graph):
            for a in members(parents & ~self._required[b]):
                if parents == graph[a] | 1 << a:
                    new = list(graph)
                    new[b] = self._parents(b, graph[a])
                    new[a] = self._parents(a, graph[a] | 1 << b)
                    yield tuple(new), sum(self._cost(i, new[i]) - self._cost(i, graph[i]) for i in (a, b))

    def _sparser(self, graph: Parents, depth: int, seen: dict[Parents, int]) -> Parents | None:
        seen[graph] = depth
        neighbours = list(self._reversals(graph))
        if neighbours and (best := min(neighbours, key=lambda pair: pair[1]))[1] < 0:
            return best[0]
        for new, change in neighbours:
            # Many separate covered edges would otherwise be tried in every combination.
            worth_it = change == 0 and seen.get(new, 0) < depth - 1 and len(seen) < 20 * self.p
            if worth_it and (found := self._sparser(new, depth - 1, seen)):
                return found
        return None

    def search(self, starts: int, rng: np.random.Generator) -> Parents:
        """The sparsest graph reached from several starts, less the edges that break a constraint."""
        reached = []
        for _ in range(starts):
            graph = self.start(rng)
            while sparser := self._sparser(graph, _DEPTH, {}):
                graph = sparser
            reached.append(graph)
        return tuple(self._permitted(i, parents) for i, parents in enumerate(min(reached, key=self.cost)))

    def _permitted(self, i: int, parents: int) -> int:
        parents &= self._allowed[i]
        while parents.bit_count() > self.rules.max_parents:
            index = members(parents)
            strength = self._partial([*index, i])[-1, :-1] + 2 * self.rules.required[i, index]
            parents ^= 1 << index[np.argmin(strength)]
        return parents


def bootstrap_gsp(
    graph: UnknownGraph, levers: Levers, Y: Tensor, *, alpha: float, seed: int, progress: Progress
) -> WeightedGraphs:
    """GSP's graph on `n x p` control samples as the best, weighted equally with those of resamples."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, got {alpha:g}.")
    rng = np.random.default_rng(seed)
    order = neutral_order(graph, rng)
    rules, Y = Rules.of(graph, order), Y[:, torch.from_numpy(order)]
    best = SparsestPermutation(Y, levers, rules, alpha).search(_STARTS, rng)
    found = Counter([best])
    for done in range(_RESAMPLES):
        rows = torch.from_numpy(rng.choice(len(Y), len(Y)))
        found[SparsestPermutation(Y[rows], levers, rules, alpha).search(_STARTS_PER_RESAMPLE, rng)] += 1
        progress((done + 1) / _RESAMPLES)
    return WeightedGraphs.of(dict(found), best, order)
