"""A problem as the arguments with which a `Client` is configured."""

from dataclasses import replace
from typing import Any

import numpy as np
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from ..campaign.codec import text
from ..definition.levers import switch_name
from ..errors import InputError
from .parameters import require_usable
from .translation import ACTION, Translation

_NARROWEST = 1.5e-5


def parameter_configs(translation: Translation) -> list[RangeParameterConfig | ChoiceParameterConfig]:
    domain, levers = translation.indexed.domain, translation.levers
    if translation.action is not None:
        if levers.contexts:
            raise InputError("In Ax, a problem with a context needs a Box as its space.")
        labels = list(domain.by_label)
        return [ChoiceParameterConfig(name=ACTION, values=labels, parameter_type="str", is_ordered=len(labels) == 2)]
    configs: list[RangeParameterConfig | ChoiceParameterConfig] = []
    for j, (lever, lower, upper) in enumerate(zip(levers.names, *domain.bounds.tolist(), strict=True)):
        choice = next((choice for choice in levers.choices.values() if j in choice.levers), None)
        name = text(lever if choice is None else choice.name)
        levels = domain.grid.levels.get(j)
        require_usable(name)
        if j in levers.switches.values():
            configs.append(_options(name, (False, True)))
        elif choice is not None:
            configs += [_options(name, choice.values)] * (j == choice.levers[0])
        elif lower == upper and j in levers.context_columns:
            raise InputError(f"Ax needs bounds for the context {name!r}. Give them in the Box, by name.")
        elif lower == upper:
            configs.append(ChoiceParameterConfig(name=name, values=[lower], parameter_type="float"))
        elif levels is not None:
            configs.append(_stepped(name, levels))
        elif upper - lower < _NARROWEST:
            raise InputError(
                f"Parameter {name!r} ranges over {upper - lower:g}, but Ax cannot hold a range under 1.5e-5. "
                "Give it in a smaller unit."
            )
        else:
            configs.append(
                RangeParameterConfig(name, (lower, upper), "float", scaling="log" if j in domain.log else None)
            )
    return _with_dependents(configs, translation)


def _with_dependents(configs: list[Any], translation: Translation) -> list[Any]:
    """The parameters with the box's conditions, as far as Ax can hold them: a dependent has one value of one parent."""
    by_name = {config.name: config for config in configs}
    for lever, parents in (getattr(translation.problem.space, "when", None) or {}).items():
        single = [(text(name), values[0]) for name, values in parents.items() if len(values) == 1]
        if not single or single[0][0] not in by_name:
            continue
        name, value = single[0]
        parent = by_name[name]
        if isinstance(parent, RangeParameterConfig):
            if parent.parameter_type != "int":
                continue
            whole = list(range(int(parent.bounds[0]), int(parent.bounds[1]) + 1))
            parent = ChoiceParameterConfig(name, whole, "int", is_ordered=True)
        dependents = dict(parent.dependent_parameters or {})
        own = [one for one in (text(lever), switch_name(text(lever))) if one in by_name]
        for option in (option for option in parent.values if option == value):
            dependents[option] = [*dependents.get(option, ()), *own]
        by_name[name] = replace(parent, dependent_parameters=dependents or None)
    return list(by_name.values())


def _options(name: str, values: tuple[Any, ...]) -> ChoiceParameterConfig:
    kind: Any = type(values[0]).__name__ if len(set(map(type, values))) == 1 else "float"
    return ChoiceParameterConfig(name, list(values), kind, is_ordered=len(values) == 2)


def _stepped(name: str, levels: np.ndarray) -> RangeParameterConfig | ChoiceParameterConfig:
    if (levels % 1).any():
        return ChoiceParameterConfig(name, levels.tolist(), "float", is_ordered=True)
    whole = levels.astype(int).tolist()
    if (np.diff(levels) == 1).all():
        return RangeParameterConfig(name, (whole[0], whole[-1]), "int")
    return ChoiceParameterConfig(name, whole, "int", is_ordered=True)


def outcome_constraints(translation: Translation) -> list[str]:
    """The target's limits, on the metrics whose names Ax can parse. The strategy keeps the others all the same."""
    target = translation.indexed.target
    return [
        f"{name} {sign} {bound!r}"
        for sign, bounds in ((">=", target.lower), ("<=", target.upper))
        for name, bound in zip(translation.metric_names, bounds.tolist(), strict=True)
        if np.isfinite(bound) and name.isidentifier() and name.isascii()
    ]
