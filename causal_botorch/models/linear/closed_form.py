"""The look-ahead for one more setting with its gradient in closed form: what the optimizer calls at each step.

It is in NumPy, whose calls on small arrays cost much less than torch's.
"""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...spaces.newton import Expansion
from ...spaces.region import Array
from .parameters import ConjugateParameters
from .regression import absorb_rows
from .structure import Structure

# Up to this many entries, the map from doses to features is held as one matrix.
_DENSE = 400_000


class _Packing:
    """A layout of all variables' whitened features in one vector, bundle by bundle.

    It leaves out padding, levels that are always zero, and variables that then have no feature.

    Attributes:
        order: The positions in the graph of the variables that remain.
        sizes: How many features each of them has.
        starts: Where each one's features start.
        places: Where each feature is among the bundles' padded features, laid end to end.
        widths: How many padded features each bundle has.
        parents: Each bundle's `b x k` parents.
    """

    def __init__(self, structure: Structure) -> None:
        # With no intercept the levels are zero. They stay if there are no edges, or the layout would be empty.
        keeps_levels = structure.intercept or not structure.num_edges
        masks = [np.c_[np.full(len(bundle.real), keeps_levels), bundle.real.numpy()] for bundle in structure.bundles]
        sizes = np.concatenate([mask.sum(1) for mask in masks])
        self.order = np.concatenate([bundle.variables.numpy() for bundle in structure.bundles])[sizes > 0]
        self.sizes = sizes[sizes > 0]
        self.starts = self.sizes.cumsum() - self.sizes
        self.places = np.flatnonzero(np.concatenate([mask.ravel() for mask in masks]))
        self.widths = [mask.size for mask in masks]
        self.parents = [bundle.parents.numpy() for bundle in structure.bundles]

    def flat(self, parts: list[Array]) -> Array:
        """Join one `b x m x r` array per bundle into `r x features`."""
        padded = np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])
        return padded.take(self.places, 0).T


# The models of a campaign share one structure, so its packing is worked out once.
_PACKINGS: WeakKeyDictionary[Structure, _Packing] = WeakKeyDictionary()


def _packing_of(structure: Structure) -> _Packing:
    if structure not in _PACKINGS:
        _PACKINGS[structure] = _Packing(structure)
    return _PACKINGS[structure]


class ClosedForm:
    """The `OneStep` of a conjugate look-ahead. It needs known effects, no clamps and the CPU.

    By the Sherman-Morrison formula, an experiment at the doses `s` leaves regression `i` with

        u_i(s) = |z_i|^2 - (z_i . f_i)^2 / (1 + |f_i|^2).

    Here `z_i` are the goal's whitened features. `f_i` are the experiment's, times the root of its number of samples,
    and are affine in `s`.

    Args:
        belief: The posterior.
        shift: The `p` shifts that the goal needs.
        features: For each bundle, the goal's `b x 1 x m` whitened features.
        pending: For each bundle, the whitened rows of the experiments that are observed first, or None.
        n_samples: The samples in each experiment.

    Attributes:
        goal: The packed features `z`, after the pending settings.
        left: Each `|z_i|^2`, which is the `u` that the pending settings leave.
        matrix: The `d x features` slope of `f` in `s`, or None if that is too large to hold.
    """

    def __init__(
        self,
        belief: ConjugateParameters,
        shift: Tensor,
        features: list[Tensor],
        pending: list[Tensor] | None,
        n_samples: int,
    ) -> None:
        structure = belief.structure
        self._equations = belief.mean
        self._structure = structure
        self._scale = n_samples**0.5
        self.packing = _packing_of(structure)
        self.order = self.packing.order
        self.goal, self.now = self._packed(features)
        self.left = self.now

        # Each `b x k x (1 + k)` map takes a change in a bundle's parents to that in its whitened features.
        maps = [torch.constant_pad_nd(regression.root, (1, 0)) for regression in belief.regressions]
        if pending is not None:
            # The pending rows change the whitening, of the goal's features and of the maps alike.
            parts = zip(features, maps, pending, strict=True)
            stacks = [absorb_rows(torch.cat([goal, matrix], -2), rows) for goal, matrix, rows in parts]
            self.goal, self.left = self._packed([stack[:, :1] for stack in stacks])
            maps = [stack[:, 1:] for stack in stacks]
        self._maps = [matrix.numpy() for matrix in maps]

        # One pass through the graph serves the goal's shift and, for the matrix, a unit dose of each lever.
        is_dense = structure.d * len(self.packing.places) <= _DENSE
        shifts = shift[None]
        if is_dense:
            shifts = torch.cat([shifts, self._equations.shift(torch.eye(structure.d, dtype=torch.float64))])
        moves = self._moves(shifts)
        # Without the shift that it needs, the goal is the control. So this is `f` at `s = 0`.
        self._offset = self._scale * self.goal - moves[0]
        self.matrix = moves[1:] if is_dense else None
        self.hessian_cost = np.inf if self.matrix is None else self.matrix.size * len(self.matrix)

    def _packed(self, features: list[Tensor]) -> tuple[Array, Array]:
        """Pack each bundle's `b x 1 x m` features into one vector. Return it, and each variable's squared length."""
        vector = self.packing.flat([part.numpy().mT for part in features])[0]
        return vector, np.add.reduceat(vector**2, self.packing.starts)

    def _moves(self, shifts: Tensor) -> Array:
        """Return the `r x features` changes in `f` that `r x p` shifts make."""
        # The last row is the zero that padding points at.
        means = np.zeros((self._structure.p + 1, len(shifts)))
        means[:-1] = self._equations.propagate(shifts).numpy().T * self._scale
        pairs = zip(self._maps, self.packing.parents, strict=True)
        return self.packing.flat([matrix.mT @ means.take(parents, 0) for matrix, parents in pairs])

    def _forward(self, S: Array) -> Array:
        """Return the `r x features` changes in `f` that `r x d` settings make."""
        if self.matrix is not None:
            return S @ self.matrix
        return self._moves(self._equations.shift(torch.from_numpy(S)))

    def backward(self, G: Array) -> Array:
        """Turn `r x features` slopes in `f` into `r x d` slopes in the doses. This is the transpose of `_forward`."""
        if self.matrix is not None:
            return G @ self.matrix.T
        packing = self.packing
        padded = np.zeros((sum(packing.widths), len(G)))
        padded[packing.places] = G.T
        parts = np.split(padded, np.cumsum(packing.widths[:-1], dtype=int))
        by_mean = torch.zeros(self._structure.p + 1, len(G), dtype=torch.float64)
        for bundle, matrix, part in zip(self._structure.bundles, self._maps, parts, strict=True):
            by_parent = matrix @ part.reshape(len(matrix), -1, len(G))
            by_mean.index_add_(0, bundle.parents.flatten(), torch.from_numpy(by_parent).flatten(0, 1))
        by_shift = self._equations.propagate.transposed(by_mean[:-1].mT)
        return self._equations.pull(by_shift).numpy() * self._scale

    def __call__(self, S: Array) -> "_Outcome":
        """Look ahead at each of `r x d` settings, or at one of `d` doses if there is a `matrix`."""
        return _Outcome(self, self._forward(S) + self._offset)


class _Outcome:
    """The values of `u` after one more experiment, and their derivatives.

    With `gain = z . f / (1 + |f|^2)`, the slope of `u` in `f` is `2 gain (gain f - z)`. Its Hessian is
    `2 gain^2 I - 2 t t' / (1 + |f|^2)`, with `t = 2 gain f - z`: a convex part and a concave one.

    Args:
        step: The closed form, which holds `z`.
        F: The `... x features` features `f` of the experiments.
    """

    def __init__(self, step: ClosedForm, F: Array) -> None:
        self._step = step
        self._F = F
        starts = step.packing.starts
        overlap = np.add.reduceat(F * step.goal, starts, -1)
        self._spread = 1 + np.add.reduceat(F * F, starts, -1)
        self._gain = overlap / self._spread
        self.u = np.maximum(step.left - overlap * self._gain, 0)

    def gradient(self, slope: Array) -> Array:
        """Turn slopes in `u` into the `... x d` slopes in the doses."""
        step = self._step
        sizes = step.packing.sizes
        residual = self._gain.repeat(sizes, -1) * self._F - step.goal
        return step.backward((2 * slope * self._gain).repeat(sizes, -1) * residual)

    def expansion(self, slope: Array) -> Expansion:
        """Expand `slope @ u` about one setting.

        Returns:
            The gradient in the `d` doses, and two positive semi-definite `d x d` matrices. The Hessian is the first
            less the second.
        """
        step = self._step
        packing = step.packing
        matrix = step.matrix
        assert matrix is not None
        # Each part of the Hessian is a product `R R'`, so each factor takes the root of `2 slope`.
        root = np.sqrt(2 * np.maximum(slope, 0))
        gained = self._gain.repeat(packing.sizes) * self._F
        residual = gained - step.goal
        t = residual + gained
        convex_root = matrix * (root * self._gain).repeat(packing.sizes)
        concave_root = np.add.reduceat(matrix * t, packing.starts, 1) * (root / np.sqrt(self._spread))
        gradient = convex_root @ (root.repeat(packing.sizes) * residual)
        return gradient, convex_root @ convex_root.T, concave_root @ concave_root.T
