"""What the rooms above may read of a campaign, beyond what users may."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from .campaign import Campaign
from .definition.observations import Observation
from .definition.target import Target
from .fitting import updated
from .problem import Resolved
from .spaces.base import Space


class OpenCampaign(Campaign):
    """A copy of a campaign that shows the other rooms its observations by position."""

    def __init__(self, campaign: Campaign) -> None:
        vars(self).update(vars(copy.copy(campaign)))

    @property
    def resolved(self) -> Resolved:
        return self._resolved

    @property
    def records(self) -> list[Observation]:
        return self._observations

    @property
    def target(self) -> Target:
        return self._target()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `k x p` posterior means at `k x d` settings, and their variances."""
        return self._surrogate.moments(X)

    def suggest_rows(self, q: int, pending: list[Tensor], space: Space, avoid: Sequence[Tensor]) -> list[Tensor]:
        """The `d` doses of each of `q` settings, of which none is to be avoided."""
        return self._suggest(q, pending, space, avoid, distinct=False)

    def extended(self, observations: list[Observation]) -> "OpenCampaign":
        """A copy after one update on all of these, with no warning of their gaps."""
        if not observations:
            return self
        model = updated(self._model, observations)
        return self._copy(OpenCampaign, _model=model, _observations=self._observations + observations)

    def closed(self, space: Space) -> Campaign:
        """A plain copy, whose problem has this space."""
        problem = self._problem if space is self._problem.space else replace(self._problem, space=space)
        return self._copy(Campaign, _problem=problem)
