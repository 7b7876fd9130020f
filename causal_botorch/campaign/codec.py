"""Problems and priors as plain data, for a saved campaign and for Ax's storage, which hands it back unchanged.

Ax turns tuples into lists, integer keys into text and the key "null" into None, so no name is ever a key here.
Every container is a dict whose one key says what it is.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NoReturn

import networkx as nx
import numpy as np

from ..acquisition import table
from ..definition.criteria import AtLeast, AtMost, Between, Change, Maximize, Minimize
from ..definition.levers import Clamp
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..models.linear.prior import Prior
from ..models.mechanisms.formula import Formula
from ..models.mechanisms.gp.mechanism import GP
from ..models.mechanisms.protocol import Mechanism, MechanismData
from ..spaces.continuous import Ball, Box, Restricted
from ..spaces.pool import Pool
from .problem import Problem

FORMAT_VERSION = 4

_CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for group in (
        (Ball, Box, Clamp, Pool, Prior, Problem, Restricted, UnknownGraph),
        (AtLeast, AtMost, Between, Change, Maximize, Minimize),
        (Formula, GP),
    )
    for cls in group
}


@dataclass(frozen=True)
class Unstored:
    """Stands in for a user's own mechanism in a stored experiment. The data open, but no model can be fitted."""

    name: str
    kind: ClassVar[str] = "custom"

    def fit(self, data: MechanismData) -> NoReturn:
        raise InputError(
            f"The mechanism of {data.wiring.name!r} was {self.name}, which cannot be stored. The results are whole: "
            "pass a new causal_generation_strategy with its mechanisms to client.set_generation_strategy."
        )


def require_storable(acquisition: Any, mechanisms: Any, lost: list[Any]) -> None:
    """Raise an `InputError` that names what a stored copy would lack. `lost` is what `encode` could not write."""
    if not isinstance(acquisition, str) and table.name_of(acquisition) is None:
        raise InputError(
            f"The acquisition factory {acquisition!r} cannot be stored, because it has no name. Call "
            "causal_botorch.register_acquisition(name, factory) first, here and wherever the experiment is loaded."
        )
    pairs = mechanisms.items() if isinstance(mechanisms, Mapping) else [(None, mechanisms)]
    for name, mechanism in pairs:
        if not isinstance(mechanism, str | Formula | GP):
            whose = "of every variable" if name is None else f"of {name!r}"
            raise InputError(
                f"The mechanism {whose} cannot be stored: {getattr(mechanism, '__name__', mechanism)!r} is code. "
                'Use "linear", a GP or a Formula in an experiment that is saved.'
            )
    if lost:
        raise InputError(f"{lost[0]!r} cannot be stored: a name must be text, a finite number or a tuple of them.")


def check_version(what: str, version: Any) -> None:
    """Refuse what a later release wrote."""
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version!r}, but this release of causal-botorch reads versions up to "
            f"{FORMAT_VERSION}. Upgrade causal-botorch to open what a newer release saved."
        )


def encode(value: Any, lost: list[Any]) -> Any:
    """`value` as plain data. A name that has no plain form is written as its text, and added to `lost`."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if value is None or type(value) in (str, int, bool) or (type(value) is float and math.isfinite(value)):
        return value
    if type(value) in (tuple, list):
        return {"tuple": [encode(item, lost) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key, lost), encode(item, lost)] for key, item in value.items()]}
    if isinstance(value, nx.DiGraph):
        place = {name: i for i, name in enumerate(value)}
        edges = sorted([place[cause], place[effect]] for cause, effect in value.edges)
        return {"DiGraph": {"variables": [encode(name, lost) for name in value], "edges": edges}}
    if type(value) in _CLASSES.values():
        content = {item.name: encode(getattr(value, item.name), lost) for item in fields(value) if item.init}
        return {type(value).__name__: content}
    if callable(value) or isinstance(value, Mechanism):
        # Ax empties the file before it encodes, so this must not raise. A stand-in later says what was lost.
        lost.append(value)
        return {"Unstored": getattr(value, "__qualname__", type(value).__name__)}
    lost.append(value)
    return str(value)


def decode(data: Any) -> Any:
    """The inverse of `encode`. Every object is checked again by its constructor."""
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "tuple":
        return tuple(map(decode, content))
    if kind == "dict":
        return {decode(key): decode(item) for key, item in content}
    if kind == "Unstored":
        return Unstored(content)
    if kind == "DiGraph":
        names = [decode(name) for name in content["variables"]]
        graph = nx.empty_graph(names, nx.DiGraph)
        by_place = dict(enumerate(names))
        graph.add_edges_from((by_place[cause], by_place[effect]) for cause, effect in content["edges"])
        return graph
    return _CLASSES[kind](**{name: decode(item) for name, item in content.items()})


def text(name: Hashable) -> str:
    """A name as Ax spells it, the same before and after storage."""
    return name if type(name) is str else str(decode(encode(name, [])))
