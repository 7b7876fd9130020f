"""The look-ahead for one more setting with its gradient in closed form: what the optimizer calls at each step."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..models.structure import Structure
from ..spaces.region import Array
from .look_ahead import LookAhead, absorb_rows

# Up to this many entries, the map from doses to features is held as one matrix.
_DENSE = 400_000


class _Layout:
    """All variables' features end to end, block by block and without padding."""

    def __init__(self, structure: Structure) -> None:
        real = [np.c_[np.ones(len(block.real), dtype=bool), block.real.numpy()] for block in structure.blocks]
        self.sizes = np.concatenate([mask.sum(1) for mask in real])
        self.starts = self.sizes.cumsum() - self.sizes
        self.places = np.flatnonzero(np.concatenate([mask.ravel() for mask in real]))
        self.widths = [mask.size for mask in real]
        self.order = np.concatenate([block.variables.numpy() for block in structure.blocks])
        self.parents = [block.parents.numpy() for block in structure.blocks]

    def flat(self, parts: list[Array]) -> Array:
        """Join one `b x m x r` array per block into `r x features`."""
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]).take(self.places, 0).T


_LAYOUTS: WeakKeyDictionary[Structure, _Layout] = WeakKeyDictionary()


class OneStep:
    """`u_i(s) = |z_i|^2 - (z_i . f_i)^2 / (1 + |f_i|^2)`, where the features `f_i` are affine in the doses `s`.

    It needs known effects, no clamps and the CPU.

    Attributes:
        order: The `p` variables in the order of the results.
    """

    def __init__(self, look: LookAhead, pending: Tensor | None) -> None:
        belief, structure = look.belief, look.belief.structure
        self._mechanism, self._structure = belief.mean, structure
        layout = self._layout = _LAYOUTS.get(structure) or _LAYOUTS.setdefault(structure, _Layout(structure))
        goals, offsets = look.goal_features, look.rows(look.goal.setting.new_zeros(1, structure.d))
        self._maps = [torch.constant_pad_nd(r.root * look.n_samples**0.5, (1, 0)) for r in belief.regressions]
        if pending is not None:
            parts = zip(goals, offsets, self._maps, look.rows(pending), strict=True)
            stacks = [absorb_rows(torch.cat(vectors, -2), rows) for *vectors, rows in parts]
            goals, offsets, self._maps = ([s[:, at] for s in stacks] for at in (slice(1), slice(1, 2), slice(2, None)))
        self._goal, self._offset = (layout.flat([part.numpy().mT for part in parts])[0] for parts in (goals, offsets))
        self.order, self._now = layout.order, np.add.reduceat(self._goal**2, layout.starts)
        self._matrix: Array | None = None
        if structure.d * len(layout.places) <= _DENSE:
            self._matrix = self._forward(np.eye(structure.d))

    def _forward(self, S: Array) -> Array:
        if self._matrix is not None:
            return S @ self._matrix
        moved = self._mechanism.propagate(self._mechanism.shift(torch.from_numpy(S))).numpy().T
        padded = np.concatenate([moved, np.zeros((1, len(S)))])
        pairs = zip(self._maps, self._layout.parents, strict=True)
        return self._layout.flat([(matrix.mT @ torch.from_numpy(padded.take(at, 0))).numpy() for matrix, at in pairs])

    def _backward(self, G: Array) -> Array:
        if self._matrix is not None:
            return G @ self._matrix.T
        layout, padded = self._layout, np.zeros((sum(self._layout.widths), len(G)))
        padded[layout.places] = G.T
        parts = torch.from_numpy(padded).split(layout.widths)
        total = parts[0].new_zeros(self._structure.p + 1, len(G))
        for block, matrix, part in zip(self._structure.blocks, self._maps, parts, strict=True):
            total.index_add_(0, block.parents.flatten(), (matrix @ part.unflatten(0, (len(matrix), -1))).flatten(0, 1))
        return self._mechanism.pull(self._mechanism.propagate.transposed(total[:-1].mT)).numpy()

    def __call__(self, S: Array) -> tuple[Array, Callable[[Array], Array]]:
        """For `r x d` settings, `r x p` values of `u`, and the map from a slope in `u` to the slope in `s`."""
        F, starts, sizes = self._forward(S) + self._offset, self._layout.starts, self._layout.sizes
        overlap = np.add.reduceat(F * self._goal, starts, 1)
        gain = overlap / (1 + np.add.reduceat(F * F, starts, 1))

        def back(slope: Array) -> Array:
            away = gain.repeat(sizes, 1) * F - self._goal
            return self._backward((2 * slope * gain).repeat(sizes, 1) * away)

        return np.maximum(self._now - overlap * gain, 0), back
