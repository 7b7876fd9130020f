"""The look-ahead for one more setting with its gradient in closed form: what the optimizer calls at each step."""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...spaces.newton import Expansion
from ...spaces.region import Array
from .regression import absorb_rows
from .structure import Structure

if TYPE_CHECKING:
    from .look_ahead import ConjugateLookAhead

# Up to this many entries, the map from doses to features is held as one matrix.
_DENSE = 400_000


class _Packing:
    """All variables' features end to end, bundle by bundle, without padding or levels that are always zero."""

    def __init__(self, structure: Structure) -> None:
        level = structure.intercept or not structure.num_edges
        real = [np.c_[np.full(len(bundle.real), level), bundle.real.numpy()] for bundle in structure.bundles]
        sizes = np.concatenate([mask.sum(1) for mask in real])
        self.sizes = sizes[sizes > 0]
        self.starts = self.sizes.cumsum() - self.sizes
        self.places = np.flatnonzero(np.concatenate([mask.ravel() for mask in real]))
        self.widths = [mask.size for mask in real]
        self.order = np.concatenate([bundle.variables.numpy() for bundle in structure.bundles])[sizes > 0]
        self.parents = [bundle.parents.numpy() for bundle in structure.bundles]

    def flat(self, parts: list[Array]) -> Array:
        """Join one `b x m x r` array per bundle into `r x features`."""
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]).take(self.places, 0).T


_PACKINGS: WeakKeyDictionary[Structure, _Packing] = WeakKeyDictionary()


class ClosedForm:
    """`u_i(s) = |z_i|^2 - (z_i . f_i)^2 / (1 + |f_i|^2)`, where the features `f_i` are affine in the doses `s`.

    It needs known effects, no clamps and the CPU.
    """

    def __init__(self, look: "ConjugateLookAhead", pending: Tensor | None) -> None:
        belief, structure = look.belief, look.belief.structure
        self._equations, self._structure, self._scale = belief.mean, structure, look.n_samples**0.5
        packing = self.packing = _PACKINGS.get(structure) or _PACKINGS.setdefault(structure, _Packing(structure))
        self.goal = packing.flat([part.numpy().mT for part in look.goal_features])[0]
        self.order, self.now = packing.order, np.add.reduceat(self.goal**2, packing.starts)
        self.left, maps = self.now, [torch.constant_pad_nd(r.root, (1, 0)) for r in belief.regressions]
        if pending is not None:
            parts = zip(look.goal_features, maps, look.rows(pending), strict=True)
            stacks = [absorb_rows(torch.cat(vectors, -2), rows) for *vectors, rows in parts]
            self.goal = packing.flat([stack[:, :1].numpy().mT for stack in stacks])[0]
            self.left, maps = np.add.reduceat(self.goal**2, packing.starts), [stack[:, 1:] for stack in stacks]
        self._maps = [matrix.numpy() for matrix in maps]
        shifts, dense = look.goal.shift[None], structure.d * len(packing.places) <= _DENSE
        if dense:
            shifts = torch.cat([shifts, self._equations.shift(torch.eye(structure.d, dtype=torch.float64))])
        moves = self._moves(shifts)
        # Without the shift that it needs, the goal is the control.
        self._offset = self._scale * self.goal - moves[0]
        self.matrix = moves[1:] if dense else None
        self.hessian_cost = np.inf if self.matrix is None else self.matrix.size * len(self.matrix)

    def _moves(self, shifts: Tensor) -> Array:
        """The `r x features` changes that `r x p` shifts make."""
        padded = np.zeros((self._structure.p + 1, len(shifts)))
        padded[:-1] = self._equations.propagate(shifts).numpy().T * self._scale
        pairs = zip(self._maps, self.packing.parents, strict=True)
        return self.packing.flat([matrix.mT @ padded.take(at, 0) for matrix, at in pairs])

    def _forward(self, S: Array) -> Array:
        return self._moves(self._equations.shift(torch.from_numpy(S))) if self.matrix is None else S @ self.matrix

    def backward(self, G: Array) -> Array:
        if self.matrix is not None:
            return G @ self.matrix.T
        packing, padded = self.packing, np.zeros((sum(self.packing.widths), len(G)))
        padded[packing.places] = G.T
        parts = np.split(padded, np.cumsum(packing.widths[:-1], dtype=int))
        total = torch.zeros(self._structure.p + 1, len(G), dtype=torch.float64)
        for bundle, matrix, part in zip(self._structure.bundles, self._maps, parts, strict=True):
            pulled = matrix @ part.reshape(len(matrix), -1, len(G))
            total.index_add_(0, bundle.parents.flatten(), torch.from_numpy(pulled).flatten(0, 1))
        return self._equations.pull(self._equations.propagate.transposed(total[:-1].mT)).numpy() * self._scale

    def __call__(self, S: Array) -> "_Outcome":
        return _Outcome(self, self._forward(S) + self._offset)


class _Outcome:
    """The `... x k` values `u` of one step with the `... x features` features `F`, and their derivatives.

    With `gain = z . f / (1 + |f|^2)`, the slope of `u` in `f` is `2 gain (gain f - z)`. Its Hessian is
    `2 gain^2 I - 2 t t' / (1 + |f|^2)`, with `t = 2 gain f - z`: a convex part and a concave one.
    """

    def __init__(self, step: ClosedForm, F: Array) -> None:
        starts = step.packing.starts
        overlap = np.add.reduceat(F * step.goal, starts, -1)
        self._step, self._F, self._spread = step, F, 1 + np.add.reduceat(F * F, starts, -1)
        self._gain = overlap / self._spread
        self.u = np.maximum(step.left - overlap * self._gain, 0)

    def gradient(self, slope: Array) -> Array:
        step, gain, sizes = self._step, self._gain, self._step.packing.sizes
        return step.backward((2 * slope * gain).repeat(sizes, -1) * (gain.repeat(sizes, -1) * self._F - step.goal))

    def expansion(self, slope: Array) -> Expansion:
        step, packing, matrix = self._step, self._step.packing, self._step.matrix
        assert matrix is not None
        root = np.sqrt(2 * np.maximum(slope, 0))
        through = matrix * (root * self._gain).repeat(packing.sizes)
        moved = self._gain.repeat(packing.sizes) * self._F
        away = moved - step.goal
        turn = np.add.reduceat(matrix * (away + moved), packing.starts, 1) * (root / np.sqrt(self._spread))
        return through @ (root.repeat(packing.sizes) * away), through @ through.T, turn @ turn.T
