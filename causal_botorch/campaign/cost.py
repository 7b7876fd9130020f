"""What an experiment costs, as a function of its setting."""

from typing import Any

import torch
from torch import Tensor

from ..definition.levers import Levers
from ..errors import InputError
from ..models.mechanisms.formula import Formula
from ..models.mechanisms.protocol import Wiring
from ..seeding import seeded
from ..spaces.base import Domain
from ..validation import Names

# Gains are divided by costs, so an experiment that is free counts as this share of the cheapest that is not.
_FREE_SHARE = 0.1
# A formula is checked at so many random settings.
_CHECKED_SETTINGS = 256


class Cost:
    """The cost of an experiment: the sum over the levers that it uses, or a formula of their values.

    Args:
        given: `{lever: cost}`, in which a lever that is left out costs 1, or a `Formula`.
        levers: The `d` levers.
        domain: The allowed settings.

    Attributes:
        spec: What was given, after it was checked.
    """

    def __init__(self, given: Any, levers: Levers, domain: Domain) -> None:
        self._levers = levers
        self.spec = given
        if isinstance(given, Formula):
            columns = tuple(range(len(levers)))
            self._of_settings = given.function(Wiring(0, "cost", (), columns, levers.names.names, (0.0,) * len(levers)))
            with seeded(0):
                costs = self._of_settings(domain.candidates(_CHECKED_SETTINGS))
        elif hasattr(given, "items"):
            names = Names("lever", [name for name in levers.inputs if name not in levers.contexts])
            costs = self._by_lever = names.vector("cost", given, default=1.0)
            self._columns = [levers.inputs[name] for name in names]
            # A hold at 0 is in use all the same, and so is the first of two options that share one lever.
            ranks = [one.levers[0] for one in levers.choices.values() if len(one.levers) < len(one.values)]
            self._counts_at_zero = torch.zeros(len(levers), dtype=torch.bool)
            self._counts_at_zero[[*levers.switches, *ranks]] = True
            self.spec = dict(zip(names, costs.tolist(), strict=True))
        else:
            raise InputError(f"cost must be a {{lever: cost}} dict or a Formula, got {given!r}.")
        if len(bad := costs[(costs < 0) | ~costs.isfinite()]):
            raise InputError(f"cost must be finite and not negative at every allowed setting, but comes to {bad[0]:g}.")
        self._least = _FREE_SHARE * float(costs[costs > 0].min()) if costs.any() else 1.0

    def __call__(self, X: Tensor) -> Tensor:
        """The `...` costs of `... x d` settings, which are above zero."""
        costs = self._of_settings(X) if isinstance(self.spec, Formula) else self._uses(X) @ self._by_lever.to(X)
        return costs.clamp_min(self._least)

    def _uses(self, X: Tensor) -> Tensor:
        """For `... x d` settings, 1 for each lever that is in use, and 0 for the others."""
        is_used = ((X != 0) | self._counts_at_zero.to(X.device)) & ~self._levers.conditions.is_idle(X)
        marks = [is_used[..., columns].any(-1) for columns in self._columns]
        return torch.stack(marks, -1).to(X)

    def log_weight(self, X: Tensor) -> Tensor:
        """The `...` logs of the weights that turn the gains of `... x d` settings into gains per unit of cost."""
        return -self(X).log()
