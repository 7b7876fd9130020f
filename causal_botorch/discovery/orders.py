"""Find graphs of high score by moving one variable at a time through a causal order.

The move is that of BOSS (Andrews et al. 2023), with parents re-chosen stepwise from the current ones. Local
optima are left by moving a few neighbouring variables at random and descending again.
"""

import numpy as np

from .rules import Parents, Progress, members
from .score import TOLERANCE, Score


class OrderedGraph:
    """A causal order, and for each variable parents among those before it that no single change improves."""

    def __init__(self, score: Score, order: list[int], rng: np.random.Generator) -> None:
        self.score, self.order, self.rng = score, order, rng
        self.parents, self.values = [0] * score.p, [0.0] * score.p
        before = 0
        for i in order:
            self.parents[i], self.values[i] = self._climb(i, score.required[i], before)
            before |= 1 << i
        self.moves = 0

    def _climb(self, i: int, parents: int, candidates: int) -> tuple[int, float]:
        family = self.score.family
        value, change, gains = family(i, parents)
        while gains := gains & candidates:
            # Dropping first keeps the sets small, and so the cache useful.
            gains = gains & parents or gains
            if gains & (gains - 1):
                gains = 1 << max(members(gains), key=change.item)
            new_value, change, new_gains = family(i, parents ^ gains)
            if new_value <= value:
                break
            parents, value, gains = parents ^ gains, new_value, new_gains
        return parents, value

    def move(self, v: int, *, anywhere: bool = False) -> int:
        """Move `v` to its best place, or to a random one that changes the graph. Returns the set affected."""
        order, parents, values, required = self.order, self.parents, self.values, self.score.required
        start, bit, climb = order.index(v), 1 << v, self._climb
        prefix = sum(1 << u for u in order[:start])
        options: list[tuple[float, int, int, float]] = [(0.0, start, parents[v], values[v])]
        passed = {}
        for places in (range(start - 1, -1, -1), range(start + 1, len(order))):
            before, own, value, others = prefix, parents[v], values[v], 0.0
            for place in places:
                u = order[place]
                other = 1 << u
                if required[v] & other or required[u] & bit:
                    break
                before ^= other
                theirs = passed[u] = climb(u, parents[u] & ~bit, before | bit if place < start else before ^ other)
                own, value = climb(v, own & ~other, before)
                others += theirs[1] - values[u]
                options.append((others + value - values[v], place, own, value))
        if anywhere:
            options = [option for option in options if option[2] != parents[v]] or options
        else:
            # A random choice among equals walks through the orders of equivalent graphs.
            best = max(options)[0] - TOLERANCE
            options = [option for option in options if option[0] >= best]
        gain, place, own, value = options[int(self.rng.random() * len(options))]
        passed[v], affected = (own, value), 0
        for u in order[min(start, place) : max(start, place) + 1]:
            if passed[u][0] != parents[u]:
                affected |= 1 << u | passed[u][0] ^ parents[u]
            parents[u], values[u] = passed[u]
        order.insert(place, order.pop(start))
        self.moves += 1
        return affected if anywhere or gain > TOLERANCE else 0

    def descend(self, waiting: int) -> None:
        """Move the variables in the set `waiting`, and those that they affect, until none gains."""
        while waiting:
            for v in self.rng.permutation(members(waiting)).tolist():
                waiting = (waiting | self.move(v)) & ~(1 << v)

    def kick(self) -> None:
        """Displace a variable and some of its neighbours, descend, and go back if that ends lower."""
        saved = self.order.copy(), self.parents.copy(), self.values.copy()
        v = int(self.rng.integers(self.score.p))
        near = [u for u, bits in enumerate(self.parents) if bits >> v & 1] + members(self.parents[v])
        waiting = 0
        for u in [v, *self.rng.permutation(near)[: self.rng.integers(3)].tolist()]:
            waiting |= self.move(u, anywhere=True)
        self.descend(waiting)
        if sum(self.values) < sum(saved[2]) - TOLERANCE:
            self.order, self.parents, self.values = saved


def local_optima(score: Score, starts: int, moves: int, rng: np.random.Generator, progress: Progress) -> list[Parents]:
    """The graph reached from each of `starts` random orders, in about `moves` moves each."""
    found = []
    for start in range(starts):
        graph = OrderedGraph(score, score.rules.random_order(rng), rng)
        for _ in range(3):
            graph.descend((1 << score.p) - 1)
        while graph.moves < moves:
            progress((start + graph.moves / moves) / starts)
            graph.kick()
        found.append(tuple(graph.parents))
    return found
