"""How well a graph's parents predict held-out samples, beside random graphs with as many edges."""

from functools import cache

import numpy as np

_FOLDS = 5
LEAST_ROWS = 2 * _FOLDS


def held_out_correlations(Y: np.ndarray, edges: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The correlation of each variable with its cross-validated linear prediction from its parents.

    Args:
        Y: `n x p` samples. A row counts for a variable where it and its parents are measured.
        edges: `p x p`, the graph as a mask indexed `[child, parent]`.
        count: The number of random graphs.
        rng: Draws the folds and the random graphs.

    Returns:
        `(1 + count) x p` correlations, the given graph's first. NaN for a variable with no parents, with
        too few rows, or that is constant.
    """
    columns, p = np.ascontiguousarray(Y[rng.permutation(len(Y))].T), Y.shape[1]

    @cache
    def correlation(child: int, *parents: int) -> float:
        return _cross_validated(columns[[*parents, child]]) if parents else np.nan

    pairs, graphs = np.transpose(np.tril_indices(p, -1)), [edges]
    for _ in range(count):
        ends = rng.permutation(p)[pairs[rng.choice(len(pairs), edges.sum(), replace=False)]]
        graphs.append(np.zeros_like(edges))
        graphs[-1][ends[:, 0], ends[:, 1]] = True
    return np.array([[correlation(i, *np.flatnonzero(graph[i]).tolist()) for i in range(p)] for graph in graphs])


def _cross_validated(columns: np.ndarray) -> float:
    """For `(k + 1) x n` values, of which the last row is predicted from the others."""
    columns = columns[:, ~np.isnan(columns).any(0)]
    if columns.shape[1] < LEAST_ROWS or not np.ptp(columns[-1]):
        return np.nan
    # One centre for all folds: an intercept per fold would predict against the held-out mean.
    columns = columns - columns[:, :1]
    columns -= columns.mean(1, keepdims=True)
    length = np.linalg.norm(columns, axis=1, keepdims=True)
    columns /= np.where(length > 0, length, 1.0)
    scatter, predicted = columns @ columns.T + 1e-10 * np.eye(len(columns)), []
    for fold in np.array_split(columns, _FOLDS, axis=1):
        rest = scatter - fold @ fold.T
        predicted.append(np.linalg.solve(rest[:-1, :-1], rest[:-1, -1]) @ fold[:-1])
    prediction = np.concatenate(predicted)
    return float(np.corrcoef(prediction, columns[-1])[0, 1]) if np.ptp(prediction) else 0.0
