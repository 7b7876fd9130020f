"""The options of `suggest` that describe a process: its formulas, contexts, cost and present setting."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from ..definition import numerals
from ..definition.levers import LeverSpec, Setting
from ..discovery.unknown import UnknownGraph
from ..errors import InputError, prefixed
from ..io.names import Matcher, key
from ..io.settings.choices import find_option
from ..models.mechanisms.formula import Formula
from ..validation import listing
from .study import Study


def pairs(option: str, texts: Iterable[str]) -> dict[str, str]:
    """Read texts of the form `NAME=VALUE`."""
    result: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{option} needs a name, then =, then its value, got {text!r}.")
        if name in result:
            raise InputError(f"{option} names {name!r} twice.")
        result[name] = value
    return result


def baseline_pairs(text: str) -> dict[str, str]:
    """Read `NAME=VALUE,NAME=VALUE`. A comma that no name follows is part of a value, as in 1,4-dioxane or 0,5."""
    parts: list[str] = []
    for piece in text.strip(", ").split(","):
        if "=" in piece or not parts:
            parts.append(piece)
        else:
            parts[-1] += f",{piece}"
    return pairs("--baseline", parts)


def by_known_name(option: str, given: Mapping[str, str], known: Matcher) -> dict[Any, str]:
    """Return the same values, under the names as the files spell them."""
    with prefixed(f"{option}: "):
        result = {known.get(name): value for name, value in given.items()}
    if len(result) < len(given):
        raise InputError(f"{option} has one name twice, among {listing(given)}.")
    return result


def setting_of(option: str, given: Mapping[str, str], study: Study) -> Setting:
    """Read each value as a number, or as an option if its lever is a choice."""
    setting: Setting = {}
    for name, text in by_known_name(option, given, Matcher("lever", study.levers or study.variables)).items():
        try:
            setting[name] = _value(text, study.choices.get(name))
        except ValueError as error:
            raise InputError(f"{option} {name}={text}: {error}") from None
    return setting


def _value(text: str, options: tuple[str, ...] | None) -> str | float:
    if options is not None:
        if (option := find_option(options, text)) is None:
            raise ValueError(f"the choices are {listing(options)}.")
        return option
    if numerals.kind_of(text) != numerals.Kind.NUMBER:
        raise ValueError("the value must be a number.")
    return numerals.parse(text)


def baseline_of(text: str, study: Study) -> Setting:
    """Read the present process. It needs every input that is chosen and applies. Any other lever may be left out."""
    setting = setting_of("--baseline", baseline_pairs(text), study)
    needed = [name for name in study.source.inputs if study.value_in(setting, name) is not None]
    if absent := [name for name in needed if name not in (*setting, *study.contexts)]:
        raise InputError(f"--baseline has no value of {listing(absent)}. Give each input, as NAME=VALUE,NAME=VALUE.")
    return setting


def mechanisms_of(formulas: Mapping[str, str], others: str, study: Study) -> str | dict[Any, Any]:
    """Return the problem's mechanisms: these formulas, and what `--mechanisms` says for the other variables."""
    if not formulas:
        return others
    texts = by_known_name("--formula", formulas, Matcher("variable", study.variables))
    return {name: Formula(texts[name]) if name in texts else others for name in study.variables}


def cost_of(text: str | None, study: Study) -> Any:
    """Return the problem's cost: a measured variable, a formula of the levers, or the levers file's costs."""
    if text is None:
        return study.file.costs or None
    if study.file.costs:
        raise InputError(f"Give either --cost or the costs in {study.levers_path}, not both.")
    levers = Matcher("lever", study.levers or study.variables)
    name = text.strip(" `")
    if (variable := Matcher("variable", study.variables).find(name)) is not None:
        return variable
    if key(name) in map(key, study.data.ignored):
        raise InputError(f"--cost {text}: that column is no variable. Add it to the graph, or to --variables.")
    if (lever := levers.find(name)) is not None:
        return Formula(f"`{lever}`")
    with prefixed("--cost is a measured variable, or a formula of the inputs. "):
        if name.isidentifier():
            raise InputError(Matcher("name", dict.fromkeys([*study.variables, *levers.names])).unknown(name))
        return Formula(text)


def notes(cost: str | None, fidelity: Sequence[str]) -> list[str]:
    """What `--cost` and `--fidelity` do to the advice."""
    result = []
    if cost is not None:
        result.append(f"Cost: {cost}. After any initial design, runs are chosen by their gain for each unit of it.")
    if fidelity:
        full = " and ".join(fidelity)
        result.append(f"Fidelity: the best so far is at {full}. A run may be cheaper, if it teaches more for its cost.")
    return result


def with_contexts(graph: Any, study: Study) -> tuple[Any, LeverSpec | None]:
    """Return the graph and the levers as a `Problem` takes them, to which a context is a node and no lever."""
    if study.levers is None:
        return graph, None
    for name in study.contexts:
        if study.levers[name] and isinstance(study.levers[name], dict):
            raise InputError(f"{study.levers_path}: {name!r} is a context, so it has no shift or clamp. Write ?.")
    levers = {name: effects for name, effects in study.levers.items() if name not in study.contexts}
    if study.contexts and not levers:
        raise InputError("Every input is a context, which leaves nothing to choose. Name the levers too.")
    if isinstance(graph, UnknownGraph):
        are_nodes = levers.keys() <= set(graph) - set(study.variables)
        return graph, list(levers) if are_nodes else levers
    whole = nx.DiGraph(graph)
    for name in study.contexts:
        whole.add_node(name)
        whole.add_edges_from((name, child) for child in study.levers[name])
    return whole, levers
