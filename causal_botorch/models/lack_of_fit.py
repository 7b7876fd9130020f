"""Whether straight lines fit the settings' means: F tests of nested least-squares fits, for all mechanisms at once.

A campaign asks at every step, so this is in NumPy, whose calls on small arrays cost a fraction of torch's.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from numpy.typing import NDArray

from ..definition.graph import Dag
from ..spaces.region import Array
from .base import Belief
from .by_setting import BySetting

# The most doses of one mechanism that get a slope of their own, and that are multiplied in pairs.
_MOST_SLOPES = 8
_MOST_PAIRED = 5
# By the number of doses, the pairs among them and the parents' part. With one, the few products are all there are.
_PAIRS = [np.add(np.triu_indices(count + 1 if count > 1 else 0), 1) for count in range(_MOST_PAIRED + 1)]
# On columns of unit length. It lets a Cholesky factor pass over a column that the earlier ones explain.
_RIDGE = 1e-11
# A test takes about a second with so many variables, or so many products. Its own terms add about so many columns.
_MOST_VARIABLES = 1000
_MOST_PRODUCTS = 20_000_000
_OWN_COLUMNS = 30
# At this p-value, the means vary between settings by more than any curve explains.
_UNEXPLAINED = 0.05
# A straight line is borne out if the richest curve leaves so many degrees of freedom, and its p-value is above this.
_DOF_FOR_POWER = 10
_PASSED = 0.01


class _Residuals(NamedTuple):
    """For `p` mechanisms, the residual sums of squares and their degrees of freedom."""

    squares: Array
    dof: Array


def can_test(dag: Dag, learned: int, settings: int) -> bool:
    """Whether a test with this many learned levers and settings takes at most about a second."""
    columns = max(map(len, dag.parents)) + learned + _OWN_COLUMNS
    return len(dag) <= _MOST_VARIABLES and len(dag) * columns * (columns + settings) <= _MOST_PRODUCTS


def significant(dag: Dag, chances: Array, level: float) -> list[Hashable]:
    """The variables whose `p` p-values are significant at this level for all together, the surest first."""
    return [dag.variables[i] for i in np.argsort(chances, kind="stable")[: (chances * len(dag) < level).sum()]]


class LackOfFit:
    """Tests the graph and labels of a linear `belief`. With `learn_effects`, any dose may shift any variable.

    The tests give `p` p-values, which are 1 where the data cannot tell.
    """

    def __init__(self, data: BySetting, belief: Belief, *, learn_effects: bool) -> None:
        counts = data.counts.numpy()[..., None]
        m = data.means.shape[-1] - 1
        groups = _columns(data, belief, learn_effects)
        columns = _centered(np.concatenate(groups, -1), counts) * np.sqrt(counts)
        gram = columns.mT @ columns
        scatter = data.scatter.numpy()
        within_dof = data.within_dof.numpy()
        self._within = _Residuals(0 * within_dof, within_dof)
        if within_dof.any():
            gram[:, :m, :m] += scatter[:, :m, :m]
            gram[:, -1, :m] += scatter[:, -1, :m]
            gram[:, -1, -1] += scatter[:, -1, -1]
            squares, ranks = _nested(scatter.copy())
            self._within = _Residuals(squares[:, -1], within_dof - ranks[:, -1])
        # What rounding leaves of an exact fit is no evidence, also where the data have passed through float32.
        values = groups[-1] + belief.levers.shift(data.settings).numpy().T[..., None]
        self._floor = 1e-9 * gram[:, -1, -1] + 1e-12 * (counts * values**2).sum((1, 2)) + 1e-300
        squares, ranks = _nested(gram)
        ends = np.cumsum([group.shape[-1] for group in groups])
        fits = map(_Residuals, squares.T[ends[1:5]], data.rows.numpy() - 1 - ranks.T[ends[1:5]])
        self._line, self._slopes, *self._curves = fits

    def _test(self, small: _Residuals, large: _Residuals) -> Array:
        extra = small.dof - large.dof
        possible = (extra >= 1) & (large.dof >= 1)
        result = np.ones(extra.shape)
        ratio = np.maximum(small.squares - large.squares, 0) * large.dof / (large.squares + self._floor)
        result[possible] = scipy.special.fdtrc(extra[possible], large.dof[possible], ratio[possible] / extra[possible])
        return result

    def noise_variance(self) -> Array:
        """The `p` variances of the least-squares lines' residuals, which are infinite where none is to spare."""
        return np.where(self._line.dof >= 1, self._line.squares / self._line.dof.clip(1), np.inf)

    def between(self) -> Array:
        """Test against means that scatter more between settings than the samples do within them."""
        return self._test(self._line, self._within)

    def overall(self) -> Array:
        """Test against that, other slopes than the nominal ones, and two kinds of curve, allowing for all four."""
        alternatives = _Residuals(*np.array([self._within, self._slopes, *self._curves]).swapaxes(0, 1))
        return len(alternatives.dof) * self._test(self._line, alternatives).min(0)

    def bears_out_lines(self) -> NDArray[np.bool_]:
        """Which of the `p` straight lines have passed a test that a curve would likely have failed."""
        return (self._curves[-1].dof >= _DOF_FOR_POWER) & (self.overall() > _PASSED)

    def curvature(self) -> Array:
        """Test against powers and products of the inputs, beyond whatever else varies between settings."""
        within = self._within
        chances = []
        for curve in self._curves:
            apart = [
                _Residuals((fit.squares - within.squares).clip(0), fit.dof - within.dof)
                for fit in (self._slopes, curve)
            ]
            drifts = self._test(curve, within) < _UNEXPLAINED
            chances.append(np.where(drifts, self._test(*apart), self._test(self._slopes, curve)))
        return 2 * np.minimum(*chances)


def _centered(values: Array, counts: Array) -> Array:
    # Measuring from a member leaves a constant column no spread at all.
    values = values - values[np.arange(len(values)), counts[..., 0].argmax(1), None]
    return values - counts.mT @ values / np.maximum(counts.sum(1, keepdims=True), 1)


def _columns(data: BySetting, belief: Belief, learn_effects: bool) -> list[Array]:
    """`p x k x ...` columns: the parents, learned doses, own doses, a few products, all products, and the response."""
    equations = belief.tangent(data.settings[0])
    acts = belief.levers.acts_on.numpy()
    settings = data.settings.numpy()
    means = data.means.numpy()
    order = np.argsort(~acts, kind="stable")[:, : min(acts.sum(-1).max(), _MOST_SLOPES)]
    weights = np.zeros(belief.dag.padded_parents.shape)
    weights[belief.dag.padded_parents.numpy() < len(means)] = equations.weights.numpy()
    # As in Tukey's test, the fitted parts of the parents and of the doses stand in for all of each.
    parts = [
        equations.shift(data.settings).numpy().T[..., None],
        means[..., :-1] @ weights[..., None],
        settings[:, order].swapaxes(0, 1) * np.take_along_axis(acts, order, 1)[:, None],
    ]
    inputs = _centered(np.concatenate(parts, -1), data.counts.numpy()[..., None])
    first, second = _PAIRS[min(order.shape[1], _MOST_PAIRED)]
    few = inputs[..., [0, 0, 1]] * inputs[..., [0, 1, 1]]
    # Saturation at both ends has no square term.
    few = np.concatenate([few, few[..., ::2] * inputs[..., :2]], -1)
    many = inputs[..., first] * inputs[..., second]
    learned = settings[:, settings.any(0) & learn_effects]
    return [means[..., :-1], np.tile(learned, (len(means), 1, 1)), inputs[..., 2:], few, many, means[..., -1:]]


def _nested(gram: Array) -> tuple[Array, Array]:
    """Regress the last of `m` columns on the first 0, 1, ... others: `p x m` residual sums of squares, and ranks.

    It reads the lower triangle of the `p x m x m` matrices, and changes their diagonal.
    """
    diagonal = np.einsum("pii->pi", gram)
    lengths = np.maximum(diagonal, 1e-280)
    diagonal += _RIDGE * lengths
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(gram))
    is_new = factor.numpy().diagonal(0, 1, 2) ** 2 > 10 * _RIDGE * lengths
    squares = np.where(failed.numpy()[:, None] == 0, factor.numpy()[:, -1, ::-1] ** 2, 0.0).cumsum(-1)[:, ::-1]
    return squares, is_new.cumsum(-1) - is_new
