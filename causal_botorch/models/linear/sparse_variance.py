"""The variances of `covariance`, for a large graph, at a cost that follows its paths rather than `p^2`.

Each variable's error is a sparse row of loadings on the independent errors of its ancestors' regressions. The rows
are built level by level, so the matrices here list the variables in that order.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .belief import ConjugateBelief

# A loading this far below its row's length is dropped: it changes a variance in the eighth digit at most.
_NEGLIGIBLE = 1e-8
# The buffers for the loadings hold this many, in 360 MB.
_MOST_LOADINGS = 30_000_000
# This route loops over the settings and over the levels. It beats the dense one only for a graph that is large and
# shallow, at a few settings.
_LARGE_GRAPH = 500
_VARIABLES_PER_LEVEL = 5
_MOST_SETTINGS = 8


def is_worthwhile(belief: ConjugateBelief, X: Tensor) -> bool:
    """Say whether this route can serve `... x d` settings, and is faster than the dense one."""
    if belief.batch_shape or X.requires_grad or belief.beta.requires_grad or X.device.type != "cpu":
        return False
    p = belief.structure.p
    is_shallow = _VARIABLES_PER_LEVEL * len(belief.dag.levels) < p
    return p > _LARGE_GRAPH and is_shallow and X.shape[:-1].numel() <= _MOST_SETTINGS


def sparse_variance(belief: ConjugateBelief, setting: Tensor, noise_share: float) -> Tensor | None:
    """Compute the variables' posterior variances at one setting.

    Args:
        belief: The posterior over the parameters, with no batch.
        setting: The `d` doses.
        noise_share: 0 for the means, and `1 / n` for a mean of `n` samples.

    Returns:
        The `p` variances, or None if the loadings outgrow their memory.
    """
    structure = belief.structure
    p = structure.p
    X = setting[None]
    free = np.ones(p)
    clamp = structure.levers.clamp(X)
    if clamp is not None:
        is_clamped, _ = clamp
        free = (~is_clamped[0]).double().numpy()
    noise = belief.noise_variance.numpy() * free
    relative = belief.relative_variance(belief.mean(X), X)[0].numpy() + noise_share

    place = np.concatenate(structure.dag.levels).argsort()
    child = structure.edge_child.numpy()
    parent = structure.edge_parent.numpy()
    weights = csr_array((belief.mean.weights.numpy() * free[child], (place[child], place[parent])), (p, p))
    weight_errors, owner = _weight_errors(belief, place)

    store = _Loadings(p)
    result = np.empty(p)
    start = 0
    for level in structure.dag.levels:
        size = len(level)
        stop = start + size
        earlier = store.matrix()
        # Uncertain parents times uncertain weights add to a regression's own error.
        first, last = owner.searchsorted([start, stop])
        by_direction = _row_squares(_with_small_indices(weight_errors[first:last]) @ earlier)
        spill = np.bincount(owner[first:last] - start, by_direction, size)
        own_variance = noise[level] * (relative[level] + spill)

        rows = np.arange(size, dtype=np.int32)
        own = csr_array((np.sqrt(own_variance), (rows, rows + start)), (size, p))
        loadings = _with_small_indices(weights[start:stop]) @ earlier + own
        result[level] = _row_squares(loadings)

        row_variance = result[level].repeat(np.diff(loadings.indptr))
        loadings.data *= loadings.data**2 > _NEGLIGIBLE**2 * row_variance
        loadings.eliminate_zeros()
        if store.used + loadings.nnz > _MOST_LOADINGS:
            return None
        store.put(start, loadings)
        start = stop
    return torch.from_numpy(result)


def _weight_errors(belief: ConjugateBelief, place: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """List the independent directions in which the weights may be wrong: as many for a variable as it has parents.

    Args:
        belief: The posterior over the parameters.
        place: Each of the `p` variables' positions in the order of the levels.

    Returns:
        An `edges x p` matrix with a direction in each row, per unit of noise. And for each row, ascending, the
        position of the variable whose weights it concerns.
    """
    structure = belief.structure
    values = []
    rows = []
    parents = []
    for bundle, regression in zip(structure.bundles, belief.regressions, strict=True):
        variable, parent, direction = (bundle.real[:, :, None] & bundle.real[:, None]).nonzero().T
        values.append(regression.root[variable, parent, direction].numpy())
        rows.append(bundle.edges[variable, direction].numpy())
        parents.append(bundle.parents[variable, parent].numpy())
    positions = (np.concatenate(rows), place[np.concatenate(parents)])
    errors = csr_array((np.concatenate(values), positions), (structure.num_edges, structure.p))
    owner = place[structure.edge_child.numpy()]
    by_level = owner.argsort(kind="stable")
    return errors[by_level], owner[by_level]


class _Loadings:
    """A sparse `p x p` matrix that is filled from the top down, in buffers that are allocated once."""

    def __init__(self, p: int) -> None:
        self._p = p
        self._data = np.empty(_MOST_LOADINGS)
        self._indices = np.empty(_MOST_LOADINGS, np.int32)
        self._pointers = np.zeros(p + 1, np.int32)

    @property
    def used(self) -> int:
        """The number of entries so far."""
        return int(self._pointers[-1])

    def matrix(self) -> csr_array:
        """Return a view of the matrix, in which the rows that are still to come are empty."""
        # It is built empty and then filled, since the constructor would copy a view of the buffers.
        matrix = csr_array((self._p, self._p))
        matrix.data = self._data[: self.used]
        matrix.indices = self._indices[: self.used]
        matrix.indptr = self._pointers
        return matrix

    def put(self, start: int, rows: csr_array) -> None:
        """Add rows from row `start`, which must be the first that is not yet filled."""
        used = self.used
        stop = start + rows.shape[0]
        self._data[used : used + rows.nnz] = rows.data
        self._indices[used : used + rows.nnz] = rows.indices
        self._pointers[start : stop + 1] = used + rows.indptr
        self._pointers[stop:] = used + rows.nnz


def _with_small_indices(matrix: csr_array) -> csr_array:
    """Give a matrix 32-bit indices in place, or a product would widen those of the other, much larger factor."""
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def _row_squares(matrix: csr_array) -> np.ndarray:
    """Return each row's sum of squares."""
    # `reduceat` would not give zero for an empty row.
    filled = np.flatnonzero(np.diff(matrix.indptr))
    sums = np.zeros(matrix.shape[0])
    sums[filled] = np.add.reduceat(matrix.data[: matrix.indptr[-1]] ** 2, matrix.indptr[filled])
    return sums
