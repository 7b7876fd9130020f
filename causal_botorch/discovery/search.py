"""The posterior over graphs: enumerated for a few variables, and otherwise searched and then sampled."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy.special import softmax

from ..definition.levers import Levers
from .orders import OrderedGraph, local_optima
from .pooled import Pooled, label_matrix
from .rules import Parents, Progress, Rules, as_matrix, neutral_order, reaches
from .sampler import Chain
from .score import TOLERANCE, Scatters, Score
from .unknown import UnknownGraph

_MOST_ENUMERATED = 4
_STARTS = 3
_MOVES_PER_VARIABLE = 12
_CHAINS = 4
# Candidate variances of an off-target effect, in noise variances.
_OFF_TARGET = np.logspace(-4, 2, 7)


@dataclass(frozen=True)
class WeightedGraphs:
    """`k` graphs, as boolean matrices indexed `[child, parent]`.

    Attributes:
        edges: `k x p x p`.
        weights: `k` probabilities.
        best: `p x p`, the best graph found.
    """

    edges: np.ndarray
    weights: np.ndarray
    best: np.ndarray

    @classmethod
    def of(cls, weights: dict[Parents, float], best: Parents, order: np.ndarray) -> "WeightedGraphs":
        """Undo the `order` in which the variables were searched."""
        back, values = np.argsort(order), np.array(list(weights.values()), dtype=float)
        edges = np.array([as_matrix(graph) for graph in (best, *weights)])[:, back][:, :, back]
        return cls(edges[1:], values / values.sum(), edges[0])

    @property
    def edge_probability(self) -> np.ndarray:
        """`p x p`."""
        return np.einsum("k,kij->ij", self.weights, self.edges).clip(0, 1)

    def thinned(self, most: int) -> list[tuple[float, np.ndarray]]:
        """At most `most` graphs that stand for all, the heaviest first.

        Heavy graphs keep their weight. The others are drawn at even steps, and share theirs equally.
        """
        weights = self.weights.round(9)
        heavy = np.zeros(len(weights), bool)
        while True:
            light = weights * ~heavy
            places = most - heavy.sum()
            more = (light > 0) & (light * places >= light.sum() * (1 - 1e-6))
            if not more.any():
                break
            heavy |= more
        weights = weights * heavy
        if places > 0 and light.any():
            # The offset is irrational, so that no step falls on the border between two graphs.
            steps = (np.arange(places) + 0.5**0.5) / places * light.sum()
            np.add.at(weights, np.searchsorted(light.cumsum(), steps), light.sum() / places)
        ranked = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        return [(float(weights[k] / weights.sum()), self.edges[k]) for k in ranked]


def find_graphs(
    graph: UnknownGraph,
    levers: Levers,
    data: Pooled,
    *,
    intercept: bool,
    learn_effects: bool,
    seed: int,
    effort: int = 1,
    progress: Progress = lambda share: None,
) -> WeightedGraphs:
    """The posterior over graphs. The time taken is in proportion to `effort`."""
    rng = np.random.default_rng(seed)
    order = neutral_order(graph, rng)
    p, rules = len(order), Rules.of(graph, order)
    columns = np.concatenate([order, np.arange(p, p + len(levers))])
    data = replace(
        data,
        missing=data.missing[:, order],
        clamped=data.clamped[:, order],
        mean=data.mean[:, columns],
        root=data.root[:, columns],
    )
    scatters = Scatters(data, label_matrix(levers)[order], intercept=intercept, learn_effects=learn_effects)
    score = _fitted_score(scatters, rules, rng)
    if p <= _MOST_ENUMERATED:
        graphs = _all_graphs(score)
        weights = dict(zip(graphs, softmax([score.total(parents) for parents in graphs]), strict=True))
    else:
        moves = _MOVES_PER_VARIABLE * p
        graphs = local_optima(score, _STARTS * effort, moves, rng, lambda share: progress(0.7 * share))
        weights = sample(score, graphs, effort * max(15, 600 // p), rng, lambda share: progress(0.7 + 0.3 * share))
        graphs += weights
    values = np.array([score.total(parents) for parents in graphs])
    progress(1.0)
    return WeightedGraphs.of(weights, graphs[np.argmax(values >= values.max() - TOLERANCE)], order)


def sample(
    score: Score, starts: list[Parents], sweeps: int, rng: np.random.Generator, progress: Progress
) -> dict[Parents, float]:
    """Count the visits of a few chains, each begun at one of `starts`, drawn by its score."""
    chances = softmax([score.total(parents) for parents in starts])
    visits: Counter[Parents] = Counter()
    warm_up = sweeps // 5
    for n, start in enumerate(rng.choice(len(starts), _CHAINS, p=chances)):
        for sweep, parents in enumerate(Chain(score, starts[start], rng).run(sweeps)):
            progress((n + sweep / sweeps) / _CHAINS)
            if sweep >= warm_up:
                visits[parents] += 1
    return dict(visits)


def _fitted_score(scatters: Scatters, rules: Rules, rng: np.random.Generator) -> Score:
    """The score, with the variance of off-target effects that has most evidence on a first good graph."""
    score = Score(scatters, rules, 0.1)
    if not scatters.has_effects:
        return score
    pilot = OrderedGraph(score, rules.random_order(rng), rng)
    pilot.descend((1 << score.p) - 1)
    # The variance's own prior is log-normal, and decides only while few levers have been tried.
    evidence = -np.square(np.log(_OFF_TARGET / 0.1) / 2.5) / 2
    evidence += [Score(scatters, rules, variance).total(pilot.parents) for variance in _OFF_TARGET]
    return Score(scatters, rules, np.exp(softmax(evidence) @ np.log(_OFF_TARGET)))


def _all_graphs(score: Score) -> list[Parents]:
    graphs = []
    for edges in product(*([(), (a, b), (b, a)] for a, b in combinations(range(score.p), 2))):
        parents = [0] * score.p
        for cause, effect in filter(None, edges):
            parents[effect] |= 1 << cause
        if all(score.permits(i, bits) and not reaches(parents, i, bits) for i, bits in enumerate(parents)):
            graphs.append(tuple(parents))
    return graphs
