"""The variances of `covariance`, for a large graph, at a cost that follows its paths rather than `p^2`.

Each variable's error is a sparse row of loadings on the independent errors of its ancestors' regressions.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .belief import ConjugateBelief

# A loading this far below its row's length is dropped: it changes a variance in the eighth digit at most.
_NEGLIGIBLE = 1e-8
_MOST_LOADINGS = 30_000_000


def is_worthwhile(belief: ConjugateBelief, X: Tensor) -> bool:
    """Whether this route can serve `... x d` settings, and is faster than the dense one."""
    structure = belief.structure
    plain = not (belief.batch_shape or X.requires_grad or belief.beta.requires_grad) and X.device.type == "cpu"
    return plain and structure.p > 500 and 5 * len(structure.dag.levels) < structure.p and X.shape[:-1].numel() <= 8


def sparse_variance(belief: ConjugateBelief, setting: Tensor, noise_share: float) -> Tensor | None:
    """The `p` variances under `d` doses, or None if the loadings outgrow their memory."""
    structure, p, X = belief.structure, belief.structure.p, setting[None]
    clamp = structure.levers.clamp(X)
    free = np.ones(p) if clamp is None else (~clamp[0][0]).double().numpy()
    noise = belief.noise_variance.numpy() * free
    relative = belief.relative_variance(belief.mean(X), X)[0].numpy() + noise_share
    order = np.concatenate(structure.dag.levels)
    place, child, parent = order.argsort(), structure.edge_child.numpy(), structure.edge_parent.numpy()
    weights = csr_array((belief.mean.weights.numpy() * free[child], (place[child], place[parent])), (p, p))
    # A row for each edge: one independent direction in which its child's weights may be wrong.
    entries = []
    for bundle, regression in zip(structure.bundles, belief.regressions, strict=True):
        b, k, j = (bundle.real[:, :, None] & bundle.real[:, None]).nonzero().T
        entries.append([x.numpy() for x in (regression.root[b, k, j], bundle.edges[b, j], bundle.parents[b, k])])
    values, edges, parents = (np.concatenate(column) for column in zip(*entries, strict=True))
    by_level = place[child].argsort(kind="stable")
    errors, owner = csr_array((values, (edges, place[parents])), (len(child), p))[by_level], place[child][by_level]

    data, indices = np.empty(_MOST_LOADINGS), np.empty(_MOST_LOADINGS, np.int32)
    pointers, result, start = np.zeros(p + 1, np.int32), np.empty(p), 0
    for level in structure.dag.levels:
        stop, used = start + len(level), pointers[-1]
        # Built empty and then filled, since the constructor would copy a view of the buffers.
        known = csr_array((p, p))
        known.data, known.indices, known.indptr = data[:used], indices[:used], pointers
        first, last = owner.searchsorted([start, stop])
        spill = np.bincount(owner[first:last] - start, _squares(_small(errors[first:last]) @ known), len(level))
        own, rows = noise[level] * (relative[level] + spill), np.arange(len(level), dtype=np.int32)
        loadings = _small(weights[start:stop]) @ known + csr_array(
            (np.sqrt(own), (rows, rows + start)), (len(level), p)
        )
        result[level] = _squares(loadings)
        loadings.data *= loadings.data**2 > _NEGLIGIBLE**2 * result[level].repeat(np.diff(loadings.indptr))
        loadings.eliminate_zeros()
        if used + loadings.nnz > _MOST_LOADINGS:
            return None
        data[used : used + loadings.nnz], indices[used : used + loadings.nnz] = loadings.data, loadings.indices
        pointers[start : stop + 1], pointers[stop:] = used + loadings.indptr, used + loadings.nnz
        start = stop
    return torch.from_numpy(result)


def _small(matrix: csr_array) -> csr_array:
    """With 32-bit indices, or a product would widen those of the other, much larger factor."""
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def _squares(matrix: csr_array) -> np.ndarray:
    filled = np.flatnonzero(np.diff(matrix.indptr))
    sums = np.zeros(matrix.shape[0])
    sums[filled] = np.add.reduceat(matrix.data[: matrix.indptr[-1]] ** 2, matrix.indptr[filled])
    return sums
