"""Simulated systems, and the textbook form of the score. They share no code with the package."""

from itertools import combinations, product

import networkx as nx
import numpy as np
from scipy.special import multigammaln

from tests.reference import random_graph


def simulate(seed, p, n, *, density=0.4, dose=0.0):
    """A graph on 0..p-1 with weights away from zero, and `n` rows of settings and samples."""
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, p, density)
    B = nx.to_numpy_array(graph).T * rng.uniform(0.4, 1.0, (p, p)) * rng.choice([-1, 1], (p, p))
    X = dose * rng.normal(size=(n, p))
    noise = rng.normal(size=(n, p)) * rng.uniform(0.7, 1.3, p)
    return graph, X, np.linalg.solve(np.eye(p) - B, (X + noise + rng.normal(size=p)).T).T


def equivalence_class(graph):
    """The skeleton and the unshielded colliders, which equivalent DAGs share."""
    skeleton = {frozenset(edge) for edge in graph.edges}
    pairs = ((frozenset(pair), child) for child in graph for pair in combinations(graph.pred[child], 2))
    return skeleton, {(pair, child) for pair, child in pairs if pair not in skeleton}


def all_dags(p):
    for edges in product(*([None, (a, b), (b, a)] for a, b in combinations(range(p), 2))):
        graph = nx.empty_graph(p, nx.DiGraph)
        graph.add_edges_from(filter(None, edges))
        if nx.is_directed_acyclic_graph(graph):
            yield graph


def bge(X, Y, *, intercept=True, clamped=None):
    """The local score as a ratio of two Wishart marginal likelihoods, for one lever per variable."""
    p = Y.shape[1]

    def scatter(values):
        values = values - values.mean(0) * intercept
        return values.T @ values, len(values) - intercept

    total, count = scatter(Y)
    unit, own = np.sqrt(total.diagonal() / count), []
    for i in range(p):
        values = (Y - X * np.eye(p)[i]) / unit
        own.append(scatter(values if clamped is None else values[~clamped[:, i]]))
    residuals = [1 / np.linalg.inv(S + np.eye(p) / 2)[i, i] for i, (S, _) in enumerate(own)]
    T = np.diag([min(1, (r + 0.5) / (max(n - p, 0) + 1)) for r, (_, n) in zip(residuals, own, strict=True)])

    def marginal(S, n, subset):
        if not subset:
            return 0.0
        k, at = len(subset), np.ix_(subset, subset)
        gammas = multigammaln((n + k + 2) / 2, k) - multigammaln((k + 2) / 2, k)
        return gammas + ((k + 2) * np.linalg.slogdet(T[at])[1] - (n + k + 2) * np.linalg.slogdet((T + S)[at])[1]) / 2

    return lambda i, parents: marginal(*own[i], [*parents, i]) - marginal(*own[i], list(parents))


def enumerated(graphs, local):
    """The `[child, parent]` edge probabilities over these graphs, where each edge halves the prior."""
    scores = np.array([sum(local(i, g.pred[i]) for i in g) - np.log(2) * len(g.edges) for g in graphs])
    weights = np.exp(scores - scores.max())
    return sum(w * nx.to_numpy_array(g).T for w, g in zip(weights, graphs, strict=True)) / weights.sum()
