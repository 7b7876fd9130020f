"""Experiments that no model chooses: the first ones, and those that end a run of repeats."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..definition.levers import Levers
from ..models.by_setting import distinct
from ..spaces.actions import Actions
from ..spaces.base import Domain
from ..spaces.region import Region

_MOST_POINTS = 8


@dataclass(frozen=True)
class Opening:
    """The control, or else the space's middle, and then Sobol points: nothing is expected of an untried lever.

    Attributes:
        observed: The `k x d` distinct settings that have samples.
        is_curved: Whether every lever's effect has to be learned, and not only those of the unlabelled ones.
        needs_control: Whether the target is measured from the control.
    """

    levers: Levers
    domain: Domain
    observed: Tensor
    is_curved: bool
    seed: int
    needs_control: bool

    def next_setting(self, pending: list[Tensor]) -> Tensor | None:
        """The `d` doses to run after the pending ones, or None once the opening is over."""
        region, unknown = self.domain, slice(None) if self.is_curved else self.levers.unlabelled
        control = torch.zeros(len(self.levers), dtype=torch.float64)
        has_control = any(not row.any() for row in (*self.observed, *pending))
        if self.needs_control and not has_control and not region.project(control).any():
            return control
        if isinstance(region, Actions) or not region.free[unknown].any():
            return None
        planned = self._planned(pending)
        if not len(planned):
            if region.contains(control.numpy()) and not len(self.levers.sites[0]):
                return control
            return torch.from_numpy(region.allowed(region.at(control.numpy() + 0.5)))
        constant = (planned == planned[0]).all(0).numpy() & region.free
        enough = len(planned) > min(_MOST_POINTS, 2 * int(region.free.sum())) and len(self.observed) > 1
        # Constraints can hold a lever that its bounds leave free.
        if enough and (not constant[unknown].any() or len(planned) > _MOST_POINTS + 2 * len(constant)):
            return None
        return self._sobol_point(region, planned)

    def _planned(self, pending: list[Tensor]) -> Tensor:
        return distinct(torch.cat([self.observed, *(row[None] for row in pending)]))[0]

    def _sobol_point(self, region: Region, planned: Tensor) -> Tensor | None:
        count, d = planned.shape
        shares = SobolEngine(d, scramble=True, seed=self.seed % 2**63).draw(2 * count + 8, dtype=torch.float64)
        # By position, since a lab rounds the doses that it is given.
        for point in torch.from_numpy(region.allowed(region.at(shares[count - 1 :].numpy()))):
            if not (planned == point).all(-1).any():
                return point
        return None

    def unstuck(self, setting: Tensor, pending: list[Tensor]) -> Tensor:
        """`setting`, unless it repeats the control while there are levers to try of which nothing is known."""
        if setting.any() or self.observed.any(-1).all():
            return setting
        planned = self._planned(pending)
        if isinstance(self.domain, Actions):
            choices = self.domain.choices
            untried = ((choices != 0) & ~planned.any(0))[:, self.levers.unlabelled].any(-1)
            return choices[untried][0] if untried.any() else setting
        # Such as a parameter that is a node with a lever of its own: with no noise, it moves nothing until it is moved.
        point = self._sobol_point(self.domain, planned) if len(self.observed) == 1 else None
        return setting if point is None else point

    def unworn(self, setting: Tensor, pending: list[Tensor], counts: Tensor) -> Tensor:
        """`setting`, or a Sobol point if it has had its share of samples, of which the observed ones have `k` counts.

        A model that takes a wave for noise is sure of one corner, and repeats there could never correct it.
        """
        if isinstance(self.domain, Actions) or not len(counts):
            return setting
        if counts[(self.observed == setting).all(-1)].sum() < counts.median() * max(2, len(counts) / 3):
            return setting
        point = self._sobol_point(self.domain, self._planned(pending))
        return setting if point is None else point
