"""Missing values in a graph's score.

Scores of two parent sets are comparable only on the same rows. Dropping every row with a gap can leave none,
so the moments are replaced by their expectation under one Gaussian that assumes no graph, fitted by EM.
"""

from dataclasses import replace

import numpy as np

from .pooled import Pooled

_MOST_STEPS = 100
_SETTLED = 1e-4
# A variable that is measured in a smaller share of the rows says nothing about the graph.
_LEAST_SHARE = 0.1


def coverage(data: Pooled) -> tuple[np.ndarray, float]:
    """How much the gaps leave.

    Returns:
        A mask of the `p` variables that are too rarely measured, and the share of the rows to trust: that in
        which the rarest pair of the others is measured together.
    """
    if not data.missing.any():
        return np.zeros(data.missing.shape[1], bool), 1.0
    rows = data.rows * ~data.missing.all(1)
    together = (~data.missing.T * rows) @ ~data.missing
    rare = together.diagonal() <= _LEAST_SHARE * rows.sum()
    return rare, together[~rare][:, ~rare].min(initial=rows.sum()) / data.rows.sum()


def without_gaps(data: Pooled) -> tuple[Pooled, np.ndarray, float]:
    """The expected moments, with zeros for the variables that are too rarely measured, and the `coverage`."""
    p, m = data.missing.shape[1], data.mean.shape[1]
    rare, trusted = coverage(data)
    kept = np.concatenate([~rare, np.ones(m - p, bool)])
    data = replace(data, missing=data.missing & ~rare, mean=data.mean * kept, root=data.root * kept)
    if not data.missing.any():
        return data, rare, trusted

    center, unit, varies = np.zeros(m), np.ones(m), np.zeros(m, bool)
    for j in range(m):
        column = replace(data, mean=data.mean[:, [j]], root=data.root[:, [j]])
        count, _, mean, root = column.select(~data.missing[:, j] if j < p else data.rows > 0)
        center[j], varies[j] = mean[0], root.any()
        if varies[j]:
            unit[j] = np.sqrt(np.square(root).sum() / count)
    standard = replace(data, mean=(data.mean - center) / unit, root=data.root / unit)
    mean, covariance = np.zeros(m), np.eye(m)
    for _ in range(_MOST_STEPS):
        filled = _expected(standard, mean, np.linalg.inv(covariance))
        count, _, mean, root = filled.select(data.rows > 0)
        # One pseudo-sample of independent variables keeps the fit proper with few rows.
        last, covariance = covariance, (root.T @ root + np.eye(m)) / (count + 1)
        if np.abs(covariance - last).max() < _SETTLED:
            break
    unit = unit * varies
    return replace(filled, mean=center + filled.mean * unit, root=filled.root * unit), rare, trusted


def _expected(data: Pooled, center: np.ndarray, precision: np.ndarray) -> Pooled:
    g, p = data.missing.shape
    vectors, owner = np.vstack([data.mean - center, data.root]), np.concatenate([np.arange(g), data.owner])
    vectors[:, :p][data.missing[owner]] = 0.0
    pull, gaps = vectors @ precision[:, :p], data.missing.sum(1)
    roots, owners = [], [data.owner]
    for k in np.unique(gaps[gaps > 0]):
        groups, members = np.flatnonzero(gaps == k), np.flatnonzero(gaps[owner] == k)
        where = data.missing[groups].nonzero()[1].reshape(-1, k)
        covariance = np.linalg.inv(precision[where[:, :, None], where[:, None]])
        own = np.searchsorted(groups, owner[members])
        cells = members[:, None], where[own]
        vectors[cells] = -np.einsum("rij,rj->ri", covariance[own], pull[cells])
        # What the filled values leave unknown is scatter too.
        spread = np.linalg.cholesky(covariance * data.rows[groups, None, None]).mT.reshape(-1, k)
        roots.append(np.zeros((len(spread), len(center))))
        np.put_along_axis(roots[-1], where.repeat(k, 0), spread, 1)
        owners.append(groups.repeat(k))
    return replace(
        data,
        missing=np.zeros_like(data.missing),
        mean=vectors[:g] + center,
        root=np.vstack([vectors[g:], *roots]),
        owner=np.concatenate(owners),
    )
