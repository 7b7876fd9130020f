"""Between an experiment's search space and a problem's settings."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import islice, product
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
from ..spaces.base import Space
from ..spaces.continuous import Restricted
from ..spaces.pool import Pool
from ..validation import listing
from .constraints import own_constraints
from .doses import allowed_doses, condition_of, nearest_value, rounding
from .translation import Translation

Parameters = dict[str, Any]
_CONTROL = "control"
_SPACES_KEPT = 8
_MOST_ROUNDINGS = 3**6
# Rounding moves a value by at most this share of its range, as whole numbers do in a range of ten.
_ROUNDING = 0.051
# Keys that Ax's JSON reads as something else, and the columns that its tables put beside the parameters.
_RESERVED = ("null", "__type", "metadata", "trial_index", "arm_name")


def require_usable(name: str) -> None:
    """Refuse a parameter's name that Ax accepts but then loses."""
    if name in _RESERVED:
        raise InputError(f"Ax cannot hold a parameter named {name!r}, a word that it uses itself. Rename it.")


def require_usable_space(space: SearchSpace, mapped: Collection[str]) -> None:
    """Refuse a search space that lacks a parameter which the user has mapped, or has one that Ax cannot hold."""
    known = space.parameters
    if absent := [name for name in mapped if name not in known]:
        raise InputError(f"parameters names {listing(absent)}, but the experiment has {listing(known)}.")
    for name in known:
        require_usable(name)


class ParameterMap:
    """A search space that has been checked against a problem.

    Attributes:
        action: The parameter whose values are a pool's labels, or None if the parameters are doses.
        doses: The position of the lever behind each parameter. A lever with no parameter stays at 0.
        choices: The `Choice` of each parameter that is a choice and no dose.
    """

    def __init__(self, translation: Translation, search_space: SearchSpace) -> None:
        require_usable_space(search_space, translation.parameters)
        self._translation = translation
        self._levers = translation.levers
        self.search_space = search_space.clone()
        known = self.search_space.parameters
        self.action = translation.action if translation.action in known else None
        usable = known if self.action is None else ()
        self.choices = {name: choice for name, choice in translation.choices.items() if name in usable}
        self.doses = {name: j for name, j in translation.doses.items() if name in usable}
        for name, parameter in known.items():
            if name in self.doses and not parameter.is_numeric:
                raise InputError(f"Parameter {name!r} is a dose, so it must be a number.")
            is_free = not isinstance(parameter, FixedParameter | DerivedParameter)
            if is_free and name not in (self.action, *self.doses, *self.choices):
                meaning = '"action"' if translation.action else "its name in the problem"
                raise InputError(
                    f"Parameter {name!r} is none of those that the problem sets, {listing(self._levers.inputs)}. "
                    f"Pass parameters={{{name!r}: {meaning}}}, or give it one fixed value."
                )
        if self.action is None and not (self.doses or self.choices):
            raise InputError(
                f"No parameter of the experiment is one that the problem sets: {listing(self._levers.inputs)}."
            )
        coded = {j for code in self.choices.values() for j in code.levers}
        for name, j in self.doses.items():
            if j in self._levers.switches and self._levers.switches[j] not in coded:
                raise InputError(
                    f"Parameter {name!r} holds a variable, so the experiment needs a parameter {switch_name(name)!r} "
                    "that says whether it does: a choice of False and True, or a fixed True."
                )
        self._columns = {name: [j] for name, j in self.doses.items()}
        self._columns |= {name: list(code.levers) for name, code in self.choices.items()}
        for name, (j, *_) in self._columns.items():
            if (condition := condition_of(self.search_space, name)) and j not in self._levers.conditions.columns:
                raise InputError(
                    f"Parameter {name!r} does not always apply, but its lever does. Give the problem's Box "
                    f"when={{{name!r}: {condition!r}}}."
                )
        # A plan remembers its results by their space, so the same fixed values give the same object.
        self._space_with = lru_cache(_SPACES_KEPT)(self._new_space)

    @cached_property
    def _rows(self) -> dict[str, Tensor]:
        actions = self._translation.indexed.domain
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
                raise InputError(f"{label!r} is no action of the pool, which has {listing(self._rows)}.")
            return self._rows.get(str(label), row)
        known = self.search_space.parameters
        # An arm that is older than a parameter has no value for it. A lever's dose was 0, but a graph does not say.
        absent = None if self._translation.is_from_graph else 0.0
        values = {name: known[name].backfill_value for name in (*self.doses, *self.choices)}
        values = {name: parameters.get(name, absent if old is None else old) for name, old in values.items()}
        optional = [name for name, (j, *_) in self._columns.items() if j in self._levers.conditions.columns]
        lacking = [name for name in values if name not in parameters and (values[name] is None or name in optional)]
        for name, value in values.items():
            if name not in lacking or (value is not None and name in self.doses):
                row[self._columns[name]] = row.new_tensor(self._doses_of(name, value))
        for j, value in self._further.items():
            row[j] = value
        is_idle = self._levers.conditions.is_idle(row)
        if lacking := [name for name in lacking if values[name] is None and not is_idle[self._columns[name][0]]]:
            raise InputError(f"It has no value for the parameter {listing(lacking)}.")
        if self._levers.has_clamps:
            return self._levers.check("The arm", row[None])[0]
        return self._levers.conditions.without_idle(row)

    def rows_among(self, levels: Mapping[str, Sequence[Any]], shares: Mapping[str, Tensor]) -> Tensor:
        """The `n x d` doses of `n` arms, given each parameter's values and how far along those each arm is.

        Args:
            levels: By parameter, its values.
            shares: By parameter, `n` numbers from 0 up to 1. One that is left out has its first value.
        """
        zeros = torch.zeros_like(next(iter(shares.values())))
        picks = {name: (shares.get(name, zeros) * len(values)).long() for name, values in levels.items()}
        if self.action is not None:
            return torch.stack([self.row({self.action: label}) for label in levels[self.action]])[picks[self.action]]
        X = zeros.new_zeros(len(zeros), len(self._levers))
        for name, columns in self._columns.items():
            X[:, columns] = X.new_tensor([self._doses_of(name, value) for value in levels[name]])[picks[name]]
        X[:, list(self._further)] = X.new_tensor(list(self._further.values()))
        return self._levers.conditions.without_idle(X)

    def _doses_of(self, name: str, value: Any) -> list[float]:
        """The values of a parameter's levers."""
        if name in self.choices:
            return self.choices[name].doses(value)
        return [validation.number(f"Parameter {name!r}", value)]

    @property
    def _further(self) -> dict[int, float]:
        """By position, the value of a full trial in an input for the progression that is no parameter."""
        if (progress := self._translation.progress) is None or progress.bounds is None:
            return {}
        return {self._levers.names.index(progress.name, "The progression"): progress.bounds[1]}

    def is_near(self, row: Tensor, others: Sequence[Tensor]) -> bool:
        """Whether one of some other settings differs from `d` values by no more than rounding would."""
        if not others:
            return False
        domain = self._translation.indexed.domain
        X = torch.stack([*domain.bounds, row, *others])
        X[:, list(domain.log)] = X[:, list(domain.log)].clamp_min(1e-300).log()
        return bool(((X[3:] - X[2]).abs() <= _ROUNDING * (X[1] - X[0])).all(-1).any())

    def parameters(self, row: Tensor) -> Parameters:
        """The arm that is nearest to `d` doses, inside the search space or not."""
        known, doses = self.search_space.parameters, (row + 0.0).tolist()
        is_idle = self._levers.conditions.is_idle(row)
        for name, j in self.doses.items():
            if is_idle[j]:
                # Unless Ax knows that the parameter does not apply, it wants a value within the range.
                lower, upper, levels = allowed_doses(known[name])
                doses[j] = min(levels, key=abs) if levels else min(max(0.0, lower), upper)
        values: Parameters = {name: p.value for name, p in known.items() if isinstance(p, FixedParameter)}
        values |= {name: nearest_value(known[name], doses[j]) for name, j in self.doses.items()}
        values |= {name: code.value(doses) for name, code in self.choices.items()}
        if self.action is not None:
            values[self.action] = self._labels.get(key_of(row)) or self._outside_label(row)
        values |= {
            name: p.compute(values)
            for name, p in known.items()
            if isinstance(p, DerivedParameter) and name not in values
        }
        arm = {name: values[name] for name in known}
        return self.search_space._cast_parameterization(arm) if self.search_space.is_hierarchical else arm

    def allowed_parameters(self, row: Tensor) -> Parameters:
        """The arm for `d` allowed doses. Where Ax must round them, it is to the side that keeps the constraints."""
        steps = {j: half for name, j in self.doses.items() if (half := rounding(self.search_space[name]))}
        region = self._translation.indexed.domain
        if not steps or self._translation.action is not None or not region.nonlinear:
            return self.parameters(row)
        for sides in islice(product((0, -1, 1), repeat=len(steps)), _MOST_ROUNDINGS):
            moved = row.clone()
            moved[list(steps)] += row.new_tensor(sides) * row.new_tensor(list(steps.values()))
            arm = self.parameters(moved)
            if region.allows(self.row(arm)[None]).all() and self.search_space.check_membership(arm):
                return arm
        raise InputError(f"No rounding of {self.parameters(row)} keeps the constraints. Use parameters with no steps.")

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

    def check_fixed(self, fixed: Mapping[str, Any]) -> None:
        """Refuse fixed values that are outside the search space."""
        known = self.search_space.parameters
        for name, value in fixed.items():
            if name not in known:
                raise InputError(f"{name!r} cannot be fixed: the parameters are {listing(known)}.")
            if not known[name].validate(value):
                raise InputError(f"{name!r} cannot be fixed at {value!r}, which is outside {known[name]}.")

    def space(self, fixed: Mapping[str, Any] | None = None) -> Space:
        """The part of the problem's space that the experiment allows: the same object if that is all of it."""
        self.check_fixed(fixed or {})
        held = {name: p.default_value for name, p in self.search_space.parameters.items() if p.is_disabled}
        return self._space_with(frozenset((held | dict(fixed or {})).items()))

    def _new_space(self, held: frozenset[tuple[str, Any]]) -> Space:
        return (self._restricted if self._translation.action is None else self._shortlist)(dict(held))

    def context(self, fixed: Mapping[str, Any]) -> dict[Any, Any]:
        """Those of some fixed parameters that are the problem's contexts, by the problem's names."""
        names = {name: self._levers.names[j] for name, j in self.doses.items()}
        names |= {name: choice.name for name, choice in self.choices.items()}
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
                f"No action of the pool is allowed by the parameters {listing(self.search_space.parameters)}"
                + (f" with {dict(fixed)} fixed." if fixed else ".")
            )
        if len(kept) == len(self._rows):
            return self._translation.problem.space
        return Pool([self._levers.setting(row, sparse=True) for row in kept])

    def _restricted(self, fixed: Mapping[str, Any]) -> Space:
        space: Any = self._translation.problem.space
        names, region = self._levers.names, self._translation.indexed.domain
        limits = dict.fromkeys(range(len(names)), (0.0, 0.0)) | {j: (full, full) for j, full in self._further.items()}
        levels: dict[Any, tuple[float, ...]] = {}
        for name, j in self.doses.items():
            low, high, steps = allowed_doses(self.search_space[name])
            limits[j] = (float(fixed[name]),) * 2 if name in fixed else (low, high)
            levels |= {names[j]: steps} if steps and name not in fixed and j not in self._levers.context_columns else {}
        for name, code in self.choices.items():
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
        own = own_constraints(self._translation, self.search_space, self.doses)
        # The space keeps its own already, and stating them again would change the path of a search.
        for constraint in (one for one in self.search_space.parameter_constraints if one not in own):
            if not constraint.constraint_dict.keys() <= self.doses.keys():
                raise InputError(
                    f"{constraint} cannot be honoured: a constraint may name only parameters that are doses."
                )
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
        return Restricted(space, bounds=bounds, constraints=tuple(constraints), levels=levels or None)

    def notes(self) -> list[str]:
        """What to say if a ball that the user never asked for cuts the experiment's bounds."""
        if self._translation.problem.space is not DEFAULT_SPACE:
            return []
        bounds = [allowed_doses(self.search_space[name])[:2] for name in self.doses]
        # Bounds of -1 and 1 throughout are those that `configure_client` gives the ball.
        if set(bounds) == {(-1.0, 1.0)} or math.hypot(*(max(-low, high) for low, high in bounds)) <= 1:
            return []
        return [
            "The problem names no space, so doses stay within the unit ball, which is less than the experiment's "
            "bounds allow. Give the problem a Box with those bounds, or space=Ball(1.0) if the ball is meant."
        ]
