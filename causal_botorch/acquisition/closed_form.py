"""The look-ahead for one more setting with its gradient in closed form: what the optimizer calls at each step."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..models.structure import pad
from ..spaces.region import Array
from .look_ahead import LookAhead, absorb_rows

# Up to this many entries, the map from doses to features is held as one matrix.
_DENSE = 400_000


class OneStep:
    """`u_i(s) = |z_i|^2 - (z_i . f_i)^2 / (1 + |f_i|^2)`, where the features `f_i` are affine in the doses `s`.

    All variables' features lie end to end, without padding. It needs known effects, no clamps and the CPU.

    Attributes:
        order: The `p` variables in the order of the results.
    """

    def __init__(self, look: LookAhead, pending: Tensor | None) -> None:
        belief, structure = look.belief, look.belief.structure
        self._mechanism, self._structure = belief.mean, structure
        goals, offsets = look.goal_features, look.rows(look.goal.setting.new_zeros(1, structure.d))
        self._maps = [torch.nn.functional.pad(r.root * look.n_samples**0.5, (1, 0)) for r in belief.regressions]
        if pending is not None:
            parts = zip(goals, offsets, self._maps, look.rows(pending), strict=True)
            stacks = [absorb_rows(torch.cat(vectors, -2), rows) for *vectors, rows in parts]
            goals, offsets, self._maps = (
                [s[:, part] for s in stacks] for part in (slice(1), slice(1, 2), slice(2, None))
            )
        real = [np.c_[np.ones(len(block.real), dtype=bool), block.real.numpy()] for block in structure.blocks]
        self._sizes = np.concatenate([mask.sum(1) for mask in real])
        self._starts = self._sizes.cumsum() - self._sizes
        self._places = torch.from_numpy(np.flatnonzero(np.concatenate([mask.ravel() for mask in real])))
        self._widths = [mask.size for mask in real]
        self.order = torch.cat([block.variables for block in structure.blocks])
        self._goal, self._offset = self._flat(goals)[0], self._flat(offsets)[0]
        self._now = np.add.reduceat(self._goal**2, self._starts)
        self._matrix = None
        if structure.d * len(self._places) <= _DENSE:
            self._matrix = self._forward(np.eye(structure.d))

    def _flat(self, parts: list[Tensor]) -> Array:
        return torch.cat([part.transpose(0, 1).flatten(1) for part in parts], 1).index_select(1, self._places).numpy()

    def _forward(self, S: Array) -> Array:
        if self._matrix is not None:
            return S @ self._matrix
        moved = self._mechanism.propagate(self._mechanism.shift(torch.from_numpy(S)))
        pairs = zip(self._structure.gather(moved), self._maps, strict=True)
        return self._flat([parents.transpose(0, 1) @ matrix for parents, matrix in pairs])

    def _backward(self, G: Array) -> Array:
        if self._matrix is not None:
            return G @ self._matrix.T
        slopes = torch.from_numpy(G)
        padded = slopes.new_zeros(len(G), sum(self._widths)).index_copy_(1, self._places, slopes)
        total = pad(slopes.new_zeros(len(G), self._structure.p))
        for block, matrix, part in zip(self._structure.blocks, self._maps, padded.split(self._widths, 1), strict=True):
            on_parents = part.unflatten(1, (len(matrix), -1)).transpose(0, 1) @ matrix.mT
            total.index_add_(1, block.parents.flatten(), on_parents.transpose(0, 1).flatten(1))
        return self._mechanism.pull(self._mechanism.propagate.transposed(total[:, :-1])).numpy()

    def __call__(self, S: Array) -> tuple[Array, Callable[[Array], Array]]:
        """For `r x d` settings, `r x p` values of `u`, and the map from a slope in `u` to the slope in `s`."""
        F = self._forward(S) + self._offset
        overlap = np.add.reduceat(F * self._goal, self._starts, 1)
        gain = overlap / (1 + np.add.reduceat(F * F, self._starts, 1))

        def back(slope: Array) -> Array:
            away = gain.repeat(self._sizes, 1) * F - self._goal
            return self._backward((2 * slope * gain).repeat(self._sizes, 1) * away)

        return np.maximum(self._now - overlap * gain, 0), back
