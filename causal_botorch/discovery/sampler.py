"""A Markov chain over DAGs whose stationary distribution is the score's posterior."""

import math
from collections.abc import Iterator

import numpy as np

from .rules import Parents, members, reaches
from .score import Score


class Chain:
    """One DAG that moves at random. Every move keeps detailed balance.

    Attributes:
        parents: The current graph.
    """

    def __init__(self, score: Score, start: Parents, rng: np.random.Generator) -> None:
        self.score, self.rng, self.parents = score, rng, list(start)
        self._families = [score.family(i, bits) for i, bits in enumerate(start)]

    def _set(self, i: int, parents: int) -> None:
        self.parents[i], self._families[i] = parents, self.score.family(i, parents)

    def run(self, sweeps: int) -> Iterator[Parents]:
        """Yield the graph after each of `sweeps` rounds of moves."""
        p, rng = self.score.p, self.rng
        pairs = np.transpose(np.triu_indices(p, 1))
        for _ in range(sweeps):
            for (a, b), chance in zip(rng.permutation(pairs).tolist(), rng.random(len(pairs)).tolist(), strict=True):
                self._redraw_pair(a, b, chance)
            for i, which, new, chance, luck in rng.random((2 * p, 5)).tolist():
                i = int(i * p)
                if current := members(self.parents[i]):
                    old = current[int(which * len(current))]
                    if chance < 0.5:
                        self._exchange(i, old, int(new * p), luck)
                    else:
                        self._turn(old, i, luck)
            yield tuple(self.parents)

    def _redraw_pair(self, a: int, b: int, chance: float) -> None:
        """Draw no edge, `a -> b` or `b -> a` by their scores, and stay if that makes a cycle."""
        parents = self.parents
        if parents[a] >> b & 1:
            a, b = b, a
        present = parents[b] >> a & 1
        forward, backward = self._families[b].change.item(a), self._families[a].change.item(b)
        if present:
            if forward == -math.inf:
                return
            forward = -forward
        top = max(forward, backward, 0.0)
        forward, backward = math.exp(forward - top), math.exp(backward - top)
        chance *= forward + backward + math.exp(-top)
        if chance < forward:
            if not present and not reaches(parents, b, 1 << a):
                self._set(b, parents[b] | 1 << a)
            return
        rest = parents[b] & ~(1 << a)
        if chance < forward + backward:
            if reaches(parents, a, rest):
                return
            self._set(a, parents[a] | 1 << b)
        if present:
            self._set(b, rest)

    def _exchange(self, i: int, old: int, new: int, luck: float) -> None:
        """Replace one parent by another, which may stand in for it."""
        loss = self._families[i].change.item(old)
        if self.parents[i] >> new & 1 or loss == -math.inf or reaches(self.parents, i, 1 << new):
            return
        rest = self.parents[i] ^ 1 << old
        if luck < math.exp(min(0.0, loss + self.score.family(i, rest).change.item(new))):
            self._set(i, rest | 1 << new)

    def _turn(self, a: int, b: int, luck: float) -> None:
        """Reverse `a -> b`, and share their other parents out anew.

        Single changes would have to pass through graphs with several needless edges.
        """
        score, old_a, old_b = self.score, self.parents[a], self.parents[b]
        shared = (old_a | old_b) ^ 1 << a
        if not score.allowed[a] >> b & 1 or score.required[b] >> a & 1 or reaches(self.parents, a, shared):
            return
        new_a, forth_a = self._prune(a, shared, 1 << b)
        new_b, forth_b = self._prune(b, shared, 0)
        if (new_a | new_b) ^ 1 << b != shared or not (score.permits(a, new_a) and score.permits(b, new_b)):
            return
        back = self._prune(a, shared, 0, old_a)[1] + self._prune(b, shared, 1 << a, old_b)[1]
        gain = score.family(a, new_a).score + score.family(b, new_b).score
        gain -= self._families[a].score + self._families[b].score
        picking = math.log(old_b.bit_count() / new_a.bit_count())
        if luck < math.exp(min(0.0, gain + back - forth_a - forth_b + picking)):
            self._set(a, new_a)
            self._set(b, new_b)

    def _prune(self, i: int, shared: int, extra: int, outcome: int | None = None) -> tuple[int, float]:
        """Drop each of `shared` from the parents by its score. Returns the rest, and its log probability."""
        shared &= self.score.allowed[i]
        parents, log_probability = shared | extra, 0.0
        for j in members(shared & ~self.score.required[i]):
            odds = min(max(self.score.family(i, parents).change.item(j), -30.0), 30.0)
            share = 1 / (1 + math.exp(-odds))
            drop = self.rng.random() < share if outcome is None else not outcome >> j & 1
            log_probability -= math.log1p(math.exp(-odds if drop else odds))
            parents ^= drop << j
        return parents, log_probability
