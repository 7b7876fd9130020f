"""Rivals for a pool of actions, with no graph: small Gaussian models of each variable on its own, and a bandit."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from ...campaign.problem import IndexedProblem, Problem
from ...definition.levers import Setting
from ...errors import InputError
from ...spaces.pool import Pool
from ..harness.task import Choice, Method


@dataclass(frozen=True)
class GaussianPool:
    """A mean is a level, a block's offset, each lever's label times an efficacy, and further Gaussian terms.

    Attributes:
        efficacy: The mean and standard deviation of each labelled shift, as a share of its label.
        off_target, any_treatment, each_action, offset, noise: Standard deviations, in the variables' units.
        identifies: Whether it recommends the action that most likely gave the target, or else the nearest.
    """

    efficacy: tuple[float, float]
    off_target: float
    noise: float
    identifies: bool
    any_treatment: float = 0.0
    each_action: float = 0.0
    offset: float = 0.0

    def __call__(self, problem: Problem, seed: int) -> "_Learner":
        return _Learner(self, problem, seed)


class _PoolLearner:
    """Keeps the doses, block, size and mean of each experiment."""

    def __init__(self, problem: Problem, seed: int) -> None:
        if not isinstance(problem.space, Pool):
            raise InputError("This method needs a Pool.")
        self._problem = IndexedProblem(problem)
        levers = self._problem.levers
        self._choices = self._problem.domain.choices.numpy()
        self._labels = levers.shift(self._problem.domain.choices.new_ones(len(levers)).diag()).numpy()
        self._rng = np.random.default_rng(seed)
        self._settings = list(self._problem.domain.by_label.values())
        self._seen: list[tuple[np.ndarray, Hashable, int, np.ndarray]] = []

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame, block: Hashable = None) -> None:
        levers = self._problem.levers
        self._seen.append((levers.row(setting).numpy(), block, len(samples), samples[list(levers.variables)].mean()))

    def _allowed(self, space: Pool | None) -> np.ndarray:
        """Return the positions of the actions that may be run."""
        return np.flatnonzero([space is None or setting in space.settings for setting in self._settings])


class Ridge(_PoolLearner):
    """Kernel ridge regression about the nominal effects, which runs its best untried action and recommends its best.

    The kernel is `1 + x . x' + each_action [x = x']`, for every variable alike. Nothing is fitted to a data set.

    Attributes:
        each_action: The variance of an action's departure from the sum of its levers.
        noise: The variance of an experiment's mean.
    """

    each_action = 0.2
    noise = 0.1

    def _kernel(self, X: np.ndarray, others: np.ndarray) -> np.ndarray:
        return 1 + X @ others.T + self.each_action * (X[:, None] == others).all(-1)

    def _distances(self) -> np.ndarray:
        """Return the `k` squared distances of the predicted means to the target."""
        doses, _, _, means = zip(*self._seen, strict=True)
        X = np.array(doses)
        covariance = self._kernel(X, X) + self.noise * np.eye(len(X))
        weights = np.linalg.solve(covariance, np.array(means) - X @ self._labels)
        predicted = self._choices @ self._labels + self._kernel(self._choices, X) @ weights
        return np.nansum((predicted - self._problem.target.values.numpy()) ** 2, -1)

    def suggest(self, space: Pool | None = None) -> list[Setting]:
        allowed = self._allowed(space)
        tried = np.array([doses for doses, *_ in self._seen])
        is_tried = (self._choices[allowed, None] == tried).all(-1).any(-1)
        if not is_tried.all():
            allowed = allowed[~is_tried]
        return [self._settings[allowed[self._distances()[allowed].argmin()]]]

    def recommend(self) -> Choice:
        return Choice(self._settings[self._distances().argmin()])


class _Learner(_PoolLearner):
    """It runs the action that is best in a posterior draw."""

    def __init__(self, prior: GaussianPool, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self._prior = prior
        self._count = problem.target_samples

    def _posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """The `k x p` means less the target, and their variances."""
        prior, (doses, blocks, counts, means), n = self._prior, zip(*self._seen, strict=True), len(self._seen)
        X, Y = np.vstack([doses, self._choices]), np.array(means)
        in_block = np.array([[block == other for other in set(blocks)] for block in blocks], dtype=float)
        in_block = np.vstack([in_block, np.full((len(self._choices), in_block.shape[1]), 1 / in_block.shape[1])])
        treated = X.any(1)
        same = prior.any_treatment**2 + prior.each_action**2 * (X[:, None] == X).all(-1)
        shared = 100 + prior.off_target**2 * X @ X.T + np.outer(treated, treated) * same
        shared += prior.offset**2 * in_block @ in_block.T
        # Variables that no label names share one kernel.
        columns, kind = np.unique(self._labels, axis=1, return_inverse=True)
        scaled = X * (prior.efficacy[1] * columns.T[:, None])
        kernels = shared + scaled @ scaled.mT
        gains = np.linalg.solve(kernels[:, :n, :n] + np.diag(prior.noise**2 / np.array(counts)), kernels[:, :n, n:])
        expected = Y[0] + prior.efficacy[0] * X @ self._labels
        mean = expected[n:] + np.einsum("pnk,np->kp", gains[kind.ravel()], Y - expected[:n])
        variance = kernels.diagonal(axis1=1, axis2=2)[:, n:] - (gains * kernels[:, :n, n:]).sum(1)
        known = self._problem.target.known.numpy()
        return (mean - self._problem.target.values.numpy())[:, known], variance[kind.ravel()].T[:, known].clip(1e-12)

    def _log_odds(self, gaps: np.ndarray, variance: np.ndarray) -> np.ndarray:
        variance = variance + self._prior.noise**2 / (self._count or 1)
        return -(gaps**2 / variance + np.log(variance)).sum(1) / 2

    def suggest(self, space: Pool | None = None) -> list[Setting]:
        gaps, variance = self._posterior()
        allowed = self._allowed(space)
        gaps, variance = gaps[allowed], variance[allowed]
        if self._prior.identifies:
            return [self._settings[self._rng.choice(allowed, p=softmax(self._log_odds(gaps, variance)))]]
        return [self._settings[allowed[np.square(self._rng.normal(gaps, np.sqrt(variance))).sum(1).argmin()]]]

    def recommend(self) -> Choice:
        gaps, variance = self._posterior()
        merit = self._log_odds(gaps, variance) if self._prior.identifies else -(gaps**2).sum(1)
        return Choice(self._settings[merit.argmax()])


class Bandit(_PoolLearner):
    """Tries each action once, in random order, and then samples by Thompson's rule on the squared distances.

    It recommends the tried action whose unbiased estimate of the squared distance is the smallest.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self._known = self._problem.target.known.numpy()
        self._gaps: dict[int, np.ndarray] = {}
        self._scatter, self._freedom = np.zeros((2, self._known.sum()))

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame, block: Hashable = None) -> None:
        problem = self._problem
        values = samples[list(problem.levers.variables)].to_numpy(float)
        gaps = np.ma.masked_invalid(
            ((values - problem.target.values.numpy()) / problem.target.scale.numpy())[:, self._known]
        )
        self._scatter += np.square(gaps - gaps.mean(0)).sum(0).filled(0)
        self._freedom += (gaps.count(0) - 1).clip(0)
        for action in np.flatnonzero((self._choices == problem.levers.row(setting).numpy()).all(1)).tolist():
            self._gaps[action] = np.ma.vstack([self._gaps[action], gaps]) if action in self._gaps else gaps

    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """For each tried action, the squared distance and its standard error."""
        means = np.stack([np.ma.filled(gaps.mean(0), 0) for gaps in self._gaps.values()])
        counts = np.stack([np.ma.count(gaps, 0) for gaps in self._gaps.values()])
        errors = np.where(self._freedom > 0, self._scatter / self._freedom.clip(1), 1.0) / counts.clip(1)
        squares = means**2 - errors
        return squares.sum(1), np.sqrt((4 * squares.clip(0) * errors + 2 * errors**2).sum(1))

    def suggest(self) -> list[Setting]:
        if untried := [action for action in range(len(self._choices)) if action not in self._gaps]:
            return [self._settings[self._rng.choice(untried)]]
        return [self._settings[list(self._gaps)[self._rng.normal(*self._estimates()).argmin()]]]

    def recommend(self) -> Choice:
        return Choice(self._settings[list(self._gaps)[self._estimates()[0].argmin()]])


RIVALS: dict[str, Method] = {
    "efficacy": GaussianPool((0.4, 0.3), off_target=0.05, noise=1.0, identifies=True),
    "additive": GaussianPool((1.0, 0.5), off_target=0.3, noise=0.15, identifies=True),
    "additive-plus": GaussianPool(
        (1.0, 0.5), off_target=0.3, noise=0.2, identifies=False, any_treatment=0.3, each_action=0.15, offset=0.5
    ),
    "ridge": Ridge,
}
