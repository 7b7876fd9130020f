"""Between an experiment's search space and a problem's settings."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from ax.core.parameter import ChoiceParameter, DerivedParameter, FixedParameter
from ax.core.search_space import SearchSpace
from torch import Tensor

from .. import validation
from ..campaign.codec import text
from ..campaign.problem import DEFAULT_SPACE
from ..definition.levers import key_of, switch_name
from ..errors import InputError
from ..spaces.base import Space, domain_of
from ..spaces.continuous import Continuous, Restricted
from ..spaces.pool import Pool
from .constraints import own_constraints
from .doses import allowed_doses, nearest_value, rounding
from .method import Method

Parameters = dict[str, Any]
_CONTROL = "control"
# Keys that Ax's JSON reads as something else, and the columns that its tables put beside the parameters.
_RESERVED = ("null", "__type", "metadata", "trial_index", "arm_name")


def require_usable(name: str) -> None:
    """Refuse a parameter's name that Ax accepts but then loses."""
    if name in _RESERVED:
        raise InputError(f"Ax cannot hold a parameter named {name!r}, a word that it uses itself. Rename the lever.")


class ParameterMap:
    """A search space that has been checked against a method.

    Attributes:
        action: The parameter whose values are a pool's labels, or None if the parameters are doses.
        doses: The position of the lever behind each parameter. A lever with no parameter stays at 0.
        codes: The `Choice` of each parameter that is a choice and no dose.
    """

    def __init__(self, method: Method, search_space: SearchSpace) -> None:
        self._method, self._levers, self.search_space = method, method.levers, search_space.clone()
        known, self.codes = self.search_space.parameters, method.codes
        if absent := [name for name in method.parameters if name not in known]:
            raise InputError(
                f"parameters names {validation.listing(absent)}, but the experiment has {validation.listing(known)}."
            )
        self.action = method.action if method.action in known else None
        self.codes = {name: choice for name, choice in self.codes.items() if name in known and self.action is None}
        self.doses = {name: j for j, name in enumerate(method.lever_names) if name is not None and name in known}
        if self.action is not None:
            self.doses = {}
        for name, parameter in known.items():
            require_usable(name)
            if parameter.is_hierarchical:
                raise InputError(f"Other parameters depend on {name!r}, but the search space must be flat.")
            if name in self.doses and not parameter.is_numeric:
                raise InputError(f"Parameter {name!r} is a lever's dose, so it must be a number.")
            if name not in (self.action, *self.doses, *self.codes) and not isinstance(
                parameter, FixedParameter | DerivedParameter
            ):
                meaning = '"action"' if method.action else "lever"
                raise InputError(
                    f"Parameter {name!r} is none of the problem's levers, {validation.listing(self._levers.names)}. "
                    f"Pass parameters={{{name!r}: {meaning}}}, or give it one fixed value."
                )
        if self.action is None and not (self.doses or self.codes):
            raise InputError(
                f"No parameter of the experiment is one of the levers {validation.listing(self._levers.names)}."
            )
        coded = {j for code in self.codes.values() for j in code.levers}
        for name, j in self.doses.items():
            if j in self._levers.switches and self._levers.switches[j] not in coded:
                raise InputError(
                    f"Parameter {name!r} holds a variable, so the experiment needs a parameter {switch_name(name)!r} "
                    "that says whether it does: a choice of False and True, or a fixed True."
                )
        self._whole: Space | None = None

    @cached_property
    def _rows(self) -> dict[str, Tensor]:
        actions = self._method.indexed.domain
        return dict(zip(actions.by_label, actions.choices, strict=True))

    @cached_property
    def _labels(self) -> dict[bytes, str]:
        return {key_of(row): label for label, row in self._rows.items()}

    def row(self, parameters: Mapping[str, Any]) -> Tensor:
        """The `d` doses that an arm's parameters stand for."""
        row = torch.zeros(len(self._levers), dtype=torch.float64)
        if self.action is not None:
            label = parameters.get(self.action)
            if label not in self._rows and label != _CONTROL:
                raise InputError(f"{label!r} is no action of the pool, which has {validation.listing(self._rows)}.")
            return self._rows.get(str(label), row)
        known = self.search_space.parameters
        # An arm that is older than a parameter has no value for it. A lever's dose was 0, but a graph does not say.
        absent = 0.0 if self._method.distance else None
        values = {name: known[name].backfill_value for name in (*self.doses, *self.codes)}
        values = {name: parameters.get(name, absent if old is None else old) for name, old in values.items()}
        if lacking := [name for name in values if name not in parameters and values[name] is None]:
            raise InputError(f"It has no value for the parameter {validation.listing(lacking)}.")
        for name, code in self.codes.items():
            row[list(code.levers)] = row.new_tensor(code.doses(values[name]))
        doses = [validation.number(f"Parameter {name!r}", values[name]) for name in self.doses]
        row[list(self.doses.values())] = row.new_tensor(doses)
        return self._levers.check("The arm", row[None])[0] if self._levers.has_clamps else row

    def parameters(self, row: Tensor) -> Parameters:
        """The arm that is nearest to `d` doses, inside the search space or not."""
        known, doses = self.search_space.parameters, (row + 0.0).tolist()
        for name, j in self.doses.items():
            if j in self._levers.switches and not doses[self._levers.switches[j]]:
                # Ax wants a value within the range, also for a lever that is left alone.
                lower, upper, levels = allowed_doses(known[name])
                doses[j] = min(levels, key=abs) if levels else min(max(0.0, lower), upper)
        values: Parameters = {name: p.value for name, p in known.items() if isinstance(p, FixedParameter)}
        values |= {name: nearest_value(known[name], doses[j]) for name, j in self.doses.items()}
        values |= {name: code.value(doses) for name, code in self.codes.items()}
        if self.action is not None:
            values[self.action] = self._labels.get(key_of(row)) or self._outside_label(row)
        values |= {
            name: p.compute(values)
            for name, p in known.items()
            if isinstance(p, DerivedParameter) and name not in values
        }
        return {name: values[name] for name in known}

    def _outside_label(self, row: Tensor) -> str:
        doses = self._levers.setting(row, sparse=True)
        label = "+".join(text(name) if dose == 1 else f"{text(name)}={dose!r}" for name, dose in doses.items())
        label = label or _CONTROL
        while label in self._rows:
            label += " (outside the pool)"
        return label

    def expresses(self, row: Tensor) -> bool:
        """Whether these doses can be read back from their arm."""
        try:
            return torch.equal(self.row(self.parameters(row)), row)
        except InputError:
            return False

    def space(self, fixed: Mapping[str, Any] | None = None) -> Space:
        """The part of the problem's space that the experiment allows: the same object if that is all of it."""
        if not fixed and self._whole is not None:
            return self._whole
        fixed, known, space = fixed or {}, self.search_space.parameters, self._method.problem.space
        for name, value in fixed.items():
            if name not in known:
                raise InputError(f"{name!r} cannot be fixed: the parameters are {validation.listing(known)}.")
            if not known[name].validate(value):
                raise InputError(f"{name!r} cannot be fixed at {value!r}, which is outside {known[name]}.")
        held = {name: p.default_value for name, p in known.items() if p.is_disabled} | dict(fixed)
        result = self._restricted(space, held) if isinstance(space, Continuous) else self._shortlist(held)
        if not fixed:
            self._whole = result
        return result

    def context(self, fixed: Mapping[str, Any]) -> dict[Any, Any]:
        """Those of some fixed parameters that are the problem's contexts, by the problem's names."""
        names = {name: self._levers.names[j] for name, j in self.doses.items()}
        names |= {name: choice.name for name, choice in self.codes.items()}
        return {names[name]: value for name, value in fixed.items() if names.get(name) in self._levers.contexts}

    def _shortlist(self, fixed: Mapping[str, Any]) -> Space:
        if self.action is not None:
            parameter = self.search_space[self.action]
            if not isinstance(parameter, ChoiceParameter | FixedParameter):
                raise InputError(f"Parameter {self.action!r} must be a choice among the pool's labels.")
            for label in parameter.values if isinstance(parameter, ChoiceParameter) else [parameter.value]:
                self.row({self.action: label})
        kept = []
        for row in self._rows.values():
            arm = self.parameters(row)
            wanted = all(arm[name] == value for name, value in fixed.items())
            if wanted and self.search_space.check_membership(arm) and torch.equal(self.row(arm), row):
                kept.append(row)
        if not kept:
            raise InputError(
                f"No action of the pool is allowed by the parameters {validation.listing(self.search_space.parameters)}"
                + (f" with {dict(fixed)} fixed." if fixed else ".")
            )
        if len(kept) == len(self._rows):
            return self._method.problem.space
        return Pool([self._levers.setting(row, sparse=True) for row in kept])

    def _restricted(self, space: Continuous, fixed: Mapping[str, Any]) -> Space:
        names, region = self._levers.names, self._method.indexed.domain
        limits = dict.fromkeys(range(len(names)), (0.0, 0.0))
        levels: dict[Any, tuple[float, ...]] = {}
        for name, j in self.doses.items():
            low, high, steps = allowed_doses(self.search_space[name])
            limits[j] = (float(fixed[name]),) * 2 if name in fixed else (low, high)
            levels |= {names[j]: steps} if steps and name not in fixed and j not in self._levers.context_columns else {}
        for name, code in self.codes.items():
            allowed = [fixed[name]] if name in fixed else self.search_space[name].values  # type: ignore[attr-defined]
            for j, doses in zip(code.levers, zip(*map(code.doses, allowed), strict=True), strict=True):
                limits[j] = min(doses), max(doses)
                if len(code.levers) == 1 and j not in (*self._levers.context_columns, *self._levers.switches.values()):
                    levels[names[j]] = doses
        bounds = {
            names[j]: (low, high)
            for j, (low, high) in limits.items()
            if (low > region.lower[j] or high < region.upper[j]) and j not in self._levers.context_columns
        }
        constraints = []
        own = own_constraints(self._method, self.search_space, self.doses)
        # The space keeps its own already, and stating them again would change the path of a search.
        for constraint in (one for one in self.search_space.parameter_constraints if one not in own):
            if not constraint.constraint_dict.keys() <= self.doses.keys():
                raise InputError(f"{constraint} cannot be honoured: only constraints among the levers' doses can.")
            terms = {names[self.doses[name]]: float(weight) for name, weight in constraint.constraint_dict.items()}
            if constraint.is_equality:
                opposite = {name: -weight for name, weight in terms.items()}
                constraints += [(terms, float(constraint.bound)), (opposite, -float(constraint.bound))]
            else:
                weights = constraint.constraint_dict.items()
                margin = sum(
                    abs(weight) * rounding(self.search_space[name]) for name, weight in weights if name not in fixed
                )
                constraints.append((terms, float(constraint.bound) - margin))
        if not (bounds or constraints or levels):
            return space
        part = Restricted(space, bounds=bounds, constraints=tuple(constraints), levels=levels or None)
        domain_of(part, self._levers)
        return part

    def notes(self) -> list[str]:
        """What to say if a ball that the user never asked for cuts the experiment's bounds."""
        if self._method.problem.space is not DEFAULT_SPACE:
            return []
        bounds = [allowed_doses(self.search_space[name])[:2] for name in self.doses]
        # Bounds of -1 and 1 throughout are those that `configure_client` gives the ball.
        if set(bounds) == {(-1.0, 1.0)} or math.hypot(*(max(-low, high) for low, high in bounds)) <= 1:
            return []
        return [
            "The problem names no space, so doses stay within the unit ball, which is less than the experiment's "
            "bounds allow. Give the problem a Box with those bounds, or space=Ball(1.0) if the ball is meant."
        ]

    def allows(self, X: Tensor) -> list[bool]:
        """Which of `n x d` settings are in `space()`."""
        space = self.space()
        if isinstance(space, Continuous):
            region, S = domain_of(space, self._levers), X.numpy()
            # A setting on the ball's surface that was worked out elsewhere may be a rounding error outside.
            return (abs(region.allowed(S) - S) <= 1e-9 * region.unit).all(-1).tolist()
        listed = {key_of(row) for row in domain_of(space, self._levers).choices}
        return [key_of(row) in listed for row in X]
