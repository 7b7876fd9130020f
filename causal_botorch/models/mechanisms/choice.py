"""From what a user writes as `mechanisms` to a mechanism for each variable, and its place in the graph."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from ...definition.arithmetic import LARGEST_MEANT
from ...definition.graph import Dag
from ...definition.levers import Levers
from ...errors import InputError
from .custom import Custom
from .features.mechanism import Features
from .gp.mechanism import GP
from .layer import Points, inputs_of
from .linear import Linear
from .protocol import IsExact, Mechanism, Wiring

_NAMED: dict[str, Mechanism | None] = {"auto": None, "linear": Linear(), "curved": GP(), "features": Features()}


def declared_mechanisms(given: Any, levers: Levers) -> list[Mechanism | None]:
    """Read one mechanism for all `p` variables, or a mapping by variable. None stands for "auto"."""
    variables = levers.variables
    if not isinstance(given, Mapping):
        return [_mechanism("mechanisms", given)] * len(variables)
    result: list[Mechanism | None] = [None] * len(variables)
    for name, entry in given.items():
        if variables.find(name) is None and levers.names.find(name) is not None:
            raise InputError(f"mechanisms names {name!r}, which is an input: it is set, and has no mechanism.")
        result[variables.index(name, "mechanisms")] = _mechanism(f"The mechanism of {name!r}", entry)
    return result


def _mechanism(what: str, entry: Any) -> Mechanism | None:
    if isinstance(entry, str) and entry in _NAMED:
        return _NAMED[entry]
    if isinstance(entry, type):
        raise InputError(f"{what} is the class {entry.__name__}. Pass an instance, or a function that makes a model.")
    if isinstance(entry, Mechanism):
        return entry
    if callable(entry) and not isinstance(entry, torch.nn.Module):
        return Custom(entry)
    raise InputError(
        f'{what} must be "auto", "linear" or "curved", or else "features", a GP, a Formula, or a function that '
        f"makes a BoTorch model, got {entry!r}."
    )


def wiring_of(
    dag: Dag, levers: Levers, variable: int, bypassed: Sequence[int] = (), *, has_loose_inputs: bool = True
) -> Wiring:
    """The inputs of a variable.

    Args:
        bypassed: Ancestors whose own inputs stand in for them.
        has_loose_inputs: Whether it has the inputs from which the graph has no edge at all.
    """
    members = [variable, *bypassed]
    parents = sorted({parent for member in members for parent in dag.parents[member]} - set(bypassed))
    acts = levers.acts_on[members].any(0)
    if not has_loose_inputs:
        acts &= torch.tensor([label != () for label in levers.labels])
    clamping, clamped, _ = levers.clamps
    acts[clamping[torch.isin(clamped, clamped.new_tensor(bypassed))]] = True
    for dose, switch in levers.switches.items():
        acts[dose] = acts[switch]
    own_levers = list(compress(levers.graph_order, acts[levers.graph_order].tolist()))
    shifting, shifted, amounts = levers.shifts
    effects = dict(zip(shifting[shifted == variable].tolist(), amounts[shifted == variable].tolist(), strict=True))
    return Wiring(
        variable=variable,
        name=dag.variables[variable],
        parents=tuple(parents),
        levers=tuple(own_levers),
        input_names=(*(dag.variables[j] for j in parents), *(levers.names[j] for j in own_levers)),
        nominal_effects=tuple(effects.get(j, 0.0) for j in own_levers),
    )


class ExactVariables:
    """The variables whose mechanisms are known without data. Making this checks their formulas against the graph.

    Attributes:
        names: Their names.
    """

    def __init__(self, dag: Dag, levers: Levers, mechanisms: Sequence[Mechanism | None]) -> None:
        self._levers = levers
        self._functions: list[tuple[Wiring, Callable[[Tensor], Tensor]]] = []
        for variable in (variable for level in dag.levels for variable in level):
            if isinstance(mechanism := mechanisms[variable], IsExact):
                wiring = wiring_of(dag, levers, variable)
                self._functions.append((wiring, mechanism.function(wiring)))
        self.names = [wiring.name for wiring, _ in self._functions]

    def filled(self, X: Tensor, Y: Tensor) -> Tensor:
        """Work out the missing values among `... x n x p` rows at `... x n x d` settings, where they follow."""
        if not self._functions:
            return Y
        Y = Y.clone()
        clamp = self._levers.clamp(X)
        for wiring, function in self._functions:
            inputs = inputs_of(wiring, Points(X, Y))
            values = function(inputs).masked_fill(inputs.isnan().any(-1), torch.nan)
            if clamp is not None:
                is_clamped, held = clamp
                values = held[..., wiring.variable].where(is_clamped[..., wiring.variable], values)
            measured = Y[..., wiring.variable]
            Y[..., wiring.variable] = values.where(measured.isnan() & (values.abs() < LARGEST_MEANT), measured)
        return Y
