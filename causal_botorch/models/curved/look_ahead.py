"""How much of the curved mechanisms' variance at some goals would remain after some experiments."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..base import Goal, LookAhead
from .kernel import cholesky, with_noise
from .processes import in_runs

if TYPE_CHECKING:
    from .belief import CurvedBelief


class Goals:
    """`var(goal) - c' (C + noise / n)^-1 c` for `g` goals at once, with the hyperparameters held.

    `C` is the posterior covariance of the experiments, at their predicted means, and `c` theirs with the goal.
    """

    def __init__(self, belief: "CurvedBelief", goals: list[Goal], n_samples: int) -> None:
        self.belief, self.goals, self.n_samples = belief, goals, n_samples
        means, X = torch.stack([goal.mean for goal in goals]), torch.stack([goal.setting for goal in goals])
        self._found, self.now = belief.predict(means, X), belief.relative_variance(means, X)
        self._latest: tuple[Tensor, Tensor] | None = None

    def look_aheads(self) -> list[LookAhead]:
        return [_AtGoal(self.belief, goal, self.n_samples, self.now[k], self, k) for k, goal in enumerate(self.goals)]

    def after(self, X: Tensor, *, again: bool) -> Tensor:
        """The `batch x g x p` relative variances after `batch x q x d` settings. `again` may reuse the last result."""
        if again and self._latest is not None and self._latest[0] is X:
            return self._latest[1]
        belief, processes, (q, d) = self.belief, self.belief.processes, X.shape[-2:]
        flat = X.reshape(-1, d)
        found, clamp = belief.predict(belief.mean(flat), flat), belief.levers.clamp(flat)
        used = torch.ones_like(found.mean) if clamp is None else (~clamp[0]).mT.to(flat)
        counts = in_runs(used[..., None], q)[..., 0] * self.n_samples
        factor = cholesky(with_noise(found.covariance_within(q), counts, processes.noise, processes.kernel.jitter))
        cross = in_runs(found.covariance_with(self._found) * used[..., None], q)
        removed = torch.linalg.solve_triangular(factor, cross, upper=False).square().sum(-2).mT
        left = (self.now - removed / (processes.noise + processes.kernel.jitter)).clamp_min(0)
        self._latest = X, left.reshape(*X.shape[:-2], *self.now.shape)
        return self._latest[1]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_latest": None}


@dataclass(eq=False)
class _AtGoal(LookAhead):
    belief: "CurvedBelief"
    goal: Goal
    n_samples: int
    now: Tensor
    among: Goals
    place: int

    def after(self, X: Tensor, *, shared: int = 0) -> Tensor:
        # An acquisition asks for every goal in turn, and the first does the work of all.
        return self.among.after(X, again=self.place > 0)[..., self.place, :]
