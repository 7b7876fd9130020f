"""What an experiment costs, as a function of its setting."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..definition.levers import Levers
from ..definition.observations import Observation
from ..errors import InputError
from ..models.base import Beliefs, predicted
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
    """The cost of an experiment: the sum over the levers that it uses, a formula of their values, or a variable.

    Args:
        given: `{lever: cost}`, in which a lever that is left out costs 1, a `Formula`, or a variable's name.
        levers: The `d` levers.
        domain: The allowed settings.

    Attributes:
        spec: What was given, after it was checked.
        variable: The position of the variable that measures it, or None.
    """

    def __init__(self, given: Any, levers: Levers, domain: Domain) -> None:
        self._levers = levers
        self.spec = given
        self.variable: int | None = None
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
        elif isinstance(given, str) or (isinstance(given, Hashable) and levers.variables.find(given) is not None):
            if levers.variables.find(given) is None and levers.names.find(given) is not None:
                raise InputError(f"cost names the input {given!r}, and no measured variable. Pass Formula({given!r}).")
            self.variable = levers.variables.index(given, "cost")
            return
        else:
            raise InputError(f"cost must be a {{lever: cost}} dict or a Formula, or name a variable, got {given!r}.")
        if len(bad := costs[(costs < 0) | ~costs.isfinite()]):
            raise InputError(f"cost must be finite and not negative at every allowed setting, but comes to {bad[0]:g}.")
        self._least = _least(costs)

    def function(self, beliefs: Beliefs, observations: Sequence[Observation]) -> Callable[[Tensor], Tensor]:
        """Maps `... x d` settings to their `...` costs, which are above zero. A measured cost is predicted."""
        if (i := self.variable) is None:
            return self._stated
        least = _least(torch.cat([torch.zeros(0), *(seen.rows[:, i] for seen in observations)]))
        return lambda X: predicted(beliefs, X.reshape(-1, X.shape[-1]))[:, i].view(X.shape[:-1]).clamp_min(least)

    def _stated(self, X: Tensor) -> Tensor:
        costs = self._of_settings(X) if isinstance(self.spec, Formula) else self._uses(X) @ self._by_lever.to(X)
        return costs.clamp_min(self._least)

    def _uses(self, X: Tensor) -> Tensor:
        """For `... x d` settings, 1 for each lever that is in use, and 0 for the others."""
        is_used = ((X != 0) | self._counts_at_zero.to(X.device)) & ~self._levers.conditions.is_idle(X)
        marks = [is_used[..., columns].any(-1) for columns in self._columns]
        return torch.stack(marks, -1).to(X)


def _least(costs: Tensor) -> float:
    """What a free experiment counts as, among these costs."""
    paid = costs[costs > 0]
    return _FREE_SHARE * float(paid.min()) if len(paid) else 1.0
