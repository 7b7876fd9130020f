"""The default for a pool: run the actions that could change the choice, by how much is at stake."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..decision.ranking import Ranking, probability_best
from ..errors import InputError
from .base import TargetAcquisition, with_input_constructor

# The most posterior draws of the distances.
_DRAWS = 512
# An action that wins no draw is taken to win at most this share of one, so it comes after any that does.
_NEAR_MISS = 0.1
# Beside an exact value of trying an action, its noisy stake in the draws counts this much.
_WEIGHT_OF_DRAWS = 0.05
# Weights so small that they only break ties: among untried actions that are far behind, and among repeats.
_TIES_OF_FIRST_RUNS = 1e-6
_TIES_OF_REPEATS = 1e-9
# A setting is an action of the pool if their fingerprints are this close, which allows for single precision.
_SAME_ACTION = 1e-5
_TINY = 1e-300


class _Stakes(NamedTuple):
    """What experiments on each of `k` actions can earn.

    Attributes:
        regret: The action's part of the leader's expected regret.
        first_run: What its first run in a batch earns besides.
        variance: The variance of its mean over that of one experiment's.
    """

    regret: Tensor
    first_run: Tensor
    variance: Tensor


@with_input_constructor
class BestAction(TargetAcquisition):
    """The distance that the choice from a pool is expected to gain by the experiments. It has no gradient.

    In each posterior draw, the action that now leads is some distance worse than that draw's best. This regret
    is split between the two by their variances, since the more doubtful one is the more likely to be misjudged.
    An experiment earns an action's part of the regret times the share of its variance that it removes. Repeats
    earn less and less, so a batch spreads over the plausible actions.

    Args:
        model, target, n_samples, scale, X_pending: As in `CIV`.
        space: The `Pool` of actions.

    Raises:
        InputError: As `CIV` does. It is also raised at the first call if the space is no `Pool`, or if the target
            has limits.
    """

    _draws = True

    def _estimate(self) -> Any:
        """The estimate of the pool's actions, which gives draws of their distances."""
        return self._problem.estimate(True, self._seed)

    @cached_property
    def _stakes(self) -> _Stakes:
        estimate = self._estimate()
        if not (isinstance(estimate, Ranking) and self._problem.target.is_plain):
            raise InputError("BestAction needs a Pool as its space, and a target with no limits.")
        distances, weights = estimate.draw(_DRAWS)
        variance = weights @ (distances - weights @ distances).square() + _TINY
        leader = probability_best(distances, weights).argmax()
        least, winner = distances.min(-1)
        regret = weights * (distances[:, leader] - least)
        winners_part = regret * variance[winner] / (variance[winner] + variance[leader])
        stakes = torch.zeros_like(variance).index_add(0, winner, winners_part)
        # If the leader disappoints, one rival takes its place, not all of them.
        stakes[leader] = torch.zeros_like(variance).index_add(0, winner, regret - winners_part).max()
        # Few draws fall on any one untried action. Where the estimate knows what trying it is worth, that leads.
        unconfirmed = estimate.unconfirmed()
        stakes = stakes.where(unconfirmed == 0, _WEIGHT_OF_DRAWS * stakes)
        # Where no draw disputes the leader, the actions that come closest to doing so are next. Only the lower half of
        # their draws counts, since the upper one has a long tail.
        middle = distances.median(0).values
        spread = (2 * weights @ (middle - distances).clamp_min(0).square() + _TINY).sqrt()
        lag = (middle - least.median()).clamp_min(0) / spread.hypot(spread[leader])
        close = _NEAR_MISS / len(weights) * spread / (1 + lag.square()).square()
        # That is no reason to repeat one, until all have been run.
        first_run = close + unconfirmed + _TIES_OF_FIRST_RUNS * spread / (1 + lag)
        return _Stakes(stakes + _TIES_OF_REPEATS * close, first_run, self.n_samples * estimate.relative_variance())

    @cached_property
    def _fingerprints(self) -> tuple[Tensor, KDTree]:
        """A random `d x 2` projection that tells settings apart, and a tree of the actions' images under it."""
        choices = self._problem.domain.choices.to(self._problem.target.values)
        largest = choices.abs().amax(0)[:, None]
        projection = largest.new_tensor(np.random.default_rng(0).uniform(1, 2, (len(largest), 2)))
        projection = projection / largest.where(largest > 0, 1.0)
        return projection, KDTree((choices @ projection).cpu().numpy())

    def _score(self, X: Tensor) -> Tensor:
        """Return what each of `... x q x d` batches earns."""
        projection, tree = self._fingerprints
        miss, position = tree.query((X @ projection).detach().cpu().numpy(), p=1)
        action = torch.as_tensor(position, device=X.device)
        # A pending setting that is not in the pool earns nothing.
        in_pool = torch.as_tensor(miss < _SAME_ACTION).to(X)
        # Each of an action's runs gets an equal part of what they earn together.
        runs = X.new_zeros(*action.shape[:-1], tree.n).scatter_add_(-1, action, in_pool).gather(-1, action).clamp_min(1)
        regret, first_run, variance = (field[action] for field in self._stakes)
        earned = regret * runs * variance / (1 + runs * variance) + first_run * variance / (1 + variance)
        return (in_pool * earned / runs).sum(-1)
