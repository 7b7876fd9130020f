"""A search space's parameters as the levers of a problem."""

from collections.abc import Hashable
from typing import Any

from ax.core.parameter import ChoiceParameter

from ..definition.choices import Choice
from ..errors import InputError
from ..spaces.continuous import Box, Restricted
from .doses import allowed_doses, is_dose


class ParameterLevers:
    """Collects the levers of a search space's parameters, which name them.

    Args:
        declares_choices: Whether the space says which parameters are choices, and so names their options. Otherwise
            it has only the numbers that stand for those.

    Attributes:
        sites: By lever, the variables into which an edge is drawn from it.
        codes: By parameter, the `Choice` of each that is no dose.
    """

    def __init__(self, *, declares_choices: bool) -> None:
        self.sites: dict[str, list[Hashable]] = {}
        self.codes: dict[str, Choice] = {}
        self._declares_choices = declares_choices
        self._n_columns = 0
        self._doses: dict[str, tuple[float, float, tuple[float, ...] | None]] = {}
        self._log: list[str] = []
        self._options: dict[str, tuple[Any, ...]] = {}
        self._groups: list[tuple[str, ...]] = []

    def add(self, parameter: Any, sites: list[Hashable]) -> None:
        """Add a parameter that has drawn edges into these variables."""
        name, first = parameter.name, self._n_columns
        doses = _doses_of(parameter)
        self._n_columns += len(doses)
        if is_dose(parameter):
            self._log += [name] * bool(getattr(parameter, "log_scale", False))
        else:
            values = tuple(parameter.values)
            self.codes[name] = Choice(name, values, tuple(range(first, self._n_columns)))
            is_ranked = len(doses) == 1 and len(values) > 2
            if self._declares_choices and not is_ranked:
                self._options[name] = values
                self.sites[name] = sites
                return
            if len(doses) > 1:
                self._groups.append(tuple(doses))
        self._doses |= doses
        self.sites |= dict.fromkeys(doses, sites)

    def space(self) -> Box | Restricted:
        """The settings that the parameters allow, each by itself."""
        if not self.sites:
            raise InputError("Every parameter of the experiment is fixed, so there is nothing to choose.")
        lower, upper, levels = ({name: doses[k] for name, doses in self._doses.items()} for k in range(3))
        box = Box(lower, upper, log=self._log, choices=self._options)
        steps: dict[Any, Any] = {name: own for name, own in levels.items() if own}
        return Restricted(box, bounds={}, levels=steps, choices=tuple(self._groups)) if steps or self._groups else box


def _doses_of(parameter: Any) -> dict[str, tuple[float, float, tuple[float, ...] | None]]:
    """The bounds and any steps of each number that stands for a parameter: its value, its rank, or one an option."""
    if is_dose(parameter):
        return {parameter.name: allowed_doses(parameter)}
    assert isinstance(parameter, ChoiceParameter)
    count = len(parameter.values)
    if parameter.is_ordered or count == 2:
        return {parameter.name: (0.0, count - 1.0, tuple(map(float, range(count))))}
    return {f"{parameter.name}={value}": (0.0, 1.0, None) for value in parameter.values}
