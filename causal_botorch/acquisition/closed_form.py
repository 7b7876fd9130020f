"""The look-ahead for one more setting with its gradient in closed form: what the optimizer calls at each step."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..models.structure import Structure
from ..spaces.newton import Expansion
from ..spaces.region import Array
from .look_ahead import LookAhead, absorb_rows

# Up to this many entries, the map from doses to features is held as one matrix.
_DENSE = 400_000


class _Layout:
    """All variables' features end to end, block by block, without padding or levels that are always zero."""

    def __init__(self, structure: Structure) -> None:
        level = structure.intercept or not structure.num_edges
        real = [np.c_[np.full(len(block.real), level), block.real.numpy()] for block in structure.blocks]
        sizes = np.concatenate([mask.sum(1) for mask in real])
        self.sizes = sizes[sizes > 0]
        self.starts = self.sizes.cumsum() - self.sizes
        self.places = np.flatnonzero(np.concatenate([mask.ravel() for mask in real]))
        self.widths = [mask.size for mask in real]
        self.order = np.concatenate([block.variables.numpy() for block in structure.blocks])[sizes > 0]
        self.parents = [block.parents.numpy() for block in structure.blocks]

    def flat(self, parts: list[Array]) -> Array:
        """Join one `b x m x r` array per block into `r x features`."""
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]).take(self.places, 0).T


_LAYOUTS: WeakKeyDictionary[Structure, _Layout] = WeakKeyDictionary()


class OneStep:
    """`u_i(s) = |z_i|^2 - (z_i . f_i)^2 / (1 + |f_i|^2)`, where the features `f_i` are affine in the doses `s`.

    It needs known effects, no clamps and the CPU.

    Attributes:
        order: The `k` variables that the results are for. For all others, `u` is zero.
        now: Their `u` before any experiment, even a pending one.
    """

    def __init__(self, look: LookAhead, pending: Tensor | None) -> None:
        belief, structure = look.belief, look.belief.structure
        self._mechanism, self._structure, self._scale = belief.mean, structure, look.n_samples**0.5
        layout = self._layout = _LAYOUTS.get(structure) or _LAYOUTS.setdefault(structure, _Layout(structure))
        self._goal = layout.flat([part.numpy().mT for part in look.goal_features])[0]
        self.order, self.now = layout.order, np.add.reduceat(self._goal**2, layout.starts)
        self._left, maps = self.now, [torch.constant_pad_nd(r.root, (1, 0)) for r in belief.regressions]
        if pending is not None:
            parts = zip(look.goal_features, maps, look.rows(pending), strict=True)
            stacks = [absorb_rows(torch.cat(vectors, -2), rows) for *vectors, rows in parts]
            self._goal = layout.flat([stack[:, :1].numpy().mT for stack in stacks])[0]
            self._left, maps = np.add.reduceat(self._goal**2, layout.starts), [stack[:, 1:] for stack in stacks]
        self._maps = [matrix.numpy() for matrix in maps]
        shifts, dense = look.goal.shift[None], structure.d * len(layout.places) <= _DENSE
        if dense:
            shifts = torch.cat([shifts, self._mechanism.shift(torch.eye(structure.d, dtype=torch.float64))])
        moves = self._moves(shifts)
        # Without the shift that it needs, the goal is the control.
        self._offset = self._scale * self._goal - moves[0]
        self._matrix = moves[1:] if dense else None

    @property
    def hessian_cost(self) -> float:
        """The products in one `Outcome.expansion`."""
        return np.inf if self._matrix is None else self._matrix.size * len(self._matrix)

    def _moves(self, shifts: Tensor) -> Array:
        """The `r x features` changes that `r x p` shifts make."""
        padded = np.zeros((self._structure.p + 1, len(shifts)))
        padded[:-1] = self._mechanism.propagate(shifts).numpy().T * self._scale
        pairs = zip(self._maps, self._layout.parents, strict=True)
        return self._layout.flat([matrix.mT @ padded.take(at, 0) for matrix, at in pairs])

    def _forward(self, S: Array) -> Array:
        return self._moves(self._mechanism.shift(torch.from_numpy(S))) if self._matrix is None else S @ self._matrix

    def _backward(self, G: Array) -> Array:
        if self._matrix is not None:
            return G @ self._matrix.T
        layout, padded = self._layout, np.zeros((sum(self._layout.widths), len(G)))
        padded[layout.places] = G.T
        parts = np.split(padded, np.cumsum(layout.widths[:-1], dtype=int))
        total = torch.zeros(self._structure.p + 1, len(G), dtype=torch.float64)
        for block, matrix, part in zip(self._structure.blocks, self._maps, parts, strict=True):
            pulled = matrix @ part.reshape(len(matrix), -1, len(G))
            total.index_add_(0, block.parents.flatten(), torch.from_numpy(pulled).flatten(0, 1))
        return self._mechanism.pull(self._mechanism.propagate.transposed(total[:-1].mT)).numpy() * self._scale

    def __call__(self, S: Array) -> "Outcome":
        """The look-ahead at `r x d` settings, or at `d` doses if the map is held as a matrix."""
        return Outcome(self, self._forward(S) + self._offset)


class Outcome:
    """The `... x k` values `u` of one step with the `... x features` features `F`, and their derivatives."""

    def __init__(self, step: OneStep, F: Array) -> None:
        starts = step._layout.starts
        overlap = np.add.reduceat(F * step._goal, starts, -1)
        self._step, self._F, self._spread = step, F, 1 + np.add.reduceat(F * F, starts, -1)
        self._gain = overlap / self._spread
        self.u = np.maximum(step._left - overlap * self._gain, 0)

    def gradient(self, slope: Array) -> Array:
        """Turn a `... x k` slope in `u` into the `... x d` slope in the doses."""
        step, gain, sizes = self._step, self._gain, self._step._layout.sizes
        return step._backward((2 * slope * gain).repeat(sizes, -1) * (gain.repeat(sizes, -1) * self._F - step._goal))

    def expansion(self, slope: Array) -> Expansion:
        """For one setting, the gradient and the Hessian of `slope @ u`, where no slope is negative."""
        step, layout, matrix = self._step, self._step._layout, self._step._matrix
        assert matrix is not None
        root = np.sqrt(2 * np.maximum(slope, 0))
        through = matrix * (root * self._gain).repeat(layout.sizes)
        moved = self._gain.repeat(layout.sizes) * self._F
        away = moved - step._goal
        turn = np.add.reduceat(matrix * (away + moved), layout.starts, 1) * (root / np.sqrt(self._spread))
        return through @ (root.repeat(layout.sizes) * away), through @ through.T, turn @ turn.T
