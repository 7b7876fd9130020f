"""A bandit over a pool's actions, with no graph and no labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...campaign.problem import IndexedProblem, Problem
from ...definition.levers import Setting
from ...errors import InputError
from ...spaces.pool import Pool
from ..harness.task import Choice


class Bandit:
    """Tries each action once, in random order, and then samples by Thompson's rule on the squared distances.

    It recommends the tried action whose unbiased estimate of the squared distance is the smallest.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        if not isinstance(problem.space, Pool):
            raise InputError("The bandit needs a Pool.")
        self._problem, self._rng = IndexedProblem(problem), np.random.default_rng(seed)
        self._choices = self._problem.domain.choices
        self._known = self._problem.target.known.numpy()
        self._gaps: dict[int, np.ndarray] = {}
        self._scatter, self._freedom = np.zeros((2, self._known.sum()))

    def observe(self, setting: Mapping[Any, float], samples: pd.DataFrame) -> None:
        problem = self._problem
        values = samples[list(problem.levers.variables)].to_numpy(float)
        gaps = np.ma.masked_invalid(
            ((values - problem.target.values.numpy()) / problem.target.scale.numpy())[:, self._known]
        )
        self._scatter += np.square(gaps - gaps.mean(0)).sum(0).filled(0)
        self._freedom += (gaps.count(0) - 1).clip(0)
        for action in (self._choices == problem.levers.row(setting)).all(1).nonzero()[:, 0].tolist():
            self._gaps[action] = np.ma.vstack([self._gaps[action], gaps]) if action in self._gaps else gaps

    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """For each tried action, the squared distance and its standard error."""
        means = np.stack([np.ma.filled(gaps.mean(0), 0) for gaps in self._gaps.values()])
        counts = np.stack([np.ma.count(gaps, 0) for gaps in self._gaps.values()])
        errors = np.where(self._freedom > 0, self._scatter / self._freedom.clip(1), 1.0) / counts.clip(1)
        squares = means**2 - errors
        return squares.sum(1), np.sqrt((4 * squares.clip(0) * errors + 2 * errors**2).sum(1))

    def _setting(self, action: int) -> Setting:
        return self._problem.levers.setting(self._choices[action], sparse=True)

    def suggest(self) -> list[Setting]:
        if untried := [action for action in range(len(self._choices)) if action not in self._gaps]:
            return [self._setting(self._rng.choice(untried))]
        return [self._setting(list(self._gaps)[self._rng.normal(*self._estimates()).argmin()])]

    def recommend(self) -> Choice:
        return Choice(self._setting(list(self._gaps)[self._estimates()[0].argmin()]))
