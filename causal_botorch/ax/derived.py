"""What follows exactly from other nodes: Ax's derived parameters, and sums of metrics."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

from ax.core.parameter import DerivedParameter, FixedParameter, Parameter, ParameterType
from ax.core.search_space import SearchSpace

from ..campaign.codec import text
from .doses import is_dose


def sum_text(terms: Mapping[str, float], constant: float = 0.0) -> str:
    """A weighted sum of names, in a formula's arithmetic."""
    return " + ".join([*(f"{weight!r} * `{name}`" for name, weight in terms.items()), repr(constant)])


def sources_of(parameter: Parameter) -> list[str]:
    """A parameter's own name, or the names of those that it is derived from."""
    return list(getattr(parameter, "parameter_names_to_weights", [parameter.name]))


def text_of(parameter: Any, space: SearchSpace) -> str | None:
    """A parameter's value as arithmetic on the free parameters, or None if there is none."""
    if isinstance(parameter, FixedParameter):
        return repr(float(parameter.value)) if parameter.is_numeric else None  # type: ignore[arg-type]
    if not isinstance(parameter, DerivedParameter):
        return f"`{parameter.name}`" if is_dose(parameter) else None
    weights = parameter.parameter_names_to_weights
    texts = [text_of(space[name], space) for name in weights]
    if None in texts or (parameter.parameter_type is ParameterType.INT and not _is_whole(parameter, space)):
        return None
    parts = [f"{weight!r} * {own}" for weight, own in zip(weights.values(), texts, strict=True)]
    return f"({' + '.join([*parts, repr(parameter.intercept)])})"


def in_terms_of(space: SearchSpace, inputs: Collection[str], nodes: Mapping[str, Hashable]) -> dict[str, str]:
    """By each other name that a parameter has, in Ax or as one of a graph's `nodes`, its arithmetic on the inputs."""
    texts = {name: f"`{name}`" if name in inputs else text_of(one, space) for name, one in space.parameters.items()}
    texts |= {text(node): texts[name] for name, node in nodes.items() if name in space.parameters}
    return {name: own for name, own in texts.items() if own is not None and own != f"`{name}`"}


def _is_whole(parameter: DerivedParameter, space: SearchSpace) -> bool:
    """Whether its expression gives only whole numbers. Ax cuts off any other, which no formula can."""
    weights = parameter.parameter_names_to_weights
    has_whole_sources = all(space[name].parameter_type is ParameterType.INT for name in weights)
    return has_whole_sources and not any(number % 1 for number in (parameter.intercept, *weights.values()))
