"""The interventional BGe score of a variable and its parents.

BGe is the marginal likelihood under a normal-Wishart prior (Geiger and Heckerman 2002), which gives graphs
that observational data cannot tell apart the same score. Here the response is the variable less its nominal
shift, and rows in which it is clamped are left out of its own score. The Wishart's scale is diagonal and
comes from the data, and the intercept's prior is flat, so neither units nor origins matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import gammaln

from .gaps import without_gaps
from .pooled import Pooled
from .rules import Rules, as_bits, members

# The prior's degrees of freedom for the noise of a variable with no parents: the fewest with a finite mean.
_DEGREES = 3
# A smaller gain is rounding.
TOLERANCE = 1e-6
_MOST_CACHED = 3_000


class Scatters:
    """Each variable's scatter matrix, in units in which the Wishart's scale is the identity.

    Args:
        data: The statistics.
        labels: `p x d` nominal shifts.
        intercept: Whether the regressions have one.
        learn_effects: Whether the doses are further regressors, with the labels as their prior mean.

    Attributes:
        rows: `p`, the rows that count for each variable.
        rare: `p`, the variables that are left out because they were hardly measured.
        informative: `p`, false for those and for constant ones.
    """

    def __init__(self, data: Pooled, labels: np.ndarray, *, intercept: bool, learn_effects: bool) -> None:
        data, self.rare, trusted = without_gaps(data)
        p = len(labels)

        def root_of(groups: np.ndarray) -> tuple[float, np.ndarray]:
            rows, weight, mean, root = data.select(groups)
            root = root if intercept else np.vstack([root, np.sqrt(weight) * mean])
            root = np.asarray(np.linalg.qr(root, mode="r")) if len(root) > len(mean) else root
            return trusted * max(rows - intercept, 0), np.sqrt(trusted) * root

        rows, root = everything = root_of(data.rows > 0)
        _, weight, mean, spread = data.select(data.rows > 0)
        squares = np.square(root).sum(0)
        # Rounding leaves a constant column a spread of a few parts in 1e16.
        varies = (squares > 1e-27 * weight * mean**2) & (rows > 0)
        self.informative = varies[:p]
        unit = np.sqrt(np.where(self.informative, squares[:p] / max(rows, 1), np.inf))
        applied = np.flatnonzero(varies[p:] & learn_effects)
        dose_squares = np.square(spread[:, p:]).sum(0) + weight * mean[p:] ** 2
        typical = np.sqrt(dose_squares[applied] / data.applied.sum(0)[applied])

        self.rows, self._roots = np.zeros(p), []
        for i in range(p):
            rows, root = root_of(~data.clamped[:, i]) if data.clamped[:, i].any() else everything
            own = root[:, :p].copy()
            own[:, i] -= root[:, p:] @ labels[i]
            self.rows[i] = rows * self.informative[i]
            self._roots.append((own / unit * self.informative[i], root[:, p + applied] / typical))
        self._labels = labels[:, applied] * typical / unit[:, None]
        self._scale = np.array([self._noise(i, own) for i, (own, _) in enumerate(self._roots)])
        self.has_effects = bool(len(applied))

    def _noise(self, i: int, own: np.ndarray) -> float:
        """A variable's variance given all the others, as a share of its own. With few rows it tends to 1."""
        p = own.shape[1]
        residual = 1 / np.linalg.solve(own.T @ own + np.eye(p) / 2, np.eye(p)[i])[i]
        return min(1.0, (residual + 0.5) / (max(self.rows[i] - p, 0) + 1))

    def matrices(self, off_target: float) -> tuple[np.ndarray, float]:
        """The `p x p x p` posterior scale matrices, and the log evidence that the doses add to every graph.

        Args:
            off_target: The prior variance of a typical dose's effect on any variable, in noise variances.
        """
        matrices, evidence = [], 0.0
        for i, (own, doses) in enumerate(self._roots):
            own = own / np.sqrt(self._scale)
            if self.has_effects and self.informative[i]:
                # A label says where a lever acts. How much, and even which way, is in doubt.
                label = self._labels[i]
                doses = doses * np.sqrt(off_target + (label != 0) + label**2 / self._scale[i])
                precision = doses.T @ doses + np.eye(len(label))
                effects = np.linalg.solve(precision, doses.T @ own)
                own = np.vstack([own - doses @ effects, effects])
                evidence -= np.linalg.slogdet(precision)[1] / 2
            matrices.append(own.T @ own + np.eye(own.shape[1]))
        return np.array(matrices), evidence


class Family(NamedTuple):
    """A variable with one set of parents.

    Attributes:
        score: The log of its marginal likelihood times its prior, up to a constant of the variable.
        change: `p`, what adding or removing each parent does to the score; minus infinity if not allowed.
        gains: The set of variables for which that is positive.
    """

    score: float
    change: np.ndarray
    gains: int


class Score:
    """The cached scores of families. A graph's log posterior is the sum over its variables.

    Args:
        scatters: The data.
        rules: The constraints.
        off_target: See `Scatters.matrices`.
    """

    def __init__(self, scatters: Scatters, rules: Rules, off_target: float = 1.0) -> None:
        self.p = p = len(scatters.rows)
        self.rules = rules
        self.required = [as_bits(row) for row in rules.required]
        matrices, self.offset = scatters.matrices(off_target)
        self._wide = np.concatenate([matrices, np.broadcast_to(np.eye(p), matrices.shape)], -1)
        self._diagonals = matrices.diagonal(axis1=1, axis2=2).copy()
        self._counts = scatters.informative.astype(int)
        self._counted = as_bits(scatters.informative)
        degrees = _DEGREES + np.arange(p + 1)
        self._power = (scatters.rows[:, None] + degrees) / 2
        self._constant = gammaln(self._power) - gammaln(degrees / 2)
        # A parent that is rarely measured would take most rows from its child's regression.
        allowed = rules.allowed & ~scatters.rare | rules.required
        self.allowed = [as_bits(row) for row in allowed]
        self._edge = edge_log_odds(p)
        self._add = np.where(allowed, self._edge, -np.inf)
        self._remove = np.where(rules.required, -np.inf, -self._edge)
        self._cache: list[dict[int, Family]] = [{} for _ in range(p)]

    def family(self, i: int, parents: int) -> Family:
        """Variable `i` with a set of parents."""
        return self._cache[i].get(parents) or self._evaluate(i, parents)

    def permits(self, i: int, parents: int) -> bool:
        """Whether the constraints let variable `i` have this set of parents."""
        fits = parents.bit_count() <= self.rules.max_parents
        return fits and not parents & ~self.allowed[i] and not self.required[i] & ~parents

    def total(self, parents: Sequence[int]) -> float:
        """The log posterior of a graph, up to a constant."""
        return self.offset + sum(self.family(i, bits).score for i, bits in enumerate(parents))

    def _evaluate(self, i: int, parents: int) -> Family:
        p, wide, index = self.p, self._wide[i], np.array(members(parents), dtype=int)
        k = (parents & self._counted).bit_count()
        sizes = self._counts + k
        prior = self._add[i].copy() if len(index) < self.rules.max_parents else np.full(p, -np.inf)
        variance, cross, volume = self._diagonals[i].copy(), wide[i, :p].copy(), 0.0
        if parents:
            rows = wide.take(index, 0)
            factor, solved, _ = dposv(rows.take(index, 1), rows)
            rows, weights = rows[:, :p], solved[:, i]
            # The prior alone gives every conditional variance 1, whatever the rounding.
            variance = np.maximum(variance - np.einsum("kp,kp->p", rows, solved[:, :p]), 1.0)
            cross -= weights @ rows
            volume = np.log(factor.diagonal()).sum()
            # With these entries the formula that adds a parent removes one.
            variance[index], cross[index] = -solved.take(index + p, 1).diagonal(), weights
            sizes[index] = k - self._counts[index]
            prior[index] = self._remove[i][index]
        residual = variance[i]
        power, constant = self._power[i], self._constant[i]
        fit = constant[k] - power[k] * np.log(residual)
        residuals = np.maximum(residual - cross * cross / variance, 1.0)
        change = constant[sizes] - power[sizes] * np.log(residuals) - 0.5 * np.log(np.abs(variance))
        change += prior - fit
        if len(self._cache[i]) >= _MOST_CACHED:
            self._cache[i].clear()
        family = Family(float(fit - volume) + self._edge * len(index), change, as_bits(change > TOLERANCE))
        self._cache[i][parents] = family
        return family


def edge_log_odds(p: int) -> float:
    """The log of the factor by which an edge lowers a graph's prior. It expects a few neighbours each."""
    return float(np.log(min(0.5, 4 / p)))
