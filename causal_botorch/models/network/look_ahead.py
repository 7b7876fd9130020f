"""How much of the mechanisms' variance at some goals would remain after some experiments."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import Goal, LookAhead
from .conditioned import whitening
from .layered import LayeredNetwork


class Goals:
    """The look-ahead at `g` goals at once, with the hyperparameters held.

    Experiments remove `c' (C + noise / n)^-1 c` of a component's variance. `C` is their posterior covariance, at their
    predicted means, and `c` is theirs with the goal. A mechanism's variance falls by its components' average share.

    Attributes:
        now: The `g x p` relative variances before any experiment.
    """

    def __init__(self, network: LayeredNetwork, goals: list[Goal], n_samples: int) -> None:
        self._network = network
        self._goals = goals
        self._n_samples = n_samples
        settings = torch.stack([goal.setting for goal in goals])
        points = network.points(settings, torch.stack([goal.mean for goal in goals]))
        self._at_goals = [layer.at(points) for layer in network.side_by_side]
        self._variances = [prediction.variance() for prediction in self._at_goals]
        self.now = network.relative_variance(points.variables, points.settings)
        self._latest: tuple[Tensor, Tensor] | None = None

    def look_aheads(self) -> list[LookAhead]:
        """One view of this for each goal."""
        goals = enumerate(self._goals)
        return [_AtGoal(self._network, goal, self._n_samples, self.now[place], self, place) for place, goal in goals]

    def after(self, X: Tensor, *, again: bool) -> Tensor:
        """The `batch x g x p` relative variances after `batch x q x d` settings. `again` may reuse the last result."""
        if again and self._latest is not None and self._latest[0] is X:
            return self._latest[1]
        network = self._network
        # Where no variable has a parent, no mechanism reads the means.
        has_parents = len(network.dag.levels) > 1
        points = network.points(X, network.mean(X) if has_parents else X.new_zeros(*X.shape[:-1], len(network.dag)))
        clamp = network.levers.clamp(X)
        shares = []
        for layer, at_goals, variance in zip(network.side_by_side, self._at_goals, self._variances, strict=True):
            prediction = layer.at(points)
            is_used = None if clamp is None else ~layer.by_component(clamp[0])
            root = whitening(layer, prediction, layer.noise[:, None] / self._n_samples, is_used)
            removed = (root @ prediction.covariance(at_goals)).square().sum(-2)
            shares.append(layer.average(removed / variance))
        self._latest = X, self.now * (1 - network.by_variable(shares)).clamp_min(0)
        return self._latest[1]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_latest": None}


@dataclass(eq=False)
class _AtGoal(LookAhead):
    belief: LayeredNetwork
    goal: Goal
    n_samples: int
    now: Tensor
    among: Goals
    place: int

    def after(self, X: Tensor, *, shared: int = 0) -> Tensor:
        # An acquisition asks for every goal in turn, and the first does the work of all.
        return self.among.after(X, again=self.place > 0)[..., self.place, :]
