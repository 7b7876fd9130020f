"""What is known about a graph that is to be learned."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any

import networkx as nx

from .. import validation
from ..errors import InputError
from ..validation import Names

MOST_VARIABLES = 120

Edge = tuple[Hashable, Hashable]


@dataclass(frozen=True)
class UnknownGraph:
    """A causal graph that is learned from the samples, within what is known about it.

    In a `Problem` with a list of inputs, or with a mechanism that is not linear, Gaussian processes learn it.
    Otherwise it is a mixture of linear graphs. Every attribute is stored as plain tuples of the variables' names.

    Args:
        variables: The names of the `p` variables, in the order of the columns of `Y`. Any inputs and contexts of
            the problem are among them.
        required: `(cause, effect)` edges that the graph has.
        forbidden: `(cause, effect)` edges that it lacks. The opposite direction stays possible.
        tiers: Groups of variables, earliest first. No edge goes from a later tier to an earlier one.
            Edges within a tier, and those of a variable in no tier, are free.
        max_parents: The most parents of any variable, or None for no limit.

    Raises:
        InputError: If a name is no variable, or the constraints contradict each other.

    Example:
        >>> graph = cb.UnknownGraph(["raf", "mek", "erk"], required=[("mek", "erk")], tiers=[["raf"], ["mek", "erk"]])
    """

    variables: Iterable[Hashable]
    required: Iterable[Edge] = ()
    forbidden: Iterable[Edge] = ()
    tiers: Iterable[Iterable[Hashable]] = ()
    _: KW_ONLY
    max_parents: int | None = None

    def __post_init__(self) -> None:
        names = _variables(self.variables)
        checked = {
            "variables": names.names,
            "required": _edges("required", self.required, names),
            "forbidden": _edges("forbidden", self.forbidden, names),
            "tiers": _tiers(self.tiers, names),
        }
        for field, value in checked.items():
            object.__setattr__(self, field, value)
        if self.max_parents is not None:
            object.__setattr__(self, "max_parents", validation.whole("max_parents", self.max_parents, least=0))
        self._check_consistent()

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(tuple(self.variables))

    def _check_consistent(self) -> None:
        tier = {name: k + 1 for k, group in enumerate(self.tiers) for name in group}
        forbidden = set(self.forbidden)
        for cause, effect in self.required:
            edge = f"The edge {cause!r} -> {effect!r}"
            if (cause, effect) in forbidden:
                raise InputError(f"{edge} is both required and forbidden.")
            if cause in tier and effect in tier and tier[cause] > tier[effect]:
                raise InputError(
                    f"{edge} is required, but tiers forbid it: {cause!r} is in tier {tier[cause]} "
                    f"and {effect!r} in tier {tier[effect]}."
                )
        graph = nx.DiGraph(list(self.required))
        if not nx.is_directed_acyclic_graph(graph):
            cycle = [cause for cause, _ in nx.find_cycle(graph)]
            raise InputError(f"The required edges form a cycle: {' -> '.join(map(repr, cycle + cycle[:1]))}.")
        for effect, causes in graph.pred.items():
            if self.max_parents is not None and len(causes) > self.max_parents:
                raise InputError(
                    f"max_parents is {self.max_parents}, but edges into {effect!r} are required "
                    f"from {validation.listing(causes)}."
                )


def _items(what: str, value: Any, kind: str, *, ordered: bool = False) -> tuple[Any, ...]:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise InputError(f"{what} must be a list of {kind}, got {value!r}.")
    if ordered and isinstance(value, set | frozenset):
        raise InputError(f"{what} must be a list of {kind}: a set has no order.")
    return tuple(value.tolist() if hasattr(value, "tolist") else value)


def _variables(value: Any) -> Names:
    names = _items("variables", value, "names", ordered=True)
    if not names:
        raise InputError("variables is empty.")
    if len(names) > MOST_VARIABLES:
        raise InputError(
            f"A graph can be learned on at most {MOST_VARIABLES} variables, got {len(names):,}. "
            "Choose the variables that matter, or give a graph."
        )
    for name in names:
        if name is None or not isinstance(name, Hashable):
            raise InputError(f"variables must be names, such as text or numbers, got {name!r}.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"variables lists {validation.listing(repeated)} more than once.")
    return Names("variable", names)


def _position(names: Names, name: Any, where: str) -> int:
    if not isinstance(name, Hashable):
        raise InputError(f"{where} must name variables, got {name!r}.")
    return names.index(name, where)


def _edges(what: str, value: Any, names: Names) -> tuple[Edge, ...]:
    found = set()
    for edge in _items(what, value.edges if isinstance(value, nx.DiGraph) else value, "(cause, effect) pairs"):
        is_list = isinstance(edge, Iterable) and not isinstance(edge, str | bytes | Set | Mapping)
        if not is_list or len(ends := tuple(edge)) != 2:
            raise InputError(f"{what} must be a list of (cause, effect) pairs, but holds {edge!r}.")
        cause, effect = (_position(names, end, what) for end in ends)
        if cause != effect:
            found.add((cause, effect))
        elif what == "required":
            raise InputError(f"required has an edge from {names[cause]!r} to itself.")
    return tuple((names[cause], names[effect]) for cause, effect in sorted(found))


def _tiers(value: Any, names: Names) -> tuple[tuple[Hashable, ...], ...]:
    tiers = [
        sorted({_position(names, name, "tiers") for name in _items("Each tier", group, "variables")})
        for group in _items("tiers", value, "lists of variables", ordered=True)
    ]
    if repeated := [names[i] for i, count in Counter(i for tier in tiers for i in tier).items() if count > 1]:
        raise InputError(f"tiers puts {validation.listing(repeated)} in more than one tier.")
    return tuple(tuple(names[i] for i in tier) for tier in tiers)
